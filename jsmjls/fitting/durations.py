"""Observed durations, and their likelihood on the grid."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..distributions.base import Phases, Scalar
from ..distributions.rules import numbers
from ..errors import InputError, warn
from ..numerics.arrays import as_array, compiled, is_traced
from ..numerics.linalg import scaled_exponentials
from .grid import FULL_OCTAVES, OCTAVES, Grid, binned
from .interior_point import Convex

Column = Float[Any, "stays"]

_ROWS = 2048  # data sets are padded to a multiple of this, to share compiled programs
_NO_WEIGHT = 2e-9
_PRIOR_POINTS = 48


class Durations(NamedTuple):
    """Each stay ended between `low` and `high`, which are equal if it was seen to end."""

    low: Column
    high: Column
    weights: Column

    @classmethod
    def checked(cls, durations: Any, weights: Any, censored: Any, upper: Any) -> "Durations":
        xp = jnp if is_traced(durations, weights, censored, upper) else np
        low = _column(durations, "durations")
        weights = xp.ones(len(low)) if weights is None else _column(weights, "weights", low.shape)
        high = low if upper is None else _column(upper, "upper", low.shape)
        if censored is not None:
            high = xp.where(_column(censored, "censored", low.shape) > 0, np.inf, high)
        if xp is jnp:
            valid = (low >= 0) & (high >= low) & (high > 0) & (weights >= 0)
            return cls(as_array(low), as_array(high), jnp.where(valid, weights, jnp.nan))
        if (high < low).any():
            raise InputError(f"upper: entry {np.argmax(high < low)} is below its duration")
        if (instant := high == 0).any():
            times = np.append(low, high)
            if (shortest := times[times > 0].min(initial=np.inf)) == np.inf:
                raise InputError("durations: every one is zero; give upper bounds in `upper`")
            high = np.where(instant, shortest / 2, high)
            warn(
                f"durations: {instant.sum()} of zero count as below {shortest / 2:g}, half the "
                "shortest other; give a better bound in `upper`"
            )
        if not weights[high < np.inf].any():
            raise InputError("durations: no stay with a positive weight was seen to end")
        return cls(*(column[weights > 0] for column in (low, high, weights)))

    def warn_if_thin(self, order: int) -> None:
        """Say so if the data cannot support the fit."""
        distinct, longest = len(np.unique(self.low)), self.low.max()
        if distinct < max(2 * order - 1, 2):
            message = (
                f"a fit of order {order} has {2 * order - 1} parameters, and the data only "
                f"{distinct} distinct durations; it shows the order's limits more than the data"
            )
        elif longest > 1000 * np.partition(self.low, -2)[-2] > 0:
            message = (
                f"the longest duration, {longest:g}, is over 1,000 times any other, and decides "
                "the fit's mean and tail; check that it is real"
            )
        else:
            return
        warn(message)

    def log_likelihood(self, phases: Phases) -> Scalar:
        """On the durations themselves, with no binning."""
        if is_traced(self):
            return _log_likelihood(phases, self, intervals=True)
        padding = (0, max(1 << (len(self.low) - 1).bit_length(), _ROWS) - len(self.low))
        low, high = np.pad(self.low, padding, "edge"), np.pad(self.high, padding, "edge")
        padded = Durations(low, high, np.pad(self.weights, padding))
        return _log_likelihood(phases, padded, intervals=bool(np.isfinite(high[high > low]).any()))


class Counts(NamedTuple):
    """The share of stays that ended between each pair of nodes. Times are in units of the mean."""

    low: Int[Array, "rows"]
    high: Int[Array, "rows"]
    shares: Float[Array, "rows"]
    first: Scalar
    slowest: Scalar
    ridge: float = 1e-7
    penalty: float = 3e-6

    @property
    def shortest(self) -> Scalar:
        return self.first

    def guide(self, exact: Array) -> "Counts":
        return self

    def misfit(self, survivals: Float[Array, "size nodes"], shift: Scalar, grid: Grid) -> Convex:
        """The negative log-likelihood of one stay. The slowest decay stays a logarithm."""
        times = self.first * jnp.asarray(grid.nodes)
        low, high = times[self.low], times[self.high]
        later = survivals[:, self.high] * jnp.exp(-jnp.minimum(shift * (high - low), 600))[None]
        masses, decay = survivals[:, self.low] - later, shift * (self.shares @ low)
        return Convex(survivals[:, :0], jnp.zeros(0), masses, self.shares, decay)


def count(data: Durations, grid: Grid, *, prior: bool) -> tuple[Counts, Scalar]:
    """Share each stay between neighbouring cells, so that the work no longer grows with the data.

    `prior` adds half a stay, or half a percent if that is less, of the best exponential law. It
    keeps an ME density from falling to zero wherever this sample happens to have a gap.
    """
    xp: Any = jnp if is_traced(data) else np
    low, high, shares = data.low, data.high, data.weights / data.weights.sum()
    if xp is jnp:
        low, high = binned(low), binned(high)
    ended = xp.isfinite(high)
    middle = xp.where(ended, (low + xp.where(ended, high, 0)) / 2, low)
    unit = (shares @ middle) / (shares @ ended)
    low, high, middle = low / unit, xp.where(ended, high, 0) / unit, middle / unit
    slowest = 0.1 * xp.minimum((shares @ middle) / (shares @ middle**2), 1)

    ranks = xp.argsort(middle)
    early, late = middle[ranks][xp.searchsorted(xp.cumsum(shares[ranks]), xp.array([0.03, 0.9]))]
    least = xp.maximum(late * 2.0 ** (1 - FULL_OCTAVES), middle.max() * 2.0 ** (13 - OCTAVES))
    first = 2 ** xp.floor(xp.log2(xp.maximum(xp.minimum(early, 0.25), xp.minimum(least, 0.25))))
    first = xp.maximum(first, 2.0**-20)
    if prior:
        share = 0.5 / xp.maximum(1 + (xp.diff(middle[ranks]) > 0).sum(), 100)
        points = -np.log((np.arange(_PRIOR_POINTS) + 0.5) / _PRIOR_POINTS)
        low, high, middle = (xp.append(t, points / points.mean()) for t in (low, high, middle))
        shares = xp.append(shares * (1 - share), share / len(points) * np.ones_like(points))
        ended = xp.append(ended, points > 0)

    nodes, index = first * grid.nodes, np.arange(len(grid.nodes), dtype=float)
    begin, end = xp.interp(low, nodes, index), xp.interp(high, nodes, index)
    cell = xp.interp(middle, (nodes[1:] + nodes[:-1]) / 2, index[:-1])
    narrow = ended & (end - begin < 1)
    begin = xp.minimum(xp.where(narrow, cell, begin), index[-3])
    end = xp.where(narrow, begin + 1, xp.where(ended, end, index[-1]))
    # Each end lies between two nodes. Pair them off, lower with lower, as far as the shares allow.
    cuts = xp.sort(xp.stack([0 * begin, 1 - begin % 1, 1 - end % 1, 0 * end + 1]), axis=0)
    offsets, shares = (cuts[1:] + cuts[:-1]) / 2, xp.diff(cuts, axis=0) * shares[None]
    begin, end = (xp.floor(place[None] + offsets).astype(int) for place in (begin, end))
    keys = begin * len(index) + xp.clip(end, begin + 1, len(index) - 1)
    keys, shares = _merge(keys.ravel(), shares.ravel(), len(index) - 1)
    return Counts(keys // len(index), keys % len(index), shares, first, slowest), unit


def _merge(keys: Any, shares: Any, whole: int) -> tuple[Any, Any]:
    """Add up equal rows, and pad with `whole`, the key of a row that says nothing."""
    if is_traced(keys, shares):
        rows = min(len(keys), 4 * whole)
        keys, inverse = jnp.unique(keys, return_inverse=True, size=rows, fill_value=whole)
        lost = jnp.where(inverse.max() < rows, 0, jnp.nan)
        return keys, jax.ops.segment_sum(shares, inverse, rows) + _NO_WEIGHT + lost
    keys, inverse = np.unique(keys[shares > 1e-30], return_inverse=True)
    shares, padding = np.bincount(inverse, shares[shares > 1e-30]), (0, -len(keys) % _ROWS)
    return np.pad(keys, padding, constant_values=whole), np.pad(shares, padding) + _NO_WEIGHT


@compiled
def _log_likelihood(phases: Phases, data: Durations, *, intervals: bool) -> Scalar:
    start, generator = phases
    exact, between = data.low == data.high, (data.low < data.high) & (data.high < jnp.inf)
    rows, logs = scaled_exponentials(start, generator, data.low)
    values = jnp.where(exact, rows @ -generator.sum(axis=1), rows.sum(axis=1))
    if intervals:
        high = jnp.where(between, data.high, data.low)
        rows, later = scaled_exponentials(start, generator, high)
        values -= between * rows.sum(axis=1) * jnp.exp(later - logs)
    return data.weights @ (jnp.log(values) + logs)


def _column(value: Any, where: str, shape: tuple | None = None) -> Any:
    column: Any
    if is_traced(value):
        column = as_array(value)
    else:
        endless = np.equal(value, np.inf) if where == "upper" else False
        column = numbers(np.where(endless, 0, value) if np.any(endless) else value, where)
        if column.size and column.min() < 0:
            raise InputError(f"{where}: cannot be negative, got {column.min():g}")
        column = np.where(endless, np.inf, column)
    if column.shape[1:] == (1,):  # a table of one column
        column = column[:, 0]
    if column.ndim != 1 or not column.size or column.shape != (shape or column.shape):
        expected = f"shape {shape}" if shape else "a list of numbers"
        raise InputError(f"{where}: expected {expected}, got shape {column.shape}")
    return column
