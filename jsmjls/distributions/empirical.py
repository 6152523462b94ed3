"""The distribution of observed durations."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..errors import InputError
from ..numerics.arrays import as_array, is_traced
from .base import HoldingTime, Landmarks, Scalar, Times, log_or_minus_infinity
from .landmarks import PROBABILITIES
from .rules import check_order, numbers


class Empirical(HoldingTime):
    """The Kaplan-Meier estimate: an atom at each duration that was seen to end.

    Probability left beyond a censored longest duration is placed at that duration.
    `ended` and `censored` hold the weight of the stays at each distinct time, for likelihoods.
    """

    times: Float[Array, "atoms"]
    masses: Float[Array, "atoms"]
    ended: Float[Array, "atoms"]
    censored: Float[Array, "atoms"]

    def __init__(
        self, durations: Any, *, weights: Any = None, censored: Any = None, order: int | None = None
    ):
        name = type(self).__name__
        self.order = check_order(order, f"{name}.order")
        if is_traced(durations, weights, censored):
            raise InputError(f"{name}: durations are data, and cannot be traced")
        durations = numbers(durations, f"{name}.durations")
        if durations.ndim != 1 or not durations.size:
            raise InputError(f"{name}.durations: expected a list, got shape {durations.shape}")
        if durations.min() <= 0:
            raise InputError(f"{name}.durations: must be positive, got {durations.min():g}")
        weights = _column(weights, 1.0, len(durations), f"{name}.weights")
        censored = _column(censored, 0.0, len(durations), f"{name}.censored") > 0
        if not weights[~censored].any():
            raise InputError(f"{name}.censored: no stay was seen to end")
        used = weights > 0
        times, index = np.unique(durations[used], return_inverse=True)
        ended, cut = (np.bincount(index, (weights * kind)[used]) for kind in (~censored, censored))
        at_risk = np.cumsum((ended + cut)[::-1])[::-1]
        survival = np.append(np.cumprod(1 - ended / at_risk)[:-1], 0)
        self.times, self.masses = as_array(times), as_array(-np.diff(survival, prepend=1))
        self.ended, self.censored = as_array(ended), as_array(cut)

    def _log_pdf(self, t: Times) -> Times:
        return jnp.full_like(t, -jnp.inf)

    def _log_survival(self, t: Times) -> Times:
        beyond = jnp.append(jnp.cumsum(self.masses[::-1])[::-1], 0)
        return log_or_minus_infinity(beyond[jnp.searchsorted(self.times, t, side="right")])

    def moment(self, k: int) -> Scalar:
        return self.masses @ self.times**k

    def quantile(self, p: ArrayLike) -> Times:
        index = jnp.searchsorted(jnp.cumsum(self.masses), as_array(p))
        return self.times[jnp.minimum(index, len(self.times) - 1)]

    def atoms(self) -> tuple[Float[Array, "atoms"], Float[Array, "atoms"]]:
        return self.times, self.masses

    def support_end(self) -> Scalar:
        return self.times[-1]

    def tail_rate(self) -> Scalar:
        return jnp.asarray(jnp.inf)

    def is_valid(self) -> Bool[Array, ""]:
        return (self.times.min() > 0) & (self.masses.min() >= 0)

    def _landmarks(self) -> Landmarks:
        return self.quantile(PROBABILITIES[None])


def _column(value: Any, default: float, count: int, where: str) -> np.ndarray:
    column = np.full(count, default) if value is None else numbers(value, where)
    if column.shape != (count,):
        raise InputError(f"{where}: expected shape ({count},), got {column.shape}")
    if column.min() < 0:
        raise InputError(f"{where}: cannot be negative, got {column.min():g}")
    return column
