"""`jsmjls solve`."""

from pathlib import Path

from ..errors import InputError
from .options import Json, Law, Order, OutputPath, ProblemFile, refuse_overwriting
from .output import show
from .startup import open_problem

_HOW_TO_GET_IT = (
    "To get it, add --out gains.csv for a table, --out NAME.c for C source, or "
    "--out controller.npz for Python and the other commands."
)


def solve(
    file: ProblemFile,
    /,
    *,
    law: Law = None,
    order: Order | None = None,
    tune: bool = False,
    rtol: float | None = None,
    out: OutputPath | None = None,
    excess: float | None = None,
    json: Json = False,
) -> None:
    """Design a controller, and give its true cost.

    Example: `jsmjls solve examples/two_modes.toml --out controller.npz`

    Parameters
    ----------
    order
        Phases in each fit, for the occupancy law.
    tune
        Tune those fits for the controller's true cost.
    rtol
        The relative tolerance of the cost.
    out
        Save the controller here. A name that ends in .csv or .mat gets a table of gains, and one
        that ends in .c gets C source with its header.
    excess
        Write the smallest table found that costs at most this share more than the controller.
    """
    refuse_overwriting(out, file)
    if excess is not None:
        _check_excess(excess, out)
    problem = open_problem(file)
    from ..report.results import controller_sentence, solution_record, solution_table
    from ..studies.solve import solve

    solution = solve(problem, law=law, order=order, tune=tune, rtol=rtol)
    record, table = solution_record(problem, solution), solution_table(problem, solution)
    if out is not None and excess is not None:
        from ..io.controllers.export import export_gains
        from ..report.exports import export_record, with_export

        written = export_gains(solution, out, problem=problem, excess=excess)
        assert written is not None
        record, table = record | {"table": export_record(written)}, with_export(table, written)
    elif out is not None:
        from ..io.saving import save

        save(solution.controller, out)
    how = _HOW_TO_GET_IT if out is None else f"It is saved in {out}."
    what = controller_sentence(solution.controller, reported=problem.detection is not None)
    show(record, table, what, how, json=json)


def _check_excess(excess: float, out: Path | None) -> None:
    from ..io.controllers.gain_table import SUFFIXES, checked_excess

    checked_excess(excess)
    if out is None or out.suffix.lower() not in SUFFIXES:
        raise InputError("--excess: needs --out with a name that ends in .csv, .mat or .c")
