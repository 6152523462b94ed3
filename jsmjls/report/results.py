"""Results as tables for people, and as records for programs."""

from typing import TYPE_CHECKING, Any

from ..errors import Status
from .tables import Table

if TYPE_CHECKING:
    from ..model.problem import Problem
    from ..studies.compare import Comparison
    from ..studies.results import Evaluation, Solution
    from ..studies.sensitivity import Sensitivity


def cost_name(problem: "Problem") -> str:
    forced = any(each is not None for each in (problem.W, problem.C, problem.overhead))
    if not (problem.stationary and (forced or problem.affine)) or problem.discount:
        return "cost"
    return "cost per unit time" if problem.dt is None else "cost per step"


def cost_record(result: "Evaluation | Solution") -> dict[str, Any]:
    return {
        "cost": float(result.cost),
        "cost_error": float(result.cost_error),
        "status": Status(int(result.status)).name.lower(),
    }


def solution_record(solution: "Solution") -> dict[str, Any]:
    model = {"model_cost": float(solution.model_cost), "stats": dict(solution.stats)}
    return {"law": solution.law, **cost_record(solution), **model}


def cost_rows(problem: "Problem", result: "Evaluation | Solution") -> list[tuple[str, Any]]:
    rows: list[tuple[str, Any]] = [(cost_name(problem), float(result.cost))]
    if status := Status(int(result.status)):
        return [*rows, ("because", status.message)]
    return [*rows, ("error estimate", rough(result.cost_error))]


def solution_table(problem: "Problem", solution: "Solution") -> Table:
    rows = [("law", solution.law), *cost_rows(problem, solution)]
    return Table([*rows, ("the model's prediction", float(solution.model_cost))])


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


def comparison_notes(comparison: "Comparison") -> list[str]:
    """What the table leaves unsaid: why a law is absent, or has no finite cost."""
    statuses = {law: Status(int(solution.status)) for law, solution in comparison.items()}
    reasons = {law: status.message for law, status in statuses.items() if status}
    notes = [f"{law}: {reason}" for law, reason in {**reasons, **comparison.skipped}.items()]
    if "age" in comparison:
        return notes
    bound = f"The excess is over {comparison.optimum:.6g}, the cost if every mode could be seen."
    return [bound, *notes]


def sensitivity_table(sensitivity: "Sensitivity", count: int) -> Table:
    rows = [(path, *map(float, figures)) for path, *figures in sensitivity.ranked()[:count]]
    return Table(rows, ("parameter", "value", "derivative", "elasticity"))


def rough(error: Any) -> str:
    """An error estimate deserves one digit."""
    return f"{float(error):.0e}" if error else "0"


def percent(share: float) -> str:
    """To a hundredth of a percent, for as long as that is readable."""
    value = round(100 * share, 2) + 0.0  # never -0.00
    return f"{value:.2f}%" if value < 1000 else f"{value:,.0f}%" if value < 1e9 else f"{value:.3g}%"
