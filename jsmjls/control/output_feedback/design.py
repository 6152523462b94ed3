"""Each law's gains together with an observer that sees as much as the law does."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...chains.phases import memoryless_chain
from ...distributions.base import Scalar
from ...errors import Status
from ...model.observer import Observer
from ...model.problem import Problem
from ...numerics.arrays import compiled, is_eager, replaced
from ...ode.effort import Effort
from ..chained import Chained, Chains, is_exact, on_phases, on_true_chain
from ..laws import LAWS
from ..laws.design import Design, by_mode
from ..outcome import Designed, first_failure
from ..passes import Stage, judged, measured, run
from ..refinement import Options, refine
from .gains import mean_observer_gains, observer_gains
from .paces import pace_of_design
from .sensors import Sensors
from .separation import Separated, separated


def design_with_observer(problem: Problem, law: str, options: Options) -> Design:
    """For a problem with C."""
    if law == "age":
        return _by_age(problem, options)
    options = dataclasses.replace(options, tabulates=True)  # the gains are still to be priced
    if law == "exponential":
        return _by_markov_model(problem, options)
    return _by_mode(problem, LAWS[law].design(problem, options), options)


def _by_age(problem: Problem, options: Options) -> Design:
    on_grid = not is_exact(problem, by_age=True)
    found, effort = _together(separated, problem, options, on_grid)
    observer = Observer.of(problem, found.observer_gains, found.ages)
    return Design(found, effort, is_true=True, observer=observer, control_cost=found.control_cost)


def _by_markov_model(problem: Problem, options: Options) -> Design:
    """Exponential stays can be far longer than the real ones, so with no end the model may have no
    observer though the process has. The law then has H = 0, and predicts an infinite cost."""
    stage = _even_if_lost if problem.stationary else separated
    found, effort = _together(stage, problem, options, on_grid=False)
    if problem.stationary:
        found = replaced(found, cost=jnp.where(found.followed, found.cost, jnp.inf))
    lost = found.status is Status.SUCCESS and not found.followed
    if lost and _by_age(problem, options).found.status is Status.NOT_DETECTABLE:
        found = replaced(found, cost=jnp.nan * found.cost, status=Status.NOT_DETECTABLE)
    observer = Observer.of(problem, found.observer_gains)
    return Design(found, effort, is_true=False, observer=observer)


def _by_mode(problem: Problem, design: Design, options: Options) -> Design:
    """A law's own gains, with the mean over each mode of the age law's observer."""
    sensors, chains = Sensors.of(problem), _chains(problem, on_grid=True)

    def attempt(options: Options, effort: Effort) -> Designed:
        fine, tolerance = chains(effort).fine, options.step_tolerance(on_grid=True)
        return judged(run(mean_observer_gains, fine, sensors, tolerance, effort=effort), fine, [])

    found, _ = refine(attempt, problem, options, True, is_eager(problem, options.rtol))
    status = design.found.status
    if not isinstance(status, Status):
        status = first_failure(status, found.status)
    elif status is Status.SUCCESS:
        status = found.status
    assert found.gains is not None
    cost = jnp.where(status == Status.SUCCESS, design.found.cost, jnp.nan)
    return dataclasses.replace(
        design,
        found=replaced(design.found, cost=cost, status=status),
        is_true=False,
        observer=Observer.of(problem, found.gains),
    )


def _together(
    stage: Stage[Separated], problem: Problem, options: Options, on_grid: bool
) -> tuple[Separated, Effort]:
    """Gains and observer from one chain, and their cost there."""
    sensors, chains = Sensors.of(problem), _chains(problem, on_grid)

    def attempt(options: Options, effort: Effort) -> Separated:
        both, tolerance = chains(effort), options.step_tolerance(on_grid)
        # Every pass keeps a table here, and clearing the unused part of a large one is slow.
        effort = dataclasses.replace(effort, table_bytes=effort.table_bytes / 4)
        # Every check prices this one observer, so the error is that of the cost that it has.
        observer = run(observer_gains, both.fine, sensors, tolerance, effort=effort)
        observer = observer if on_grid else by_mode(observer)
        return measured(stage, both, sensors, observer, tolerance=tolerance, effort=effort)

    return refine(attempt, problem, options, on_grid, is_eager(problem, options.rtol))


def _chains(problem: Problem, on_grid: bool) -> Callable[[Effort], Chains]:
    """Age grids that suit both the control and the observer, or else the memoryless chain."""
    memoryless = on_phases(problem, memoryless_chain)
    if not on_grid:
        return lambda _: memoryless
    pace = pace_of_design(memoryless.fine, Sensors.of(problem))
    return functools.partial(on_true_chain, problem, None, least_pace=pace)


@compiled
def _even_if_lost(
    problem: Chained, sensors: Sensors, observer: Designed, tolerance: Scalar, *, effort: Effort
) -> Separated:
    """With no observer this keeps the gains, and stands their cost in for the whole."""
    found = separated(problem, sensors, observer, tolerance, effort=effort)
    lost = found.status == Status.NOT_DETECTABLE

    def zero_if_lost(value: Array) -> Array:
        return jnp.where(lost, 0, value)

    names = "status", "magnitude", "time_error", "observer_gains"
    cleared = jax.tree.map(zero_if_lost, {name: getattr(found, name) for name in names})
    cost = jnp.where(lost, found.control_cost, found.cost)
    return replaced(found, **cleared, cost=cost, followed=~lost)
