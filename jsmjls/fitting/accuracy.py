"""How far a PH or ME density is from a target, by quadrature that owes nothing to the fit."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..distributions.base import HoldingTime, Phases, Scalar, Times
from ..distributions.convert import as_holding_time, is_distribution
from ..errors import InputError
from ..numerics.arrays import as_array, compiled, is_traced, require_x64
from ..numerics.linalg import scaled_exponentials
from .density import from_density
from .table import is_square_integrable, without_order

# In units of the mean: fine around it, and graded towards a singular start and along a long tail.
_EDGES = np.concatenate(
    [
        2.0 ** np.arange(-200, -16),
        2.0 ** np.arange(-16, -3, 1 / 8),
        2.0 ** np.arange(-3, 4, 1 / 128),
        2.0 ** np.arange(4, 24, 1 / 8),
    ]
)
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def as_target(target: Any) -> HoldingTime:
    """A holding time, a frozen scipy.stats distribution or a density function, as the first."""
    if callable(target) and not is_distribution(target):
        return from_density(target)
    return without_order(as_holding_time(target, "target"))


def fit_percent(target: Any, model: Any, *, window: float = np.inf) -> Scalar:
    """The paper's score, 100 (1 - |f - g| / |f - mean of f|), with L2 norms over [0, window].

    Parameters
    ----------
    target : HoldingTime, scipy.stats distribution or function
        The distribution, or the density f itself.
    model : PhaseType, MatrixExponential or Fit
        The distribution whose density is g.
    window : float
        The end of the times that count. The mean of f is zero over an endless window.

    Returns
    -------
    float
        100 for a perfect fit. It is NaN if f has no L2 norm.

    Raises
    ------
    InputError
        If `model` is not PH or ME, or `window` is not positive.

    Examples
    --------
    >>> round(float(sm.fit_percent(sm.Exponential(1), sm.Exponential(2))), 2)
    42.26
    """
    require_x64()
    if not is_traced(window) and not window > 0:
        raise InputError(f"window: must be positive, got {window}")
    return _fit_percent(as_target(target), phases_of(model, "model"), as_array(window))


def phases_of(distribution: Any, where: str) -> Phases:
    """The start and generator of a PH or ME distribution, or of a result that holds one."""
    holding = as_holding_time(getattr(distribution, "distribution", distribution), where)
    if (phases := holding.phases()) is None:
        name = type(holding).__name__
        raise InputError(f"{where}: expected a PH or ME distribution, got {name}; use `fit` first")
    return phases


def quadrature(target: HoldingTime, end: ArrayLike = np.inf) -> tuple[Times, Times]:
    """Gauss points and weights on [0, end], with edges at the target's kinks."""
    edges = jnp.append(target.mean() * _EDGES, target.kinks())
    edges = jnp.sort(jnp.minimum(edges, jnp.minimum(end, target.mean() * _EDGES[-1])))
    half = jnp.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _POINTS[None])).ravel(), (half * _WEIGHTS[None]).ravel()


def curves(phases: Phases, times: Times) -> tuple[Times, Times]:
    """The density, which may be negative, and the survival."""
    start, generator = phases
    rows, logs = scaled_exponentials(start, generator, times)
    return rows @ -generator.sum(axis=1) * jnp.exp(logs), rows.sum(axis=1) * jnp.exp(logs)


def norm_with(weights: Times) -> Callable[[Times], Scalar]:
    return lambda values: jnp.sqrt(weights @ values**2)


@functools.partial(compiled, runs_briefly=True)
def relative_error(target: HoldingTime, phases: Phases) -> Scalar:
    """Of the density in L2, or of the survival function if the density has no L2 norm."""
    times, weights = jax.lax.stop_gradient(quadrature(target))
    smooth, norm = is_square_integrable(target), norm_with(weights)
    wanted = jnp.where(smooth, target.pdf(times), target.survival(times))
    return norm(jnp.where(smooth, *curves(phases, times)) - wanted) / norm(wanted)


@functools.partial(compiled, runs_briefly=True)
def _fit_percent(target: HoldingTime, phases: Phases, window: Float[Array, ""]) -> Scalar:
    times, weights = quadrature(target, window)
    wanted, norm = target.pdf(times), norm_with(weights)
    spread = jnp.sqrt(norm(wanted) ** 2 - (weights @ wanted) ** 2 / window)
    score = 100 * (1 - norm(curves(phases, times)[0] - wanted) / spread)
    return jnp.where(is_square_integrable(target), score, jnp.nan)
