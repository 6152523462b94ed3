"""A jump process, a plant and weights for each mode, a horizon and a start."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..distributions.base import Scalar
from ..numerics.arrays import replaced
from .arguments import read_arguments, warn_of_idle_weight
from .copies import checked_copy
from .curves import Varying, curves_in
from .detection import Detection
from .fields import BY_MODE
from .process import Process
from .sampling import sampled_fields
from .validity import is_valid


class Problem(eqx.Module):
    """A linear plant whose mode jumps, with the quadratic cost that a controller is to minimise.

    ::

        dx = (A x + B u + drift) dt + dw        x <- reset x, on entering a mode by a jump
        dy = C x dt + dv                        if C is given
        cost = E[integral of exp(-discount t) (e'Q e + v'R v + 2 e'N v) dt + exp(-discount T) e'S e]

    where ``e = x - x_ref``, ``v = u - u_ref`` and T is the horizon.

    The shapes below are those of one mode. Each field from `A` to `V` may be shared by all
    modes, stacked by mode, or a dict by mode, in which an optional field may leave modes out.
    All but `S` and `reset` may be functions of time, written with `jax.numpy`. A number for a
    weight, a covariance, `reset` or `C` is that multiple of the identity. The attributes of the
    same names hold the values stacked by mode, and all but `S` are None when they are not used.

    Parameters
    ----------
    process : SemiMarkov or Markov
        How the mode jumps.
    A : array of shape (states, states)
        The plant. `A`, `B` and `C` may be state-space systems of python-control or SciPy.
    B : array of shape (states, inputs)
        How the input acts.
    Q : array of shape (states, states)
        The weight of the state: positive semidefinite.
    R : array of shape (inputs, inputs)
        The weight of the input: positive definite.
    S : array of shape (states, states), optional
        The weight of the state at the horizon.
    W : array of shape (states, states), optional
        The intensity of the noise w.
    N : array of shape (states, inputs), optional
        The cross weight. ``[[Q, N], [N', R]]`` must be positive semidefinite.
    drift : array of shape (states,), optional
        A known load.
    x_ref : array of shape (states,), optional
        The set-point of the state.
    u_ref : array of shape (inputs,), optional
        The set-point of the input.
    reset : array of shape (states, states), optional
        Multiplies the state on entering the mode, though not at time zero.
    C : array of shape (outputs, states), optional
        What is measured. Without it the controller knows the whole state.
    V : array of shape (outputs, outputs), optional
        The intensity of the noise v: positive definite, and needed with `C`.
    horizon : float
        The end of the problem, or `math.inf`. With no end and no discount, the cost is the
        average per unit time if there is noise, a drift or a set-point.
    x0 : array of shape (states,), optional
        The initial state, or its mean. Give `x0` or `X0`.
    X0 : array of shape (states, states), optional
        ``E[x x']`` at time zero, for a random start of mean zero.
    P0 : array of shape (states, states), optional
        The covariance of the start about `x0`.
    discount : float, optional
        A rate per unit time, zero or more.
    detection : Detection, optional
        How late, and how wrongly, the mode is reported.
    dt : float, optional
        Makes time discrete: ``x+ = A x + B u + drift + w``, with `W` and `V` the covariances of
        one step and the cost a plain sum over steps. A stay of length T lasts ``ceil(T / dt)``
        steps. `horizon`, ages and `discount` stay in units of time. A discrete system given as
        `A`, `B` or `C` supplies its own.
    overhead : float, optional
        With `dt`, a cost of each step that no control can change, such as that of the noise
        between samples. It may be by mode, and a function of time.
    state_names : list of str, optional
        One for each state, for tables, plots and exports.
    input_names : list of str, optional
        One for each input.
    time_unit : str, optional
        A label such as ``"h"``. Nothing is converted.

    Raises
    ------
    InputError
        If a field has the wrong shape or breaks its rule. The message names the field and the
        mode. A weight that is indefinite only by rounding is repaired, with a warning.

    Examples
    --------
    An unstable plant whose actuator is dead while it is down:

    >>> stays = [sm.Weibull(4, 1.5), sm.Erlang(6, 6)]
    >>> process = sm.SemiMarkov([[0, 1], [1, 0]], stays, names=["up", "down"])
    >>> B = {"up": [[0], [1]], "down": 0}
    >>> problem = sm.Problem(process, A=[[0, 1], [2, -0.1]], B=B, Q=1, R=1, horizon=10, x0=[1, 0])
    >>> problem.B.shape
    (2, 2, 1)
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
    N: Varying | None
    drift: Varying | None
    x_ref: Varying | None
    u_ref: Varying | None
    overhead: Varying | None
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
        overhead: Any = None,
        state_names: Any = None,
        input_names: Any = None,
        time_unit: str | None = None,
    ):
        for name, value in read_arguments(dict(locals())).items():
            setattr(self, name, value)
        warn_of_idle_weight(self)

    def replace(self, changes: Mapping[str, Any] | None = None, /, **fields: Any) -> "Problem":
        """A checked copy, with new values by parameter path or by field.

        It works under `jit`, `vmap` and `grad`. A traced value cannot be checked here, so a bad
        one gives a solve the status `INVALID_INPUT`.

        Parameters
        ----------
        changes : dict, optional
            Values by parameter path, such as ``"modes.up.A[1,0]"`` or
            ``"modes.up.holding.scale"``. An entry of a weight moves its mirror image too, and
            the other probabilities of a row are rescaled to fill it.
        **fields
            Any argument of `Problem`, in any form that it takes, or the process's `initial` or
            `initial_age`. None removes an optional field. A new `process` is matched to the
            modes by name. A path inside a new field is applied after it.

        Returns
        -------
        Problem

        Raises
        ------
        InputError
            If a path or a field is unknown, or the new problem is not valid.

        Examples
        --------
        >>> problem = sm.load("examples/outage.toml")
        >>> changed = problem.replace({"modes.up.A[1,0]": 3}, R=2)
        >>> changed.A[:, 1, 0].tolist(), changed.R.ravel().tolist()
        ([3.0, 2.0], [2.0, 2.0])
        """
        return checked_copy(self, {} if changes is None else changes, fields)

    def sampled(self, dt: float) -> "Problem":
        """The discrete problem under a zero-order hold, with exact integrals of cost and noise.

        The input is held from one sample to the next, and a stay is rounded up to whole steps. The
        weights become those of a whole step, so the cost compares with the continuous one; an
        average is per step, and must be divided by `dt`. `V` becomes ``V / dt``. It works under
        `jit`, `vmap` and `grad`, with `dt` fixed. Set the horizon and the weights first.

        Parameters
        ----------
        dt : float
            The time between samples.

        Returns
        -------
        Problem
            With a cross weight `N`, and an `overhead` for what no held input can avoid.

        Raises
        ------
        InputError
            If `dt` is not positive, the problem is discrete already, or its horizon or initial age
            is not a whole number of steps.

        Examples
        --------
        An integrator with the weights Q = R = 1:

        >>> problem = sm.Problem(sm.Markov([[0]]), A=0, B=1, Q=1, R=1, horizon=6, x0=1)
        >>> held = problem.sampled(3)
        >>> [round(weight.item(), 9) for weight in (held.Q, held.N, held.R)]
        [3.0, 4.5, 12.0]
        """
        return self.replace(**sampled_fields(self, dt))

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
