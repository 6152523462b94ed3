"""Plots of a controller and of the state under it."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..errors import InputError
from ..model.checks import mode_index
from ..model.controller import Controller
from ..model.curves import Piecewise
from .axes import axes, legend, plain, shade
from .words import Names, gain_name

_POINTS = 200


def gains(
    controller: Any,
    mode: int | str | None = None,
    *,
    entry: tuple[int, int] = (0, 0),
    max_age: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One entry of the gain, with a line for each mode.

    Lines run over time or, for the age law, over age at the middle of the horizon.

    Parameters
    ----------
    controller : Controller or Solution
    mode : int or str, optional
        Draw this mode alone. An age law that varies with time is then a map over time and age.
    entry : (int, int)
        The input and the state. One past the last state gives the feedforward.
    max_age : float, optional
        The oldest age shown.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If the controller has no such mode or entry.

    Examples
    --------
    >>> sm.plots.gains(sm.load_controller("examples/two_modes.toml")).get_ylabel()
    'gain K[0, 0]'
    """
    controller = getattr(controller, "controller", controller)
    if not isinstance(controller, Controller):
        raise InputError(f"controller: expected a Controller, got {type(controller).__name__}")
    if tuple(entry) not in np.ndindex(shape := controller.gains.shape[-2:]):
        raise InputError(f"entry: expected (input, state) within the shape {shape}, got {entry}")
    names, own = controller.names, Names.of(controller)
    label = f"gain K[{entry[0]}, {entry[1]}]"
    if own.states or own.inputs or entry[1] == controller.states:
        label = plain(gain_name(own, *entry, controller.states))
    modes = range(len(names)) if mode is None else [mode_index(mode, names, "mode")]
    end = float(controller.gains.knots[-1]) if isinstance(controller.gains, Piecewise) else 0.0
    times, ax = np.linspace(0, end or 1, _POINTS), axes(ax)

    def values(t: Any, mode: int, age: Any) -> np.ndarray:
        if entry[1] == controller.states:
            return np.asarray(controller.feedforward(t, mode, age))[..., entry[0]]
        return np.asarray(controller.gain(t, mode, age))[..., *entry]

    def ages(mode: int, longest: float) -> np.ndarray:
        edges = np.asarray(controller.ages.edges)  # type: ignore[union-attr]
        last = min(edges[mode, -1] or edges.max() or 1, longest or np.inf)
        return np.linspace(0, max_age or last, _POINTS)

    if controller.ages is not None and mode is not None and end:
        age = ages(modes[0], end)
        # No stay is older than the run itself.
        seen = np.where(age <= times[:, None], values(times[:, None], modes[0], age), np.nan)
        # The brief fall of the gain at the horizon would take up the whole scale of colours.
        low, high = np.nanpercentile(seen, [3, 97])
        shade(ax, times, age, seen, label, vmin=low, vmax=high)
        since = own.axis(f"time since entering {names[modes[0]]}")
        ax.set(xlabel=plain(own.axis("time")), ylabel=plain(since))
        return ax
    for each in modes:
        x = times if controller.ages is None else ages(each, end / 2)
        y = values(x, each, None) if controller.ages is None else values(end / 2, each, x)
        ax.plot(x, y, label=plain(names[each]))
    over_age = own.axis("time since the last jump") + (f", at t = {end / 2:g}" if end else "")
    ax.set(xlabel=plain(own.axis("time") if controller.ages is None else over_age), ylabel=label)
    legend(ax)
    return ax


def spread(
    moments: Any, *, state: int = 0, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The mean of one state over time, in a band of one standard deviation each way.

    Parameters
    ----------
    moments : Moments
    state : int
    label : str, optional
        For the legend, where several are drawn together.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If there is no such state.

    Examples
    --------
    >>> problem = sm.Problem(sm.Markov([[0]]), A=0, B=1, Q=1, R=1, horizon=2, x0=1)
    >>> sm.plots.spread(sm.moments(problem, -1.0, [0, 1])).get_xlabel()
    'time'
    """
    times, means = np.asarray(moments.times), np.asarray(moments.mean)
    if state not in range(means.shape[1]):
        raise InputError(f"state: expected an index below {means.shape[1]}, got {state!r}")
    mean = means[:, state]
    deviation = np.sqrt(np.maximum(np.asarray(moments.covariance)[:, state, state], 0))
    ax = axes(ax)
    (line,) = ax.plot(times, mean, label=label and plain(label))
    band = (times, mean - deviation, mean + deviation)
    ax.fill_between(*band, color=line.get_color(), alpha=0.2, linewidth=0)
    own = Names.of(moments)
    name = plain(own.states[state]) if own.states else f"x[{state}]"
    ax.set(xlabel=plain(own.axis("time")), ylabel=f"{name}: mean ± standard deviation")
    legend(ax)
    return ax
