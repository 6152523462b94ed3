"""A random choice among holding times."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..errors import InputError
from ..numerics.arrays import as_array, is_traced
from .base import (
    HoldingTime,
    Landmarks,
    Phases,
    Scalar,
    Times,
    joints_of,
    landmarks_of,
    log_weighted_sum,
)
from .convert import as_holding_time
from .rules import check_order, probabilities


class Mixture(HoldingTime):
    """A random choice among holding times, such as a quick reset or a long repair.

    The choice is made on entering the mode, and the controller does not see it. If every
    component is phase-type, so is the mixture.

    Parameters
    ----------
    weights : array, shape (components,)
        The probability of each component. Rounded ones are renormalised, with a warning.
    components : sequence of HoldingTime
        Frozen ``scipy.stats`` distributions serve too.
    order : int, optional
        The number of phases to use wherever the distribution has to be fitted.

    Raises
    ------
    InputError
        If the weights are not probabilities, one for each component.

    Examples
    --------
    >>> stop = sm.Mixture([0.9, 0.1], [sm.Exponential(10), sm.Deterministic(5)])
    >>> round(float(stop.mean()), 3)
    0.59
    """

    weights: Float[Array, "components"]
    components: tuple[HoldingTime, ...]

    def __init__(self, weights: Any, components: Sequence[Any], *, order: int | None = None):
        if not is_traced(weights):
            weights = probabilities(weights, "Mixture.weights")
        self.weights = as_array(weights)
        self.components = tuple(as_holding_time(each, "Mixture.components") for each in components)
        self.order = check_order(order, "Mixture.order")
        if self.weights.shape != (len(self.components),):
            raise InputError(
                f"Mixture.weights: expected shape ({len(self.components)},), one for each "
                f"component, got {self.weights.shape}"
            )

    @property
    def _shares(self) -> Float[Array, "components"]:
        # Dividing by the sum keeps derivatives tangent to the simplex.
        return self.weights / self.weights.sum()

    def _each(self, method: str, *args: Any) -> Array:
        return jnp.stack([getattr(each, method)(*args) for each in self.components])

    def _log_pdf(self, t: Times) -> Times:
        return log_weighted_sum(self._each("log_pdf", t), self._shares)

    def _log_survival(self, t: Times) -> Times:
        return log_weighted_sum(self._each("log_survival", t), self._shares)

    def moment(self, k: int) -> Scalar:
        return self._shares @ self._each("moment", k)

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Times:
        choice_key, *keys = jax.random.split(key, len(self.components) + 1)
        pairs = zip(self.components, keys, strict=True)
        draws = jnp.stack([each.sample(own, shape) for each, own in pairs])
        choice = jax.random.choice(choice_key, len(keys), draws.shape[1:], p=self._shares)
        return jnp.take_along_axis(draws, choice[None], axis=0)[0]

    def atoms(self) -> tuple[Float[Array, "atoms"], Float[Array, "atoms"]]:
        times, masses = zip(*(each.atoms() for each in self.components), strict=True)
        scaled = [share * mass for share, mass in zip(self._shares, masses, strict=True)]
        return jnp.concatenate(times), jnp.concatenate(scaled)

    def kinks(self) -> Float[Array, "kinks"]:
        return jnp.concatenate([each.kinks() for each in self.components])

    def support_end(self) -> Scalar:
        return jnp.where(self.weights > 0, self._each("support_end"), 0).max()

    def tail_rate(self) -> Scalar:
        return jnp.where(self.weights > 0, self._each("tail_rate"), jnp.inf).min()

    def is_valid(self) -> Bool[Array, ""]:
        return on_simplex(self.weights) & self._each("is_valid").all()

    @property
    def phase_count(self) -> int | None:
        counts = [each.phase_count for each in self.components]
        return None if None in counts else sum(filter(None, counts))

    def phases(self) -> Phases | None:
        if self.phase_count is None:
            return None
        pairs = [pair for each in self.components if (pair := each.phases())]
        start = [share * start for share, (start, _) in zip(self._shares, pairs, strict=True)]
        return jnp.concatenate(start), jax.scipy.linalg.block_diag(*(pair[1] for pair in pairs))

    def _landmarks(self) -> Landmarks:
        return landmarks_of(self.components)

    def _joints(self) -> Float[Array, "joints"]:
        return joints_of(self.components)


def on_simplex(vector: Float[Array, "*batch n"]) -> Bool[Array, "*batch"]:
    """The compiled counterpart of `rules.probabilities`."""
    return (vector.min(axis=-1) >= 0) & (abs(vector.sum(axis=-1) - 1) <= 0.0101)
