"""Derivatives at a stationary point, where the cost does not feel the gains."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ....numerics.opaque import without_derivative


@jax.custom_jvp
def at_stationary_point(gains: PyTree) -> PyTree:
    """Identity with a zero derivative: valid where dJ/dK = 0 (the envelope theorem).

    That holds to first order only, so a second derivative is refused.
    """
    return gains


@at_stationary_point.defjvp
def _envelope(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    reason = "law: the covariance law's cost has no second derivative; use `evaluate` on its gains"
    return without_derivative(primals[0], reason), jax.tree.map(jnp.zeros_like, tangents[0])


@jax.custom_jvp
def not_differentiated(value: Array, source: PyTree) -> Array:
    """A derivative that is not computed is NaN, where `stop_gradient` would quietly say zero."""
    return value


@functools.partial(not_differentiated.defjvp, symbolic_zeros=True)
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    zero = jax.custom_derivatives.SymbolicZero
    moved = sum(leaf.sum() for leaf in jax.tree.leaves(tangents[1]) if not isinstance(leaf, zero))
    return not_differentiated(*primals), jnp.full_like(primals[0], jnp.nan) * moved
