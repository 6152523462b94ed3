"""Each law's gains together with a predictor that sees as much as the law does."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from ...chains.occupancy import time_per_visit
from ...errors import Status
from ...model.controller import labelled
from ...model.observer import Observer
from ...model.problem import Problem
from ...numerics.arrays import compiled, is_plain_call, replaced
from ..chained import Chained
from ..laws import LAWS
from ..laws.design import Design, map_gains
from ..outcome import Designed, Outcome, first_failure
from ..output_feedback.loop import loop_gains
from ..output_feedback.sensors import Sensors, with_state_measured
from ..refinement import Options, settle
from .loop import with_observer
from .observer import observer_gains
from .solvers import cost_of_gains, price
from .stepped import on_geometric_stays, on_steps


def design_with_observer(problem: Problem, law: str, options: Options) -> Design:
    """Control and estimation separate, so each is designed alone, and the loop is then priced."""
    measured = with_state_measured(problem)
    design = LAWS[law].design(measured, dataclasses.replace(options, tabulates=True))
    control, effort = design.found, design.effort
    if law == "exponential":
        chains = on_geometric_stays(measured, effort)
    else:
        chains = on_steps(measured, None, effort, for_observer=True)
    tolerance = options.step_tolerance(on_grid=False)
    estimation = observer_gains(chains.fine, Sensors.of(problem), tolerance, effort=effort)
    if law != "age" or estimation.ages is None:
        estimation = _by_mode(chains.fine, estimation)
    observer = Observer.of(problem, estimation.gains, estimation.ages)
    design = dataclasses.replace(design, observer=observer)

    designed = _after(control, estimation.status, control)
    if law == "covariance" or (isinstance(designed.status, Status) and designed.status):
        return dataclasses.replace(design, found=designed, is_true=False)
    assert control.gains is not None
    controller = labelled(problem, control.gains, control.ages, observer=observer)
    if law == "exponential":
        loops, gains = with_observer(chains, problem, controller), loop_gains(problem, controller)
        predicted, _ = settle(
            cost_of_gains, problem, lambda _: loops, gains, None, options=options, on_grid=False
        )
        return dataclasses.replace(design, found=replaced(designed, cost=predicted.cost))
    priced, effort = price(problem, controller, options)
    # The gains hold the state, so a loop that is unstable has lost it on a real tail.
    lost = (priced.status == Status.UNSTABLE) * Status.NOT_DETECTABLE
    found = _after(designed, first_failure(lost, priced.status), priced)
    return dataclasses.replace(design, found=found, effort=effort, control_cost=control.cost)


def _after(first: Designed, status: Array, result: Outcome) -> Designed:
    """The gains of `first` with the cost of `result`, unless it or what came after has failed."""
    status = first_failure(first.status, status)
    cost = result.cost * jnp.where(status == Status.SUCCESS, 1, jnp.nan)
    code = Status(int(status)) if is_plain_call(status, cost) else status
    return replaced(first, **vars(result.summary()) | {"cost": cost, "status": code})


@compiled
def _by_mode(problem: Chained, by_age: Designed) -> Designed:
    """The mean of H over each mode's ages."""
    spent = time_per_visit(problem.chain)
    shares = spent / spent.sum(axis=(1, 2), keepdims=True)
    assert by_age.gains is not None
    gains = map_gains(lambda H: jnp.einsum("mck,...mckij->...mij", shares, H), by_age.gains)
    return replaced(by_age, gains=gains, ages=None)
