"""What a run of a solver returns, and how a failure travels."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..distributions.base import Scalar
from ..errors import Status
from ..model.curves import Piecewise, Varying
from ..model.schedules import Ages

Code = Status | Int[Array, ""]  # a plain call turns the number into a `Status`


class Outcome(eqx.Module):
    """A cost, and its error from each source. Subclasses add what was found with it."""

    cost: Scalar
    status: Code
    steps: Int[Array, ""] | int
    magnitude: Scalar  # of the terms that add up to the cost, and so of its rounding
    time_error: Scalar  # from the steps in time or, with no end, from the iteration
    age_error: Scalar | float = eqx.field(default=0.0, kw_only=True)

    @property
    def error(self) -> Scalar:
        return self.time_error + self.age_error

    def summary(self) -> "Outcome":
        """Without what a subclass adds."""
        return summary_of(self)

    def masked(self) -> Self:
        """With NaN for every result if it failed, or an infinite cost if it is unstable."""
        # Multiplying, where selecting would do, makes the derivatives NaN too.
        mask = jnp.where(self.status == Status.SUCCESS, 1, jnp.nan)
        unstable = self.status == Status.UNSTABLE

        def spoil(leaf: Any) -> Any:
            if isinstance(leaf, Piecewise):  # NaN knots make every look-up NaN, at little cost
                return Piecewise(mask * leaf.knots, leaf.values)
            return mask * leaf if eqx.is_inexact_array(leaf) else leaf

        found = jax.tree.map(spoil, self, is_leaf=lambda leaf: isinstance(leaf, Piecewise | Ages))
        return dataclasses.replace(
            found,
            cost=jnp.where(unstable, jnp.inf, found.cost),
            time_error=jnp.where(unstable, 0, found.time_error),
            age_error=jnp.where(unstable, 0, found.age_error),
        )


class Designed(Outcome):
    """With the gains that have this cost: by phase if there are `ages`, and otherwise by mode."""

    gains: Varying | None
    ages: Ages | None = None


_FIELDS = tuple(field.name for field in dataclasses.fields(Outcome))


def summary_of(found: Outcome, convert: Callable[[Any], Any] = lambda value: value) -> Outcome:
    """The base class's fields, converted. It skips the constructor, which a solve of a millisecond
    would notice."""
    summary, values = object.__new__(Outcome), vars(found)
    vars(summary).update({name: convert(values[name]) for name in _FIELDS})
    return summary


def first_failure(*statuses: Any, xp: Any = jnp) -> Int[Array, ""]:
    result = xp.asarray(statuses[-1])
    for status in reversed(statuses[:-1]):
        result = xp.where(status == Status.SUCCESS, result, status)
    return result
