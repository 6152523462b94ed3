"""A controller on a dense grid of times and ages, weighted by what an error costs at each point."""

import numpy as np
from jaxtyping import Float

from ...control.exposure import Exposure
from ...model.curves import Piecewise, at
from ...model.problem import Problem
from .gain_arrays import GainArrays
from .gain_table import GainTable
from .knots import Target
from .sampling import padded, schedules_of, tabulate

_NUMBERS = 1e6  # in the weights, which sets how dense the grid can be
_FEWEST_POINTS, _MOST_POINTS = 32, 400  # on an axis


def weighted_table(
    problem: Problem, arrays: GainArrays, exposure: Exposure, excess: float, floor: float
) -> tuple[GainTable, dict[str, Target]]:
    """The dense table, and targets for its gains "K" (with the feedforward) and for whatever of
    the observer varies. An error as large as a target itself costs about one, and `floor`
    more is spread evenly, wherever the state may be."""
    modes, size = len(arrays.names), arrays.states + 1
    varies = any(each.knots is not None for each in schedules_of(arrays))
    count = _MOST_POINTS
    if varies and exposure.ages is not None:
        # The error of a linear spline falls as the fourth power of its knots.
        count = min(np.sqrt(_NUMBERS / modes) / size, 16 * excess**-0.25)
    count = int(np.clip(count, _FEWEST_POINTS, _MOST_POINTS))
    times = _times(problem, arrays, exposure, count)
    moments = exposure.at(times) * _durations(problem, times)[:, None, None, None, None]
    ages, moments = _spread(exposure.ages, _semidefinite(moments.swapaxes(0, 1)), count, arrays.dt)
    if exposure.ages is None:  # Modes that cannot be told apart must keep equal gains.
        clusters = np.array(problem.process.clusters)
        moments = np.tensordot(clusters[:, None] == clusters, moments, 1)

    table = tabulate(arrays, times if varies else np.zeros(1), ages)
    values, width = table.values, arrays.gains.shape[-1]
    gains = values["K"]
    if arrays.affine:
        gains = np.concatenate([gains, values["feedforward"][..., None]], axis=-1)
    R = np.asarray(at(problem.R, 0.0))
    targets = {"K": _target(arrays, gains, R, moments[..., :width, :width], floor)}
    if (observer := arrays.observer) is not None:
        occupancy, H = moments[..., -1:, -1:], values["H"]
        V = np.eye(H.shape[-1]) if problem.V is None else np.asarray(at(problem.V, 0.0))
        noise = occupancy * V.reshape(-1, 1, 1, *V.shape[-2:])
        targets["H"] = _target(observer.schedule, H, _evenly(H), noise, floor)
        for name in (name for name, (_, knots) in observer.model.items() if knots is not None):
            part = values[name].reshape(modes, len(times), 1, -1, 1)
            right = occupancy.sum(axis=2, keepdims=True)
            targets[name] = _normalised(part, _evenly(part), right, floor)
    return table, targets


def _times(problem: Problem, arrays: GainArrays, exposure: Exposure, count: int) -> np.ndarray:
    """Dense where the solvers took short steps, for the gains or for the state."""
    if not isinstance(exposure.moments, Piecewise):
        return np.zeros(1)
    end = float(problem.horizon)
    knots = [exposure.moments.knots, *(each.knots for each in schedules_of(arrays))]
    meshes: list[np.ndarray] = [
        np.unique(np.clip([0, *np.asarray(m), end], 0, end)) for m in knots if m is not None
    ]
    every = np.unique(np.concatenate(meshes))
    place = every / end + sum(np.interp(every, m, np.linspace(0, 1, len(m))) for m in meshes)
    times = np.interp(np.linspace(0, place[-1], count), place, every)
    if (dt := arrays.dt) is None:
        return np.unique(times)
    steps = round(end / dt)
    return dt * np.unique(
        np.arange(steps) if steps <= count else np.rint(times / dt).clip(0, steps - 1)
    )


def _durations(problem: Problem, times: np.ndarray) -> np.ndarray:
    """The discounted time that each point stands for."""
    if problem.stationary:
        return np.ones(1)
    ends = np.r_[0, (times[:-1] + times[1:] + (problem.dt or 0)) / 2, float(problem.horizon)]
    return np.diff(ends) * np.exp(
        -float(0 if problem.discount is None else problem.discount) * times
    )


def _semidefinite(moments: np.ndarray) -> np.ndarray:
    """Without the negative parts that an age grid leaves beside a steep front."""
    scale = np.sqrt(_typical(abs(moments)))
    scale = np.outer(scale, scale)
    sizes, vectors = np.linalg.eigh(moments / scale)
    return scale * ((vectors * sizes.clip(0)[..., None, :]) @ vectors.swapaxes(-1, -2))


def _spread(
    nodes: np.ndarray | None, moments: np.ndarray, count: int, dt: float | None
) -> tuple[Float[np.ndarray, "modes ages"], Float[np.ndarray, "modes times ages size size"]]:
    """Share the weight of each phase among the ages near it, so that no fit can slip between."""
    if nodes is None:
        return np.zeros((len(moments), 1)), moments
    phases = nodes.shape[1]
    places = np.linspace(-1, phases - 1, count)
    reach = max(1, phases / count)
    hats = (1 - abs(places.clip(0)[:, None] - np.arange(phases)) / reach).clip(0)
    hats /= hats.sum(axis=0)
    rows, shares = [], np.zeros((len(nodes), count, phases))
    for mode, row in enumerate(nodes):
        ages = np.interp(places, np.arange(-1, phases), [0, *row])
        ages, index = np.unique(ages if dt is None else dt * (ages // dt), return_inverse=True)
        np.add.at(shares[mode], index, hats)
        rows.append(ages)
    count = max(map(len, rows))
    flat = shares[:, None, :count] @ moments.reshape(*moments.shape[:3], -1)
    spread = flat.reshape(*flat.shape[:3], *moments.shape[3:])
    return np.stack([padded(row, count) for row in rows]), spread


def _target(
    schedule: GainArrays, values: np.ndarray, left: np.ndarray, right: np.ndarray, floor: float
) -> Target:
    """A gain that does not vary with time, or with age, is kept so."""
    if schedule.knots is None:
        values, right = values[:, :1], right.sum(axis=1, keepdims=True)
    if schedule.age_edges is None:
        values, right = values[:, :, :1], right.sum(axis=2, keepdims=True)
    return _normalised(values, left, right, floor)


def _normalised(values: np.ndarray, left: np.ndarray, right: np.ndarray, floor: float) -> Target:
    """The floor keeps the fit near the controller where, from this start, the state never goes."""
    even = np.broadcast_to(np.diag(_typical(right)), right.shape)
    right, even = (each / (Target(values, left, each).size() or 1) for each in (right, even))
    return Target(values, left, right + floor * even)


def _typical(moments: np.ndarray) -> np.ndarray:
    """A positive size for each entry of the diagonal."""
    sizes = np.diagonal(moments, axis1=-2, axis2=-1).mean(axis=(0, 1, 2))
    return np.maximum(sizes, 1e-20 * sizes.max() or 1)


def _evenly(values: np.ndarray) -> Float[np.ndarray, "modes rows rows"]:
    """The weight under which every row counts by its relative error."""
    squares = (values**2).mean(axis=(0, 1, 2, 4))
    return np.tile(np.diag(1 / np.where(squares > 0, squares, 1)), (len(values), 1, 1))
