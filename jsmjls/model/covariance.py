"""The sampling error that an estimated process carries with it."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

_ROUNDING = 1e-3  # A parameter that was retyped to four digits is still the estimate.


class Coordinate(NamedTuple):
    """One estimated number. A pool of pairs shares its parameters, which then have several paths.

    `link` is "log" for a positive parameter, "identity" for one of either sign, and "logit" for
    the log of a jump probability over that of the mode's reference jump.
    """

    paths: tuple[str, ...]
    link: str


class Observed(NamedTuple):
    """A few points of the Kaplan-Meier curve of the `stays` behind the holding times at `paths`."""

    paths: tuple[str, ...]
    stays: int
    times: tuple[float, ...]
    survival: tuple[float, ...]


class ModeCovariance(eqx.Module):
    """The normal approximation to the sampling error of one mode's parameters.

    The likelihood is a product over modes, so the errors of different modes are independent.

    Attributes
    ----------
    mode : str
        The name of the mode.
    coordinates : tuple of Coordinate
        The parameter paths and the link of each coordinate: holding times first, then jumps.
    mean : array, shape (size,)
        The estimate, in those coordinates.
    matrix : array, shape (size, size)
        Its covariance, which is finite and positive semidefinite.
    reference : str or None
        The path of the jump probability against which the logits are taken, if there are any.
    exact : tuple of (path, reason)
        Parameters that have no coordinate because they are taken as exact.
    unknown : tuple of (path, reason)
        Parameters that have no coordinate because their error could not be found. While there is
        any, `matrix` understates the error.
    exact_values : tuple of float
        The value of each parameter in `exact`.
    observed : tuple of Observed
        What the log showed of each holding time, to be drawn against the fit.
    """

    mode: str = eqx.field(static=True)
    coordinates: tuple[Coordinate, ...] = eqx.field(static=True)
    mean: Float[np.ndarray, "size"]
    matrix: Float[np.ndarray, "size size"]
    reference: str | None = eqx.field(static=True, default=None)
    exact: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())
    unknown: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())
    exact_values: tuple[float, ...] = eqx.field(static=True, default=())
    observed: tuple[Observed, ...] = eqx.field(static=True, default=())

    def parameters(self, point: Float[ArrayLike, "*draws size"]) -> dict[str, np.ndarray]:
        """The value at each parameter path, for `mean` or for draws around it."""
        columns = np.moveaxis(np.asarray(point), -1, 0)
        values: dict[str, np.ndarray] = {}
        logits = {}
        for (paths, link), column in zip(self.coordinates, columns, strict=True):
            if link == "logit":
                logits[paths[0]] = column
            else:
                values |= dict.fromkeys(paths, np.exp(column) if link == "log" else column)
        if self.reference is not None:
            logits[self.reference] = np.zeros(columns.shape[1:])
            stacked = np.stack(list(logits.values()))
            odds = np.exp(stacked - stacked.max(axis=0))
            values |= dict(zip(logits, odds / odds.sum(axis=0), strict=True))
        return values


@dataclasses.dataclass(frozen=True)
class SamplingRecord:
    """The covariance of each estimated mode, as a static field of a process.

    All records compare equal, so that JAX sees no difference between processes that have one and
    those that have none: they stack together, and share their compiled programs. A record may thus
    outlive the values that it describes, and `mismatch` must be asked before it is used.
    """

    modes: tuple[ModeCovariance, ...] = dataclasses.field(default=(), compare=False, repr=False)

    def mismatch(self, values: Mapping[str, float]) -> str | None:
        """How the parameters of a process, by path, differ from those that were estimated."""
        for block in self.modes:
            estimates = {path: float(each) for path, each in block.parameters(block.mean).items()}
            estimates |= zip((path for path, _ in block.exact), block.exact_values, strict=True)
            for path, estimate in estimates.items():
                if path not in values:
                    return f"{path} was estimated, but the process has no such parameter"
                if not math.isclose(values[path], estimate, rel_tol=_ROUNDING):
                    return f"{path} was estimated as {estimate:.6g}, but is now {values[path]:.6g}"
        return None
