"""One step of the co-state, and a loop of steps whose length is known only when it runs."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...chains.chain import Chain
from ...distributions.base import Scalar
from ...lyapunov.operator import Loops, Matrices, Numbers, inner, phase_product
from ...numerics.arrays import select
from ...numerics.linalg import inverse, product, symmetric
from ...ode.effort import Effort
from ..plant import Gains, Plant
from .stein import Stein

State = TypeVar("State")


class Step(NamedTuple):
    """The co-state one step earlier, the cost of that step's noise, and how they came about."""

    costate: Matrices
    noise: Numbers | float
    expected: Matrices  # of the later co-state
    gains: Gains
    stein: Stein


def step_back(chain: Chain, plant: Plant, gains: Gains | None, costate: Matrices) -> Step:
    """Under these gains or, without any, under the best. `chain` holds the discounted P."""
    expected = Stein(chain, plant.A, plant.resets).jumped(costate)
    gains = greedy(plant, expected) if gains is None else gains
    stein = stein_of(chain, plant, gains)
    earlier = plant.running_cost(gains) + symmetric(stein.moved(expected, stein.loops))
    noise = 0.0 if plant.W is None else inner(plant.W, expected)
    return Step(earlier, noise, expected, gains, stein)


def greedy(plant: Plant, expected: Matrices) -> Gains:
    """-(R + B'M B)^-1 (B'M A + N'). The next mode is not seen, so M is an expectation."""
    curvature, slope = normal_equations(plant, expected)
    return -product(inverse(curvature), slope)


def normal_equations(plant: Plant, expected: Matrices) -> tuple[Matrices, Gains]:
    """R + B'M B and B'M A + N'."""
    reach = phase_product(expected, plant.B).mT
    slope = phase_product(reach, _with_constant(plant, plant.A))
    return plant.R + phase_product(reach, plant.B), slope if plant.N is None else slope + plant.N.mT


def stein_of(chain: Chain, plant: Plant, gains: Gains) -> Stein:
    return Stein(chain, _with_constant(plant, plant.closed_loop(gains)), plant.resets)


def _with_constant(plant: Plant, loops: Loops) -> Loops:
    """The constant state has a rate of zero in a `Plant`, and so a factor of one in a step."""
    last = np.eye(loops.shape[-1])[-1]
    return loops + np.outer(last, last)[None, None, None] if plant.extended else loops


def march(
    step: Callable[[State, Scalar], tuple[State, PyTree]],
    state: State,
    count: Scalar,
    capacity: int,
    stride: int = 1,
) -> tuple[State, PyTree]:
    """Apply `step(state, index)` `count` times, which must be at most `capacity`, and stack what
    every `stride`-th step records. Rows past `count` are padding.

    Steps go in blocks of about sqrt(capacity). Unused blocks are skipped, and a reverse pass keeps
    only the state between blocks.
    """
    block = stride * -(-math.isqrt(capacity) // stride)

    def one(state: State, index: Scalar) -> tuple[State, PyTree]:
        after, record = step(state, jnp.minimum(index, count - 1))
        return select(index < count, after, state), record

    def run(state: State, first: Scalar) -> tuple[State, PyTree]:
        state, records = jax.lax.scan(one, state, first + np.arange(block))
        return state, jax.tree.map(lambda rows: rows[::stride], records)

    run = jax.jit(run)  # so that it is traced once
    shapes = jax.eval_shape(run, state, jnp.zeros(()))[1]

    def skip(state: State, first: Scalar) -> tuple[State, PyTree]:
        return state, jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)

    @jax.checkpoint
    def run_if_needed(state: State, first: Scalar) -> tuple[State, PyTree]:
        return jax.lax.cond(first < count, run, skip, state, first)

    def flat(rows: Any) -> Any:
        return rows.reshape(-1, *rows.shape[2:])[: -(-capacity // stride)]

    state, records = jax.lax.scan(run_if_needed, state, jnp.arange(0.0, capacity, block))
    return state, jax.tree.map(flat, records)


def tabulated(
    step: Callable[[State, Scalar], tuple[State, Array]],
    state: State,
    count: Scalar,
    effort: Effort,
) -> tuple[State, Array, np.ndarray]:
    """`march` with a bounded table: row i stands for the steps from `firsts[i]` to `firsts[i + 1]`.

    Every step has its row if there is room. Otherwise the first steps do, where gains change
    fastest, and the later ones share rows.
    """
    step = jax.jit(step)
    room = effort.table_bytes / (8 * jax.eval_shape(step, state, jnp.zeros(()))[1].size)
    near = effort.steps if room >= effort.steps else max(int(room / 2), 1)
    state, rows = march(step, state, jnp.minimum(count, near), near)
    if near == effort.steps:
        return state, rows, np.arange(near + 1)
    rest = effort.steps - near
    stride = -(-rest // near)
    state, far = march(
        lambda now, index: step(now, near + index), state, count - near, rest, stride
    )
    firsts = np.append(np.arange(near), near + stride * np.arange(len(far) + 1))
    return state, jnp.concatenate([rows, far]), firsts
