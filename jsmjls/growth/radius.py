"""The spectral radius of V_i -> sum over k and j of weights[i,k,j] flows[i,k]' V_j flows[i,k]."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..distributions.base import Scalar

LIFTED_SIZE = 256  # up to this many unknowns the operator is formed; past it, only applied
_KRYLOV_SIZE = 16
_MOST_RESTARTS = 150
_TINY = 1e-300


def log_radius(
    log_weights: Float[Array, "modes nodes modes"], flows: Float[Array, "modes nodes n n"]
) -> tuple[Scalar, Bool[Array, ""]]:
    """The log of the radius, and whether it converged. Flows have entries of size one."""
    level, potential = _max_plus_scaling(jax.nn.logsumexp(log_weights, axis=1))
    offsets = potential[None, :] - potential[:, None] - level
    weights = jnp.exp(jnp.minimum(log_weights + offsets[:, None], 1))
    modes, nodes, n, _ = flows.shape
    if modes * n * n <= LIFTED_SIZE:
        lifted = jnp.einsum(
            "ikjca,ikdb->iabjcd", weights[..., None, None] * flows[:, :, None], flows
        )
        return level + _dominant(lifted.reshape(modes * n * n, -1))[0], jnp.array(True)

    def apply_in_mode(values: Array, weights: Array, flows: Array) -> Array:
        moved = (weights @ values).reshape(nodes, n, n) @ flows
        return flows.reshape(-1, n).T @ moved.reshape(-1, n)

    def apply(vector: Array) -> Array:
        values = vector.reshape(modes, -1)
        return jax.lax.map(lambda own: apply_in_mode(values, *own), (weights, flows)).ravel()

    return _arnoldi(apply, jnp.tile(jnp.eye(n).ravel(), modes), level)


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
        last > -jnp.inf, ((last[None] - walks) / (count - lengths)).min(axis=0), -1e30
    )
    return means.max(), (walks - lengths * means.max()).max(axis=0)


def _dominant(matrix: Float[Array, "m m"]) -> tuple[Scalar, Float[Array, "m m"]]:
    """The log of the spectral radius, and a very high power. Squaring keeps small entries exact."""

    def square(power: Array, weight: Array) -> tuple[Array, Array]:
        size = abs(power).max() + _TINY
        return (power / size) @ (power / size), weight * jnp.log(size)

    power, logs = jax.lax.scan(square, matrix, jnp.asarray(0.5 ** np.arange(54)))
    return logs.sum(), power


def _arnoldi(apply: Callable, start: Array, level: Scalar) -> tuple[Scalar, Bool[Array, ""]]:
    """The rightmost eigenvalue, which for a positive operator is the radius, in log form."""

    def extend(k: Array, krylov: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, hessenberg = krylov
        vector = apply(basis[k])
        size, column = jnp.linalg.norm(vector), jnp.zeros(len(basis))
        for _ in range(2):  # twice is enough for orthogonality to rounding
            overlap = basis @ vector
            vector, column = vector - overlap @ basis, column + overlap
        rest = jnp.linalg.norm(vector)
        rest = jnp.where(rest > 1e-14 * size, rest, 0)
        basis = basis.at[k + 1].set(vector / jnp.where(rest > 0, rest, jnp.inf))
        return basis, hessenberg.at[:, k].set(column.at[k + 1].set(rest))

    def restart(state: tuple) -> tuple:
        vector, *_, count = state
        basis = (
            jnp.zeros((_KRYLOV_SIZE + 1, len(vector))).at[0].set(vector / jnp.linalg.norm(vector))
        )
        empty = jnp.zeros((_KRYLOV_SIZE + 1, _KRYLOV_SIZE))
        basis, hessenberg = jax.lax.fori_loop(0, _KRYLOV_SIZE, extend, (basis, empty))
        # A cycle of modes has many eigenvalues of the largest modulus. A shift leaves one.
        shift = abs(hessenberg).max() + _TINY
        log, power = _dominant(hessenberg[:-1] / shift + np.eye(_KRYLOV_SIZE))
        radius = jnp.maximum(shift * jnp.expm1(log), _TINY)
        ritz = power[:, 0] / jnp.linalg.norm(power[:, 0])
        residual = abs(hessenberg[-1, -1] * ritz[-1]) / (radius + 1e-6 * shift)
        result = level + jnp.log(radius)
        # Far from a radius of one, a rough value steers the search for it just as well.
        converged = residual <= 1e-10 + 1e-3 * jnp.minimum(abs(result), 1)
        return ritz @ basis[:-1], result, converged, count + 1

    _, result, converged, _ = jax.lax.while_loop(
        lambda state: ~state[2] & (state[3] < _MOST_RESTARTS) & ~jnp.isnan(state[1]),
        restart,
        (start, jnp.zeros(()), jnp.array(False), 0),
    )
    return result, converged
