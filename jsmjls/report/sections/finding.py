"""The finding, in plain sentences: what to use, what it costs, how surely, and what matters."""

import math
from collections.abc import Iterator

from ..findings import Findings, Missing
from ..html import paragraph
from ..results import depends_on
from ..words import Names, cost_name, counted, figure, listed, share

_NORMAL_95 = 1.645  # the quantile of a 90% interval
_SAME = 5e-4  # a relative difference in cost that is not worth a reader's attention
_NEARLY = 0.05


def finding(found: Findings, warnings: int) -> str:
    if not math.isfinite(cost := float(found.comparison[found.law].cost)):
        parts = [
            paragraph("None of the laws compared keeps this plant stable."),
            paragraph("Under each, the mean square of the state grows without bound."),
        ]
    else:
        makers = _advice, _sureness, _alternatives, _what_matters
        parts = [paragraph(*said) for make in makers if (said := list(make(found, cost)))]
    if warnings:
        parts.append(paragraph(f"Read the {counted(warnings, 'warning')} at the end of this page."))
    return f'<div class="finding">{"".join(parts)}</div>'


def interval(cost: float, relative_error: float) -> str:
    """Of 90%, taking the log of the cost as normal."""
    factor = math.exp(min(_NORMAL_95 * relative_error, 700))
    digits = 3 if relative_error > 0.005 else 5
    return f"{figure(cost / factor, digits)} to {figure(cost * factor, digits)}"


def _advice(found: Findings, cost: float) -> Iterator[str]:
    problem, controller = found.problem, found.comparison[found.law].controller
    needs = depends_on(controller, reported=problem.detection is not None)
    span = "" if problem.stationary else f" over {_horizon(found)}"
    yield f"Use the {found.law} law: feedback whose gains depend on {needs}."
    yield f"Its expected {cost_name(problem)}{span} is {figure(cost, 4)}."


def _horizon(found: Findings) -> str:
    names = Names.of(found.problem)
    return "a horizon of " * (not names.time_unit) + names.time(float(found.problem.horizon))


def _sureness(found: Findings, cost: float) -> Iterator[str]:
    solution, error = found.comparison[found.law], found.sampling_error
    bound = float(solution.cost_error)
    yield f"On the model as given, that figure is right to within {figure(bound, 1)}."
    if error is not None and not isinstance(error, Missing):
        yield (
            "But the stays were estimated from a log, and their sampling error gives it a 90% "
            f"interval of about {interval(cost, error.relative)}."
        )
    elif getattr(found.problem.process, "covariance", None):
        yield "But the stays were estimated from a log, and their sampling error is not in it."
    if found.problem.C is not None and cost:
        control = float(solution.control_cost)
        yield (
            f"With the whole state measured the same gains would cost {figure(control)}: "
            f"{share(1 - control / cost)} of the cost comes from having to estimate it."
        )
    growth = found.growth[found.law]
    if not isinstance(growth, Missing) and not growth.stable:
        yield "Do not run these gains without end: held as they are, they are not stable."


def _alternatives(found: Findings, cost: float) -> Iterator[str]:
    problem, comparison = found.problem, found.comparison
    others = {law: float(each.cost) for law, each in comparison.items() if law != found.law}
    if found.memoryless:
        design = "A memoryless design, which knows only the mean stays,"
        if (rival := others.pop(found.memoryless)) == math.inf:
            yield f"{design} would not even keep the plant stable."
        elif rival <= cost * (1 + _SAME):
            yield f"{design} does as well here, and is simpler."
            return
        else:
            yield f"{design} would cost {figure(rival, 4)}, {_more(rival, cost)}."
    if others and comparison[found.law].controller.ages is not None:
        law = min(others, key=others.__getitem__)
        if math.isfinite(others[law]):
            only = "only " * (others[law] < cost * (1 + _NEARLY))
            same = others[law] < cost * (1 + _SAME)
            more = "about the same" if same else _more(others[law], cost, only)
            yield f"If the stays cannot be timed, use the {law} law, which costs {more}."
    if comparison.optimum < cost * (1 - _SAME):
        blind = problem.process.hidden or problem.detection is not None
        means = "With every mode known at once" if blind else "Under the age law"
        yield f"{means}, the cost could fall to {figure(comparison.optimum, 4)}."


def _more(cost: float, than: float, only: str = "") -> str:
    if than and cost < 2 * than:
        return f"{only}{share(max(cost / than - 1, 0))} more"
    return f"{figure(cost / than, 2)} times as much" if than else "which is more"


def _what_matters(found: Findings, cost: float) -> Iterator[str]:
    if not isinstance(found.effects, Missing):
        clauses = [
            f"{_moves(effect.share)} if {effect.change}"
            for effect in found.effects[:2]
            if abs(effect.share) > _SAME
        ]
        if clauses:
            yield f"What matters most: the cost {', and '.join(clauses)}."
    if not isinstance(found.shares, Missing) and len(found.shares) > 1:
        most = max(found.shares.values())
        modes = [mode for mode, part in found.shares.items() if part > most - _SAME]
        if len(modes) == 1:
            yield f"The largest part of it, {share(most)}, is paid in the mode {listed(modes)}."


def _moves(change: float) -> str:
    if change == math.inf:
        return "becomes infinite"
    return f"{'rises' if change > 0 else 'falls'} by {share(abs(change))}"
