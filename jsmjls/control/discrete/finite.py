"""A finite horizon: the backward recursion, for the best gains or for given ones."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ...chains.steps import transition
from ...distributions.base import Scalar
from ...errors import Status
from ...model.curves import Piecewise
from ...ode.effort import Effort
from ...ode.equation import State
from ..finite import at_start
from ..outcome import Designed
from ..plant import Gains
from ..policies import Policy
from .recursion import march, step_back
from .stepped import Stepped

_ROUNDING = 1e-15  # of one step


def cost_of(problem: Stepped, policy: Policy | None, effort: Effort) -> Designed:
    """Of given gains or, without any, of the best. Nothing is kept of the steps."""
    step = _stepper(problem, policy, 0)
    end, _ = march(
        lambda *at: (step(*at)[0], None), _terminal(problem), problem.count, effort.steps
    )
    return _result(problem, end, None, effort)


def optimum(problem: Stepped, tolerance: Scalar, effort: Effort) -> Designed:
    """The best gains, for every step if their table has room.

    Otherwise the steps far from the horizon, where gains change slowly, share them. That table is
    priced, and fails if it costs measurably more than the optimum.
    """
    if not effort.tabulates:
        return cost_of(problem, None, effort)
    row = 8 * math.prod((*problem.chain.shape, *problem.plant.at(0.0).B.shape[-2:]))
    room, state, count = effort.table_bytes / row, _terminal(problem), problem.count
    near = effort.steps if room >= effort.steps else max(int(room / 2), 1)
    state, gains = march(_stepper(problem, None, 0), state, jnp.minimum(count, near), near)
    if near == effort.steps:
        return _result(problem, state, _table(problem, gains, np.arange(near + 1)), effort)

    rest = effort.steps - near
    stride = -(-rest // near)
    state, far = march(_stepper(problem, None, near), state, count - near, rest, stride)
    before_end = np.append(np.arange(near), near + stride * np.arange(len(far) + 1))
    table = _table(problem, jnp.concatenate([gains, far]), before_end)
    best = _result(problem, state, table, effort)
    held = cost_of(*jax.lax.stop_gradient((problem, _ByPhase(table))), effort)
    excess = jax.lax.stop_gradient(abs(held.cost - best.cost))
    status = jnp.where(excess > tolerance * abs(held.cost), Status.TOO_MANY_STEPS, best.status)
    error = best.time_error + excess
    return Designed(best.cost, status, best.steps, best.magnitude, error, table, problem.ages)


class _ByPhase(Policy):
    table: Piecewise

    def gains(self, t: Scalar, *_: object) -> Gains:  # type: ignore[override]
        return self.table(t)


def _stepper(
    problem: Stepped, policy: Policy | None, done: int
) -> Callable[[State, Scalar], tuple[State, Gains]]:
    """Steps are counted back from the horizon, where `done` of them have been taken."""
    chain = transition(problem.chain, problem.decay)

    def step(later: State, index: Scalar) -> tuple[State, Gains]:
        t = problem.step * (problem.count - 1 - done - index)
        plant = problem.plant.at(t)
        gains = None if policy is None else policy.gains(t, plant, later.matrices)
        now = step_back(chain, plant, gains, later.matrices)
        if later.numbers is None:
            return State(now.costate, None), now.gains
        numbers = chain.apply(later.numbers) + now.noise + problem.overhead_at(t)
        return State(now.costate, numbers), now.gains

    return step


def _terminal(problem: Stepped) -> State:
    shape, S = problem.chain.shape, problem.terminal
    driven = problem.plant.at(0.0).W is not None or problem.overhead is not None
    costate = jnp.broadcast_to(S[:, None, None], (*shape, *S.shape[1:]))
    return State(costate, jnp.zeros(shape) if driven else None)


def _table(problem: Stepped, gains: Gains, before_end: np.ndarray) -> Piecewise:
    """Row i holds from `before_end[i + 1]` to `before_end[i]` steps before the horizon."""
    knots = problem.step * jnp.maximum(problem.count - before_end[::-1], 0)
    return Piecewise(knots, gains[::-1, None])


def _result(problem: Stepped, end: State, gains: Piecewise | None, effort: Effort) -> Designed:
    count = problem.count
    cost, magnitude, _ = at_start(problem.chain, end, problem.second_moment, jnp.zeros(()))
    status = (count > effort.steps) * Status.TOO_MANY_STEPS
    error = _ROUNDING * (count + 10) * jax.lax.stop_gradient(abs(cost)) + _ROUNDING * magnitude
    return Designed(cost, status, count.astype(int), magnitude, error, gains, problem.ages)
