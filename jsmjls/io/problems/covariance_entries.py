"""The sampling covariance of a mode as a file gives it, checked. Imports no JAX."""

import dataclasses
from typing import Any

import numpy as np

from ...errors import InputError
from . import schema
from .schema import number_array, suggestion

_LINKS = ("log", "identity", "logit")
_ROUNDING = 1e-3  # of the correlations, in a matrix that was retyped


@dataclasses.dataclass(frozen=True)
class CovarianceEntry:
    """The fields of a `ModeCovariance`. A file's paths start at the mode, and these are whole."""

    mode: str
    coordinates: list[tuple[tuple[str, ...], str]]
    mean: np.ndarray
    matrix: np.ndarray
    reference: str | None
    exact: dict[str, float]
    unknown: list[str]
    observed: list[tuple[Any, ...]]


def read_covariance(value: Any, mode: str) -> CovarianceEntry:
    """Whether the paths and the mean fit the process is asked where the covariance is used."""
    prefix, where = f"modes.{mode}.", f"modes.{mode}.covariance"
    given = schema.Covariance.check(value, where)
    coordinates = [
        _coordinate(each, prefix, f"{where}.coordinates[{place}]")
        for place, each in enumerate(given.coordinates)
    ]
    if any(link == "logit" for _, link in coordinates) != (given.reference is not None):
        raise InputError(f"{where}.reference: must be given exactly if there is a logit link")
    reference = None if given.reference is None else prefix + given.reference
    named = [*(path for paths, _ in coordinates for path in paths), reference]
    if len(set(named)) < len(named):
        raise InputError(f"{where}.coordinates: a parameter is named twice")
    size, mean = len(coordinates), number_array(given.mean, f"{where}.mean")
    if mean.shape != (size,):
        raise InputError(f"{where}.mean: expected {size} numbers, one for each coordinate")
    matrix = _matrix(given.matrix, size, f"{where}.matrix")
    exact = {prefix + path: number for path, number in given.exact.items()}
    unknown = [prefix + path for path in given.unknown]
    observed = [
        _observed(each, prefix, f"{where}.observed[{place}]")
        for place, each in enumerate(given.observed)
    ]
    return CovarianceEntry(mode, coordinates, mean, matrix, reference, exact, unknown, observed)


def _observed(value: Any, prefix: str, where: str) -> tuple[Any, ...]:
    given = schema.Observed.check(value, where)
    times = number_array(given.times, f"{where}.times")
    survival = number_array(given.survival, f"{where}.survival")
    if times.ndim != 1 or times.shape != survival.shape or (abs(survival - 0.5) > 0.5).any():
        raise InputError(f"{where}.survival: expected a probability for each of `times`")
    paths = tuple(prefix + path for path in given.paths)
    return paths, given.stays, tuple(times.tolist()), tuple(survival.tolist())


def _coordinate(value: Any, prefix: str, where: str) -> tuple[tuple[str, ...], str]:
    given = schema.Coordinate.check(value, where)
    if given.link not in _LINKS:
        raise InputError(f"{where}.link: unknown link; {suggestion(given.link, _LINKS, 'links')}")
    if not given.paths or (given.link == "logit" and given.paths[1:]):
        raise InputError(f"{where}.paths: expected one path, or several that share a holding time")
    return tuple(prefix + path for path in given.paths), given.link


def _matrix(rows: list[Any], size: int, where: str) -> np.ndarray:
    matrix = number_array(rows, where) if rows else np.zeros((0, 0))
    if matrix.shape != (size, size):
        raise InputError(f"{where}: expected shape ({size}, {size}), got shape {matrix.shape}")
    deviations = np.sqrt(np.where(matrix.diagonal(), abs(matrix.diagonal()), 1))
    correlations = matrix / np.outer(deviations, deviations)
    asymmetric = (abs(correlations - correlations.T) > _ROUNDING).any()
    if asymmetric or (np.linalg.eigvalsh(correlations) < -_ROUNDING).any():
        raise InputError(f"{where}: a covariance must be symmetric and positive semidefinite")
    return (matrix + matrix.T) / 2
