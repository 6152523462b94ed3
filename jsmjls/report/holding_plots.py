"""A holding time beside the data, or the distribution, that it was fitted to."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..distributions.base import HoldingTime
from ..distributions.convert import as_holding_time, is_distribution
from ..distributions.empirical import Empirical
from ..estimation.result import HoldingEstimate
from ..numerics.arrays import compiled
from .axes import axes, legend

_POINTS, _MOST_BINS = 400, 60
_SHOWN = 0.995  # of the probability

_density = compiled(HoldingTime.pdf)
_quantile = compiled(lambda holding, p: holding.quantile(p))


def fit(fitted: Any, target: Any = None, *, ax: Axes | None = None) -> Axes:
    """The density of a holding time, over what it was fitted to.

    Parameters
    ----------
    fitted : HoldingTime, Fit, or one of an estimate's `holding`
        The last brings its own data.
    target : array_like, distribution or callable, optional
        Durations, a distribution or a density function. Censored durations enter the histogram
        by their Kaplan-Meier weights.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If `fitted` is no holding time, or a duration is not valid.

    Examples
    --------
    >>> sm.plots.fit(sm.Exponential(1.0), [0.2, 0.5, 0.9, 2.4]).get_ylabel()
    'density'
    """
    if isinstance(fitted, HoldingEstimate) and target is None:
        target = Empirical(
            np.concatenate([fitted.durations, fitted.censored]),
            weights=np.concatenate([np.ones_like(fitted.durations), fitted.censored_shares]),
            censored=np.repeat([False, True], [len(fitted.durations), len(fitted.censored)]),
        )
    fitted = as_holding_time(getattr(fitted, "distribution", fitted), "fitted")
    if is_distribution(target):
        target = as_holding_time(target, "target")
    elif not (target is None or callable(target)):
        target = Empirical(target)
    end = 1.1 * float(_quantile(target if isinstance(target, HoldingTime) else fitted, _SHOWN))
    times, ax = np.linspace(0, end, _POINTS + 1)[1:], axes(ax)
    if isinstance(target, Empirical):
        _histogram(ax, target, end)
    elif isinstance(target, HoldingTime):
        _curve(ax, target, times, label="target", color="0.6", linewidth=3)
    elif target is not None:
        ax.plot(times, np.asarray(target(times)), label="target", color="0.6", linewidth=3)
    _curve(ax, fitted, times, label=None if target is None else "fit")
    ax.set(xlabel="holding time", ylabel="density", xlim=(0, end), ylim=(0, None))
    legend(ax)
    return ax


def _curve(ax: Axes, holding: HoldingTime, times: np.ndarray, **style: Any) -> None:
    """The density, and for each time with a probability of its own a line of that height."""
    (line,) = ax.plot(times, np.asarray(_density(holding, times)), **style)
    at, masses = map(np.asarray, holding.atoms())
    if at.size:
        ax.vlines(at, 0, masses, color=line.get_color(), transform=ax.get_xaxis_transform())


def _histogram(ax: Axes, data: Empirical, end: float) -> None:
    times, ended = np.asarray(data.times), np.asarray(data.ended)
    # The probability past a censored longest stay is not known to lie at that stay.
    masses = np.array(data.masses)
    masses[-1] *= ended[-1] / (ended[-1] + float(data.censored[-1]))
    width = end / np.clip(2 * ended.sum() ** 0.4, 5, _MOST_BINS)
    # Rounded durations need a whole number of their steps in each bin.
    step = np.diff(times).min() if len(times) > 1 else width
    if len(times) > ended.sum() / 2:
        step = min(step, width)
    width = step * max(round(width / step), 1)
    first = (times[0] - step / 2) % width
    edges = np.arange(first - width * (first > times[0] - step / 2), end + width, width)
    heights = np.histogram(times, edges, weights=masses)[0] / width
    ax.stairs(heights, edges, fill=True, color="0.8", label="data")
