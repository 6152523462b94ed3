"""`jsmjls evaluate`."""

from .options import ControllerFile, Json, ProblemFile
from .output import show
from .startup import open_closed_loop


def evaluate(
    file: ProblemFile, /, *, controller: ControllerFile = None, json: Json = False
) -> None:
    """Give the true cost of a controller, or of the file's own gains.

    With `C`, the controller needs an observer, or each mode an `observer_gain`.

    Example: `jsmjls evaluate examples/two_modes.toml`
    """
    problem, gains = open_closed_loop(file, controller, required=True)
    from ..report.results import cost_record, cost_rows
    from ..report.tables import Table
    from ..studies.evaluate import evaluate

    result = evaluate(problem, gains)
    show(cost_record(problem, result), Table(cost_rows(problem, result)), json=json)
