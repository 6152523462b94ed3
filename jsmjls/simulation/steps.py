"""The loop from one event to the next, in adaptive Magnus steps where anything varies."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..distributions.base import Scalar
from ..growth.balancing import balancing
from ..growth.loop import age_grids
from ..limits import MAX_PATH_STEPS
from ..model.curves import Curve, Piecewise, curves_in
from ..numerics.arrays import compiled, replaced, take
from ..numerics.kernel import cpu_loop
from ..numerics.segments import (
    MAGNUS_NODES,
    MAGNUS_WEIGHTS,
    Matrix,
    Rates,
    Segment,
    constant_segment,
    join,
    no_time,
)
from .kalman import riccati_flow
from .loop import Loop, Situation, Vector
from .motion import chosen

_FEWEST_STEPS = 64  # over a span in which something varies with time, so that a pulse is seen
_TOLERANCE = 5e-4  # on the midpoint rule's step; the fourth-order step taken is far closer
_BADLY_SCALED = 100  # the ratio of units from which they are worth changing
_MEMO_STEPS, _MEMO_ENTRIES = 512, 2**23  # The memo keeps at most so many steps, and numbers.


class Stretch(NamedTuple):
    """From `start` to `end` with no event between, on a path of length `span`."""

    situation: Situation
    start: Scalar
    end: Scalar
    span: Scalar


class Crossing(NamedTuple):
    """The segment up to `time`, which falls short on overflow or after too many steps."""

    segment: Segment
    time: Scalar
    steps: Int[Array, ""]
    width: Scalar  # of the next step
    covariance: Matrix | None  # of a Kalman filter


class Memo(NamedTuple):
    """The steps with which every stay in a mode begins, under a stationary age law."""

    crossings: Crossing  # by mode, before each step
    reaches: Float[Array, "modes steps"]  # the greatest age tried up to and including that step


def cross(loop: Loop, stretch: Stretch, covariance: Matrix | None, memo: Memo | None) -> Crossing:
    """Cross the stretch. With constant rates this is one exact step."""
    if _curves(loop) or _age_grids(loop) or covariance is not None:
        start = _at_start(loop, stretch, covariance)
        if memo is not None:
            start = _recalled(memo, stretch, start)
        bare = replaced(loop, problem=replaced(loop.problem, process=None, detection=None))
        return cpu_loop(_march, bare, stretch, start, small=True)
    width = stretch.end - stretch.start
    segment = over(loop, loop.rates(stretch.start, stretch.situation), width)
    return Crossing(segment, stretch.end, jnp.ones((), int), width, None)


def over(loop: Loop, rates: Rates, width: Scalar) -> Segment:
    """The segment of this width at constant rates."""
    return constant_segment(jax.tree.map(lambda rate: rate * width, rates), loop.units)


@compiled
def prepared(loop: Loop, span: Scalar) -> tuple[Loop, Memo | None]:
    """The work that all paths share: units for a badly scaled loop, and the memo."""
    zero, modes = jnp.zeros(()), jnp.arange(len(loop.controller.names))
    covariance = loop.problem.start_covariance() if loop.kalman else None
    rates = jax.vmap(lambda mode: loop.rates(zero, Situation(mode, mode, zero), covariance))(modes)
    units = balancing(abs(rates.drift).max(axis=0))
    loop = replaced(loop, units=jnp.where(units.max() > _BADLY_SCALED * units.min(), units, 1))
    otherwise = _curves(loop) or loop.kalman or loop.problem.detection is not None
    return loop, _memo(loop, span) if _age_grids(loop) and not otherwise else None


def _memo(loop: Loop, span: Scalar) -> Memo:
    modes, zero = len(loop.controller.names), jnp.zeros(())
    count = min(_MEMO_STEPS, 1 + _MEMO_ENTRIES // (modes * loop.size**2))

    def in_mode(mode: Int[Array, ""]) -> Memo:
        stretch = Stretch(Situation(mode, mode, zero), zero, span, span)

        def step(state: Crossing, _: None) -> tuple[Crossing, Memo]:
            going = _under_way(stretch, state)
            following = jax.lax.cond(going, lambda: _step(loop, stretch, state), lambda: state)
            return following, Memo(state, jnp.where(going, _end(loop, stretch, state), jnp.inf))

        crossings, reaches = jax.lax.scan(step, _at_start(loop, stretch, None), length=count)[1]
        return Memo(crossings, jax.lax.cummax(reaches))

    return jax.lax.map(in_mode, jnp.arange(modes))


def _recalled(memo: Memo, stretch: Stretch, start: Crossing) -> Crossing:
    """Where a march from the start of the stay would be before its first step to reach the end."""
    mode, _, entered = stretch.situation
    known = (memo.reaches[mode, :-1] < stretch.end - entered).sum()
    recalled = take(memo.crossings, (mode, known))
    recalled = recalled._replace(time=entered + recalled.time)
    return chosen(stretch.start == entered, recalled, start)


def _curves(loop: Loop) -> list[Curve]:
    """What varies with time between events. On a clock, the controller acts only at events."""
    return curves_in(loop if loop.period is None else loop.problem)


def _age_grids(loop: Loop) -> list:
    return age_grids(loop.controller) if loop.period is None else []


def _widest(loop: Loop, stretch: Stretch) -> Scalar:
    return stretch.span / _FEWEST_STEPS if _curves(loop) else stretch.span


def _at_start(loop: Loop, stretch: Stretch, covariance: Matrix | None) -> Crossing:
    nothing = no_time(loop.size, noisy=loop.noisy, discounted=loop.problem.discount is not None)
    return Crossing(nothing, stretch.start, jnp.ones((), int), _widest(loop, stretch), covariance)


def _march(loop: Loop, stretch: Stretch, start: Crossing) -> Crossing:
    return jax.lax.while_loop(
        lambda state: _under_way(stretch, state), lambda state: _step(loop, stretch, state), start
    )


def _under_way(stretch: Stretch, state: Crossing) -> Array:
    finite = jnp.isfinite(state.segment.cost.sum())
    return (state.time < stretch.end) & (state.steps < MAX_PATH_STEPS) & finite


def _shortest(stretch: Stretch, state: Crossing) -> Scalar:
    return 1e-14 * state.time + 1e-30 * stretch.span


def _end(loop: Loop, stretch: Stretch, state: Crossing) -> Scalar:
    """Where the next step ends. It does not pass a corner of any table."""
    _, reported, since = stretch.situation
    tables = [curve for curve in _curves(loop) if isinstance(curve, Piecewise)]
    corners = [table.knots for table in tables if table.values.shape[1] <= 2]
    corners += [since + ages.edges[reported] for ages in _age_grids(loop)]
    width = jnp.clip(state.width, _shortest(stretch, state), _widest(loop, stretch))
    end = jnp.minimum(state.time + width, stretch.end)
    for times in corners:
        end = jnp.minimum(end, jnp.where(times > state.time, times, jnp.inf).min())
    return end


def _step(loop: Loop, stretch: Stretch, state: Crossing) -> Crossing:
    """Try one step, and keep it if it is accurate enough."""
    start, end, situation = state.time, _end(loop, stretch, state), stretch.situation
    nodes, covariances, covariance = start + (end - start) * MAGNUS_NODES, None, None
    if state.covariance is not None:
        half = riccati_flow(loop.problem, nodes[1], situation.reported, (end - start) / 2)
        covariance = half(middle := half(state.covariance))
        covariances = jnp.stack([state.covariance, middle, covariance])
    samples = jax.lax.map(lambda at: loop.rates(at[0], situation, at[1]), (nodes, covariances))
    segment, error = _magnus(samples, end - start, state.segment, loop.units)
    accepted = (error <= 1) | (state.width <= _shortest(stretch, state))
    factor = jnp.where(error < 512, 0.8 * jnp.maximum(error, 1e-3) ** (-1 / 3), 0.1)
    width = jnp.maximum(factor * (end - start), jnp.where(factor >= 1, state.width, 0))
    kept = state._replace(steps=state.steps + 1, width=width)
    taken = kept._replace(segment=join(state.segment, segment), time=end, covariance=covariance)
    return chosen(accepted, taken, kept)


def _magnus(
    samples: Rates, width: Scalar, so_far: Segment, units: Vector | None
) -> tuple[Segment, Scalar]:
    """The step through rates sampled at `MAGNUS_NODES`, and its error over the tolerance."""

    def part(weights: Array) -> Segment:
        def mixed(rate: Array) -> Array:
            return (weights.reshape(-1, *[1] * (rate.ndim - 1)) * rate).sum(axis=0)

        return constant_segment(jax.tree.map(mixed, samples), units)

    def gap(fine: Array, rough: Array, floor: Array | float) -> Scalar:
        return abs(fine - rough).max() / (abs(fine).max() + floor + 1e-300)

    parts = jax.lax.map(part, width * np.vstack([MAGNUS_WEIGHTS, [0, 1, 0]]))
    step = join(take(parts, 0), take(parts, 1))
    fine, rough, so_far = (_in_units(each, units) for each in (step, take(parts, 2), so_far))
    error = gap(fine.flow, rough.flow, 1e-3) + gap(fine.cost, rough.cost, abs(so_far.cost).max())
    if fine.spread is not None and rough.spread is not None and so_far.spread is not None:
        error += gap(fine.spread, rough.spread, abs(so_far.spread).max())
    return step, error / _TOLERANCE


def _in_units(segment: Segment, units: Vector | None) -> Segment:
    if units is None:
        return segment
    squares = jnp.outer(units, units)
    spread = None if segment.spread is None else segment.spread / squares
    flow = segment.flow * units[None] / units[:, None]
    return segment._replace(flow=flow, cost=segment.cost * squares, spread=spread)
