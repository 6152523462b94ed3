"""A density function as a holding time."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..distributions.tabulated import Tabulated
from ..errors import InputError, JsmjlsWarning
from ..numerics.arrays import as_array, is_traced

_WIDEST = np.log(1e30)
_CELLS = 2**14
_NEGLIGIBLE = 1e-14
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def from_density(density: Callable[[Any], Any]) -> Tabulated:
    """Find where the mass lies, whatever the unit of time, then integrate there finely."""
    knots = np.linspace(-_WIDEST, _WIDEST, _CELLS + 1)
    masses = _masses(density, knots)
    xp: Any = jnp if is_traced(masses) else np
    if xp is np and not masses.sum() > 0:
        raise InputError("target: the density is zero at every time that was tried")
    shares = jax.lax.stop_gradient(masses / masses.sum()) if xp is jnp else masses / masses.sum()
    before = (xp.cumsum(shares) < _NEGLIGIBLE).sum()
    after = (xp.cumsum(shares[::-1]) < _NEGLIGIBLE).sum()
    step = knots[1] - knots[0]
    knots = xp.linspace(knots[0] + (before - 1) * step, knots[-1] - (after - 1) * step, _CELLS + 1)

    masses = _masses(density, knots)
    total = masses.sum()
    if xp is np:
        _check_masses(masses, np.exp(knots[1:]))
    cdf = xp.append(0, xp.cumsum(masses)) / total + _NEGLIGIBLE / 100
    survival = xp.append(xp.cumsum(masses[::-1])[::-1], 0) / total + _NEGLIGIBLE / 100
    log_odds = xp.log(cdf / survival)
    slopes = _values(density, xp.exp(knots)) * xp.exp(knots) / (total * cdf * survival)
    # The spline must not overshoot at a jump, and must carry on to 0 and 1 past its ends.
    rises = xp.diff(log_odds) / (knots[1] - knots[0])
    slopes = xp.minimum(slopes[1:-1], 3 * xp.minimum(rises[1:], rises[:-1]))
    slopes = xp.concatenate([np.array([50.0]), slopes, np.array([50.0])])
    return Tabulated(*map(as_array, (0, np.inf, knots, log_odds, slopes, 0)))


def _masses(density: Callable[[Any], Any], knots: Any) -> Any:
    """The integral over each cell of log time."""
    half = (knots[1] - knots[0]) / 2
    times = np.e ** (knots[:-1, None] + half * (1 + _POINTS[None])).ravel()
    return (_values(density, times) * times).reshape(-1, len(_POINTS)) @ _WEIGHTS * half


def _values(density: Callable[[Any], Any], times: Any) -> Any:
    """The density, taken as zero where its formula overflows."""

    def one(t: float) -> float:
        try:
            return density(t)
        except ArithmeticError:
            return 0.0

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        try:
            values = density(times)
        except (TypeError, ValueError):
            values = np.vectorize(one, otypes=[float])(times)
    if np.shape(values) != times.shape:
        raise InputError("target: a density function must return one number for each time")
    if is_traced(values):
        return jnp.where(jnp.isfinite(values), values, 0)
    values = np.nan_to_num(np.asarray(values, dtype=float), posinf=0, neginf=-1)
    if values.min() < -1e-12 * np.abs(values).max():
        raise InputError(f"target: the density is negative at t = {times[values.argmin()]:.6g}")
    return np.maximum(values, 0)


def _check_masses(masses: np.ndarray, times: np.ndarray) -> None:
    moments = masses * times
    far = times[-1] > min(1e3 * moments.sum() / masses.sum(), np.exp(_WIDEST))
    if far and moments[-len(masses) // 100 :].sum() > 1e-3 * moments.sum():
        raise InputError("target: the density decays too slowly to have a finite mean")
    if abs(masses.sum() - 1) > 0.01:
        message = f"target: the density integrates to {masses.sum():.4g}, and was renormalised"
        warnings.warn(message, JsmjlsWarning, stacklevel=5)
