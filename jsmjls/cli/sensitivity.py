"""`jsmjls sensitivity`."""

from .options import ControllerFile, Json, Law, ProblemFile
from .output import show
from .startup import open_closed_loop, open_problem

_ROWS = 20


def sensitivity(
    file: ProblemFile, /, *, law: Law = None, controller: ControllerFile = None, json: Json = False
) -> None:
    """Rank the parameters by their effect on the cost.

    The elasticity is the percent change in cost for one percent more of the parameter. The
    controller is redesigned as a parameter moves, unless `--controller` holds one fixed.

    Example: `jsmjls sensitivity examples/outage.toml`
    """
    if controller is None:
        problem, gains = open_problem(file), None
    else:
        problem, gains = open_closed_loop(file, controller, required=True)
    from ..progress import progress
    from ..report.results import sensitivity_table
    from ..report.tables import Table
    from ..report.words import cost_name
    from ..studies.sensitivity import sensitivity

    with progress("Differentiating"):
        result = sensitivity(problem, law=law, controller=gains)
    cost, more = float(result.cost), len(result.ranked()) - _ROWS
    show(
        {"cost": cost, "gradient": result.gradient, "elasticity": result.elasticity},
        Table([(cost_name(problem), cost)]),
        sensitivity_table(problem, result, _ROWS),
        f"--json lists the other {more:,} too." if more > 0 else "",
        json=json,
    )
