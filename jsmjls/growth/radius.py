"""The spectral radius of V_i -> sum over k and j of weights[i,k,j] flows[i,k]' V_j flows[i,k]."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..distributions.base import Scalar
from .averaging import Averaged

LIFTED_SIZE = 256  # The operator is formed up to this many unknowns, and only applied past it.
_BASIS_SIZE = 24
_MOST_PRODUCTS = 40 * _BASIS_SIZE
_TINY = 1e-300
# Below these shares of the operator's size, a radius is lost to underflow or to rounding.
_LEAST_LIFTED, _LEAST_APPLIED = 1e-140, 1e-7


class Radius(NamedTuple):
    log: Scalar
    error: Scalar  # of the logarithm
    only_a_bound: Bool[Array, ""]  # whether the true radius may be anywhere below this one


def log_radius(
    log_weights: Float[Array, "modes nodes modes"],
    flows: Float[Array, "modes nodes n n"],
    averaged: Averaged | None,
    accuracy: Scalar,
) -> Radius:
    """Flows have entries of size one. `accuracy` is wanted of the logarithm, if it is near zero.

    The operator is formed if `averaged` is None.
    """
    level, potential = _max_plus_scaling(jax.nn.logsumexp(log_weights, axis=1))
    offsets = potential[None, :] - potential[:, None] - level
    weights = jnp.exp(jnp.minimum(log_weights + offsets[:, None], 1))
    modes, nodes, n, _ = flows.shape

    def apply_in_mode(values: Array, weights: Array, flows: Array) -> Array:
        moved = (weights @ values).reshape(nodes, n, n) @ flows
        return flows.reshape(-1, n).T @ moved.reshape(-1, n)

    def apply(vector: Array) -> Array:
        values = vector.reshape(modes, -1)
        return jax.lax.map(lambda own: apply_in_mode(values, *own), (weights, flows)).ravel()

    if averaged is None:
        lifted = jnp.einsum(
            "ikjca,ikdb->iabjcd", weights[..., None, None] * flows[:, :, None], flows
        )
        log = _dominant(lifted.reshape(modes * n * n, -1))[0]
        error, least = jnp.zeros(()), _LEAST_LIFTED
    else:
        start, least = jnp.tile(jnp.eye(n).ravel(), modes), _LEAST_APPLIED
        precondition = averaged.preconditioner(potential)
        log, error = _davidson(apply, precondition, start, level, accuracy)
    # With no cycle of modes that carries the state, the radius is exactly zero.
    cyclic = ~(level <= -1e29)
    log_of_all = jnp.where(cyclic, level + jnp.maximum(log, np.log(least)), -jnp.inf)
    return Radius(log_of_all, jnp.where(cyclic, error, 0.0), cyclic & (log < np.log(least)))


def _max_plus_scaling(logs: Float[Array, "modes modes"]) -> tuple[Scalar, Float[Array, "modes"]]:
    """Karp's largest cycle mean, and a potential that brings every entry down to it.

    One stay may multiply the state by exp(1000), and the next undo that.
    """

    def longer(best: Array, _: None) -> tuple[Array, Array]:
        return (logs + best[None]).max(axis=1), best

    count = len(logs)
    last, walks = jax.lax.scan(longer, jnp.zeros(count), length=count)
    lengths = np.arange(count)[:, None]
    means = jnp.where(
        last == -jnp.inf, -1e30, ((last[None] - walks) / (count - lengths)).min(axis=0)
    )
    return means.max(), (walks - lengths * means.max()).max(axis=0)


def _dominant(matrix: Float[Array, "m m"]) -> tuple[Scalar, Float[Array, "m m"]]:
    """The log of the spectral radius, and a very high power. Squaring keeps small entries exact."""

    def square(power: Array, weight: Array) -> tuple[Array, Array]:
        size = abs(power).max() + _TINY
        return (power / size) @ (power / size), weight * jnp.log(size)

    power, logs = jax.lax.scan(square, matrix, jnp.asarray(0.5 ** np.arange(54)))
    return logs.sum(), power


class _Subspace(NamedTuple):
    basis: Float[Array, "basis unknowns"]  # orthonormal rows, and then rows of zeros
    images: Float[Array, "basis unknowns"]
    size: Array
    following: Float[Array, "unknowns"]  # the next direction to add
    log: Scalar
    error: Scalar
    products: Array


def _davidson(
    apply: Callable, precondition: Callable, start: Array, level: Scalar, accuracy: Scalar
) -> tuple[Scalar, Scalar]:
    """The log of the rightmost eigenvalue, and its error, by Davidson's method.

    For a positive operator that eigenvalue is the radius. With the identity as the preconditioner
    this is restarted Arnoldi iteration.
    """

    def extend(space: _Subspace) -> _Subspace:
        basis, direction = space.basis, space.following
        for _ in range(2):  # Twice is enough for orthogonality to rounding.
            direction -= (basis @ direction) @ basis
            direction /= jnp.linalg.norm(direction) + _TINY
        basis = basis.at[space.size].set(direction)
        images = space.images.at[space.size].set(apply(direction))
        projected = basis @ images.T
        # A cycle of modes has many eigenvalues of the largest modulus. A shift leaves one.
        shift = abs(projected).max() + _TINY
        leading = _dominant(projected / shift + np.eye(_BASIS_SIZE))[1][:, 0]
        leading /= jnp.linalg.norm(leading) + _TINY
        vector, value = leading @ basis, leading @ projected @ leading
        residual = leading @ images - value * vector
        error = jnp.linalg.norm(residual) / jnp.maximum(value, _LEAST_APPLIED)
        full = space.size + 1 == _BASIS_SIZE
        return _Subspace(
            jnp.where(full, 0, basis),
            jnp.where(full, 0, images),
            jnp.where(full, 0, space.size + 1),
            jnp.where(full, vector, precondition(residual)),
            jnp.log(jnp.maximum(value, _TINY)),
            error,
            space.products + 1,
        )

    def unconverged(space: _Subspace) -> Array:
        # Far from a radius of one, a rough value steers the search for it just as well.
        rough = 1e-4 * jnp.minimum(abs(level + space.log), 1)
        rounding = 1e-14 / jnp.clip(jnp.exp(space.log), _LEAST_APPLIED, 1)
        return (space.error > accuracy + rough + rounding) & (space.products < _MOST_PRODUCTS)

    empty, none = jnp.zeros((_BASIS_SIZE, len(start))), jnp.array(0)
    first = _Subspace(empty, empty, none, start, jnp.zeros(()), jnp.array(jnp.inf), none)
    end = jax.lax.while_loop(unconverged, extend, first)
    return end.log, end.error
