"""The age law: the optimum over all laws that see the mode and the time since the last jump."""

from ...distributions.base import Scalar
from ...model.problem import Problem
from ...ode.effort import Effort
from .. import finite, stationary
from ..chained import Chained, is_exact, on_true_chain
from ..discrete import solvers as discrete
from ..outcome import Designed
from ..policies import Observed
from ..refinement import Options, settle
from .design import Design, by_mode


def design(problem: Problem, options: Options) -> Design:
    if problem.dt is not None:
        return Design(*discrete.age_law(problem, options), is_true=True)
    found, effort = settle(
        optimum,
        problem,
        lambda effort: on_true_chain(problem, None, effort),
        options=options,
        on_grid=not is_exact(problem, by_age=True),
    )
    return Design(found, effort, is_true=True)


def optimum(problem: Chained, tolerance: Scalar, *, effort: Effort) -> Designed:
    """The coupled Riccati equation on an age grid, or on a chain with one phase in each mode."""
    if problem.stationary:
        found = stationary.optimum(problem, tolerance)
    else:
        found = finite.cost_of(problem, Observed(), True, tolerance, effort)
    return by_mode(found) if problem.ages is None else found
