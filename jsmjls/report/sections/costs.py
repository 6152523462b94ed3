"""The cost of each law, where the best one's is paid, and what moves it."""

import math
from collections.abc import Iterator

from ...control.laws import LAWS
from .. import html, results
from ..changes import STEP
from ..findings import Findings, Missing, middle
from ..html import aside, element, paragraph
from ..tables import Table
from ..words import Names, cost_name, figure, share
from .finding import interval

_MOST_EFFECTS = 10


def not_computed(missing: Missing) -> str:
    return aside(f"Not computed: {missing.reason}.")


def laws(found: Findings) -> Iterator[str]:
    problem, comparison = found.problem, found.comparison
    table = results.comparison_table(problem, comparison)
    if problem.C is not None:
        parts = [(float(s.control_cost), float(s.estimation_cost)) for s in comparison.values()]
        rows = [(*row, *own) for row, own in zip(table.rows, parts, strict=True)]
        table = Table(rows, (*table.header, "with the state measured", "added by estimation"))
    yield html.table(table, [float(solution.cost) for solution in comparison.values()])
    yield aside(
        "A law is a way to design the controller; a lower cost is better.",
        "The true cost is on the real stays, with a bound on its numerical error and its excess "
        "over the optimum. The predicted cost is what the law's own model of the stays expects.",
    )
    yield html.definitions((law, LAWS[law].summary) for law in comparison)
    yield from map(aside, results.comparison_notes(problem, comparison))


def what_matters(found: Findings) -> Iterator[str]:
    if isinstance(effects := found.effects, Missing):
        yield not_computed(effects)
        return
    yield paragraph(
        f"What the {found.law} law's controller would cost, unchanged, if one fact about the plant "
        f"were off by {STEP:.0%}."
    )
    shown = effects[:_MOST_EFFECTS]
    rows = [(f"If {text}", _signed(change)) for text, change in shown]
    yield html.table(Table(rows, ("", "change in cost")), [effect.share for effect in shown])
    yield aside("The command jsmjls sensitivity ranks every single parameter.")
    if isinstance(error := found.sampling_error, Missing):
        yield not_computed(error)
    elif error is not None:
        cost = float(found.comparison[found.law].cost)
        yield element("h3", "How far the log can be trusted")
        yield paragraph(
            f"Another log of the same length would give other estimates. That leaves the cost with "
            f"a standard error of {figure(cost * error.relative, 2)}, and a 90% interval of "
            f"{interval(cost, error.relative)}. More data helps most where the share is largest."
        )
        parts = sorted(error.by_mode.items(), key=lambda item: -item[1])
        rows = [(mode, f"{part:.0%}") for mode, part in parts]
        yield html.table(Table(rows, ("stays in", "share of the variance")), [p for _, p in parts])
        yield aside(
            "This is to first order, with the gains fixed. The command jsmjls uncertainty draws "
            "whole processes, which is safer for a short log or a loop near instability."
        )


def _signed(change: float) -> str:
    return f"{round(100 * change, 1) + 0.0:+,.1f}%" if math.isfinite(change) else "not stable"


def by_mode(found: Findings) -> Iterator[str]:
    if isinstance(shares := found.shares, Missing):
        yield not_computed(shares)
        return
    cost = float(found.comparison[found.law].cost)
    parts = {mode: max(round(part, 4), 0.0) for mode, part in shares.items()}
    rows = [(mode, figure(part * cost), share(part)) for mode, part in parts.items()]
    yield paragraph(
        f"Under the {found.law} law, by the mode in which it is paid.",
        "Harm done in one mode is often paid for in the next." * (len(rows) > 1),
    )
    header = ("mode", cost_name(found.problem), "share")
    yield html.table(Table(rows, header), list(parts.values()))


def stability(found: Findings) -> Iterator[str]:
    problem, names = found.problem, Names.of(found.problem)
    when = names.time(middle(problem))
    held = f"The gains vary with time, so they are held as they are at time {when}."
    yield paragraph(
        "A loop is stable if the mean square of its state dies away when nothing disturbs it.",
        "" if problem.stationary else held,
    )
    rows, reasons = [], []
    for law, growth in found.growth.items():
        if isinstance(growth, Missing):
            reasons.append(growth)
            continue
        rate, verb = float(growth.growth_rate), "halves" if growth.stable else "doubles"
        pace = f"{verb} every {names.time(math.log(2) / abs(rate))}" if rate else "does not decay"
        loop = "no control" if law is None else f"{law} law"
        pace = "vanishes" if rate == -math.inf else pace
        rows.append((loop, bool(growth.stable), pace, f"{rate:.3g}"))
    if rows:
        header = ("", "stable", "the mean square", f"growth rate {names.per_time}")
        yield html.table(Table(rows, header))
    yield from map(not_computed, dict.fromkeys(reasons))
