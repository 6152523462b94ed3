"""The checks that the verbs share, before a computation and after it."""

from typing import Any

import numpy as np

from ..control.refinement import Options
from ..distributions.rules import check_order
from ..errors import InputError, SolveError, Status
from ..limits import MAX_CELLS, MAX_STEPS
from ..model.problem import Problem
from ..numerics.arrays import is_traced, make_room_for_programs, require_x64


def check_call(problem: Any, rtol: Any) -> None:
    require_x64()
    make_room_for_programs()
    if not isinstance(problem, Problem):
        raise InputError(f"problem: expected a Problem, got {type(problem).__name__}")
    if rtol is None or is_traced(rtol):
        return
    if not (isinstance(rtol, float) or hasattr(rtol, "dtype")) or not 1e-12 <= rtol <= 0.1:
        raise InputError(f"rtol: must be a number from 1e-12 to 0.1, got {rtol!r}")


def checked_options(
    problem: Any,
    *,
    rtol: Any = None,
    order: Any = None,
    tune: bool = False,
    solver: Any = None,
    max_steps: Any = None,
    cells: Any = None,
) -> Options:
    check_call(problem, rtol)
    if solver is not None:
        if problem.dt is not None:
            raise InputError("solver: a problem with dt is a recursion, which needs no ODE solver")
        _check_solver(solver)
    max_steps, cells = (
        _count(max_steps, "max_steps", 1, MAX_STEPS),
        _count(cells, "cells", 3, MAX_CELLS),
    )
    return Options(rtol, check_order(order), tune, solver, max_steps, cells)


def raise_on_failure(status: Any) -> None:
    """An unstable controller is a result, of infinite cost, and no failure."""
    if isinstance(status, Status) and status not in (Status.SUCCESS, Status.UNSTABLE):
        raise (InputError if status == Status.INVALID_INPUT else SolveError)(status.message)


def _check_solver(solver: Any) -> None:
    import diffrax

    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(
            f"solver: expected a diffrax solver such as diffrax.Dopri8(), got {solver!r}"
        )
    if solver.term_structure is not diffrax.AbstractTerm:
        raise InputError(
            f"solver: {type(solver).__name__} needs an equation split into several terms; use an "
            "explicit or an implicit solver, such as Dopri8 or Kvaerno5"
        )


def _count(value: Any, where: str, least: int, most: int) -> int | None:
    if value is None:
        return None
    whole = not is_traced(value) and np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iu"
    if not whole or not least <= value <= most:
        raise InputError(
            f"{where}: must be a whole number from {least} to {most:,}, fixed outside any "
            f"transformation, got {value!r}"
        )
    return int(value)
