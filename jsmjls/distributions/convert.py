"""The distributions of `scipy.stats` as holding times."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..errors import InputError
from ..numerics.arrays import as_array
from .base import HoldingTime
from .empirical import Empirical
from .parametric import Erlang, Exponential, Gamma, LogNormal, Uniform, Weibull
from .tabulated import Tabulated

_UNSHIFTED: dict[str, Callable[..., HoldingTime]] = {
    "expon": lambda scale: Exponential(1 / scale),
    "erlang": lambda scale, a: Erlang(a, 1 / scale),
    "gamma": lambda scale, a: Gamma(a, 1 / scale),
    "weibull_min": lambda scale, c: Weibull(c, scale),
    "lognorm": lambda scale, s: LogNormal(np.log(scale), s),
}
_KNOTS = 2048


def is_distribution(value: Any) -> bool:
    """Whether `value` is a holding time, or any kind of scipy.stats distribution."""
    return isinstance(value, HoldingTime) or callable(getattr(value, "support", None))


def as_holding_time(value: Any, where: str = "holding") -> HoldingTime:
    """`value` itself, or the scipy.stats distribution in one of our families or a table."""
    if isinstance(value, HoldingTime):
        return value
    if getattr(value, "numargs", None) == 0:  # such as rv_histogram, with nothing left to give
        value = value.freeze()
    elif hasattr(value, "iccdf") and not isinstance(value, type):
        value = _like_frozen(value)
    if not (hasattr(value, "dist") and hasattr(value, "kwds")):
        raise InputError(
            f"{where}: expected a holding time such as Weibull(shape, scale), or a frozen "
            f"scipy.stats distribution, got {type(value).__name__}"
        )
    low, high = value.support()
    if np.ndim(low) or np.isnan(low):
        raise InputError(f"{where}: the parameters of {value.dist.name} are not valid numbers")
    if low < 0:
        remedy = "; use TruncatedNormal(mu, sigma)" if value.dist.name in ("norm", "Normal") else ""
        raise InputError(
            f"{where}: a stay cannot be negative, but the support starts at {low:g}{remedy}"
        )
    if not np.isfinite(value.mean()):
        raise InputError(f"{where}: this {value.dist.name} distribution has no finite mean")
    if hasattr(value, "pmf"):
        return _from_discrete(value, where)
    names = [*(value.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, value.args, strict=False)), **value.kwds}
    if value.dist.name in ("uniform", "Uniform"):
        return Uniform(low, high)
    if given.pop("loc") == 0 and value.dist.name in _UNSHIFTED:
        return _UNSHIFTED[value.dist.name](**given)
    with np.errstate(all="ignore"):
        return _tabulate(value, float(low), float(high))


def _like_frozen(variable: Any) -> SimpleNamespace:
    """One of SciPy's random variables, such as `stats.Uniform`, under the older method names."""
    names = {name: name for name in ("support", "mean", "logpdf", "logcdf")}
    names |= {"logsf": "logccdf", "ppf": "icdf", "isf": "iccdf"}
    if np.any(variable.logpdf(variable.median()) == np.inf):  # it is discrete
        names["pmf"] = "pmf"
    methods = {old: getattr(variable, new) for old, new in names.items()}
    family = SimpleNamespace(name=type(variable).__name__, shapes=None)
    return SimpleNamespace(dist=family, args=(), kwds={}, **methods)


def _from_discrete(frozen: Any, where: str) -> Empirical:
    times = np.unique(frozen.ppf(np.linspace(0, 1, _KNOTS)[1:-1]))
    times = np.union1d(times, np.arange(frozen.support()[0], frozen.isf(1e-15) + 1))
    if frozen.pmf(0) > 0:
        raise InputError(f"{where}: a stay must be positive, but zero has a probability")
    return Empirical(times[times > 0], weights=frozen.pmf(times[times > 0]))


def _tabulate(frozen: Any, low: float, high: float) -> Tabulated:
    def coordinate(t: np.ndarray) -> np.ndarray:
        return np.log(t - low) - (np.log(high - t) if high < np.inf else 0)

    # Knots are even in the coordinate within each band of probability, so no feature is skipped.
    tails = np.geomspace(1e-13, 0.4, 16)
    bands = coordinate(np.concatenate([frozen.ppf(tails), frozen.isf(tails[::-1])]))
    bands = np.unique(bands[np.isfinite(bands)])
    bands = np.append(bands, bands[-1] + (2 if high == np.inf else 0.1))
    z = np.interp(np.linspace(0, len(bands) - 1, _KNOTS), np.arange(len(bands)), bands)
    t = low + ((high - low) / (1 + np.exp(-z)) if high < np.inf else np.exp(z))
    log_cdf, log_survival = frozen.logcdf(t), frozen.logsf(t)
    stretch = 1 / (t - low) + 1 / (high - t)
    slopes = np.exp(frozen.logpdf(t) - log_cdf - log_survival) / stretch
    knots = coordinate(t)
    good = np.isfinite(slopes + log_cdf + log_survival + knots) & (
        np.diff(knots, append=np.inf) > 0
    )
    table = (knots[good], (log_cdf - log_survival)[good], slopes[good])
    rate = np.inf if high < np.inf else _tail_rate(frozen)
    return Tabulated(*map(as_array, (low, high, *table, rate)))


def _tail_rate(frozen: Any) -> float:
    """The slope of the log density far out, or its limit if it is still moving."""
    t = frozen.isf(1e-9) * 4.0 ** np.arange(12)
    slopes = -np.diff(frozen.logpdf(t)) / np.diff(t)
    slopes = slopes[np.isfinite(slopes)]
    if len(slopes) < 2 or slopes[-1] > 1.05 * slopes[-2]:
        return np.inf
    return 0.0 if slopes[-1] < 0.95 * slopes[-2] else float(slopes[-1])
