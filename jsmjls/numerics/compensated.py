"""Sums of matrix products to about 23 digits, for residuals in which nearly everything cancels."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .linalg import product


class Precise(NamedTuple):
    """The unevaluated sum of two arrays, of which the second is far smaller."""

    high: Float[Array, "*batch i j"]
    low: Float[Array, "*batch i j"]

    @classmethod
    def product(cls, left: Array, right: Array) -> "Precise":
        """Ozaki's splitting: the leading bits of both factors multiply without rounding."""
        bits = (52 - math.ceil(math.log2(left.shape[-1]))) // 2
        top, front = _leading(left, -1, bits), _leading(right, -2, bits)
        return cls(product(top, front), product(top, right - front) + product(left - top, right))

    def plus(self, high: Array, low: Array | float = 0.0) -> "Precise":
        """Knuth's two-sum keeps what the addition rounds away."""
        total = self.high + high
        added = total - self.high
        return Precise(total, (self.high - (total - added)) + (high - added) + self.low + low)

    def times(self, right: Array) -> "Precise":
        high, low = Precise.product(self.high, right)
        return Precise(high, low + product(self.low, right))

    @property
    def mT(self) -> "Precise":
        return Precise(self.high.mT, self.low.mT)


def _leading(matrix: Array, axis: int, bits: int) -> Array:
    _, exponent = jnp.frexp(abs(matrix).max(axis=axis, keepdims=True))
    unit = jnp.ldexp(1.0, jnp.maximum(exponent - bits, -1000))
    return jnp.round(matrix / unit) * unit
