"""Gradient descent with Optax, finished by quasi-Newton steps in the same loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float

from ..distributions.base import Scalar

Vector = Float[Array, "n"]

_ADAM = optax.adam(0.1, b1=0.6, b2=0.8, eps=1e-30)
_HOPE = 10
_ROUNDING = 1e-14


class Point(NamedTuple):
    """Where a descent stands. `extra` is the objective's own, and warm-starts its next call."""

    position: Vector
    value: Scalar
    gradient: Vector
    extra: Any


def descend(
    evaluate: Callable[[Vector, Any], tuple[tuple[Scalar, Any], Vector]],
    position: Vector,
    extra: Any,
    *,
    adam_steps: ArrayLike,
    most_steps: ArrayLike,
    tolerance: ArrayLike,
    rival: ArrayLike,
) -> Point:
    """Minimise from `position`, given `evaluate` in the form of `jax.value_and_grad` with aux.

    Adam's steps cross small ridges. BFGS then takes only steps that lower the value, until they
    are shorter than `tolerance`, or too slow to catch up with the value `rival`. Each pass
    evaluates once, so the objective is compiled once.
    """
    identity = jnp.eye(len(position))

    def advance(state: tuple) -> tuple:
        point, move, inverse, adam, count = state
        (value, extra), gradient = evaluate(point.position + move, point.extra)
        trial = Point(point.position + move, value, gradient, extra)
        exploring, slope = count <= adam_steps, point.gradient @ move
        lower = value <= point.value + 1e-4 * slope
        # Near the optimum the value is lost in rounding, but the slope is not.
        level = value <= point.value + _ROUNDING * (1e-2 + abs(point.value))
        flatter = level & (abs(gradient @ move) < -0.9 * slope)
        accepted = jnp.isfinite(value + gradient.sum()) & (exploring | lower | flatter)

        change = gradient - point.gradient
        curved = change @ move > -0.05 * slope
        turn = identity - jnp.outer(move, change) / (change @ move)
        updated = turn @ inverse @ turn.T + jnp.outer(move, move) / (change @ move)
        updated = jnp.where(curved, updated, 3 * inverse)
        updated = jnp.where(
            exploring, 0.1 / (jnp.linalg.norm(gradient) + 1e-30) * identity, updated
        )
        newton = -updated @ gradient
        newton /= jnp.maximum(jnp.abs(newton).max() / 0.7, 1)
        step, adam = _ADAM.update(jnp.nan_to_num(gradient), adam)

        forward = trial, jnp.where(count < adam_steps, step, newton), updated
        back = point, 0.25 * move, inverse
        return *jax.tree.map(lambda a, b: jnp.where(accepted, a, b), forward, back), adam, count + 1

    def unfinished(state: tuple) -> Array:
        point, move, inverse, _, count = state
        promise = point.gradient @ inverse @ point.gradient
        hopeless = (count > adam_steps + 2 * len(move)) & (point.value - _HOPE * promise > rival)
        return (count == 0) | ((count < most_steps) & ~hopeless & (jnp.abs(move).max() > tolerance))

    zero = jnp.zeros_like(position)
    state = (
        Point(position, jnp.array(jnp.inf), zero, extra),
        zero,
        identity,
        _ADAM.init(position),
        0,
    )
    return jax.lax.while_loop(unfinished, advance, state)[0]
