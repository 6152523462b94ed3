"""A jump process, a plant and weights for each mode, a horizon and a start."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..distributions.base import Scalar
from ..numerics.arrays import replaced
from .arguments import read_arguments
from .curves import Varying, curves_in
from .detection import Detection
from .fields import BY_MODE
from .process import Process
from .validity import is_valid


class Problem(eqx.Module):
    """Minimise the expected quadratic cost of a linear plant whose mode jumps."""

    process: Process
    A: Varying
    B: Varying
    Q: Varying
    R: Varying
    S: Float[Array, "modes states states"]
    W: Varying | None
    horizon: Scalar
    x0: Float[Array, "states"] | None
    X0: Float[Array, "states states"] | None
    N: Varying | None
    drift: Varying | None
    x_ref: Varying | None
    u_ref: Varying | None
    reset: Float[Array, "modes states states"] | None
    discount: Scalar | None
    C: Varying | None
    V: Varying | None
    P0: Float[Array, "states states"] | None
    detection: Detection | None
    stationary: bool = eqx.field(static=True)  # whether the horizon is infinite
    dt: float | None = eqx.field(static=True)
    state_names: tuple[str, ...] | None = eqx.field(static=True)
    input_names: tuple[str, ...] | None = eqx.field(static=True)
    time_unit: str | None = eqx.field(static=True)

    def __init__(
        self,
        process: Process,
        *,
        A: Any,
        B: Any,
        Q: Any,
        R: Any,
        S: Any = 0,
        W: Any = 0,
        horizon: Any,
        x0: Any = None,
        X0: Any = None,
        N: Any = None,
        drift: Any = None,
        x_ref: Any = None,
        u_ref: Any = None,
        reset: Any = None,
        discount: Any = None,
        C: Any = None,
        V: Any = None,
        P0: Any = None,
        detection: Detection | None = None,
        dt: float | None = None,
        state_names: Any = None,
        input_names: Any = None,
        time_unit: str | None = None,
    ):
        for name, value in read_arguments(dict(locals())).items():
            setattr(self, name, value)

    @property
    def states(self) -> int:
        """The length of x."""
        return self.A.shape[-1]

    @property
    def inputs(self) -> int:
        """The length of u."""
        return self.B.shape[-1]

    @property
    def outputs(self) -> int | None:
        """The length of y, or None if the whole state is known."""
        return None if self.C is None else self.C.shape[-2]

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis that the table of fields names."""
        return {"states": self.states, "inputs": self.inputs, "outputs": self.outputs or 0}

    @property
    def affine(self) -> bool:
        """Whether there is a drift or a set-point, so that the best control has a feedforward."""
        return any(each is not None for each in (self.drift, self.x_ref, self.u_ref))

    @property
    def time_varying(self) -> bool:
        """Whether any field depends on time."""
        return bool(curves_in([getattr(self, name) for name in BY_MODE]))

    def with_process(self, process: Any) -> "Problem":
        """The same plants and weights under another process with as many modes."""
        return replaced(self, process=process)

    def start_mean(self) -> Float[Array, "states"]:
        """E[x] at time zero."""
        return jnp.zeros(self.states) if self.x0 is None else self.x0

    def start_covariance(self) -> Float[Array, "states states"]:
        """The covariance of x at time zero."""
        given = self.P0 if self.X0 is None else self.X0
        return jnp.zeros((self.states, self.states)) if given is None else given

    def second_moment(self) -> Float[Array, "states states"]:
        """E[x x'] at time zero."""
        if self.x0 is None:
            return self.start_covariance()
        square = jnp.outer(self.x0, self.x0)
        return square if self.P0 is None else square + self.P0

    def is_valid(self) -> Bool[Array, ""]:
        """The constructors' checks again, compiled, for values that they could not see."""
        return is_valid(self)
