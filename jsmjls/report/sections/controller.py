"""The controller: its gains, and one run under it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ...model.curves import Varying
from ...studies.simulate import Paths
from .. import charts, html
from ..charts import Band, Line
from ..findings import POINTS, Findings, Missing, value_at_time
from ..html import aside, paragraph
from ..results import controller_sentence
from ..tables import Table
from ..words import Names, gain_name, observer_gain_name
from .costs import not_computed

_MOST_CHARTS, _MOST_ROWS = 12, 48
_COLUMNS = np.linspace(0, POINTS - 1, 6).astype(int)
_MOST_STATES, _MOST_INPUTS = 4, 3
_WIDEST_RIVAL = 6  # times the range of the best law's run


class _Entry(NamedTuple):
    """One entry of the gain, of the feedforward or of the observer's gain."""

    name: str
    by_law: dict[str, Float[np.ndarray, "modes points"]]


def gains(found: Findings) -> Iterator[str]:
    problem, curves, names = found.problem, found.curves, Names.of(found.problem)
    controller, modes = found.comparison[found.law].controller, problem.process.names
    by_age, entries = curves.time is not None, _entries(found)
    when = ""
    if curves.time and not controller.stationary:
        when = f"They are shown at time {names.time(curves.time)}, the middle of the horizon."
    yield paragraph(controller_sentence(controller, reported=problem.detection is not None), when)
    # Modes that look alike to the controller share their gains.
    clusters = problem.process.clusters
    seen = [mode for mode in range(len(modes)) if clusters.index(clusters[mode]) == mode]
    titles = [
        problem.process.labels[m] if clusters.count(clusters[m]) > 1 else modes[m]
        for m in range(len(modes))
    ]
    used = [(e, m) for e in entries for m in seen if e.by_law[found.law][m].any()]
    if not by_age and controller.stationary:
        rows = [(e.name, titles[m], f"{e.by_law[found.law][m, 0]:.4g}") for e, m in used]
        yield html.table(Table(rows[:_MOST_ROWS], ("", "in mode", "value")))
        yield _what_is_shown(found, len(used), _MOST_ROWS)
        return

    axis, shown = names.axis("age" if by_age else "time"), used[:_MOST_CHARTS]

    def panel(entry: _Entry, mode: int) -> str:
        pairs = zip(entry.by_law.values(), (charts.MAIN, charts.RIVAL), strict=False)
        lines = [Line(curves.along[mode], values[mode], style) for values, style in pairs]
        return charts.chart(f"{entry.name}, in {titles[mode]}", lines, axis, width=310)

    def values(mode: int) -> str:
        own = [(e.name, e.by_law[found.law][mode, _COLUMNS]) for e, m in shown if m == mode]
        rows = [(name, *(f"{x + 0.0:.4g}" for x in row)) for name, row in own]
        header = (axis, *(f"{x:.4g}" for x in curves.along[mode, _COLUMNS]))
        return html.table(Table(rows, header, f"The {found.law} law in {titles[mode]}"))

    yield charts.key(_styles(found))
    yield html.row((panel(*each) for each in shown), small=True)
    yield from map(values, sorted({mode for _, mode in shown}))
    yield _what_is_shown(found, len(used), _MOST_CHARTS)


def _what_is_shown(found: Findings, count: int, most: int) -> str:
    return aside(
        "Gains that are always zero are left out.",
        f"Of the other {count:,}, these {most} move the inputs most." * (count > most),
        f"For all of them as a table, run jsmjls solve FILE --law {found.law} --out gains.csv.",
    )


def _styles(found: Findings) -> list[tuple[str, charts.Style]]:
    rival = [(f"{found.memoryless} law (memoryless)", charts.RIVAL)] if found.memoryless else []
    return [(f"{found.law} law", charts.MAIN), *rival]


def _entries(found: Findings) -> list[_Entry]:
    """In their own order or, if they are too many to show, by their effect in the sample run."""
    problem, curves, names = found.problem, found.curves, Names.of(found.problem)
    best, run = curves.gains[found.law], found.runs[found.law]
    places = list(np.ndindex(best.shape[-2:]))
    if np.count_nonzero(abs(best).max(axis=1)) > _MOST_CHARTS:
        states = np.ones(problem.states) if isinstance(run, Missing) else _size(run.states)
        costs = np.sqrt(np.asarray(value_at_time(problem.R, 0)).mean(axis=0).diagonal())
        effect = abs(best).mean(axis=(0, 1)) * np.outer(
            costs, np.append(states, 1)[: best.shape[-1]]
        )
        places.sort(key=lambda place: -effect[place])
    entries = [
        _Entry(
            gain_name(names, i, j, problem.states),
            {k: v[..., i, j] for k, v in curves.gains.items()},
        )
        for i, j in places
    ]
    for i, j in np.ndindex(problem.states, problem.outputs or 0):
        own = {law: values[..., i, j] for law, values in curves.observers.items()}
        entries.append(_Entry(observer_gain_name(names, i, j), own))
    return entries


def _size(values: Float[Array, "times entries"]) -> Float[np.ndarray, "entries"]:
    return np.sqrt(np.square(values).mean(axis=0))


def sample_run(found: Findings) -> Iterator[str]:
    problem, names = found.problem, Names.of(found.problem)
    if isinstance(best := found.runs[found.law], Missing):
        yield not_computed(best)
        return
    runs = [run for run in found.runs.values() if not isinstance(run, Missing)]
    times, bands = best.times, _bands(best)
    yield paragraph(
        "One random run, with the true mode shaded behind it.",
        "Both laws meet the same jumps." * (len(runs) > 1),
        "One run is only an illustration: much of an expected cost can come from rare ones.",
    )

    def panel(axis: str, index: int) -> str:
        of_state = axis == "states"
        series = [(run.states if of_state else run.controls)[:, index] for run in runs]
        lines = [
            Line(times, *pair) for pair in zip(series, (charts.MAIN, charts.RIVAL), strict=False)
        ]
        if of_state and best.estimates is not None:
            lines.append(Line(times, best.estimates[:, index], charts.ESTIMATE))
        if (target := targets[axis]) is not None:
            lines.append(Line(times, target[:, index], charts.GUIDE))
        low, high = min(line.y.min() for line in lines), max(line.y.max() for line in lines)
        own = [line.y for line in lines if line.style != charts.RIVAL]
        if room := _WIDEST_RIVAL * np.ptp(own):
            low, high = max(low, np.min(own) - room), min(high, np.max(own) + room)
        title = names.along(axis, index) + " (input)" * bool(not of_state and names.inputs)
        return charts.chart(title, lines, names.axis("time"), bands=bands, limits=(low, high))

    targets = {"states": _along(problem.x_ref, best), "inputs": _along(problem.u_ref, best)}
    styles = _styles(found)[: len(runs)]
    styles += [("estimate", charts.ESTIMATE)] * (best.estimates is not None)
    styles += [("set-point", charts.GUIDE)] * any(each is not None for each in targets.values())
    visited = sorted({band.mode for band in bands})
    yield charts.key(styles, [(mode, problem.process.names[mode]) for mode in visited])
    states = _costliest(problem.Q, best.states, _MOST_STATES)
    inputs = _costliest(problem.R, best.controls, _MOST_INPUTS)
    yield html.row([*(panel("states", i) for i in states), *(panel("inputs", i) for i in inputs)])
    if len(states) < problem.states or len(inputs) < problem.inputs:
        yield aside("These are the states and inputs that weigh most in the cost of this run.")
    for law, run in found.runs.items():
        if isinstance(run, Missing):
            yield aside(f"The {law} law is not drawn: {run.reason}.")


def _costliest(weight: Varying, values: Float[Array, "times entries"], count: int) -> list[int]:
    weights = np.asarray(value_at_time(weight, 0)).mean(axis=0).diagonal()
    return sorted(np.argsort(-weights * _size(values) ** 2, kind="stable")[:count].tolist())


def _along(target: Varying | None, run: Paths) -> Float[np.ndarray, "times entries"] | None:
    """A set-point at each time of a run."""
    if target is None:
        return None
    pairs = zip(run.times, run.modes, strict=True)
    return np.array([np.asarray(value_at_time(target, t))[mode] for t, mode in pairs])


def _bands(run: Paths) -> list[Band]:
    """A stay's age gives the exact time at which it began."""
    times, modes = np.asarray(run.times), np.asarray(run.modes)
    firsts = np.flatnonzero(np.diff(modes, prepend=-1))
    starts = np.maximum(times - np.asarray(run.ages), 0)[firsts]
    return list(map(Band, starts, [*starts[1:], times[-1]], modes[firsts].tolist()))
