"""A local maximum of one mode's likelihood, and its curvature."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import optimize

from .families import FAMILIES
from .likelihood import Likelihood

_WIDEST = np.log(20.0)
_ROUNDS = 40


@dataclasses.dataclass(frozen=True)
class Fit:
    families: tuple[str, ...]
    point: np.ndarray  # a row (a, b, log odds) for each branch
    log_likelihood: float

    @property
    def aic(self) -> float:
        """Without the jump probabilities, whose number is the same in every fit of a mode."""
        return 2 * sum(FAMILIES[family].size for family in self.families) - 2 * self.log_likelihood


def maximise(
    likelihood: Likelihood,
    families: tuple[str, ...],
    point: np.ndarray,
    moving: Sequence[int] | None = None,
) -> Fit:
    """L-BFGS in units of a standard error, over the branches in `moving` or else over all."""
    free, (lowest, highest) = _free(likelihood, families, moving), _limits(families)
    point = np.clip(point, lowest, highest)
    point[[family == "exponential" for family in families], 1] = 0
    value = likelihood(families, point)[0]

    def objective(move: np.ndarray, scale: np.ndarray) -> tuple[float, np.ndarray]:
        moved = point.copy()
        moved[free] += scale * move
        reached, gradient = likelihood(families, moved)
        return value - reached, -scale * gradient[free]

    for _ in range(_ROUNDS * free.any()):
        scale = _scale(likelihood, point)[free]
        # A line search does not return from far out in a tail, so a box follows the point.
        reach = np.ones_like(point) * [3, 1, 3]
        reach[:, 0] *= np.exp(np.minimum(point[:, 1], 0))
        box = np.maximum(lowest - point, -reach), np.minimum(highest - point, reach)
        result = optimize.minimize(
            objective,
            np.zeros(free.sum()),
            args=(scale,),
            method="L-BFGS-B",
            jac=True,
            bounds=optimize.Bounds(*(side[free] / scale for side in box)),
            options={"gtol": 1e-4, "ftol": 1e-12, "maxiter": 100, "maxls": 12},
        )
        if not result.fun < 0:
            break
        point[free] += scale * result.x
        value -= result.fun
        if result.fun > -1e-7:
            break
    return Fit(families, point, value)


def covariance(likelihood: Likelihood, fit: Fit) -> np.ndarray:
    """The inverse of the observed information, in the flattened point. NaN where it has none."""
    free = _free(likelihood, fit.families).ravel()
    lowest, highest = (limit.ravel() for limit in _limits(fit.families))
    point, scale = fit.point.ravel(), _scale(likelihood, fit.point).ravel()
    at_limit = free & ((point < lowest + 1e-6) | (point > highest - 1e-6))
    places = np.flatnonzero(free & ~at_limit).tolist()

    def slope(place: int, move: float) -> np.ndarray:
        moved = point + move * scale * (np.arange(len(point)) == place)
        return (likelihood(fit.families, moved.reshape(-1, 3))[1].ravel() * scale)[places]

    # By differences: JAX has no second derivative of the incomplete gamma function.
    rows = [(slope(place, -0.01) - slope(place, 0.01)) / 0.02 for place in places]
    information = np.reshape(rows, (len(places), len(places)))
    curvatures, axes = np.linalg.eigh((information + information.T) / 2)
    curved = curvatures > 1e-5
    result = np.zeros((len(point), len(point)))
    result[np.ix_(places, places)] = axes[:, curved] / curvatures[curved] @ axes[:, curved].T
    at_limit[places] = (axes[:, ~curved] ** 2).sum(axis=1) > 0.01
    at_limit[::3] |= [branch.is_instant for branch in likelihood.branches]
    result[at_limit, at_limit] = np.nan
    return result * np.outer(scale, scale)


def _free(
    likelihood: Likelihood, families: tuple[str, ...], moving: Sequence[int] | None = None
) -> np.ndarray:
    free = np.zeros((len(families), 3), dtype=bool)
    for index in moving or range(len(families)):
        free[index] = (*FAMILIES[families[index]].moves, True)
        free[index, :2] &= not likelihood.branches[index].is_instant
    if free[:, 2].all():  # only differences of log odds matter
        free[likelihood.jumps.argmax(), 2] = False
    return free


def _limits(families: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    lowest = [(-np.inf, np.log(FAMILIES[family].narrowest), -np.inf) for family in families]
    return np.array(lowest), np.tile([np.inf, _WIDEST, np.inf], (len(families), 1))


def _scale(likelihood: Likelihood, point: np.ndarray) -> np.ndarray:
    """Roughly the standard error of each coordinate."""
    scale = np.ones_like(point) / np.sqrt([[branch.size] for branch in likelihood.branches])
    scale[:, 0] *= np.exp(point[:, 1])
    return scale
