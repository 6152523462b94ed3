"""Plots of comparisons, sensitivities and sweeps."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..errors import InputError
from .axes import axes, legend, plain, shade
from .results import percent

_WIDE_RANGE = 30  # of values, past which a scale is logarithmic


def laws(comparison: Any, *, ax: Axes | None = None) -> Axes:
    """The true cost of each law as a bar, with its excess over the best.

    Parameters
    ----------
    comparison : Comparison
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> problem = sm.Problem(sm.Markov([[0]]), A=1, B=1, Q=1, R=1, horizon=np.inf, x0=1)
    >>> sm.plots.laws(sm.compare(problem)).get_xlabel()
    'true cost'
    """
    ax = axes(ax)
    costs = {law: float(solution.cost) for law, solution in comparison.items()}
    finite = np.array([cost for cost in costs.values() if np.isfinite(cost)])
    wide = _is_wide(finite)
    left = finite.min() / 3 if wide else 0
    for place, (law, cost) in enumerate(costs.items()):
        label = "not stable" if cost == np.inf else "failed"
        if np.isfinite(cost):
            excess = float(comparison.excess[law])
            label = f"{cost:.5g}" + (f" (+{percent(excess)})" if excess > 0 else "")
            ax.barh(place, cost - left, left=left, color="C0" if cost == finite.min() else "0.7")
        at = (cost if np.isfinite(cost) else left, place)
        ax.annotate(label, at, (4, 0), textcoords="offset points", va="center")
    ax.set(xlabel="true cost", xscale="log" if wide else "linear", ylim=(len(costs) - 0.5, -0.5))
    ax.set_yticks(range(len(costs)), list(costs))
    if longest := finite.max(initial=0):
        ax.set_xlim(left, longest * ((longest / left) ** 0.6 if wide else 1.6))  # room for labels
    return ax


def sensitivities(sensitivity: Any, *, count: int = 12, ax: Axes | None = None) -> Axes:
    """The largest elasticities as bars: the percent change in cost for one percent more.

    Parameters
    ----------
    sensitivity : Sensitivity
    count : int
        How many to draw.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> problem = sm.Problem(sm.Markov([[0]]), A=1, B=1, Q=1, R=1, horizon=np.inf, x0=1)
    >>> len(sm.plots.sensitivities(sm.sensitivity(problem, controller=-3), count=2).patches)
    2
    """
    ax, rows = axes(ax), sensitivity.ranked()[:count]
    elasticities = [float(row[3]) for row in rows]
    ax.barh(range(len(rows)), elasticities, color=["C1" if e > 0 else "C0" for e in elasticities])
    ax.set_yticks(range(len(rows)), [plain(row[0]) for row in rows])
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set(xlabel="% change in cost for 1% more", ylim=(len(rows) - 0.4, -0.6))
    return ax


def influence(sensitivity: Any, path: str | None = None, *, ax: Axes | None = None) -> Axes:
    """What an error in a holding time's density does to the cost, by where the error lies.

    Parameters
    ----------
    sensitivity : Sensitivity
    path : str, optional
        One holding time, such as `modes.up.holding`. By default, all.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If `path` names no holding time.

    Examples
    --------
    >>> process = sm.SemiMarkov([[0, 1], [1, 0]], [sm.Erlang(2, 1), sm.Erlang(2, 4)])
    >>> problem = sm.Problem(process, A=0.1, B=[1, 0], Q=1, R=1, horizon=np.inf, x0=1)
    >>> sm.plots.influence(sm.sensitivity(problem, controller=-1)).get_xlabel()
    'holding time'
    """
    if path is not None and path not in sensitivity.density:
        raise InputError(f"path: expected one of {list(sensitivity.density)}, got {path!r}")
    ax = axes(ax)
    for each in sensitivity.density if path is None else [path]:
        ax.plot(*map(np.asarray, sensitivity.density[each]), label=plain(each))
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(xlabel="holding time", ylabel="influence on the cost")
    legend(ax)
    return ax


def sweep(dataset: Any, variable: str = "cost", *, ax: Axes | None = None) -> Axes:
    """A sweep over one parameter as a line, or over two as a map. Failed points are left blank.

    Parameters
    ----------
    dataset : xarray.Dataset
        As `sweep` returns it.
    variable : str
        The column to draw.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If there is no such variable, or the sweep has more than two dimensions.

    Examples
    --------
    >>> problem = sm.Problem(sm.Markov([[0]]), A=1, B=1, Q=1, R=1, horizon=np.inf, x0=1)
    >>> sm.plots.sweep(sm.sweep(problem, {"R": [1, 2, 4]})).get_xlabel()
    'R'
    """
    if variable not in dataset:
        raise InputError(f"variable: expected one of {list(dataset.data_vars)}, got {variable!r}")
    table = dataset[variable].squeeze()
    if table.ndim not in (1, 2):
        raise InputError(
            f"dataset: varies along {list(table.dims)}; keep one or two of them with .isel()"
        )
    # A list of points has no coordinate of its own, but one for each parameter.
    along = [
        name for name, each in table.coords.items() if each.ndim == 1 and name not in table.dims
    ]
    names = along if table.ndim == 1 and len(along) in (1, 2) else table.dims
    coordinates, values = [table[name].to_numpy() for name in names], table.to_numpy()
    scale, ax = "log" if _is_wide(values[np.isfinite(values)]) else "linear", axes(ax)
    order = [np.argsort(each) for each in coordinates]
    if len(names) == 1:
        ax.plot(coordinates[0][order[0]], values[order[0]], marker=".")
        ax.set(xlabel=plain(names[0]), ylabel=plain(variable), yscale=scale)
        return ax
    if table.ndim == 1:
        points = ax.scatter(coordinates[0], coordinates[1], c=values, norm=scale)
        ax.figure.colorbar(points, ax=ax, label=plain(variable))
    else:
        x, y = (each[index] for each, index in zip(coordinates, order, strict=True))
        shade(ax, x, y, values[np.ix_(*order)], plain(variable), norm=scale)
    ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]))
    return ax


def _is_wide(values: np.ndarray) -> bool:
    return bool(values.size and values.min() > 0 and values.max() > _WIDE_RANGE * values.min())
