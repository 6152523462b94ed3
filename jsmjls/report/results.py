"""Results as tables for people, and as records for programs."""

from typing import TYPE_CHECKING, Any

from ..errors import Status
from .tables import Table, cell_text
from .words import Names, cost_name, counted, listed, parameter_name

if TYPE_CHECKING:
    from ..model.controller import Controller
    from ..model.problem import Problem
    from ..studies.compare import Comparison
    from ..studies.results import Evaluation, Solution
    from ..studies.sensitivity import Sensitivity


_FIGURE_WIDTH = 11  # of six digits with an exponent


def cost_record(problem: "Problem", result: "Evaluation | Solution") -> dict[str, Any]:
    record = {
        "cost": float(result.cost),
        "cost_error": float(result.cost_error),
        "status": Status(int(result.status)).name.lower(),
    }
    parts = () if problem.C is None else ("control_cost", "estimation_cost")
    return record | {part: float(getattr(result, part)) for part in parts}


def solution_record(problem: "Problem", solution: "Solution") -> dict[str, Any]:
    model = {"model_cost": float(solution.model_cost), "stats": dict(solution.stats)}
    return {"law": solution.law, **cost_record(problem, solution), **model}


def cost_rows(problem: "Problem", result: "Evaluation | Solution") -> list[tuple[str, Any]]:
    rows: list[tuple[str, Any]] = [(cost_name(problem), float(result.cost))]
    if status := Status(int(result.status)):
        return [*rows, ("because", status.message)]
    rows.append(("error estimate", rough(result.cost_error)))
    if problem.C is not None:
        rows.append(("with the state measured", float(result.control_cost)))
        rows.append(("added by estimation", float(result.estimation_cost)))
    return rows


def solution_table(problem: "Problem", solution: "Solution") -> Table:
    rows = [("law", solution.law), *cost_rows(problem, solution)]
    return Table([*rows, ("the model's prediction", float(solution.model_cost))])


def depends_on(controller: "Controller", *, reported: bool = False) -> str:
    """What a controller has to be told, for its gains."""
    hidden = len(set(labels := [x for x in controller.labels if x is not None])) < len(labels)
    needs = ["the " + "reported " * reported + ("cluster of modes" if hidden else "mode")]
    needs += ["the time spent in it"] * (controller.ages is not None)
    return listed(needs + ["the time since the start"] * (not controller.stationary))


def controller_sentence(controller: "Controller", *, reported: bool = False) -> str:
    """What a controller is."""
    law = f"u = K {'x' if controller.observer is None else 'z'}{' + k' * controller.affine}"
    sizes = f"{counted(controller.inputs, 'input')} from {counted(controller.states, 'state')}"
    gains = "The gains K and the feedforward k" if controller.affine else "The gains K"
    needs = depends_on(controller, reported=reported)
    sentence = f"The controller sets {sizes} by {law}. {gains} depend on {needs}."
    if controller.observer is not None:
        sentence += " Its observer gives the estimate z from the sensors."
    if controller.dt is not None:
        sentence += f" It runs in steps of {Names.of(controller).time(controller.dt)}."
    return sentence


def comparison_lines(problem: "Problem", comparison: "Comparison") -> list[str]:
    """The table as text, in columns that do not move as more laws join it."""
    from ..control.laws import LAWS

    table, first = comparison_table(problem, comparison), max(map(len, LAWS))
    least = _FIGURE_WIDTH, 5, 8, _FIGURE_WIDTH
    widths = [max(len(text), width) for text, width in zip(table.header[1:], least, strict=True)]

    def line(law: str, *cells: Any) -> str:
        figures = map(str.rjust, map(cell_text, cells), widths)
        return "  ".join([law.ljust(first), *figures])

    return [line(*row) for row in (table.header, *table.rows)]


def comparison_table(problem: "Problem", comparison: "Comparison") -> Table:
    rows = [
        (
            law,
            float(solution.cost),
            rough(solution.cost_error),
            percent(comparison.excess[law]),
            float(solution.model_cost),
        )
        for law, solution in comparison.items()
    ]
    return Table(rows, ("law", f"true {cost_name(problem)}", "error", "excess", "predicted"))


def comparison_notes(problem: "Problem", comparison: "Comparison") -> list[str]:
    """What the table leaves unsaid: why a law is absent, or has no finite cost."""
    statuses = {law: Status(int(solution.status)) for law, solution in comparison.items()}
    reasons = {law: status.message for law, status in statuses.items() if status}
    notes = [f"{law}: {reason}" for law, reason in {**reasons, **comparison.skipped}.items()]
    if problem.process.hidden or problem.detection is not None:
        optimum = "the cost if every mode could be seen" + " at once" * bool(problem.detection)
    elif 0 in comparison.excess.values():
        return notes
    else:
        optimum = "the cost under the age law"
    return [f"The excess is over {comparison.optimum:.6g}, {optimum}.", *notes]


def sensitivity_table(problem: "Problem", sensitivity: "Sensitivity", count: int) -> Table:
    rows = [
        (path, *map(float, figures), parameter_name(problem, path))
        for path, *figures in sensitivity.ranked()[:count]
    ]
    return Table(rows, ("parameter", "value", "derivative", "elasticity", "meaning"))


def rough(error: Any) -> str:
    """An error estimate deserves one digit."""
    return f"{float(error):.0e}" if error else "0"


def percent(share: float) -> str:
    """To a hundredth of a percent, for as long as that is readable."""
    value = round(100 * share, 2) + 0.0  # never -0.00
    return f"{value:.2f}%" if value < 1000 else f"{value:,.0f}%" if value < 1e9 else f"{value:.3g}%"
