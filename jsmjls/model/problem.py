"""A jump process, a plant and weights for each mode, a horizon and a start."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..distributions.base import Scalar
from ..distributions.rules import numbers
from ..errors import InputError
from ..numerics.arrays import as_array, compiled, is_traced, replaced
from .checks import check_horizon, check_size, check_weight, matrix_shape
from .curves import Curve, Varying, at, curves_in
from .matrices import MatrixField
from .process import Process

_CHECKED_TIMES = 33  # where a function of time is checked, evenly over the horizon


class Problem(eqx.Module):
    """Minimise E[integral of x'Qx + u'Ru, plus x'Sx at the horizon], where dx = (Ax + Bu)dt + dw.

    Each matrix is shared, stacked by mode, or (but for `S`) a function of time written with
    jax.numpy. A number for `Q`, `R`, `S` or `W` is that multiple of the identity. `W` is the
    intensity of the noise. `X0 = E[x0 x0']` replaces `x0` for a random start of mean zero.
    The fields hold the matrices stacked by mode; `W` is None when it is the number zero.
    """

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
    stationary: bool = eqx.field(static=True)  # whether the horizon is infinite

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
    ):
        if not isinstance(process, Process):
            raise InputError(
                f"process: expected SemiMarkov or Markov, got {type(process).__name__}"
            )
        if (x0 is None) == (X0 is None):
            raise InputError("x0: give the initial state x0 or its second moment X0, and not both")
        self.process = process
        self.stationary = not is_traced(horizon) and check_horizon(horizon) == np.inf
        self.horizon = as_array(horizon)
        states = _count_states(A, x0 if X0 is None else X0)
        check_size(len(process.names), len(process.names), states)

        def field(name: str, rows: int = states, columns: int | None = states) -> MatrixField:
            return MatrixField(name, process.names, rows, columns)

        self.A, self.B = field("A").read(A), field("B", columns=None).read(B)
        self.Q, self.R = field("Q").read(Q), field("R", self.inputs, self.inputs).read(R)
        self.W = None if np.isscalar(W) and W == 0 else field("W").read(W)
        terminal = field("S").read(S)
        if isinstance(terminal, Curve):
            raise InputError("S: weighs the state at the horizon, so it cannot vary with time")
        self.S = terminal
        self.x0 = None if x0 is None else _initial_state(x0, states)
        self.X0 = None if X0 is None else _second_moment(X0, states)
        for name in "ABQRW":
            self._check_curve(getattr(self, name), field(name))

    @property
    def states(self) -> int:
        return self.A.shape[-1]

    @property
    def inputs(self) -> int:
        return self.B.shape[-1]

    @property
    def time_varying(self) -> bool:
        return bool(curves_in((self.A, self.B, self.Q, self.R, self.W)))

    def with_process(self, process: Any) -> "Problem":
        """The same plants and weights under another process with as many modes."""
        return replaced(self, process=process)

    def second_moment(self) -> Float[Array, "states states"]:
        """E[x x'] at time zero."""
        return jnp.outer(self.x0, self.x0) if self.X0 is None else self.X0  # type: ignore[arg-type]

    def is_valid(self) -> Bool[Array, ""]:
        """The constructors' checks again, compiled, for values they could not see."""
        problem = jax.lax.stop_gradient(self)

        def sampled(value: Varying) -> Array:
            return _sample(value, problem.horizon) if isinstance(value, Curve) else value

        weights = [problem.Q, problem.S, problem.W, problem.X0]
        semidefinite = [sampled(w).reshape(-1, *w.shape[-2:]) for w in weights if w is not None]
        sizes = [
            abs(sampled(each)).sum() for each in (problem.A, problem.B, problem.second_moment())
        ]
        return (
            problem.process.is_valid()
            & jnp.isfinite(jnp.stack(sizes).sum())
            & (problem.horizon > 0)
            & (jnp.isinf(problem.horizon) == self.stationary)
            & _is_weight(jnp.concatenate(semidefinite), slack=1e-8)
            & _is_weight(sampled(problem.R), slack=0)
        )

    def _check_curve(self, value: Varying | None, field: MatrixField) -> None:
        if not isinstance(value, Curve):
            return
        if self.stationary:
            raise InputError(
                f"{field.field}: a time-varying plant has no stationary solution, so it needs a "
                "finite horizon"
            )
        if is_traced(samples := _sample(value, self.horizon)):
            return
        for t, stack in zip(np.linspace(0, 1, _CHECKED_TIMES), np.asarray(samples), strict=True):
            for mode, matrix in enumerate(stack):
                field.check(matrix, f"{field.where(mode)}, at t = {t * float(self.horizon):.6g}")


@compiled
def _sample(curve: Curve, horizon: Scalar) -> Float[Array, "times modes rows columns"]:
    return jax.vmap(lambda t: at(curve, t))(horizon * np.linspace(0, 1, _CHECKED_TIMES))


def _is_weight(matrices: Float[Array, "*batch n n"], slack: float) -> Bool[Array, ""]:
    if matrices.shape[-1] == 1:
        return (jnp.isfinite(matrices) & (matrices >= 0 if slack else matrices > 0)).all()
    diagonal = abs(jnp.diagonal(matrices, axis1=-2, axis2=-1))
    padding = slack * (diagonal + 1e-5 * diagonal.max(axis=-1, keepdims=True) + 1e-280)
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1]), matrices.shape)
    # Only the symmetric part counts, so that a derivative may nudge one entry alone.
    return jnp.isfinite(jnp.linalg.cholesky(matrices + padding[..., None] * identity)).all()


def _count_states(A: Any, start: Any) -> int:
    """From `A` where it is plainly square, so that a start of the wrong length takes the blame."""
    shape = _shape(A.A if hasattr(A, "D") else A)
    if len(shape) >= 2 and shape[-1] == shape[-2]:
        return shape[-1]
    return max((1, *_shape(start)))


def _shape(value: Any) -> tuple[int, ...]:
    """The shape of an array, or of nested lists by their first entries."""
    if isinstance(value, list | tuple) and value:
        return (len(value), *_shape(value[0]))
    return getattr(value, "shape", ())


def _initial_state(value: Any, states: int) -> Float[Array, "states"]:
    vector = as_array(value) if is_traced(value) else numbers(value, "x0")
    if not is_traced(value) and not vector.ndim and vector == 0:
        vector = np.zeros(states)
    if vector.size != states or max(vector.shape, default=1) != states:
        raise InputError(f"x0: expected shape ({states},) to match A, got {vector.shape}")
    return as_array(vector.reshape(states))


def _second_moment(value: Any, states: int) -> Float[Array, "states states"]:
    matrix = as_array(value) if is_traced(value) else numbers(value, "X0")
    matrix = matrix_shape(matrix, "X0", states, states, "X0")
    if not is_traced(matrix):
        check_weight(matrix, "X0")
    return as_array(matrix)
