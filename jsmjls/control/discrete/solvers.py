"""What the laws and the pricing call in discrete time."""

from ...distributions.base import Scalar
from ...model.controller import Controller
from ...model.curves import Piecewise, Varying
from ...model.problem import Problem
from ...model.schedules import Ages
from ...numerics.arrays import compiled, replaced
from ...ode.effort import Effort
from ..outcome import Designed, Outcome
from ..output_feedback.loop import loop_gains
from ..refinement import Options, settle
from . import finite, stationary
from .loop import on_true_loop
from .stepped import Stepped, has_ages, on_geometric_stays, on_steps


def age_law(problem: Problem, options: Options) -> tuple[Designed, Effort]:
    """The optimum, with gains by mode and age in steps."""
    return settle(
        optimum,
        problem,
        lambda effort: on_steps(problem, None, effort),
        options=options,
        on_grid=has_ages(problem, None),
    )


def exponential_law(problem: Problem, options: Options) -> tuple[Designed, Effort]:
    """The optimum if every stay were geometric."""
    return settle(
        optimum,
        problem,
        lambda effort: on_geometric_stays(problem, effort),
        options=options,
        on_grid=False,
    )


def price(problem: Problem, controller: Controller, options: Options) -> tuple[Outcome, Effort]:
    """The true cost of any gains."""
    return settle(
        cost_of_gains,
        problem,
        lambda effort: on_true_loop(problem, controller, effort),
        loop_gains(problem, controller),
        controller.ages,
        options=options,
        on_grid=has_ages(problem, controller),
    )


@compiled
def optimum(problem: Stepped, tolerance: Scalar, *, effort: Effort) -> Designed:
    if problem.stationary:
        found = stationary.optimum(problem, tolerance)
    else:
        found = finite.optimum(problem, tolerance, effort)
    if problem.ages is not None or found.gains is None:
        return found
    return replaced(found, gains=without_phases(found.gains))


@compiled
def cost_of_gains(
    problem: Stepped, gains: Varying, ages: Ages | None, tolerance: Scalar, *, effort: Effort
) -> Outcome:
    policy = problem.given(gains, ages)
    if problem.stationary:
        return stationary.cost_of(problem, policy).summary()
    return finite.cost_of(problem, policy, effort).summary()


def without_phases(gains: Varying) -> Varying:
    """Gains on a chain of one phase a mode, by mode alone."""
    if isinstance(gains, Piecewise):
        return Piecewise(gains.knots, gains.values[:, :, :, 0, 0])
    return gains[:, 0, 0]  # type: ignore[index]
