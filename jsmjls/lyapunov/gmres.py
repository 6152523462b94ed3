"""Restarted GMRES, preconditioned on the left.

A restart is one more turn of the same loop, so the preconditioner is compiled once, and a cycle
ends as soon as it meets the tolerance. The library versions do neither.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..distributions.base import Scalar

Linear = Callable[[Array], Array]

_RESTART = 30
_MOST_PRODUCTS = 600
_ROUNDING = 1e-4  # a residual that stalls below this has met the rounding of a stiff problem
_ROUGH = 1e-5  # above this tolerance the recurrence's own estimate of the residual can be trusted


class _Krylov(eqx.Module):
    solution: Float[Array, "*shape"]
    basis: Float[Array, "restart+1 *shape"]
    hessenberg: Float[Array, "restart+1 restart+1"]  # column zero holds the residual's norm
    size: Int[Array, ""]
    first_residual: Scalar
    residual: Scalar  # at the last restart
    stalls: Int[Array, ""]
    count: Int[Array, ""]


def gmres(operator: Linear, precondition: Linear, right: Array, tolerance: Scalar | float) -> Array:
    """Solve `operator(x) = right`. The result is NaN if it is not near the tolerance."""
    index = np.arange(_RESTART + 1)

    def going(state: _Krylov) -> Array:
        unmet = (state.residual > tolerance * state.first_residual) & (state.stalls < 2)
        return (state.count == 0) | (unmet & (state.count < _MOST_PRODUCTS))

    def extend(state: _Krylov) -> _Krylov:
        size, restarting = state.size, state.size == 0
        applied = operator(jnp.where(restarting, state.solution, state.basis[size - 1]))
        vector = precondition(jnp.where(restarting, right - applied, applied))

        def orthogonalise(row: Array, carry: tuple) -> tuple:
            overlap = jnp.vdot(state.basis[row], carry[0])
            return carry[0] - overlap * state.basis[row], carry[1].at[row].set(overlap)

        vector, column = jax.lax.fori_loop(0, size, orthogonalise, (vector, jnp.zeros(len(index))))
        largest = abs(vector).max() + 1e-300
        norm = largest * jnp.sqrt(((vector / largest) ** 2).sum())
        basis = state.basis.at[size].set(vector / jnp.maximum(norm, 1e-300))
        hessenberg = jnp.where(restarting, 0, state.hessenberg)
        hessenberg = hessenberg.at[:, size].set(column.at[size].set(norm))
        first = jnp.where(state.count == 0, norm, state.first_residual)

        # Unused columns become unit vectors, so that one fixed-size QR serves every turn.
        matrix = jnp.where(index[None] > size, np.eye(len(index)), hessenberg)[:, 1:]
        q, r = jnp.linalg.qr(matrix, mode="complete")
        rotated = hessenberg[0, 0] * q[0]
        done = ~restarting & ((abs(rotated[-1]) < 0.5 * tolerance * first) | (size == _RESTART))
        weights = jax.scipy.linalg.solve_triangular(r[:-1], rotated[:-1])
        solution = jax.lax.fori_loop(
            0, done * size, lambda row, total: total + weights[row] * basis[row], state.solution
        )
        stalled = restarting & (state.count > 0) & (norm > 0.9 * state.residual)
        residual = jnp.where(restarting, norm, state.residual)
        trusted = done & (size < _RESTART) & (tolerance > _ROUGH)
        residual = jnp.where(trusted, abs(rotated[-1]), residual)
        size, stalls = jnp.where(done, 0, size + 1), state.stalls + stalled
        return _Krylov(solution, basis, hessenberg, size, first, residual, stalls, state.count + 1)

    zero, none = jnp.zeros(()), jnp.zeros((), int)
    basis, hessenberg = (
        jnp.zeros((len(index), *right.shape)),
        jnp.zeros((len(index),) * 2),
    )
    start = _Krylov(jnp.zeros_like(right), basis, hessenberg, none, zero, zero, none, none)
    state = jax.lax.while_loop(going, extend, start)
    near = state.residual <= jnp.maximum(tolerance, _ROUNDING) * state.first_residual
    return jnp.where(near, state.solution, jnp.nan)
