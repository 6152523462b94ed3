"""The closed loop over a stretch with no jump: exact at any stiffness when it is constant."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .linalg import product

Matrix = Float[Array, "states states"]

_TERMS = 7  # of Taylor's series, for an error of 1e-9 at the norm below
_SMALL_NORM = 1 / 8
# A fourth-order Magnus step without commutators (Blanes and Moan), on Simpson's nodes.
MAGNUS_NODES = np.array([1e-9, 0.5, 1 - 1e-9])  # just inside, as gains may jump at either end
MAGNUS_WEIGHTS = np.array([[3, 4, -1], [-1, 4, 3]]) / 12


class Rates(NamedTuple):
    """dx = drift x dt + dw, at the cost exp(-discount t) x' weight x per unit time.

    `noise` is the intensity of w.
    """

    drift: Matrix
    weight: Matrix
    noise: Matrix | None
    discount: Float[Array, ""] | None = None


class Segment(NamedTuple):
    """From x, the state ends at `flow` x plus noise of covariance `spread`.

    The expected cost on the way is x' `cost` x + `noise_cost`. Costs that come after the segment
    count `decay` times their value.
    """

    flow: Matrix
    cost: Matrix
    spread: Matrix | None
    noise_cost: Float[Array, ""]
    decay: Float[Array, ""] | None = None


def no_time(states: int, *, noisy: bool, discounted: bool = False) -> Segment:
    """The segment of length zero."""
    zero, decay = jnp.zeros((states, states)), jnp.ones(()) if discounted else None
    return Segment(jnp.eye(states), zero, zero if noisy else None, jnp.zeros(()), decay)


def join(first: Segment, second: Segment) -> Segment:
    """One segment after the other."""
    cost, noise_cost, spread, decay = second.cost, second.noise_cost, None, None
    if first.decay is not None and second.decay is not None:
        cost, noise_cost = first.decay * cost, first.decay * noise_cost
        decay = first.decay * second.decay
    if first.spread is not None and second.spread is not None:
        spread = product(product(second.flow, first.spread), second.flow.T) + second.spread
        noise_cost += (cost * first.spread).sum()
    cost = first.cost + product(first.flow.T, product(cost, first.flow))
    flow = product(second.flow, first.flow)
    return Segment(flow, cost, spread, first.noise_cost + noise_cost, decay)


def constant_segment(rates: Rates, units: Float[Array, "states"] | None = None) -> Segment:
    """One unit of time at constant rates, by scaling and doubling.

    `units` that balance a badly scaled drift save doublings, and do not change the result.
    """
    balanced = rates.drift if units is None else rates.drift * units[None] / units[:, None]
    norm = jnp.abs(balanced).sum(axis=1).max()
    doublings = halvings(norm if rates.discount is None else norm + rates.discount / 2)
    short = short_segment(jax.tree.map(lambda rate: rate * 0.5**doublings, rates))
    return jax.lax.fori_loop(0, doublings.astype(int), lambda _, half: join(half, half), short)


def short_segment(rates: Rates) -> Segment:
    """One unit of time at rates small enough for a Taylor series."""
    drift, weight, noise, discount = rates
    identity = jnp.eye(len(drift))

    def lyapunov(matrix: Matrix, symmetric: Matrix) -> Matrix:
        half = product(matrix, symmetric)
        return half + half.T

    def discounted(change: Array, value: Array) -> Array:
        return change if discount is None else change - discount * value

    def horner(total: Segment, degree: Array) -> tuple[Segment, None]:
        flow = identity + product(drift, total.flow) / degree
        cost = discounted(weight + lyapunov(drift.T, total.cost), total.cost) / degree
        if noise is None or total.spread is None:
            return total._replace(flow=flow, cost=cost), None
        spread = (noise + lyapunov(drift, total.spread)) / degree
        noise_cost = discounted((noise * total.cost).sum(), total.noise_cost) / degree
        return Segment(flow, cost, spread, noise_cost), None

    nothing = no_time(len(drift), noisy=noise is not None)
    short, _ = jax.lax.scan(horner, nothing, jnp.arange(_TERMS, 0.0, -1))
    return short if discount is None else short._replace(decay=jnp.exp(-discount))


def halvings(norm: Float[Array, ""]) -> Float[Array, ""]:
    """How often to halve a matrix of this norm before a short Taylor series gives its flow."""
    return jnp.ceil(jnp.log2(jnp.where(norm < jnp.inf, norm / _SMALL_NORM, 1))).clip(min=0)


def square_root(covariance: Matrix) -> Matrix:
    """A Cholesky factor that survives a singular or, by rounding, indefinite covariance."""

    def eliminate(rest: Matrix, k: Array) -> tuple[Matrix, Array]:
        deviations = jnp.sqrt(jnp.maximum(jnp.diag(rest), 0))
        column = rest[k] / jnp.where(deviations[k] > 0, deviations[k], jnp.inf)
        column = jnp.clip(column, -deviations, deviations)
        return rest - jnp.outer(column, column), column

    return jax.lax.scan(eliminate, covariance, jnp.arange(len(covariance)))[1].T
