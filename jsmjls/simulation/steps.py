"""The closed loop across part of one stay, in adaptive Magnus steps where anything varies."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..distributions.base import Scalar
from ..limits import MAX_PATH_STEPS
from ..model.controller import Controller
from ..model.curves import Piecewise, Varying, at, curves_in
from ..model.problem import Problem
from ..numerics.arrays import take
from ..numerics.kernel import cpu_loop
from ..numerics.linalg import product
from ..numerics.segments import (
    MAGNUS_NODES,
    MAGNUS_WEIGHTS,
    Rates,
    Segment,
    constant_segment,
    join,
    no_time,
)

_FEWEST_STEPS = 64  # over a span in which something varies with time, so that a pulse is seen
_TOLERANCE = 5e-4  # on the midpoint rule's step; the fourth-order step taken is far closer

Matrices = tuple[Varying, Varying, Varying, Varying, Varying | None]  # A, B, Q, R and W
Crossing = tuple[Segment, Scalar, Int[Array, ""]]  # with the time reached and the steps taken


class Stretch(NamedTuple):
    """From `start` to `end`, in a mode that was `entered` earlier, on a path of length `span`."""

    mode: Int[Array, ""]
    entered: Scalar
    start: Scalar
    end: Scalar
    span: Scalar


def cross(problem: Problem, controller: Controller, stretch: Stretch) -> Crossing:
    """With constant rates this is one exact step."""
    matrices = problem.A, problem.B, problem.Q, problem.R, problem.W
    if curves_in((matrices, controller)) or controller.ages is not None:
        return cpu_loop(_march, matrices, controller, stretch, small=True)
    rates = _rates(matrices, controller, stretch, stretch.start)
    over_stretch = jax.tree.map(lambda rate: rate * (stretch.end - stretch.start), rates)
    return constant_segment(over_stretch), stretch.end, jnp.ones((), int)


def _rates(matrices: Matrices, controller: Controller, stretch: Stretch, t: Scalar) -> Rates:
    now: list[Any] = [None if each is None else at(each, t)[stretch.mode] for each in matrices]
    A, B, Q, R, W = now
    gain = controller.lookup(t, stretch.mode, t - stretch.entered)
    return Rates(A + product(B, gain), Q + product(gain.T, product(R, gain)), W)


def _march(matrices: Matrices, controller: Controller, stretch: Stretch) -> Crossing:
    curves = curves_in((matrices, controller))
    widest = stretch.span / _FEWEST_STEPS if curves else stretch.span
    corners = [c.knots for c in curves if isinstance(c, Piecewise) and c.values.shape[1] <= 2]
    if controller.ages is not None:
        corners.append(stretch.entered + controller.ages.edges[stretch.mode])

    def step(state: tuple) -> tuple:
        total, start, steps, width = state
        shortest = 1e-14 * start + 1e-30 * stretch.span
        end = jnp.minimum(start + jnp.clip(width, shortest, widest), stretch.end)
        for times in corners:
            end = jnp.minimum(end, jnp.where(times > start, times, jnp.inf).min())
        nodes = start + (end - start) * MAGNUS_NODES
        samples = jax.lax.map(lambda t: _rates(matrices, controller, stretch, t), nodes)
        segment, error = _magnus(samples, end - start, total)
        accepted = (error <= 1) | (width <= shortest)
        factor = jnp.where(error < 512, 0.8 * jnp.maximum(error, 1e-3) ** (-1 / 3), 0.1)
        width = jnp.maximum(factor * (end - start), jnp.where(factor >= 1, width, 0))
        taken, kept = (join(total, segment), end), (total, start)
        total, end = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), taken, kept)
        return total, end, steps + 1, width

    def under_way(state: tuple) -> Array:
        total, time, steps, _ = state
        return (time < stretch.end) & (steps < MAX_PATH_STEPS) & jnp.isfinite(total.cost.sum())

    nothing = no_time(controller.gains.shape[-1], noisy=matrices[-1] is not None)
    start = nothing, stretch.start, jnp.ones((), int), widest
    return jax.lax.while_loop(under_way, step, start)[:3]


def _magnus(samples: Rates, width: Scalar, so_far: Segment) -> tuple[Segment, Scalar]:
    """The step through rates sampled at `MAGNUS_NODES`, and its error over the tolerance."""

    def part(weights: Array) -> Segment:
        mixed = jax.tree.map(lambda rate: (weights[:, None, None] * rate).sum(axis=0), samples)
        return constant_segment(mixed)

    def gap(fine: Array, rough: Array, floor: Array | float) -> Scalar:
        return abs(fine - rough).max() / (abs(fine).max() + floor + 1e-300)

    parts = jax.lax.map(part, width * np.vstack([MAGNUS_WEIGHTS, [0, 1, 0]]))
    fine, rough = join(take(parts, 0), take(parts, 1)), take(parts, 2)
    error = gap(fine.flow, rough.flow, 1e-3) + gap(fine.cost, rough.cost, abs(so_far.cost).max())
    if fine.spread is not None and so_far.spread is not None:
        error += gap(fine.spread, rough.spread, abs(so_far.spread).max())
    return fine, error / _TOLERANCE
