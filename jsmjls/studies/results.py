"""What `solve` and `evaluate` return."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..control.outcome import Code
from ..distributions.base import Scalar
from ..errors import Status
from ..model.controller import Controller
from ..numerics.arrays import is_traced


class _Split(eqx.Module):
    """A cost in two parts, which add up to it."""

    cost: Scalar
    _control_cost: Scalar | None = eqx.field(default=None, kw_only=True)

    @property
    def control_cost(self) -> Scalar:
        """What the same gains would cost with the state measured. Without C it is `cost`."""
        return self.cost if self._control_cost is None else self._control_cost

    @property
    def estimation_cost(self) -> Scalar:
        """What acting on an estimate adds to `control_cost`. Without C it is zero."""
        if self._control_cost is None:
            return jnp.zeros_like(self.cost)
        return jnp.where(jnp.isinf(self.cost), self.cost, self.cost - self._control_cost)


class Evaluation(_Split):
    """The expected cost of a controller on the problem's own process, and a bound on its error.

    Attributes
    ----------
    cost : float
        Over an infinite horizon it is a total if it is discounted or the state comes to rest, and
        otherwise an average per unit time, or per step in discrete time.
    cost_error : float
        A bound on the error of `cost`, measured in time and in age.
    control_cost, estimation_cost : float
        The two parts of `cost` under output feedback.
    status : Status

    Examples
    --------
    >>> problem = sm.Problem(sm.Markov([[0]]), A=1, B=1, Q=1, R=1, horizon=np.inf, x0=1)
    >>> sm.evaluate(problem, -0.5).status
    <Status.UNSTABLE: 6>
    """

    cost_error: Scalar
    status: Code

    def __repr__(self) -> str:
        return summary(self, "cost", "cost_error", "status")


class Solution(_Split):
    """A controller and its true cost, as `solve` returns them.

    Attributes
    ----------
    cost, cost_error, control_cost, estimation_cost, status
        As in `Evaluation`.
    model_cost : float
        What the model on which the law was designed predicts.
    controller : Controller
    law : str
    stats : dict
        `steps` taken, and the `max_steps` and `cells` with which a transformed call would succeed.
        Where they apply, the fits' `orders`, and the covariance law's `residual` and `lower_bound`.

    Examples
    --------
    >>> problem = sm.Problem(sm.Markov([[0]]), A=1, B=1, Q=1, R=1, horizon=np.inf, x0=1)
    >>> solution = sm.solve(problem)
    >>> print(f"{solution.cost:.5f} {solution.controller.gain(0, 0)[0, 0]:.5f}")
    2.41421 -2.41421
    """

    cost_error: Scalar
    model_cost: Scalar
    controller: Controller
    status: Code
    stats: dict[str, Any]
    law: str = eqx.field(static=True)

    def __repr__(self) -> str:
        return summary(self, "law", "cost", "cost_error", "model_cost", "status")


def summary(result: eqx.Module, *fields: str) -> str:
    """One line that shows single numbers, and only the shape of anything else."""

    def show(value: Any) -> str:
        if isinstance(value, Status):
            return value.name
        if not eqx.is_array(value):
            return repr(value)
        if value.ndim or is_traced(value):
            return f"<{' x '.join(map(str, value.shape)) or 'traced'}>"
        return f"{np.asarray(value).item():.8g}"

    shown = ", ".join(f"{field}={show(getattr(result, field))}" for field in fields)
    return f"{type(result).__name__}({shown})"
