"""The true cost of any gains: the paper's Theorem 3, on the process itself."""

from ..distributions.base import Scalar
from ..model.controller import Controller
from ..model.curves import Varying
from ..model.problem import Problem
from ..model.schedules import Ages
from ..ode.effort import Effort
from ..progress import progress
from . import finite, stationary
from .chained import Chained, needs_grid, on_true_chain
from .discrete import solvers as discrete
from .outcome import Outcome
from .policies import Given
from .refinement import Options, settle


def price(problem: Problem, controller: Controller, options: Options) -> tuple[Outcome, Effort]:
    """The cost with its errors, and the effort that it took."""
    with progress("Pricing"):
        if problem.dt is not None:
            return discrete.price(problem, controller, options)
        return settle(
            cost_of_gains,
            problem,
            lambda effort: on_true_chain(problem, controller, effort),
            controller.gains,
            controller.ages,
            options=options,
            on_grid=needs_grid(problem, controller),
        )


def cost_of_gains(
    problem: Chained, gains: Varying, ages: Ages | None, tolerance: Scalar, *, effort: Effort
) -> Outcome:
    """On one chain."""
    policy = Given.of(gains, ages, problem.ages)
    if problem.stationary:
        return stationary.cost_of(problem, policy)
    return finite.cost_of(problem, policy, False, tolerance, effort).summary()
