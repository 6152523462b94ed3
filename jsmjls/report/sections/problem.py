"""The problem: its modes, their stays, and the plant."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...distributions.rules import FAMILIES
from ...model.curves import Curve
from ...model.fields import FIELDS
from ...model.problem import Problem
from ...model.slots import holding_paths
from .. import charts, diagram, html
from ..charts import Line
from ..findings import Findings, value_at_time
from ..html import aside, element, paragraph
from ..tables import Table
from ..words import (
    MEANINGS,
    TIMES,
    Names,
    cost_name,
    counted,
    figure,
    listed,
    parameter_name,
    share,
)

_MOST_CHARTS = 12
_LARGEST_MATRIX, _MOST_MATRICES = 6, 30
_MOST_TARGETS = 6


def summary(problem: Problem) -> str:
    modes = counted(len(problem.process.names), "mode")
    sizes = f"{counted(problem.states, 'state')} and {counted(problem.inputs, 'input')}"
    return f"Feedback for a linear plant with {sizes}, which jumps at random between {modes}."


def modes(found: Findings) -> Iterator[str]:
    problem, stays = found.problem, found.stays
    process, names = problem.process, Names.of(problem)
    yield paragraph(
        "The plant stays in one mode for a random time, and then jumps to another.",
        "The age of a stay is the time since that jump.",
        _start(problem),
        *_what_is_seen(problem),
    )
    means = [names.time(mean) if np.isfinite(mean) else "never left" for mean in stays.means]

    def targets(odds: np.ndarray) -> str:
        order = [mode for mode in np.argsort(-odds, kind="stable") if odds[mode] > 0]
        shown = [f"{process.names[mode]} {share(odds[mode])}" for mode in order[:_MOST_TARGETS]]
        return ", ".join(shown + ["…"] * (len(order) > _MOST_TARGETS)) or "-"

    rows = list(zip(process.names, means, map(targets, stays.odds), strict=True))
    table = html.table(Table(rows, ("mode", "mean stay", "then")))
    if len(rows) > diagram.MOST_MODES:
        yield table
    else:
        yield html.row([diagram.diagram(process.names, stays.odds, means), table])
    yield from _holding_times(found)


def _start(problem: Problem) -> str:
    process = problem.process
    if process.steady:
        return "The run starts at a random moment of a long history."
    odds = {n: p for n, p in zip(process.names, np.asarray(process.initial), strict=True) if p > 0}
    where = " or ".join(f"{n} ({share(p)})" if len(odds) > 1 else n for n, p in odds.items())
    if process.initial_age is None:
        return f"The run starts with a fresh stay in {where}."
    age = Names.of(problem).time(float(process.initial_age))
    return f"The run starts in {where}, in a stay that has already lasted {age}."


def _what_is_seen(problem: Problem) -> Iterator[str]:
    process, names = problem.process, Names.of(problem)
    for cluster in dict.fromkeys(process.clusters):
        alike = [n for n, c in zip(process.names, process.clusters, strict=True) if c == cluster]
        if alike[1:]:
            yield f"The controller cannot tell {listed(alike)} apart."
    if (detection := problem.detection) is None:
        return
    delays = zip(process.names, np.asarray(detection.delay), strict=True)
    if late := [f"{names.time(delay)} in {name}" for name, delay in delays if delay]:
        yield f"A mode is reported only once its stay has lasted {listed(late)}."
    if detection.confusion is not None:
        odds = np.asarray(detection.confusion) * (1 - np.eye(len(process.names)))
        wrong = [
            f"{process.names[i]} as {process.names[j]} ({share(odds[i, j])})"
            for i, j in zip(*np.nonzero(odds), strict=True)
        ]
        yield f"Reports can be wrong: {listed(wrong)}." if wrong else ""


def _holding_times(found: Findings) -> Iterator[str]:
    problem, stays = found.problem, found.stays
    if not (clocks := problem.process.holding_times()):
        yield paragraph("Every stay is memoryless (exponential), or never ends.")
        return
    blocks = getattr(problem.process, "covariance", None) or ()
    logged = {path: each for block in blocks for each in block.observed for path in each.paths}
    panels = []
    for place, path in enumerate(holding_paths(problem)[:_MOST_CHARTS]):
        ages, title = stays.ages[place], parameter_name(problem, path).removeprefix("the ")
        lines = [
            Line(ages, stays.survival[place], charts.MAIN),
            Line(ages, np.exp(-ages / stays.clock_means[place]), charts.RIVAL),
        ]
        note = _family(clocks[place])
        if data := logged.get(path):
            lines.insert(0, Line(data.times, data.survival, charts.DATA))
            note += f", fitted to {counted(data.stays, 'stay')}"
        label = Names.of(problem).axis("age")
        chart = charts.chart(title[0].upper() + title[1:], lines, label, limits=(0, 1), width=310)
        panels.append(f"<div>{chart}{aside(note)}</div>")
    yield element("h3", "The chance that a stay lasts beyond each age")
    styles = [("the model", charts.MAIN), ("memoryless, with the same mean", charts.RIVAL)]
    yield charts.key(styles + [("the log (Kaplan-Meier)", charts.DATA)] * bool(logged))
    yield html.row(panels, small=True)
    if len(clocks) > _MOST_CHARTS:
        yield aside(f"These are the first {_MOST_CHARTS} of {len(clocks)}.")


def _family(clock: Any) -> str:
    if (family := getattr(clock, "family", None)) in FAMILIES:
        values = ", ".join(f"{k} {figure(float(getattr(clock, k)))}" for k in FAMILIES[family])
        return f"{family.capitalize()} ({values})"
    if clock.phase_count:
        return f"A chain of {counted(clock.phase_count, 'phase')}"
    return "A mixture" if hasattr(clock, "components") else "Given by data"


def plant(found: Findings) -> Iterator[str]:
    problem = found.problem
    yield html.bullets(_equations(problem))
    given = {name: getattr(problem, name) for name in FIELDS if name != "discount"}
    given = {name: value for name, value in given.items() if value is not None}
    values = {name: np.asarray(value_at_time(value, 0)) for name, value in given.items()}
    values = {name: value for name, value in values.items() if name != "S" or value.any()}
    groups = {name: _by_value(problem, name, value) for name, value in values.items()}
    small = max(problem.sizes.values()) <= _LARGEST_MATRIX
    if small and sum(map(len, groups.values())) <= _MOST_MATRICES:
        tables = (_matrix(problem, name, *pair) for name, own in groups.items() for pair in own)
        yield html.row(map(html.table, tables), small=problem.states < 4)
    else:
        rows = [_outline(name, values[name], len(own) > 1) for name, own in groups.items()]
        header = ("", "meaning", "size", "not zero", "largest entry", "differs by mode")
        yield html.table(Table(rows, header))
    if varying := [name for name, value in given.items() if isinstance(value, Curve)]:
        yield aside(f"Given at time 0, and varying with time: {listed(varying)}.")


def _equations(problem: Problem) -> Iterator[str]:
    names = Names.of(problem)

    def if_given(field: str, text: str) -> str:
        return "" if getattr(problem, field) is None else text

    rate = f"A x + B u{if_given('drift', ' + drift')}{if_given('W', ' + noise')}"
    if problem.dt is None:
        yield f"The state x follows dx/dt = {rate}, where u is the input."
    else:
        step = names.time(problem.dt)
        yield f"In each step of {step} the state x becomes {rate}, where u is the input."
    if problem.reset is not None:
        yield "On a jump, the state is multiplied by the reset of the mode that is entered."
    if problem.C is not None:
        yield "Only y = C x + sensor noise is measured, so the controller estimates the state."
    e = "x" if problem.x_ref is None else "(x - x_ref)"
    v = "u" if problem.u_ref is None else "(u - u_ref)"
    terms = (
        f"{e}ᵀQ{e} + {v}ᵀR{v}{if_given('N', f' + 2{e}ᵀN{v}')}{if_given('overhead', ' + overhead')}"
    )
    name, total = cost_name(problem), "integral" if problem.dt is None else "sum"
    if not problem.stationary:
        end = f", plus {e}ᵀS{e} at the end" * bool(np.asarray(problem.S).any())
        horizon = names.time(float(problem.horizon))
        yield f"The cost is the {total} of {terms} up to time {horizon}{end}."
    elif " per " in name:
        yield f"The {name} is the long-run average of {terms}."
    else:
        yield f"The cost is the {total} of {terms} over all time."
    if problem.discount is not None:
        discount = f"{float(problem.discount):g} {names.per_time}"
        yield f"Later costs are discounted at a rate of {discount}."


def _by_value(problem: Problem, name: str, value: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Each distinct value of a field, with the words that say in which modes it holds."""
    if not FIELDS[name].by_mode or (value == value[0]).all():
        return [("", value[0] if FIELDS[name].by_mode else value)]
    alike: dict[bytes, list[int]] = {}
    for mode, own in enumerate(value + 0.0):
        alike.setdefault(own.tobytes(), []).append(mode)
    modes = problem.process.names
    return [(f" in {listed([modes[m] for m in own])}", value[own[0]]) for own in alike.values()]


def _matrix(problem: Problem, name: str, where: str, value: np.ndarray) -> Table:
    names, axes = Names.of(problem), FIELDS[name].axes
    labels = [[names.along(axis, i) for i in range(problem.sizes[axis])] for axis in axes]
    columns = labels.pop() if labels else [""]
    heads = labels[0] if labels else [""]
    cells = value.reshape(len(heads), len(columns)) + 0.0
    rows = [(head, *(f"{x:.4g}" for x in row)) for head, row in zip(heads, cells, strict=True)]
    return Table(rows, ("", *columns), f"{name}: {MEANINGS[name]}{where}")


def _outline(name: str, value: np.ndarray, differs: bool) -> tuple[Any, ...]:
    shape = value.shape[1:] if FIELDS[name].by_mode else value.shape
    used = int(np.count_nonzero(abs(value).reshape(-1, *shape).max(axis=0)))
    size = TIMES.join(map(str, shape)) or "1"
    return name, MEANINGS[name], size, used, f"{abs(value).max():.3g}", differs
