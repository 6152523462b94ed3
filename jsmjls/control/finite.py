"""One backward pass over a finite horizon: the gains of a law, or the cost of given gains."""

import equinox as eqx
import jax
import jax.numpy as jnp

from ..chains.chain import Chain
from ..distributions.base import Scalar
from ..lyapunov.operators import Plant
from ..model.problem import Problem
from ..ode.effort import Effort
from ..ode.integrate import integrate
from .equations import Costate, Occupancy
from .outcome import Outcome, first_failure
from .policies import Averaged, Given, Observed, Policy

_LOCAL = 0.5  # errors of many steps add up, so each is held below the tolerance


def backward_pass(
    problem: Problem,
    chain: Chain,
    policy: Policy,
    recorder: Policy | None,
    tolerance: Scalar,
    effort: Effort,
) -> Outcome:
    """The cost of `policy` on the chain, with a table of the gains of `recorder`. Its
    `extra` is the mean co-state at time zero."""
    equation = Costate(chain, Plant.of(problem), policy, recorder)
    start = equation.start(problem.S)
    path = integrate(equation, start, problem.horizon, _LOCAL * tolerance, effort)
    cost = equation.cost(path.end, problem.second_moment())
    error = jax.lax.stop_gradient(tolerance * abs(cost))
    at_start = jnp.tensordot(chain.initial, path.end[0], 3)
    return Outcome(cost, path.status, path.steps, error, path.table, extra=at_start)


def observed(problem: Problem, chain: Chain, tolerance: Scalar, effort: Effort) -> Outcome:
    """The optimum when every phase is seen."""
    return backward_pass(problem, chain, Observed(), Observed(), tolerance, effort)


def given(
    problem: Problem, chain: Chain, gains: Given, tolerance: Scalar, effort: Effort
) -> Outcome:
    return backward_pass(problem, chain, gains, None, tolerance, effort)


def occupancy(problem: Problem, chain: Chain, tolerance: Scalar, effort: Effort) -> Outcome:
    """The paper's Theorem 2."""
    equation = Occupancy(chain)
    forward = integrate(equation, equation.start(), problem.horizon, tolerance, effort)
    policy = Averaged(forward.table)
    outcome = backward_pass(problem, chain, policy, policy, tolerance, effort)
    totals = first_failure(forward.status, outcome.status), forward.steps + outcome.steps
    return eqx.tree_at(lambda o: (o.status, o.steps), outcome, totals)
