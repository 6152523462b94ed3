"""A controller sampled on a grid just fine enough for linear interpolation."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from ...limits import MAX_FILE_BYTES, check_limit
from ...model.controller import Controller
from ...model.fields import LABELS
from ...progress import progress
from ..build import build_controller
from .gain_arrays import GainArrays
from .gain_table import GainTable

_NEAR = 1e-3  # of a piece: gains may jump at its ends
_BYTES_PER_NUMBER = 20  # in CSV


def table_within(arrays: GainArrays, rtol: float) -> GainTable:
    """A table that follows each entry of the gains to `rtol`."""
    # Only at the optimum, the age law, does an error in the gain reach the cost at second order.
    # Other tables have no ages, so they can afford to be finer.
    return tabulate(arrays, *_grid(arrays, rtol / 10 if arrays.age_edges is None else rtol))


def tabulate(arrays: GainArrays, times: np.ndarray, ages: np.ndarray) -> GainTable:
    """The controller at these `times`, and at each mode's row of `ages`."""

    def on_grid(schedule: GainArrays) -> np.ndarray:
        values = np.empty((len(ages), len(times), ages.shape[1], *schedule.gains.shape[-2:]))
        for (i, j), sample in _samplers(schedule, arrays.dt):
            values[..., i, j] = [sample(mode, times, own) for mode, own in enumerate(ages)]
        return values

    gains = on_grid(arrays)
    values = {"K": gains[..., : arrays.states]}
    if arrays.affine:
        values["feedforward"] = gains[..., -1]
    if (observer := arrays.observer) is not None:
        values["H"] = on_grid(observer.schedule)
        for name, (table, knots) in observer.model.items():
            if knots is None:
                values[name] = np.repeat(table[:, None], len(times), axis=1)
            else:
                sampled = on_grid(_as_schedule(arrays, table, knots))[:, :, 0]
                values[name] = sampled.reshape(*sampled.shape[:2], *table.shape[3:])
        values["start"] = observer.start
    labels = {key: label for key in LABELS if (label := getattr(arrays, key)) is not None}
    return GainTable(arrays.names, times, ages, values, arrays.dt, labels)


def _as_schedule(arrays: GainArrays, table: np.ndarray, knots: np.ndarray) -> GainArrays:
    """A part of the observer's model that varies with time, to be sampled like a gain."""
    return GainArrays(arrays.names, table.reshape(*table.shape[:4], -1), knots)


def schedules_of(arrays: GainArrays) -> list[GainArrays]:
    """Everything in the controller that the grid has to follow."""
    if (observer := arrays.observer) is None:
        return [arrays]
    model = observer.model.values()
    varying = [_as_schedule(arrays, table, knots) for table, knots in model if knots is not None]
    return [arrays, observer.schedule, *varying]


def _samplers(
    schedule: GainArrays, dt: float | None
) -> Iterator[tuple[tuple[int, ...], Callable[..., np.ndarray]]]:
    """One entry of the gain at a time, so that memory does not grow with the size of the plant."""

    def sample(scalar: Controller, mode: int, times: np.ndarray, ages: np.ndarray) -> np.ndarray:
        return np.asarray(scalar.gain(times[:, None], mode, ages[None, :]))[..., 0, 0]

    bare = GainArrays(
        schedule.names, schedule.gains, schedule.knots, schedule.age_edges, schedule.age_nodes
    )
    for entry in np.ndindex(bare.gains.shape[-2:]):
        alone = dataclasses.replace(bare, gains=bare.gains[..., *entry, None, None], dt=dt)
        yield entry, functools.partial(sample, build_controller(alone))


def _grid(arrays: GainArrays, rtol: float) -> tuple[np.ndarray, np.ndarray]:
    """Dense times and ages, thinned out. Each of the two gets half of the tolerance."""
    schedules, dt, parts = schedules_of(arrays), arrays.dt, math.ceil(rtol**-0.5)
    knots, edges = _bounds(schedules)
    times, few_times = _subdivided(knots, parts, dt), _subdivided(knots, 2, dt)
    ages, few_ages = (_rows([_subdivided(row, n, dt) for row in edges]) for n in (parts, 2))
    kept_times, kept_ages = np.zeros(times.shape, bool), np.zeros(ages.shape, bool)
    entries = sum(math.prod(schedule.gains.shape[-2:]) for schedule in schedules)
    with progress("Tabulating the gains", entries * len(edges)) as advance:
        for schedule in schedules:
            rounding = 1e-9 * abs(schedule.gains).max()
            for _, sample in _samplers(schedule, dt):
                for mode in range(len(edges)):
                    by_time = sample(mode, times, few_ages[mode])
                    by_age = sample(mode, few_times, ages[mode]).T
                    typical = max(float(np.median(abs(by_time))), rounding)
                    _keep_enough(kept_times, times, by_time, typical, rtol / 2)
                    _keep_enough(kept_ages[mode], ages[mode], by_age, typical, rtol / 2)
                    advance(1)
                rows = len(edges) * kept_times.sum() * kept_ages.sum(axis=1).max()
                size = _BYTES_PER_NUMBER * rows * (entries + 3)
                check_limit(f"the table's size at rtol {rtol:g}", size, MAX_FILE_BYTES, "bytes")
    own = [np.unique(row[kept]) for row, kept in zip(ages, kept_ages, strict=True)]
    return times[kept_times], np.stack([padded(row, max(map(len, own))) for row in own])


def _bounds(schedules: list[GainArrays]) -> tuple[np.ndarray, np.ndarray]:
    """The times, and each mode's ages, between which every schedule is smooth."""
    knots = [each.knots for each in schedules if each.knots is not None] or [np.zeros(1)]
    edges = [each.age_edges for each in schedules if each.age_edges is not None]
    joined = np.zeros((len(schedules[0].names), 1))
    if edges:  # The last cell has no end, and needs none: it is constant.
        joined = np.sort(np.hstack([joined, *edges]))
        joined = np.hstack([joined, 2 * joined[:, -1:]])
    return np.unique(np.maximum(np.concatenate(knots), 0)), joined


def _subdivided(bounds: np.ndarray, parts: int, dt: float | None) -> np.ndarray:
    """In discrete time the points are whole steps, with those on both sides of every bound."""
    fractions = np.array([*np.arange(parts) / parts, _NEAR, 1 - _NEAR])
    points = np.append(bounds[:-1, None] + np.diff(bounds)[:, None] * fractions, bounds[-1])
    if dt is None:
        return np.unique(points)
    beside = (np.add.outer(bounds, [-dt, dt])).clip(bounds[0], bounds[-1])
    return dt * np.unique(np.round(np.append(points, beside) / dt))


def _rows(rows: list[np.ndarray]) -> np.ndarray:
    """Rows of one length, made so by repeating their last points."""
    return np.stack([np.pad(row, (0, max(map(len, rows)) - len(row)), "edge") for row in rows])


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


def padded(points: np.ndarray, count: int) -> np.ndarray:
    """With more points past the last one, where the gain is constant, up to `count`."""
    return np.append(points, points[-1] + (points[-1] or 1) * np.arange(1, count - len(points) + 1))
