"""Controllers on the host, and sampled on a grid just fine enough for linear interpolation."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...errors import InputError
from ...limits import MAX_FILE_BYTES, check_limit
from ...model.controller import Controller
from ...model.curves import Curve, Piecewise, Stacked, Varying
from ...model.fields import LABELS
from ...model.observer import Observer
from ...numerics.arrays import is_traced
from ...progress import progress
from ..build import build_controller
from ..problems.documents import located
from ..problems.writing import as_entries
from ..tables.text import PathLike
from .controller_file import stacked_table
from .gain_arrays import MODEL, GainArrays, ObserverArrays, Table
from .gain_table import GainTable

_NEAR = 1e-3  # of a piece: gains may jump at its ends
_BYTES_PER_NUMBER = 20  # in CSV


def export_gains(controller: Any, path: PathLike, *, rtol: float = 1e-3) -> None:
    """Write the gains as a table by mode, time and age: for MATLAB if `path` ends in .mat, and as
    CSV otherwise.

    Interpolated linearly, the table gives each entry of the gain to within `rtol` of its size at
    that point, or of its typical size in that mode if that is larger.
    """
    controller = getattr(controller, "controller", controller)
    if not isinstance(controller, Controller):
        raise InputError(f"controller: expected a Controller, got {type(controller).__name__}")
    if not 1e-6 <= rtol <= 0.1:
        raise InputError(f"rtol: must be between 1e-6 and 0.1, got {rtol}")
    _tabulate(gain_arrays(controller), rtol).write(path)


def gain_arrays(controller: Controller) -> GainArrays:
    """The controller on the host, without the empty pieces that pad a solver's table."""
    if is_traced(controller):
        raise InputError("controller: can be stored only outside jit, vmap and grad")
    observer = None
    if (own := controller.observer) is not None:
        fields = {name: getattr(own, name) for name in MODEL}
        model = {
            name: _table(value, name, controller.names)
            for name, value in fields.items()
            if value is not None
        }
        observer = ObserverArrays(_schedule(own, controller.names), model, np.asarray(own.start))
    shared = ("law", "labels", "affine", "dt", *LABELS)
    arrays = dataclasses.replace(
        _schedule(controller, controller.names),
        observer=observer,
        **{name: getattr(controller, name) for name in shared},
    )
    return GainArrays.from_contents(arrays.contents())  # never write what cannot be read


def _schedule(owner: Controller | Observer, names: tuple[str, ...]) -> GainArrays:
    gains, knots = _table(owner.gains, "gains", names)
    if not np.isfinite(gains).all():
        raise InputError("controller: its gains are not finite; the solve that made it failed")
    if owner.ages is None:
        return GainArrays(names, gains, knots)
    edges, nodes = np.asarray(owner.ages.edges), np.asarray(owner.ages.nodes)
    return GainArrays(names, gains, knots, edges, nodes)


def _table(value: Varying, name: str, names: tuple[str, ...]) -> Table:
    if isinstance(value, Stacked):
        with located("controller"):
            return stacked_table(as_entries(value, name, names))
    if isinstance(value, Piecewise):
        knots, values = np.asarray(value.knots), np.asarray(value.values)
        if knots.ndim == 1 and (filled := np.diff(knots) > 0).any():
            return values[filled], np.unique(knots)
        return values, knots
    if isinstance(value, Curve):
        raise InputError(f"controller: {name}: a Python function cannot be stored")
    return np.asarray(value), None


def _tabulate(arrays: GainArrays, rtol: float) -> GainTable:
    # Only at the optimum, the age law, does an error in the gain reach the cost at second order.
    # Other tables have no ages, so they can afford to be finer.
    times, ages = _grid(arrays, rtol / 10 if arrays.age_edges is None else rtol)
    gains = np.empty((len(ages), len(times), ages.shape[1], *arrays.gains.shape[-2:]))
    for (i, j), sample in _samplers(arrays):
        gains[..., i, j] = [sample(mode, times, own) for mode, own in enumerate(ages)]
    return GainTable(arrays.names, times, ages, gains)


def _samplers(arrays: GainArrays) -> Iterator[tuple[tuple[int, ...], Callable[..., np.ndarray]]]:
    """One entry of the gain at a time, so that memory does not grow with the size of the plant."""

    def sample(scalar: Controller, mode: int, times: np.ndarray, ages: np.ndarray) -> np.ndarray:
        return np.asarray(scalar.gain(times[:, None], mode, ages[None, :]))[..., 0, 0]

    for entry in np.ndindex(arrays.gains.shape[-2:]):
        alone = dataclasses.replace(arrays, gains=arrays.gains[..., *entry, None, None])
        yield entry, functools.partial(sample, build_controller(alone))


def _grid(arrays: GainArrays, rtol: float) -> tuple[np.ndarray, np.ndarray]:
    """Dense times and ages, thinned out. Each of the two gets half of the tolerance."""
    knots = np.zeros(1) if arrays.knots is None else np.unique(np.maximum(arrays.knots, 0))
    edges = np.zeros((len(arrays.names), 1))
    if arrays.age_edges is not None:  # the last cell has no end, and needs none: it is constant
        edges = np.hstack([arrays.age_edges, 2 * arrays.age_edges[:, -1:]])
    parts, entries = math.ceil(rtol**-0.5), math.prod(arrays.gains.shape[-2:])
    times, ages = _subdivided(knots, parts), np.stack([_subdivided(row, parts) for row in edges])
    kept_times, kept_ages = np.zeros(times.shape, bool), np.zeros(ages.shape, bool)
    rounding = 1e-9 * abs(arrays.gains).max()
    with progress("Tabulating the gains", entries * len(edges)) as advance:
        for _, sample in _samplers(arrays):
            for mode, bounds in enumerate(edges):
                by_time = sample(mode, times, _subdivided(bounds, 2))
                by_age = sample(mode, _subdivided(knots, 2), ages[mode]).T
                typical = max(float(np.median(abs(by_time))), rounding)
                _keep_enough(kept_times, times, by_time, typical, rtol / 2)
                _keep_enough(kept_ages[mode], ages[mode], by_age, typical, rtol / 2)
                advance(1)
            rows = len(edges) * kept_times.sum() * kept_ages.sum(axis=1).max()
            size = _BYTES_PER_NUMBER * rows * (entries + 3)
            check_limit(f"the table's size at rtol {rtol:g}", size, MAX_FILE_BYTES, "bytes")
    own = [np.unique(row[kept]) for row, kept in zip(ages, kept_ages, strict=True)]
    return np.unique(times[kept_times]), np.stack([_padded(row, max(map(len, own))) for row in own])


def _subdivided(bounds: np.ndarray, parts: int) -> np.ndarray:
    fractions = np.sort([*np.arange(parts) / parts, _NEAR, 1 - _NEAR])
    return np.append(bounds[:-1, None] + np.diff(bounds)[:, None] * fractions, bounds[-1])


def _keep_enough(
    kept: np.ndarray, points: np.ndarray, values: np.ndarray, floor: float, rtol: float
) -> None:
    """Mark more points until lines between them miss no row of values: Douglas and Peucker."""
    kept[[0, -1]] = True
    spans = list(itertools.pairwise(np.flatnonzero(kept).tolist()))
    while spans:
        left, right = spans.pop()
        if right - left < 2 or points[right] == points[left]:
            continue
        inner = values[left + 1 : right]
        share = (points[left + 1 : right] - points[left]) / (points[right] - points[left])
        line = values[left] + share[:, None] * (values[right] - values[left])
        excess = (abs(line - inner) - rtol * np.maximum(abs(inner), floor)).max(axis=1)
        if excess.max() > 0:
            worst = left + 1 + int(excess.argmax())
            kept[worst] = True
            spans += [(left, worst), (worst, right)]


def _padded(ages: np.ndarray, count: int) -> np.ndarray:
    """More ages past the last one, where the gain is constant, so that the table is rectangular."""
    return np.append(ages, ages[-1] + (ages[-1] or 1) * np.arange(1, count - len(ages) + 1))
