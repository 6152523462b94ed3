"""Trying again, with shorter steps, more of them or a finer grid, until the tolerance is met."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..chains.grain import is_too_grainy
from ..chains.survey import NODES
from ..distributions.base import HoldingTime, Scalar
from ..errors import Status, warn
from ..limits import MAX_PROBLEM_BYTES
from ..model.checks import check_size, working_bytes
from ..model.curves import Curve
from ..model.problem import Problem
from ..numerics.arrays import is_eager, is_plain_call, is_traced, replaced
from ..ode.effort import QUICK, TRACED, Effort, Stiffness
from .chained import Chains
from .outcome import Outcome, summary_of
from .passes import Found, Stage, measured

EXACT_RTOL = 1e-7  # the default on an exact chain
GRID_RTOL = 1e-5  # and where an age grid is needed

_LONGEST_EXPLICIT = 3000  # time constants in the horizon
_TIGHTEST = 1e-14  # tolerance of a step
_MANY_STATES = 4  # from which a grid starts with half the cells, as running outweighs compiling


@dataclasses.dataclass(frozen=True)
class Options:
    """How to solve. With an `effort` nothing is tried again, and `tightening` scales the tolerance
    of each step. `fits` are fits of the holding times that are at hand."""

    rtol: Scalar | float | None = None
    order: int | None = None
    tune: bool = False
    solver: Any = None
    max_steps: int | None = None
    cells: int | None = None
    effort: Effort | None = None
    tightening: Scalar | float = 1.0
    tabulates: bool = True
    fits: tuple[HoldingTime | None, ...] = ()
    cells_of_gains: int = 0  # on a coarser grid than their own, stable gains can seem unstable

    def tolerance(self, on_grid: bool) -> Scalar | float:
        """The relative error allowed in the cost."""
        return (GRID_RTOL if on_grid else EXACT_RTOL) if self.rtol is None else self.rtol

    def step_tolerance(self, on_grid: bool) -> Scalar | float:
        """Lower, since the errors of steps add up, and on a grid leave room for its own."""
        return self.tightening * (0.3 if on_grid else 0.5) * self.tolerance(on_grid)


def settle(
    stage: Stage[Found],
    problem: Problem,
    chains: Callable[[Effort], Chains],
    *args: Any,
    options: Options,
    on_grid: bool,
) -> tuple[Found, Effort]:
    """Run `stage` on the chains, with its errors measured, until they are small enough."""

    def attempt(options: Options, effort: Effort) -> Found:
        tolerance = options.step_tolerance(on_grid)
        return measured(stage, chains(effort), *args, tolerance=tolerance, effort=effort)

    return refine(attempt, problem, options, on_grid, eager=is_eager(problem, args, options.rtol))


def refine(
    attempt: Callable[[Options, Effort], Found],
    problem: Problem,
    options: Options,
    on_grid: bool,
    eager: bool = True,
) -> tuple[Found, Effort]:
    """The last result and its effort. In a plain call its status is a `Status`."""
    effort = options.effort or first_effort(problem, options, eager)
    effort = dataclasses.replace(effort, tabulates=options.tabulates)
    check_size(len(problem.process.names), _phases(problem, effort, on_grid), problem.states)
    if options.effort is not None or not eager:
        return attempt(options, effort), effort
    rtol = float(options.tolerance(on_grid))
    while True:
        found = attempt(options, effort)
        plain = is_plain_call(found.cost)
        summary = summary_of(found if plain else jax.lax.stop_gradient(found.summary()), np.asarray)
        harder = _next_try(summary, options, effort, rtol, on_grid)
        if not harder or not _fits_in_memory(problem, harder[1], on_grid):
            break
        options, effort = harder
    status = Status(int(summary.status))
    if status is Status.SUCCESS and summary.error > _allowed(summary, rtol):
        warn(_shortfall(summary, rtol, options, problem.stationary))
    if status not in (Status.SUCCESS, Status.UNSTABLE) and not plain:
        warn(f"the result is NaN: {status.message}")
    if status is Status.UNRESOLVED:
        found = replaced(found, time_error=math.nan, age_error=math.nan)
    return replaced(found, status=status) if plain else found, effort


def first_effort(problem: Problem, options: Options, eager: bool) -> Effort:
    changes: dict[str, Any] = {"solver": options.solver}
    if problem.states >= _MANY_STATES and eager:
        changes |= {"cells": QUICK.cells // 2}
    if problem.dt is not None:
        changes |= {"steps": _steps_in_horizon(problem, problem.dt)}
    elif eager and not is_traced(problem.horizon) and _seems_stiff(problem):
        changes |= {"stiffness": Stiffness.LIKELY}
    if options.cells is not None:
        changes |= {"cells": options.cells}
    if options.max_steps is not None:
        changes |= {"steps": options.max_steps, "table_bytes": math.inf}
        changes |= {"stiffness": changes.get("stiffness", Stiffness.POSSIBLE)}
    effort = dataclasses.replace(QUICK if eager else TRACED, **changes)
    if eager and options.cells is None and problem.dt is None and not is_traced(options.rtol):
        effort = _fine_enough_for_samples(effort, problem, float(options.tolerance(on_grid=True)))
    return effort


def _fine_enough_for_samples(effort: Effort, problem: Problem, rtol: float) -> Effort:
    """So that grids which are sure to be refined are not compiled."""
    while is_too_grainy(problem.process, effort.cells, rtol):
        finer = effort.finer()
        if finer is None or not _fits_in_memory(problem, finer, on_grid=True):
            break
        effort = finer
    return effort


def _phases(problem: Problem, effort: Effort, on_grid: bool) -> int:
    each = NODES * (effort.cells + 1) if on_grid else problem.process.most_phases or 1
    return len(problem.process.names) * each


def _fits_in_memory(problem: Problem, effort: Effort, on_grid: bool) -> bool:
    return working_bytes(_phases(problem, effort, on_grid), problem.states) <= MAX_PROBLEM_BYTES / 4


def _steps_in_horizon(problem: Problem, dt: float) -> int:
    """In discrete time. It is a power of two, so that similar horizons share a program."""
    if problem.stationary or (is_traced(problem.horizon) and not is_eager(problem.horizon)):
        return TRACED.steps
    horizon = problem.horizon
    count = float(jax.lax.stop_gradient(horizon) if is_traced(horizon) else horizon) / dt
    return 2 ** math.ceil(math.log2(max(64, round(count)))) if math.isfinite(count) else 1


def _seems_stiff(problem: Problem) -> bool:
    """So that an explicit method that plainly could not finish is not compiled."""
    if problem.stationary or isinstance(problem.A, Curve) or is_traced(problem.A):
        return False
    rate = 2 * abs(np.diagonal(np.asarray(problem.A), axis1=1, axis2=2)).max()
    return rate * float(problem.horizon) > _LONGEST_EXPLICIT


def _allowed(found: Outcome, rtol: float) -> float:
    return float(rtol * abs(found.cost).max() + 1e-13 * found.magnitude)


def _next_try(
    found: Outcome, options: Options, effort: Effort, rtol: float, on_grid: bool
) -> tuple[Options, Effort] | None:
    """Refine whichever is short, unless the user has fixed it."""
    finer = effort.finer() if on_grid and options.cells is None else None
    if found.status == Status.TOO_MANY_STEPS:
        longer = effort.longer() if options.max_steps is None else None
        return (options, longer) if longer else None
    doubted = found.status == Status.UNSTABLE and effort.cells < options.cells_of_gains
    if found.status == Status.DIVERGED or doubted:
        return (options, finer) if finer else None
    if found.status not in (Status.SUCCESS, Status.UNRESOLVED):
        return None
    allowed = _allowed(found, rtol) if found.status == Status.SUCCESS else 0.3 * found.error
    if found.error <= allowed < math.inf:
        return None
    tighter = None
    if found.time_error >= 0.3 * allowed and options.step_tolerance(on_grid) > 3 * _TIGHTEST:
        wanted = np.clip(np.nan_to_num(0.2 * allowed / found.time_error), 1e-3, 0.3)
        factor = max(float(wanted), _TIGHTEST / options.step_tolerance(on_grid))
        tighter = dataclasses.replace(options, tightening=options.tightening * factor)
    if found.age_error < 0.7 * allowed or (found.age_error < allowed and tighter):
        return (tighter, effort) if tighter else None
    return (tighter or options, finer) if finer else None


def _shortfall(found: Outcome, rtol: float, options: Options, stationary: bool) -> str:
    if found.age_error > found.time_error:
        cause = f"an age grid of {options.cells} cells" if options.cells else "the finest age grid"
    else:
        cause = "rounding in the algebraic equations" if stationary else "the tightest step in time"
    reached = found.error / (abs(found.cost).max() + 1e-300)
    return f"{cause} leaves a relative error of {reached:.1g}, above {rtol:.1g}"
