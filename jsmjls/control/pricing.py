"""The true cost of any gains: the paper's Theorem 3, on the process itself."""

import dataclasses

from ..distributions.base import Scalar
from ..model.controller import Controller
from ..model.curves import Varying
from ..model.problem import Problem
from ..model.schedules import Ages
from ..numerics.arrays import replaced
from ..ode.effort import Effort
from ..progress import progress
from . import finite, stationary
from .chained import Chained, needs_grid
from .detection import closed_loop_on_pairs, is_late, with_instant_error
from .discrete import solvers as discrete
from .outcome import Outcome
from .output_feedback.loop import loop_gains, on_true_loop
from .output_feedback.sensors import with_state_measured
from .policies import Given
from .refinement import Options, settle


def price(problem: Problem, controller: Controller, options: Options) -> tuple[Outcome, Effort]:
    """The cost with its errors, and the effort that it took."""
    if problem.detection is not None:
        found, effort = price(*closed_loop_on_pairs(problem, controller), options)
        return with_instant_error(found, problem.detection) if is_late(problem) else found, effort
    with progress("Pricing"):
        if problem.dt is not None:
            return discrete.price(problem, controller, options)
        if controller.ages is not None:
            cells = controller.ages.edges.shape[1] - 1
            options = dataclasses.replace(options, cells_of_gains=cells)
        return settle(
            cost_of_gains,
            problem,
            lambda effort: on_true_loop(problem, controller, effort),
            loop_gains(problem, controller),
            controller.ages,
            options=options,
            on_grid=needs_grid(problem, controller),
        )


def control_cost(problem: Problem, controller: Controller, options: Options) -> Scalar | None:
    """For a problem with C, what the same gains would cost if they had the state itself."""
    if problem.C is None:
        return None
    return price(with_state_measured(problem), replaced(controller, observer=None), options)[0].cost


def cost_of_gains(
    problem: Chained, gains: Varying, ages: Ages | None, tolerance: Scalar, *, effort: Effort
) -> Outcome:
    """On one chain."""
    policy = Given.of(gains, ages, problem.ages)
    if problem.stationary:
        return stationary.cost_of(problem, policy)
    return finite.cost_of(problem, policy, False, tolerance, effort).summary()
