"""One random path of the closed loop, with jump times drawn from the real distributions.

Over each stay the next state is drawn from its normal distribution, and the cost is its expectation
given the first state. No step size depends on the noise, so the noise brings no bias.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..distributions.base import Scalar
from ..limits import MAX_PATH_STEPS
from ..model.controller import Controller
from ..model.problem import Problem
from ..numerics.linalg import product
from ..numerics.segments import square_root
from .stays import stay_sampler
from .steps import Stretch, cross


class Visit(NamedTuple):
    """The stay in progress, and how many came before it."""

    mode: Int[Array, ""]
    entered: Scalar
    leaves: Scalar
    following: Int[Array, ""]
    number: Int[Array, ""]


class Motion(NamedTuple):
    time: Scalar
    state: Float[Array, "states"]
    cost: Scalar
    steps: Int[Array, ""]


class Record(NamedTuple):
    """A path at the given times. `time` falls short if it overflowed or ran out of steps."""

    time: Float[Array, "times"]
    state: Float[Array, "times states"]
    cost: Float[Array, "times"]
    mode: Int[Array, "times"]
    age: Float[Array, "times"]


def sample_path(
    problem: Problem, controller: Controller, times: Float[Array, "times"], key: PRNGKeyArray
) -> Record:
    """Follow one path through `times`, which never decrease. A stay includes its end."""
    mode_key, state_key, jump_key, noise_key = jax.random.split(key, 4)
    draw_stay = stay_sampler(problem.process)

    def normal(key: PRNGKeyArray, covariance: Array) -> Array:
        return product(square_root(covariance), jax.random.normal(key, (problem.states, 1)))[:, 0]

    def jump(visit: Visit) -> Visit:
        duration, then = draw_stay(jax.random.fold_in(jump_key, visit.number), visit.following)
        return Visit(visit.following, visit.leaves, visit.leaves + duration, then, visit.number + 1)

    def move(visit: Visit, motion: Motion, end: Scalar) -> Motion:
        stretch = Stretch(visit.mode, visit.entered, motion.time, end, times[-1])
        segment, time, steps = cross(problem, controller, stretch)
        cost = (segment.cost * jnp.outer(motion.state, motion.state)).sum() + segment.noise_cost
        state = product(segment.flow, motion.state[:, None])[:, 0]
        if segment.spread is not None:
            state += normal(jax.random.fold_in(noise_key, motion.steps), segment.spread)
        return Motion(time, state, motion.cost + cost, motion.steps + steps)

    def reach(path: tuple[Visit, Motion], time: Scalar) -> tuple[tuple[Visit, Motion], Record]:
        def under_way(path: tuple[Visit, Motion]) -> Array:
            motion = path[1]
            return (motion.time < time) & (motion.steps < MAX_PATH_STEPS) & (motion.cost < jnp.inf)

        def finish_stay(path: tuple[Visit, Motion]) -> tuple[Visit, Motion]:
            visit, motion = path
            visit = jax.lax.while_loop(
                lambda visit: (visit.leaves <= motion.time) & (visit.number < MAX_PATH_STEPS),
                jump,
                visit,
            )
            return visit, move(visit, motion, jnp.minimum(visit.leaves, time))

        visit, motion = jax.lax.while_loop(under_way, finish_stay, path)
        return (visit, motion), Record(*motion[:3], visit.mode, motion.time - visit.entered)

    state: Any = problem.x0 if problem.X0 is None else normal(state_key, problem.X0)
    first = jax.random.choice(mode_key, len(problem.process.names), p=problem.process.initial)
    zero, none = jnp.zeros(()), jnp.zeros((), int)
    start = Visit(first, zero, zero, first, none), Motion(zero, state, zero, none)
    return jax.lax.scan(reach, start, times)[1]
