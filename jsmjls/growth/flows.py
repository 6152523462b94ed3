"""How the closed loop moves the state during one stay, at any age.

A long stay may multiply the state by exp(1e6) or by exp(-1e6). So every flow is kept as a matrix
with entries of size one, and the logarithm of its scale.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..distributions.base import Scalar
from ..numerics.linalg import product
from ..numerics.segments import MAGNUS_NODES, MAGNUS_WEIGHTS, Matrix
from .loop import Loop

Scaled = tuple[Float[Array, "*batch states states"], Float[Array, "*batch"]]  # matrix, log of scale

_BATCH_ENTRIES = 1024  # Small matrices are exponentiated many at a time.
# Taylor's series to degree 11 in three blocks of four terms, exact to rounding at this norm.
_TAYLOR = np.array([1 / math.factorial(degree) for degree in range(12)]).reshape(3, 4)
_SMALL_NORM = 1 / 5
_SQUARINGS = 50  # for the growth rate of one matrix


def flows(
    loop: Loop, mode: Int[Array, ""], ages: Float[Array, "ages"], cuts: Float[Array, "cuts"]
) -> Scaled:
    """The flows from just before entering the mode to each age.

    They are found in one march through the ages in order. Where gains vary with age, the march
    also stops at the fractions `cuts` of each cell.
    """
    dt = loop.problem.dt
    knots = [
        jnp.append(edges[:-1, None] + jnp.diff(edges)[:, None] * cuts[None], edges[-1])
        for edges in loop.edges(mode)
    ]
    stops = jnp.concatenate([ages, *knots])
    if dt is not None:
        stops = jnp.ceil(stops / dt - 0.25)
    batch = max(1, min(32, _BATCH_ENTRIES // len(loop.units) ** 2))
    stops = jnp.pad(stops, (0, -len(stops) % batch))
    order = jnp.argsort(stops)
    ends = stops[order]

    def step(span: Float[Array, "2"]) -> Scaled:
        start, end = span
        if not knots:
            advance = _exponential if dt is None else _power
            return advance(loop.final_drift(mode), end - start)
        return _magnus(loop, mode, start, end) if dt is None else _two_powers(loop, mode, span, dt)

    def accumulate(total: Scaled, step: Scaled) -> tuple[Scaled, Scaled]:
        total = _after(step, total)
        return total, total

    spans = jnp.column_stack([jnp.append(0, ends[:-1]), ends])
    steps = jax.lax.map(step, spans, batch_size=batch if batch > 1 else None)
    matrices, logs = jax.lax.scan(accumulate, _unit(loop.reset(mode), jnp.zeros(())), steps)[1]
    wanted = jnp.argsort(order)[: len(ages)]
    return matrices[wanted], logs[wanted]


def final_rate(drift: Matrix, dt: float | None) -> Scalar:
    """The rate at which x'x grows under a constant loop, from a very high power of its flow."""
    if dt is not None:
        return 2 * _squared(_unit(drift, jnp.zeros(())), _SQUARINGS)[1] / (dt * 2.0**_SQUARINGS)
    if len(drift) == 1:
        return 2 * drift[0, 0]
    time = 2.0**_SQUARINGS / (8 * _norm(drift) + 1e-280)
    return 2 * _exponential(drift, time)[1] / time


def _magnus(loop: Loop, mode: Int[Array, ""], start: Scalar, end: Scalar) -> Scaled:
    drifts = jax.vmap(loop.drift, (None, 0))(mode, start + (end - start) * MAGNUS_NODES)
    mixed = jnp.tensordot(MAGNUS_WEIGHTS, drifts, 1)
    return _in_turn(jax.vmap(_exponential, (0, None))(mixed, end - start))


def _two_powers(loop: Loop, mode: Int[Array, ""], span: Float[Array, "2"], dt: float) -> Scaled:
    """Many steps of a discrete loop, each half of them at the gain of its middle step."""
    start, end = span
    middle = jnp.ceil((start + end) / 2)
    firsts, counts = jnp.stack([start, middle]), jnp.stack([middle - start, end - middle])

    def half(first: Scalar, count: Scalar) -> Scaled:
        centres = first + jnp.stack([jnp.floor((count - 1) / 2), jnp.floor(count / 2)])
        drifts = jax.vmap(loop.drift, (None, 0))(mode, dt * jnp.maximum(centres, 0))
        return _power(drifts.mean(axis=0), count)

    return _in_turn(jax.vmap(half)(firsts, counts))


def _exponential(drift: Matrix, time: Scalar) -> Scaled:
    """expm(drift time), by scaling and squaring, with Paterson and Stockmeyer's evaluation."""
    size = _norm(drift) * time / _SMALL_NORM
    squarings = jnp.ceil(jnp.log2(jnp.where(size < jnp.inf, jnp.maximum(size, 1), 1)))
    small = drift * (time * 0.5**squarings)
    square = product(small, small)
    identity, cube = jnp.eye(len(drift)), product(square, small)
    low, middle, high = (a * identity + b * small + c * square + d * cube for a, b, c, d in _TAYLOR)
    fourth = product(square, square)
    series = low + product(fourth, middle + product(fourth, high))
    return _squared((series, jnp.zeros(())), squarings.astype(int))


def _power(matrix: Matrix, count: Scalar) -> Scaled:
    """A whole power of a matrix, by the binary digits of `count`."""

    def digit(state: tuple[Scaled, Scaled, Scalar]) -> tuple[Scaled, Scaled, Scalar]:
        total, square, left = state
        more = _after(square, total)
        total = jax.tree.map(lambda new, old: jnp.where(left % 2 == 1, new, old), more, total)
        return total, _after(square, square), jnp.floor(left / 2)

    zero = jnp.zeros(())
    start = (jnp.eye(len(matrix)), zero), _unit(matrix, zero), jnp.nan_to_num(count, posinf=0)
    return jax.lax.while_loop(lambda state: state[2] > 0, digit, start)[0]


def _squared(flow: Scaled, times: Array | int) -> Scaled:
    return jax.lax.fori_loop(0, times, lambda _, half: _after(half, half), flow)


def _in_turn(pair: Scaled) -> Scaled:
    matrices, logs = pair
    return _after((matrices[1], logs[1]), (matrices[0], logs[0]))


def _after(second: Scaled, first: Scaled) -> Scaled:
    return _unit(product(second[0], first[0]), first[1] + second[1])


def _unit(matrix: Matrix, log: Scalar) -> Scaled:
    size = abs(matrix).max()
    return matrix / jnp.where(size > 0, size, 1), log + jnp.log(size)


def _norm(matrix: Matrix) -> Scalar:
    return abs(matrix).sum(axis=1).max()
