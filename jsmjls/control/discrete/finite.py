"""A finite horizon: the backward recursion, for the best gains or for given ones."""

import functools

import jax
import jax.numpy as jnp

from ...chains.chain import Chain
from ...chains.steps import transition
from ...distributions.base import Scalar
from ...errors import Status
from ...model.curves import Piecewise
from ...numerics.arrays import replaced
from ...ode.effort import Effort
from ...ode.equation import State
from ..finite import at_start
from ..outcome import Designed
from ..plant import Gains
from ..policies import Given
from .recursion import Step, march, step_back, tabulated
from .stepped import Stepped

_ROUNDING = 1e-15  # of one step


def cost_of(problem: Stepped, policy: Given | None, effort: Effort) -> Designed:
    """Of given gains or, without any, of the best. Nothing is kept of the steps."""
    step = functools.partial(_step, problem, transition(problem.chain, problem.decay), policy)
    end, _ = march(lambda *at: (step(*at)[0], None), terminal(problem), problem.count, effort.steps)
    return _result(problem, end, None, effort)


def optimum(problem: Stepped, tolerance: Scalar, effort: Effort) -> Designed:
    """The best gains and their cost.

    If steps far from the horizon have to share a gain, the table is priced as well. It fails if it
    costs measurably more than the optimum.
    """
    if not effort.tabulates:
        return cost_of(problem, None, effort)
    step = functools.partial(_step, problem, transition(problem.chain, problem.decay), None)
    end, rows, before_end = tabulated(step, terminal(problem), problem.count, effort)
    knots = problem.step * jnp.maximum(problem.count - before_end[::-1], 0)
    table = Piecewise(knots, rows[::-1, None])
    best = _result(problem, end, table, effort)
    if before_end[-1] == len(rows):
        return best
    held = cost_of(*jax.lax.stop_gradient((problem, Given(table))), effort)
    excess = jax.lax.stop_gradient(abs(held.cost - best.cost))
    status = jnp.where(excess > tolerance * abs(held.cost), Status.TOO_MANY_STEPS, best.status)
    return replaced(best, status=status, time_error=best.time_error + excess)


def terminal(problem: Stepped) -> State:
    """The co-state at the horizon, and the cost of noise still to come if there is any."""
    shape, S = problem.chain.shape, problem.terminal
    driven = problem.plant.at(0.0).W is not None or problem.overhead is not None
    costate = jnp.broadcast_to(S[:, None, None], (*shape, *S.shape[1:]))
    return State(costate, jnp.zeros(shape) if driven else None)


def step_at(
    problem: Stepped, chain: Chain, t: Scalar, gains: Gains | None, later: State
) -> tuple[State, Step]:
    """Back over the step that starts at t. `chain` holds the discounted P."""
    now = step_back(chain, problem.plant.at(t), gains, later.matrices)
    if later.numbers is None:
        return State(now.costate, None), now
    return State(now.costate, chain.apply(later.numbers) + now.noise + problem.overhead_at(t)), now


def _step(
    problem: Stepped, chain: Chain, policy: Given | None, later: State, index: Scalar
) -> tuple[State, Gains]:
    """Steps are counted back from the horizon."""
    t = problem.step * (problem.count - 1 - index)
    gains = None if policy is None else policy.gains(t, problem.plant.at(t))
    earlier, now = step_at(problem, chain, t, gains, later)
    return earlier, now.gains


def _result(problem: Stepped, end: State, gains: Piecewise | None, effort: Effort) -> Designed:
    count = problem.count
    cost, magnitude, _ = at_start(problem.chain, end, problem.second_moment, jnp.zeros(()))
    status = (count > effort.steps) * Status.TOO_MANY_STEPS
    error = _ROUNDING * (count + 10) * jax.lax.stop_gradient(abs(cost)) + _ROUNDING * magnitude
    return Designed(cost, status, count.astype(int), magnitude, error, gains, problem.ages)
