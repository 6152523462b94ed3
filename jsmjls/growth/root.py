"""Where a decreasing log radius crosses zero, by secant steps with bisection to fall back on."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..distributions.base import Scalar
from .radius import Radius

_MOST_STEPS = 200


class Root(NamedTuple):
    point: Scalar
    radius: Radius  # at the last point tried
    found: Bool[Array, ""]
    margin: Scalar  # by which the log radius is below zero at the floor, if the root is under it


class _Search(NamedTuple):
    point: Scalar
    last_point: Scalar
    last: Radius
    low: Scalar
    high: Scalar
    number: Int[Array, ""]
    done: Bool[Array, ""]


def root(
    function: Callable[[Scalar], Radius],
    guess: Scalar,
    step: Scalar,
    floor: Scalar,
    tolerance: Callable[[Scalar], Scalar],
) -> Root:
    """Search outwards from `guess`, by about `step` at first, and never below `floor`."""

    def advance(search: _Search) -> _Search:
        point, last_value = search.point, search.last.log
        radius = function(point)
        value = radius.log
        low = jnp.where(value > 0, point, search.low)
        high = jnp.where(value > 0, search.high, point)
        moved = point - search.last_point
        secant = point - value * moved / (value - last_value)
        outward = point + jnp.sign(value) * jnp.fmax(4 * abs(moved), step + tolerance(point))
        middle = (jnp.maximum(low, floor) + high) / 2
        fallback = jnp.where(jnp.isfinite(high - low), middle, outward)
        gaining = (abs(value) < abs(last_value) / 2) | (search.number == 1)
        trusted = gaining & (low <= secant) & (secant <= high) & jnp.isfinite(secant)
        following = jnp.maximum(jnp.where(trusted, secant, fallback), floor)
        # The secant's own error is about its step times the value before last.
        left_over = abs(secant - point) * jnp.minimum(10 * abs(last_value), 1)
        close = trusted & (abs(value) < 1e-3) & (left_over <= tolerance(point))
        narrow = high - jnp.maximum(low, floor) <= tolerance(point)
        done = close | narrow | ~(abs(value) > 0) | (value == -jnp.inf)
        following = jnp.select([value == -jnp.inf, value == 0], [floor, point], following)
        following = jnp.where(jnp.isnan(value), jnp.nan, following)
        return _Search(following, point, radius, low, high, search.number + 1, done)

    nan, inf, no = jnp.array(jnp.nan), jnp.array(jnp.inf), jnp.array(False)
    start = _Search(guess, nan, Radius(nan, nan, no), -inf, inf, jnp.array(0), no)
    end = jax.lax.while_loop(lambda now: ~now.done & (now.number < _MOST_STEPS), advance, start)
    below_floor = jnp.isinf(end.low) & (end.point <= floor)
    return Root(end.point, end.last, end.done, jnp.where(below_floor, -end.last.log, 0))
