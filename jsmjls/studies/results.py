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

    cost: eqx.AbstractVar[Scalar]
    _control_cost: eqx.AbstractVar[Scalar | None]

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

    Over an infinite horizon it is the total without noise and the average per unit time with it.
    """

    cost: Scalar
    cost_error: Scalar
    status: Code
    _control_cost: Scalar | None = None

    def __repr__(self) -> str:
        return summary(self, "cost", "cost_error", "status")


class Solution(_Split):
    """A controller and its true cost. `model_cost` is what its design model predicts."""

    cost: Scalar
    cost_error: Scalar
    model_cost: Scalar
    controller: Controller
    status: Code
    stats: dict[str, Any]
    law: str = eqx.field(static=True)
    _control_cost: Scalar | None = None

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
