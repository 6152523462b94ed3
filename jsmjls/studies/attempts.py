"""Running a compiled stage: once under a transformation, and otherwise until it is good enough."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..chains.survey import NODES
from ..control.outcome import Outcome
from ..distributions.base import Scalar
from ..errors import InputError, JsmjlsWarning, SolveError, Status
from ..limits import MAX_PROBLEM_BYTES
from ..model.checks import check_size, working_bytes
from ..model.curves import Curve
from ..model.problem import Problem
from ..numerics.arrays import is_plain_call, is_traced, replaced, require_x64
from ..ode.effort import QUICK, TRACED, Effort, Stiffness
from ..progress import progress

Tolerance = Scalar | float | None

EXACT_RTOL = 1e-7  # the default on an exact chain
GRID_RTOL = 1e-5  # and where an age grid is needed
_LONGEST_EXPLICIT = 3000  # time constants in the horizon
_COARSE = (Status.UNRESOLVED, Status.DIVERGED)


def check_call(problem: Any, rtol: Any) -> None:
    require_x64()
    if not isinstance(problem, Problem):
        raise InputError(f"problem: expected a Problem, got {type(problem).__name__}")
    if rtol is None or is_traced(rtol):
        return
    if not (isinstance(rtol, float) or hasattr(rtol, "dtype")) or not 1e-12 <= rtol <= 0.1:
        raise InputError(f"rtol: must be a number from 1e-12 to 0.1, got {rtol!r}")


def attempt(
    stage: Callable[..., Outcome],
    problem: Problem,
    *args: Any,
    rtol: Tolerance,
    on_grid: bool,
    effort: Effort | None = None,
    **static: Any,
) -> Outcome:
    """With no `effort`, a plain call takes more steps and finer grids as it needs them, and its
    status is a `Status`."""
    rtol = (GRID_RTOL if on_grid else EXACT_RTOL) if rtol is None else rtol
    modes, inputs = len(problem.process.names), (problem, *args, rtol)

    def phases(effort: Effort) -> int:
        return modes * (NODES * (effort.cells + 1) if on_grid else problem.process.most_phases or 1)

    check_size(modes, phases(effort or QUICK), problem.states)
    if effort is not None or not is_plain_call():
        return stage(*inputs, effort=effort or TRACED, **static)
    effort = _first_effort(problem)
    with progress(f"Solving: {stage.__name__.replace('_', ' ').strip()}"):
        while True:
            found = stage(*inputs, effort=effort, **static)
            status = Status(int(np.asarray(found.status)))
            harder = None
            if status == Status.TOO_MANY_STEPS:
                harder = effort.longer()
            elif on_grid and (status in _COARSE or _shortfall(found, rtol)):
                harder = effort.finer()
            if not harder or working_bytes(phases(harder), problem.states) > MAX_PROBLEM_BYTES / 4:
                break
            effort = harder
    if on_grid and (reached := _shortfall(found, rtol)):
        message = f"the finest age grid leaves a relative error of {reached:.1g}, above {rtol:.1g}"
        warnings.warn(message, JsmjlsWarning, stacklevel=4)
    return replaced(found, status=status)


def _first_effort(problem: Problem) -> Effort:
    """Skip compiling an explicit method that plainly could not finish."""
    if problem.stationary or isinstance(problem.A, Curve):
        return QUICK
    rate = 2 * abs(np.diagonal(np.asarray(problem.A), axis1=1, axis2=2)).max()
    stiff = rate * float(problem.horizon) > _LONGEST_EXPLICIT
    return dataclasses.replace(QUICK, stiffness=Stiffness.LIKELY) if stiff else QUICK


def raise_on_failure(status: Any) -> None:
    """An unstable controller is a result, of infinite cost, and no failure."""
    if isinstance(status, Status) and status not in (Status.SUCCESS, Status.UNSTABLE):
        raise (InputError if status == Status.INVALID_INPUT else SolveError)(status.message)


def _shortfall(found: Outcome, rtol: Scalar | float) -> float:
    """The relative error if it is above the tolerance, and otherwise zero."""
    size, error = np.abs(np.asarray(found.cost)).max(), float(found.error)
    return error / size if math.isfinite(size) and error > rtol * size else 0.0
