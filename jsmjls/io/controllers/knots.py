"""Bilinear splines with free knots, fitted to matrices by weighted least squares. Imports no JAX.

The values at given knots solve a banded linear system. The knots start from a greedy thinning, and
are then moved by variable projection. Every size of table is a new shape, so this runs on the host.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from jaxtyping import Float

_ROUNDS, _EVALUATIONS = 3, 8  # of moving the knots; a round keeps each between its neighbours


@dataclasses.dataclass(frozen=True)
class Target:
    """Matrices to be fitted, where an error D costs the sum of tr(left D right D').

    An axis of length one marks matrices that do not vary along it.
    """

    values: Float[np.ndarray, "modes #times #ages rows columns"]
    left: Float[np.ndarray, "modes rows rows"]
    right: Float[np.ndarray, "modes #times #ages columns columns"]

    @functools.cached_property
    def weighted(self) -> np.ndarray:
        return self.values @ self.right

    def size(self) -> float:
        """What an error as large as the values would cost."""
        return float(np.vdot(self.left[:, None, None] @ self.values, self.weighted))


class Fit(NamedTuple):
    """Knots, as indices of the points, with each target's values at them and the total error."""

    times: np.ndarray  # (times,)
    ages: np.ndarray  # (modes, ages)
    values: list[np.ndarray]
    error: float

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.times), self.ages.shape[1]


class Fitter:
    """The best splines found for each count of knots. Modes share times, but not ages."""

    def __init__(self, times: np.ndarray, ages: np.ndarray, targets: Sequence[Target]) -> None:
        self.times, self.ages, self.targets = times, ages, targets
        self._fits: dict[tuple[int, int], Fit] = {}
        modes = range(len(ages))
        by_mode = [[(t.values[i], t.left[i], t.right[i]) for t in targets] for i in modes]
        self._time_order = _by_importance(times, [each for own in by_mode for each in own])
        self._age_orders = [
            _by_importance(row, [(v.swapaxes(0, 1), L, R.swapaxes(0, 1)) for v, L, R in own])
            for row, own in zip(ages, by_mode, strict=True)
        ]

    def smallest(self, allowed: float) -> Fit | None:
        """The fit with the fewest knots found whose error is allowed, if there is one."""
        most, best = (len(self.times), self.ages.shape[1]), self.fit(1, 1)
        while best.error > allowed:
            times, ages = best.shape
            larger = (min(_more(times), most[0]), ages), (times, min(_more(ages), most[1]))
            if not (fits := [self.fit(*shape) for shape in larger if shape != best.shape]):
                return None
            best = max(fits, key=functools.partial(_progress, best))
        while True:
            # Fewer knots on one axis may pay for more on the other.
            (times, ages), count = best.shape, int(np.prod(best.shape)) - 1
            shapes = [(count // each, each) for each in (ages, ages + 1) if each <= count]
            shapes += [(each, count // each) for each in (times, times + 1) if each <= count]
            fits = [self.fit(min(t, most[0]), min(a, most[1])) for t, a in shapes]
            if not (fits := [fit for fit in fits if fit.error <= allowed]):
                return best
            best = min(fits, key=lambda fit: np.prod(fit.shape))

    def fit(self, times: int, ages: int) -> Fit:
        """With this many knots on each axis."""
        if (times, ages) not in self._fits:
            rows = [self._time_order[:times], *(order[:ages] for order in self._age_orders)]
            knots = [np.sort(row) for row in rows]
            best = self._solved(knots)[0]
            for _ in range(_ROUNDS if best.error > 0 and times * ages > 1 else 0):
                moved = self._solved(knots := self._moved(knots))[0]
                before, best = best.error, min(best, moved, key=lambda fit: fit.error)
                if not 0 < best.error < 0.9 * before:
                    break
            self._fits[times, ages] = best
        return self._fits[times, ages]

    def _moved(self, knots: list[np.ndarray]) -> list[np.ndarray]:
        """Better knots, each within halfway to its neighbours. The first age stays at zero."""
        lows, highs = [], []
        for axis, row in enumerate(knots):
            middles = (row[:-1] + row[1:]) // 2
            lows.append(np.append(0, middles + 1))
            highs.append(np.append(middles, (self.ages.shape[1] if axis else len(self.times)) - 1))
            highs[-1][0] *= axis == 0
        low, width = np.concatenate(lows), np.concatenate(highs) - np.concatenate(lows)
        cuts = np.cumsum([len(row) for row in knots])[:-1]

        def objective(shares: np.ndarray) -> tuple[float, np.ndarray]:
            fit, slopes = self._solved(np.split(low + width * shares, cuts))
            error = max(fit.error, 1e-300)
            return np.log(error), width * np.concatenate(slopes) / error

        start = (np.concatenate(knots) - low) / np.maximum(width, 1)
        options = {"maxfun": _EVALUATIONS, "maxls": 4, "ftol": 1e-3}
        found = scipy.optimize.minimize(
            objective, start, jac=True, bounds=[(0, 1)] * len(start), options=options
        )
        return np.split(np.rint(low + width * found.x).astype(int), cuts)

    def _solved(self, knots: list[np.ndarray]) -> tuple[Fit, list[np.ndarray]]:
        """The best values at these knots, and the derivatives of the error by the knots."""
        error, slopes, values = 0.0, [np.zeros(len(row)) for row in knots], []
        in_time = _hats(self.times, knots[0])
        in_age = [_hats(*pair) for pair in zip(self.ages, knots[1:], strict=True)]
        for target in self.targets:
            found = []
            for mode, own in enumerate(in_age):
                t = in_time if target.values.shape[1] > 1 else _CONSTANT
                a = own if target.values.shape[2] > 1 else _CONSTANT
                best = _least_squares(t.values, a.values, target.right[mode], target.weighted[mode])
                wrong = _on_grid(t.values, a.values, best) - target.values[mode]
                pull = target.left[mode] @ wrong @ target.right[mode]
                error += float(np.vdot(pull, wrong))
                # Moving a knot changes the spline by minus its hat times the spline's slope.
                by_time = (pull * _on_grid(t.slopes, a.values, best)).sum(axis=(1, 2, 3))
                by_age = (pull * _on_grid(t.values, a.slopes, best)).sum(axis=(0, 2, 3))
                slopes[0] -= 2 * t.stretch * (by_time @ t.values)
                slopes[1 + mode] -= 2 * a.stretch * (by_age @ a.values)
                found.append(best)
            values.append(np.stack(found))
        return Fit(knots[0], np.stack(knots[1:]), values, error), slopes


def _more(count: int) -> int:
    return count + max(1, count // 3)


def _progress(old: Fit, new: Fit) -> float:
    """The power of the number of knots with which the error fell."""
    fall = np.log(old.error / max(new.error, 1e-300))
    return float(fall / np.log(np.prod(new.shape) / np.prod(old.shape)))


class _Hats(NamedTuple):
    """The basis of linear splines at the points, and how far a knot moves for a unit of index."""

    values: Float[np.ndarray, "points knots"]
    slopes: Float[np.ndarray, "points knots"]
    stretch: Float[np.ndarray, "knots"]


_CONSTANT = _Hats(np.ones((1, 1)), np.zeros((1, 1)), np.zeros(1))


def _hats(points: np.ndarray, indices: np.ndarray) -> _Hats:
    every = np.arange(len(points))
    knots, unit = np.interp(indices, every, points), np.eye(len(indices))
    values = np.column_stack([np.interp(points, knots, row) for row in unit])
    pieces = np.pad(np.diff(unit, axis=0) / np.diff(knots)[:, None], ((1, 1), (0, 0)))
    slopes = sum(pieces[np.searchsorted(knots, points, side)] for side in ("left", "right")) / 2
    stretch = np.interp(indices + 0.5, every, points) - np.interp(indices - 0.5, every, points)
    return _Hats(values, np.asarray(slopes), stretch)


def _on_grid(in_time: np.ndarray, in_age: np.ndarray, array: np.ndarray) -> np.ndarray:
    """The two matrices applied to the first two axes, in the cheaper order."""
    flat = array.reshape(*array.shape[:2], -1)
    if len(in_time) < in_time.shape[1]:
        flat = in_age @ np.tensordot(in_time, flat, 1)
    else:
        flat = np.tensordot(in_time, in_age @ flat, 1)
    return flat.reshape(*flat.shape[:2], *array.shape[2:])


def _least_squares(
    in_time: np.ndarray, in_age: np.ndarray, right: np.ndarray, weighted: np.ndarray
) -> Float[np.ndarray, "times ages rows columns"]:
    """Solve the normal equations, in which only neighbouring knots are coupled."""
    times, ages, size = in_time.shape[1], in_age.shape[1], right.shape[-1]
    i, j = np.nonzero(np.tril(np.triu(np.ones((times, times)), -1)))
    k, m = np.nonzero(np.tril(np.triu(np.ones((ages, ages)), -1), 1))
    blocks = _on_grid((in_time[:, i] * in_time[:, j]).T, (in_age[:, k] * in_age[:, m]).T, right)
    row, column = np.broadcast_arrays(
        size * (ages * i[:, None] + k)[..., None, None] + np.arange(size)[:, None],
        size * (ages * j[:, None] + m)[..., None, None] + np.arange(size),
    )
    lower = row >= column
    bands = np.zeros(((row - column).max() + 1, times * ages * size))
    bands[(row - column)[lower], column[lower]] = blocks[lower]
    bands[0] *= 1 + 1e-13  # Rounding must not make the matrix indefinite.
    sides = _on_grid(in_time.T, in_age.T, weighted).swapaxes(2, 3).reshape(bands.shape[1], -1)
    factor = scipy.linalg.cholesky_banded(bands, lower=True)
    solved = scipy.linalg.cho_solve_banded((factor, True), sides)
    return solved.reshape(times, ages, size, -1).swapaxes(2, 3)


def _by_importance(points: np.ndarray, parts: list[tuple[np.ndarray, ...]]) -> np.ndarray:
    """The indices of the points, such that any first few are good knots. Zero comes first.

    Each part is (values, left, right) with the points on its first axis. Points are dropped one by
    one, each time that which adds least to the error of the chords.
    """
    parts, last = [part for part in parts if len(part[0]) > 1], len(points) - 1

    @functools.cache
    def chord_error(start: int, end: int) -> float:
        """Past the last knot the spline is constant, as if it had one more with the same value."""
        inside, final = slice(start + 1, end), start if end > last else end
        share = (points[inside] - points[start]) / (points[final] - points[start] or 1)
        total = 0.0
        for values, left, right in parts:
            line = values[start] + share[:, None, None, None] * (values[final] - values[start])
            wrong = line - values[inside]
            total += float(np.vdot(left @ wrong, wrong @ right[inside]))
        return total

    return _dropped_last_first(last + 1, chord_error)


def _dropped_last_first(count: int, error: Callable[[int, int], float]) -> np.ndarray:
    kept, dropped = list(range(count + 1)), []
    while len(kept) > 2:
        triples = zip(kept, kept[1:], kept[2:], strict=False)
        added = [error(a, c) - error(a, b) - error(b, c) for a, b, c in triples]
        dropped.append(kept.pop(1 + int(np.argmin(added))))
    return np.array([0, *dropped[::-1]])
