"""Solving (shift - operator) Y = C: by elimination for small plants, and otherwise by GMRES."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..chains.chain import Chain
from ..distributions.base import Scalar
from ..numerics.linalg import materialised, product, symmetric
from .doubling import preconditioner
from .elimination import Elimination, block_diagonal
from .gmres import Linear, gmres
from .operator import Lyapunov, Matrices

_MOST_STATES_TO_ELIMINATE = 6
_MOST_ENTRIES_TO_FACTORISE = 2**23


def eliminates(chain: Chain, states: int) -> bool:
    """Whether the direct method is affordable. Beyond it, nothing of size states^4 is formed."""
    modes, cells, nodes = chain.shape
    unknowns = states * (states + 1) // 2
    entries = (modes * cells * nodes**2 + modes**2) * unknowns**2
    return states == 1 or (
        states <= _MOST_STATES_TO_ELIMINATE and entries <= _MOST_ENTRIES_TO_FACTORISE
    )


@dataclasses.dataclass(frozen=True)
class Inverse:
    """The inverse of `operator`. Calling it solves; with `differentiable`, derivatives of every
    order come from the equation and not from the method."""

    operator: Linear
    solve: Linear
    solve_transposed: Linear

    def __call__(self, right: Array, differentiable: bool = False) -> Array:
        if not differentiable:
            return self.solve(right)
        return jax.lax.custom_linear_solve(
            self.operator, right, lambda _, b: self.solve(b), lambda _, b: self.solve_transposed(b)
        )

    @property
    def T(self) -> "Inverse":
        return Inverse(transposed(self.operator), self.solve_transposed, self.solve)


def resolvent(
    lyapunov: Lyapunov,
    shift: Scalar,
    feedback: Linear | None = None,
    tolerance: Scalar | float = 1e-11,
    scales: Array | float = 1.0,
    stepping: bool = False,
) -> Inverse:
    """Return the inverse of `shift - lyapunov - feedback` on symmetric matrices.

    `feedback` must act within each cell. An iterative solution meets `tolerance` with its entries
    measured against `scales`. `stepping` says that the shift is that of a step in time.
    """

    def operator(values: Matrices) -> Matrices:
        values = symmetric(values)
        applied = shift * values - lyapunov(values)
        return applied if feedback is None else applied - feedback(values)

    fixed, fixed_shift = jax.lax.stop_gradient((lyapunov, shift))
    if eliminates(lyapunov.chain, lyapunov.states):
        solves = [_direct(fixed, fixed_shift, feedback, stepping)]
        solves.append(transposed(solves[0]))
        return Inverse(operator, *solves[:: -1 if lyapunov.adjoint else 1])
    roughly = preconditioner(fixed, fixed_shift)

    def iterative(operator: Linear, flipped: bool, unit: Array | float) -> Linear:
        return lambda right: (
            unit
            * gmres(
                lambda scaled: operator(unit * scaled),
                lambda residual: roughly(residual, flipped) / unit,
                right,
                tolerance,
            )
        )

    return Inverse(
        operator, iterative(operator, False, scales), iterative(transposed(operator), True, 1.0)
    )


def chain_resolvent(chain: Chain, shift: Scalar, stepping: bool = False) -> Inverse:
    """Return the inverse of `shift - G` on values of any shape."""
    factorised = Elimination(*jax.lax.stop_gradient((chain, shift)), stepping=stepping)

    def solve(right: Array) -> Array:
        return factorised(right.reshape(*chain.shape, -1)).reshape(right.shape)

    return Inverse(lambda values: shift * values - chain.apply(values), solve, transposed(solve))


def vector_resolvent(lyapunov: Lyapunov, shift: Scalar) -> Inverse:
    """Return the inverse of l -> shift l - F'l - G l on vectors, with J'l after a jump."""
    chain, states = lyapunov.chain, lyapunov.states

    def on_jump(entered: Float[Array, "modes states"]) -> Float[Array, "modes states"]:
        J = lyapunov.resets
        return entered if J is None else product(entered[:, None], J)[:, 0]

    def operator(vectors: Float[Array, "modes cells nodes states"]) -> Array:
        turned = product(vectors[..., None, :], lyapunov.loops)[..., 0, :]
        return shift * vectors - turned - chain.apply(vectors, on_jump)

    fixed, fixed_shift = jax.lax.stop_gradient((lyapunov, shift))
    local = block_diagonal(jnp.broadcast_to(fixed.loops.mT, (*chain.shape, states, states)))
    resets = None if fixed.resets is None else fixed.resets.mT
    factorised = Elimination(fixed.chain, fixed_shift, local, resets)

    def solve(right: Array) -> Array:
        return factorised(right.reshape(*chain.shape[:2], -1, 1)).reshape(right.shape)

    return Inverse(operator, solve, transposed(solve))


def transposed(linear: Linear) -> Linear:
    """The transpose of a linear map whose input and output have one shape."""
    return lambda right: jax.vjp(linear, jnp.zeros_like(right))[1](right)[0]


def _direct(lyapunov: Lyapunov, shift: Scalar, feedback: Linear | None, stepping: bool) -> Linear:
    """Return a solver for the co-state's form of the operator, on packed triangles."""
    chain, loops, states = lyapunov.chain, lyapunov.loops, lyapunov.states
    modes, cells, nodes = chain.shape
    basis = _symmetric_basis(states)
    unknowns, flat = len(basis), basis.reshape(len(basis), -1)

    def pack(matrices: Matrices) -> Array:
        if states > 1:
            matrices = materialised(product(matrices.reshape(*chain.shape, -1), flat.T))
        return matrices.reshape(modes, cells, -1, 1)

    def unpack(column: Array) -> Matrices:
        return product(column.reshape(*chain.shape, -1), flat).reshape(*chain.shape, states, states)

    # L -> F'L + L F is linear in F, with constant coefficients in this basis.
    coefficients = 2 * np.einsum("aij,bik->kjab", basis, basis).reshape(states**2, -1)
    packed = product(loops.reshape(-1, states**2), coefficients)
    packed = packed.reshape(*loops.shape[:3], unknowns, unknowns)
    local = block_diagonal(jnp.broadcast_to(packed, (*loops.shape[:2], nodes, unknowns, unknowns)))
    if feedback is not None:
        local += jax.lax.stop_gradient(_cell_blocks(lambda y: pack(feedback(unpack(y))), local))
    resets = lyapunov.resets
    if resets is not None:
        resets = jnp.einsum("aij,mki,bkl,mlj->mab", basis, resets, basis, resets)
    factorised = Elimination(chain, shift, local, resets, stepping)
    return lambda right: unpack(factorised(pack(right)))


def _cell_blocks(linear: Callable[[Array], Array], like: Array) -> Array:
    """The matrices of a map that acts on each cell alone: one probe serves every cell."""
    size = like.shape[-1]
    probes = jnp.broadcast_to(np.eye(size)[:, None, None, :, None], (size, *like.shape[:-1], 1))
    return jnp.moveaxis(jax.vmap(linear)(probes)[..., 0], 0, -1)


def _symmetric_basis(states: int) -> Float[np.ndarray, "unknowns states states"]:
    """Orthonormal, so that transposing a packed operator gives the adjoint."""
    rows, columns = np.triu_indices(states)
    basis = np.zeros((len(rows), states, states))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1
    return basis / np.linalg.norm(basis, axis=(1, 2), keepdims=True)
