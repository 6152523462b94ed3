"""Solving (shift - operator) Y = C: the linear algebra of stiff steps and of stationary laws."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..chains.chain import Chain
from ..distributions.base import Scalar
from ..numerics.linalg import product, settled, symmetric
from .elimination import Elimination
from .krylov import Linear, iterate, stay_integral
from .operators import Loops, Matrices, costate_operator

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
    """The inverse of `operator`. Calling it solves; `implicit` solves with derivatives, by
    differentiating the equation and not the method."""

    operator: Linear
    solve: Linear
    solve_transposed: Linear

    def __call__(self, right: Array, implicit: bool = False) -> Array:
        if not implicit:
            return self.solve(right)
        return jax.lax.custom_linear_solve(
            self.operator, right, lambda _, b: self.solve(b), lambda _, b: self.solve_transposed(b)
        )

    @property
    def T(self) -> "Inverse":
        return Inverse(_transposed(self.operator), self.solve_transposed, self.solve)


def resolvent(
    chain: Chain,
    loops: Loops,
    shift: Scalar,
    feedback: Linear | None = None,
    tolerance: float = 1e-11,
) -> Inverse:
    """Of `shift - costate_operator - feedback`, on symmetric matrices. Its transpose is that of the
    covariance operator. `feedback` must act within each cell."""

    def operator(costate: Matrices) -> Matrices:
        costate = symmetric(costate)
        value = shift * costate - costate_operator(chain, loops, costate)
        return value if feedback is None else value - feedback(costate)

    fixed = jax.lax.stop_gradient((chain, loops, shift))
    if eliminates(chain, loops.shape[-1]):
        solve = _direct(*fixed, feedback)
        return Inverse(operator, solve, _transposed(solve))

    def iterative(operator: Linear, adjoint: bool) -> Linear:
        return lambda right: iterate(operator, stay_integral(*fixed, adjoint), right, tolerance)

    return Inverse(operator, iterative(operator, False), iterative(_transposed(operator), True))


def chain_resolvent(chain: Chain, shift: Scalar) -> Inverse:
    """Of `shift - G`, on values of any shape."""
    factorised = Elimination(*jax.lax.stop_gradient((chain, shift)))

    def solve(right: Array) -> Array:
        return factorised(right.reshape(*chain.shape, -1)).reshape(right.shape)

    return Inverse(lambda values: shift * values - chain.apply(values), solve, _transposed(solve))


def _transposed(linear: Linear) -> Linear:
    return lambda right: jax.vjp(linear, jnp.zeros_like(right))[1](right)[0]


def _direct(chain: Chain, loops: Loops, shift: Scalar, feedback: Linear | None) -> Linear:
    modes, cells, nodes = chain.shape
    states = loops.shape[-1]
    basis = _symmetric_basis(states)
    unknowns, flat = len(basis), basis.reshape(len(basis), -1)

    def pack(matrices: Matrices) -> Array:
        if states > 1:
            matrices = settled(product(matrices.reshape(*chain.shape, -1), flat.T))
        return matrices.reshape(modes, cells, -1, 1)

    def unpack(column: Array) -> Matrices:
        return product(column.reshape(*chain.shape, -1), flat).reshape(*chain.shape, states, states)

    # L -> F'L + L F is linear in F, with constant coefficients in this basis.
    coefficients = 2 * np.einsum("aij,bik->kjab", basis, basis).reshape(states**2, -1)
    lyapunov = product(loops.reshape(-1, states**2), coefficients)
    lyapunov = lyapunov.reshape(*loops.shape[:3], unknowns, 1, unknowns)
    local = lyapunov * np.eye(nodes).reshape(1, 1, nodes, 1, nodes, 1)
    local = local.reshape(*loops.shape[:2], nodes * unknowns, nodes * unknowns)
    if feedback is not None:
        local += jax.lax.stop_gradient(_cell_blocks(lambda y: pack(feedback(unpack(y))), local))
    factorised = Elimination(chain, shift, local)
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
