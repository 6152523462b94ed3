"""Fit a PH or ME distribution to a distribution, a density function or observed durations."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..distributions.base import Scalar
from ..distributions.convert import is_distribution
from ..distributions.empirical import Empirical
from ..distributions.phase_type import Phased
from ..distributions.rules import check_order
from ..errors import InputError
from ..numerics.arrays import is_traced, make_room_for_programs, require_x64
from .accuracy import as_target, relative_error
from .certified import certified_fit, checked_kind
from .continuation import least_squares_fit
from .durations import Durations, count
from .forms import Growable
from .grid import grid_for
from .variable_projection import Fitted, Space, best_fit, padded_size


class Fit(eqx.Module):
    """A fitted distribution and its quality, as `fit` returns it.

    Parameters
    ----------
    distribution : PhaseType or MatrixExponential
        The fit, with `start` of shape (order,) and `generator` of shape (order, order).
    nonnegative : bool
        Whether the density is proven non-negative. It is False only under a transformation, for
        a fit that failed and is NaN.
    l2_error : float or None
        The L2 error of the density on [0, inf) relative to the target's norm, or that of the
        survival function where the density has no such norm. None for durations.
    log_likelihood : float or None
        Of the durations, summed over them. None for any other target.

    Examples
    --------
    >>> found = sm.fit(sm.Weibull(shape=2, scale=1), 3)
    >>> found.distribution.phase_count, found.nonnegative, round(float(found.fit_percent), 1)
    (3, True, 98.7)
    """

    distribution: Phased
    nonnegative: bool | Bool[Array, ""]
    l2_error: Scalar | None = None
    log_likelihood: Scalar | None = None

    @property
    def fit_percent(self) -> Scalar | None:
        """The paper's score over an endless window. The function `fit_percent` takes any other."""
        return None if self.l2_error is None else 100 * (1 - self.l2_error)

    def __repr__(self) -> str:
        name = "log_likelihood" if self.l2_error is None else "l2_error"
        value = getattr(self, name)
        if is_traced(self) or np.ndim(value):
            return super().__repr__()
        family, order = type(self.distribution).__name__, self.distribution.phase_count
        return f"Fit({family} of order {order}, {name}={value:.6g}, nonnegative={self.nonnegative})"


def fit(
    target: Any,
    order: int,
    *,
    kind: str = "me",
    weights: Any = None,
    censored: Any = None,
    upper: Any = None,
) -> Fit:
    """Fit a distribution whose survival is ``start @ expm(generator t) @ ones``.

    A distribution or a density f is fitted by least squares, minimising the integral of (f - g)^2
    over densities g that are proven non-negative. Durations are fitted by likelihood. The same
    input always gives the same fit. It works under `jit` and `vmap`, and is differentiable in the
    target.

    Parameters
    ----------
    target : HoldingTime, scipy.stats distribution, function, or array of shape (stays,)
        A distribution, a density function of time, or durations, which may be `Samples`.
    order : int
        The number of phases, from 1 to 64.
    kind : {"me", "ph"}
        Matrix-exponential, or a Coxian phase-type chain, in any letter case. The first follows a
        peak with far fewer phases, and the second is a true Markov chain.
    weights : array of shape (stays,), optional
        How many times each duration counts.
    censored : array of shape (stays,), optional
        True where the stay lasted longer than its duration.
    upper : array of shape (stays,), optional
        Each stay ended between its duration and this bound.

    Returns
    -------
    Fit
        The distribution, with its `l2_error` or, for durations, its `log_likelihood`.

    Raises
    ------
    InputError
        If the target is not the distribution of a positive time, or an option does not suit it.
    SolveError
        If no certified fit of this order is found.

    Examples
    --------
    >>> round(float(sm.fit(sm.Weibull(shape=2, scale=1), 4).l2_error), 3)
    0.006

    With one phase the rate is the number of stays that ended over the total time.

    >>> found = sm.fit([1.0, 2.0, 5.0], 1, censored=[False, False, True])
    >>> round(float(found.distribution.mean()), 2)
    4.0
    """
    require_x64()
    make_room_for_programs()
    if check_order(order) is None:
        raise InputError("order: must be a positive whole number, got None")
    kind = checked_kind(kind)
    if not (is_distribution(target) or callable(target)):
        return _fit_durations(Durations.checked(target, weights, censored, upper), int(order), kind)
    if not (weights is None and censored is None and upper is None):
        raise InputError("weights, censored and upper apply only to a list of durations")
    if isinstance(target, Empirical):
        xp: Any = jnp if is_traced(target) else np
        times, counts = xp.tile(target.times, 2), xp.append(target.ended, target.censored)
        cut = np.arange(len(times)) >= len(target.times)
        return _fit_durations(Durations.checked(times, counts, cut, None), int(order), kind)
    target = as_target(target)
    fitter = functools.partial(least_squares_fit, target, int(order))
    distribution, proven = _certified(fitter, int(order), kind)
    return Fit(distribution, proven, l2_error=relative_error(target, distribution.phases()))


def _fit_durations(data: Durations, order: int, kind: str) -> Fit:
    if not is_traced(data):
        data.warn_if_thin(order)
    size = padded_size(order)
    counts, unit = count(data, grid_for(size), prior=kind == "me")
    # There are many local minima, but at high orders they are all good and each is costly.
    starts = min(4 * order, 8 if order > 12 else 15)
    distribution, proven = _certified(
        lambda form: best_fit(counts, unit, order, starts, Space(form, size)), order, kind
    )
    return Fit(distribution, proven, log_likelihood=data.log_likelihood(distribution.phases()))


def _certified(fitter: Callable[[Growable], Fitted], order: int, kind: str) -> tuple[Phased, Any]:
    distribution, fitted = certified_fit(fitter, order, kind)
    return distribution, fitted.nonnegative if is_traced(fitted) else bool(fitted.nonnegative)
