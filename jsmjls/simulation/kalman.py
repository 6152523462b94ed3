"""The error covariance of the Kalman filter, which follows the path of the modes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..distributions.base import Scalar
from ..model.problem import Problem
from ..numerics.linalg import inverse, product, symmetric
from ..numerics.segments import Matrix, halvings
from .loop import now

_TERMS = 7  # of Taylor's series


def riccati_flow(
    problem: Problem, t: Scalar, mode: Int[Array, ""], width: Scalar
) -> Callable[[Matrix], Matrix]:
    """The map that takes P on by `width` under P' = A P + P A' + W - P C' V^-1 C P.

    With the matrices held at time t it is exact at any stiffness. It has the form
    P -> H + E (I + P G)^-1 P E', which the structure-preserving doubling algorithm squares.
    """
    A, C, V, W = now(t, mode, problem.A, problem.C, problem.V, problem.W)
    n, W = len(A), jnp.zeros_like(A) if W is None else W
    information = product(C.T, product(inverse(V), C))
    drift, gathered, spread = (abs(matrix).sum(axis=1).max() for matrix in (A, information, W))
    doublings = halvings(width * (drift + jnp.sqrt(gathered * spread)))
    hamiltonian = jnp.block([[-A.T, information], [W, A]]) * width * 0.5**doublings

    def horner(total: Matrix, degree: Array) -> tuple[Matrix, None]:
        return jnp.eye(2 * n) + product(hamiltonian, total) / degree, None

    def double(_: Array, half: tuple[Matrix, Matrix, Matrix]) -> tuple[Matrix, Matrix, Matrix]:
        E, G, H = half
        solve = inverse(jnp.eye(n) + product(H, G))
        onward, back = product(E, solve), product(solve, E)
        G += product(E.T, product(G, back))
        return product(onward, E), G, H + product(onward, product(H, E.T))

    flow = jax.lax.scan(horner, jnp.eye(2 * n), jnp.arange(_TERMS, 0.0, -1))[0]
    corner = inverse(flow[:n, :n])
    short = corner.T, product(corner, flow[:n, n:]), product(flow[n:, :n], corner)
    E, G, H = jax.lax.fori_loop(0, doublings.astype(int), double, short)

    def advance(P: Matrix) -> Matrix:
        informed = product(inverse(jnp.eye(n) + product(P, G)), P)
        return symmetric(H + product(E, product(informed, E.T)))

    return advance


def riccati_step(
    P: Matrix, A: Matrix, C: Float[Array, "outputs states"], V: Matrix, W: Matrix
) -> tuple[Float[Array, "states outputs"], Matrix]:
    """The gain of the one-step predictor, and its next covariance in Joseph's form."""
    seen = product(P, C.T)
    H = product(product(A, seen), inverse(product(C, seen) + V))
    closed = A - product(H, C)
    return H, symmetric(product(closed, product(P, closed.T)) + product(H, product(V, H.T)) + W)
