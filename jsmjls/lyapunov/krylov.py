"""Matrix-free solution of coupled Lyapunov equations, for plants too large to eliminate."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..chains.chain import Chain
from ..distributions.base import Scalar
from ..numerics.linalg import product, spectral_radius, symmetric
from .operators import Loops, Matrices

Linear = Callable[[Array], Array]

_RESTART = 30
_MOST_PRODUCTS = 1000
_ROUNDING = 1e-8  # a residual that stalls below this has met the rounding of a stiff problem
_DOUBLINGS = 60


class _Krylov(eqx.Module):
    solution: Matrices
    basis: Float[Array, "restart+1 *shape"]
    hessenberg: Float[Array, "restart+1 restart+1"]  # column zero holds the residual's norm
    size: Int[Array, ""]
    first_residual: Scalar
    residual: Scalar  # at the last restart
    stalls: Int[Array, ""]
    count: Int[Array, ""]


def iterate(operator: Linear, precondition: Linear, right: Matrices, tolerance: float) -> Matrices:
    """Restarted GMRES. The result is NaN if it is not near the tolerance.

    A restart is one more turn of the same loop, so the preconditioner is compiled once, where
    `jax.scipy`'s version compiles it five times.
    """
    right, index = symmetric(right), np.arange(_RESTART + 1)

    def going(state: _Krylov) -> Array:
        unmet = (state.residual > tolerance * state.first_residual) & (state.stalls < 2)
        return (state.count == 0) | (unmet & (state.count < _MOST_PRODUCTS))

    def extend(state: _Krylov) -> _Krylov:
        size, restarting = state.size, state.size == 0
        applied = operator(jnp.where(restarting, state.solution, state.basis[size - 1]))
        vector = precondition(jnp.where(restarting, right - applied, applied))

        def orthogonalise(row: Array, carry: tuple) -> tuple:
            overlap = (state.basis[row] * carry[0]).sum()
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
        size, stalls = jnp.where(done, 0, size + 1), state.stalls + stalled
        return _Krylov(solution, basis, hessenberg, size, first, residual, stalls, state.count + 1)

    zero, none = jnp.zeros(()), jnp.zeros((), int)
    empty = (
        jnp.zeros_like(right),
        jnp.zeros((len(index), *right.shape)),
        jnp.zeros((len(index),) * 2),
    )
    state = jax.lax.while_loop(going, extend, _Krylov(*empty, none, zero, zero, none, none))
    near = state.residual <= max(tolerance, _ROUNDING) * state.first_residual
    return jnp.where(near, state.solution, jnp.nan)


def stay_integral(chain: Chain, loops: Loops, shift: Scalar, adjoint: bool) -> Linear:
    """An approximate inverse within each mode, with the jumps out of it cut.

    In a cell, with F at its mean there, the inverse is the integral over t of
    exp((G - shift) t) (x) exp(F't) . exp(F t). Doubling t needs only products, so Jordan blocks
    and stiffness cost a few more levels and nothing else.
    """
    modes, cells, nodes = chain.shape
    within = chain.within - shift * np.eye(nodes)[None, None]
    loops = jnp.broadcast_to(loops.mean(axis=2), (modes, cells, *loops.shape[-2:]))
    into, out_of = chain.leave, chain.arrive
    if adjoint:
        within, loops, into, out_of = within.mT, loops.mT, out_of, into
    by_cell = jax.tree.map(lambda factor: factor.swapaxes(0, 1), (within, loops, into, out_of))

    def solve(right: Matrices) -> Matrices:
        def substitute(carried: Array, cell: tuple) -> tuple[Array, Array]:
            (within, loops, into, out_of), right = cell
            solved = _integral(within, loops, right + into[..., None, None] * carried[:, None])
            return (out_of[..., None, None] * solved).sum(axis=1), solved

        nothing, inputs = jnp.zeros_like(right[:, 0, 0]), (by_cell, right.swapaxes(0, 1))
        return jax.lax.scan(substitute, nothing, inputs, reverse=not adjoint)[1].swapaxes(0, 1)

    return solve


def _integral(within: Array, loops: Array, right: Array) -> Array:
    """For one cell of every mode; `right` has shape (modes, nodes, states, states)."""
    modes, nodes, states, _ = right.shape

    def mix(flow: Array, values: Array) -> Array:
        return product(flow, values.reshape(modes, nodes, -1)).reshape(values.shape)

    def after(values: Array, flow: Array) -> Array:
        return product(values.reshape(modes, -1, states), flow).reshape(values.shape)

    def exponential(small: Array) -> Array:
        total = identity = jnp.eye(small.shape[-1])[None]
        for degree in (4, 3, 2):
            total = identity + product(small, total) / degree
        return identity + product(small, total)

    rate = spectral_radius(within, 2) + 2 * spectral_radius(loops, 3)
    step = (0.5 / jnp.maximum(rate, 1e-290))[:, None, None]

    def rate_of(values: Array) -> Array:
        return 2 * symmetric(after(values, step * loops)) + mix(step * within, values)

    def fading(state: tuple) -> Array:
        _, in_phase, in_state, _ = state
        return abs(in_phase).sum(-1).max(-1) * (in_state**2).sum(-1).max(-1)

    def unfinished(state: tuple) -> Array:
        # An unstable cell is cut short: its integral has no limit, and any finite one will serve.
        return (fading(state) > 1e-2) & (fading(state) < 1e30) & (state[-1] < _DOUBLINGS)

    def double(state: tuple) -> tuple:
        total, in_phase, in_state, level = state
        later = mix(in_phase, after(after(total, in_state).mT, in_state))
        size = jnp.maximum(abs(in_state).max((-2, -1), keepdims=True), 1e-100)
        in_phase, in_state = in_phase * size**2, in_state / size  # keeps both factors in range
        doubled = total + later, product(in_phase, in_phase), product(in_state, in_state)
        going = unfinished(state)
        kept = (
            jnp.where(going.reshape(-1, *[1] * (new.ndim - 1)), new, old)
            for new, old in zip(doubled, state, strict=False)
        )
        return *kept, level + 1

    first = step[..., None] * (right + rate_of(right + rate_of(right) / 3) / 2)
    state = first, exponential(step * within), exponential(step * loops), 0
    return symmetric(jax.lax.while_loop(lambda state: unfinished(state).any(), double, state)[0])
