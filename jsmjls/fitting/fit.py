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
from ..numerics.arrays import is_traced, require_x64
from .accuracy import as_target, relative_error
from .certified import certified_fit, checked_kind
from .continuation import least_squares_fit
from .durations import Durations, count
from .forms import Form
from .grid import grid_for
from .variable_projection import Fitted, Space, best_fit, padded_size


class Fit(eqx.Module):
    """A fitted distribution and its quality.

    `l2_error` is the L2 error of the density on [0, inf) relative to the target's norm, or that of
    the survival function where the density has no such norm. It is None for durations, which have
    a `log_likelihood` instead. `nonnegative` says that the density is proven to be so; it is False
    only under a transformation, for a fit that failed and is NaN.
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
    """The best distribution with `order` phases: matrix-exponential ("me") or Coxian ("ph").

    A holding time, a frozen scipy.stats distribution or a density function is fitted by least
    squares. A list of durations, or `Samples`, is fitted by likelihood. A stay flagged in
    `censored` lasted longer than its duration; with `upper`, each ended between its duration and
    that bound.

    The same input always gives the same fit. It works under `jit` and `vmap`, and is
    differentiable in the target.
    """
    require_x64()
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


def _certified(fitter: Callable[[Form], Fitted], order: int, kind: str) -> tuple[Phased, Any]:
    distribution, fitted = certified_fit(fitter, order, kind)
    return distribution, fitted.nonnegative if is_traced(fitted) else bool(fitted.nonnegative)
