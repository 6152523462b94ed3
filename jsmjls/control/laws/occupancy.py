"""The occupancy law, the paper's Theorem 2: the best gain for each mode's mean co-state."""

import dataclasses
from typing import Any

import jax

from ...distributions.base import Scalar
from ...model.problem import Problem
from ...model.process import Process
from ...numerics.arrays import compiled, replaced
from ...ode.effort import Effort
from ...ode.integrate import integrate
from .. import finite
from ..chained import Chained, on_phases
from ..equations import Occupancy
from ..outcome import Designed, first_failure
from ..policies import Averaged
from ..refinement import Options, settle
from .design import Design, by_mode


def design(problem: Problem, options: Options) -> Design:
    exact, stats = bool(problem.process.most_phases), {}
    if not exact:
        model = fitted_process(problem, options)
        stats["orders"] = tuple(each.phase_count for each in model.holding_times())
        problem, options = problem.with_process(model), dataclasses.replace(options, tabulates=True)
    chains = on_phases(problem)
    found, effort = settle(theorem_two, problem, lambda _: chains, options=options, on_grid=False)
    return Design(found, effort, is_true=exact, stats=stats)


def theorem_two(problem: Chained, tolerance: Scalar, *, effort: Effort) -> Designed:
    """On a chain of PH or ME phases."""
    weights = _occupancy(Occupancy(problem.chain), problem.horizon, tolerance, effort=effort)
    found = by_mode(finite.cost_of(problem, Averaged(weights.table), True, tolerance, effort))
    status, steps = _together((weights.status, weights.steps), (found.status, found.steps))
    return replaced(found, status=status, steps=steps)


def fitted_process(problem: Problem, options: Options) -> Process:
    """The process with PH or ME stays on which the law is designed."""
    from ...fitting.markovianize import design_model

    at_hand = iter(options.fits)
    process = problem.process.map_holding(lambda holding: next(at_hand, None) or holding)
    fitted = design_model(problem.with_process(process), options.order)
    if not options.tune:
        return fitted
    from .tuning import tuned_process

    return tuned_process(problem, fitted, theorem_two)


def with_orders(problem: Problem, options: Options) -> Problem:
    """The problem with the fit orders of a plain call written in, for a transformed one."""
    if problem.process.most_phases or options.order:
        return problem
    fits = iter(fitted_process(problem, options).holding_times())

    def pinned(holding: Any) -> Any:
        return replaced(holding, order=next(fits).phase_count)

    return problem.with_process(problem.process.map_holding(pinned))


@compiled
def _occupancy(equation: Occupancy, horizon: Scalar, tolerance: Scalar, *, effort: Effort) -> Any:
    return integrate(equation, horizon, 2 * tolerance, effort)


@compiled
def _together(first: tuple, second: tuple) -> tuple[jax.Array, jax.Array]:
    """The status and the steps of two passes."""
    return first_failure(first[0], second[0]), first[1] + second[1]
