"""Units for the states in which the norm of a matrix reflects its rates."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..numerics.segments import Matrix


def mutually_reachable(links: Bool[Array, "states states"]) -> Bool[Array, "states states"]:
    """Whether each of two states drives the other, directly or through others."""

    def double(_: Array, paths: Array) -> Array:
        return jnp.minimum(paths @ paths, 1)

    paths = jax.lax.fori_loop(0, len(links).bit_length(), double, links + jnp.eye(len(links)))
    return (paths > 0) & (paths.T > 0)


def balancing(sizes: Matrix) -> Float[Array, "states"]:
    """Osborne's scaling, which gives each state a row and a column of the same size.

    Only couplings that run both ways count.
    """
    sizes = sizes * mutually_reachable(sizes != 0) * (1 - np.eye(len(sizes)))

    def sweep(_: Array, logs: Array) -> Array:
        scaled = sizes * jnp.exp(logs[None] - logs[:, None])
        step = jnp.log((scaled.sum(axis=1) + 1e-300) / (scaled.sum(axis=0) + 1e-300)) / 4
        return jnp.clip(logs + step, -200, 200)

    return jnp.exp(jax.lax.fori_loop(0, 200, sweep, jnp.zeros(len(sizes))))
