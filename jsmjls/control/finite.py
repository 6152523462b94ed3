"""One backward pass over a finite horizon: the gains of a law, or the cost of given gains."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..chains.chain import Chain
from ..distributions.base import Scalar
from ..lyapunov.operator import inner
from ..numerics.arrays import compiled, replaced
from ..ode.effort import Effort
from ..ode.equation import State
from ..ode.integrate import Path, integrate
from .chained import Chained
from .equations import Costate
from .first_stay import can_follow, cost_from
from .outcome import Designed, first_failure
from .policies import Policy


def backward_pass(
    problem: Chained, policy: Policy, recorder: Policy | None, tolerance: Scalar, effort: Effort
) -> Path:
    """The co-state of `policy` at time zero, with a table of the gains of `recorder`."""
    return integrate(_equation(problem, policy, recorder), problem.horizon, tolerance, effort)


def cost_of(
    problem: Chained, policy: Policy, tabulate: bool, tolerance: Scalar, effort: Effort
) -> Designed:
    """The cost of `policy`, with its gains by phase if they are wanted."""
    recorder = policy if tabulate and effort.tabulates else None
    equation, moment = _equation(problem, policy, recorder), problem.second_moment
    path = integrate(equation, problem.horizon, tolerance, effort)
    cost, magnitude, error = at_start(problem.chain, path.end, moment, tolerance)
    status, first = path.status, problem.first_stay
    if first is not None and problem.ages is not None and can_follow(equation):
        discount = 0.0 if problem.discount is None else problem.discount
        exact, reached = cost_from(
            first,
            equation,
            problem.ages,
            moment,
            problem.horizon,
            discount,
            tolerance,
            effort=effort,
        )
        others = problem.chain.initial.at[first.mode].multiply(first.share == 0)
        cost = at_start(replaced(problem.chain, initial=others), path.end, moment, tolerance)[0]
        cost, status = cost + first.share * exact, first_failure(status, reached)
    return Designed(cost, status, path.steps, magnitude, error, path.table, problem.ages)


def _equation(problem: Chained, policy: Policy, recorder: Policy | None) -> Costate:
    chain = problem.chain
    if problem.discount is not None:
        chain = replaced(chain, within=_discounted(chain, problem.discount))
    return Costate(chain, problem.plant, policy, recorder, problem.terminal)


@compiled
def at_start(
    chain: Chain, end: State, second_moment: Float[Array, "states states"], tolerance: Scalar
) -> tuple[Scalar, Scalar, Scalar]:
    """The cost, its magnitude, and the error that one step may have left in it."""

    def total(weights: Array, end: State, moment: Array) -> Scalar:
        noise = 0 if end.numbers is None else end.numbers
        return (weights * (inner(end.matrices, moment[None, None, None]) + noise)).sum()

    terms = chain.initial, end, second_moment
    cost, magnitude = total(*terms), total(*jax.tree.map(jnp.abs, terms))
    return cost, *jax.lax.stop_gradient((magnitude, tolerance * abs(cost) / 2))


@compiled
def _discounted(chain: Chain, rate: Scalar) -> Array:
    return chain.discounted(rate).within
