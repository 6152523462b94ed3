"""The operator G (x) I + I (x) (F (+) F) and its adjoint, applied by their factors."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..chains.chain import Chain
from ..numerics.linalg import product

Matrices = Float[Array, "modes cells nodes states states"]
Numbers = Float[Array, "modes cells nodes"]
# Where a mode's phases share a value, the two axes that index them have length one.
Loops = Float[Array, "modes #cells #nodes states states"]


class Lyapunov(eqx.Module):
    """L -> F'L + L F + G L on symmetric matrices or, as its adjoint, X -> F X + X F' + G'X.

    A jump into a mode with the reset J meets J'L J in place of L, and delivers J X J' for X.
    """

    chain: Chain
    loops: Loops
    resets: Float[Array, "modes states states"] | None = None
    adjoint: bool = eqx.field(static=True, default=False)

    def __call__(self, values: Matrices) -> Matrices:
        half = phase_product(values, self.loops.mT if self.adjoint else self.loops)
        jumps = self.chain.flow if self.adjoint else self.chain.apply
        return half + half.mT + jumps(values, self.reset)

    def reset(self, flat: Float[Array, "modes entries"]) -> Float[Array, "modes entries"]:
        """What a jump does to one flattened matrix for each mode entered."""
        if self.resets is None:
            return flat
        J = self.resets.mT if self.adjoint else self.resets
        return product(J.mT, product(flat.reshape(J.shape), J)).reshape(flat.shape)

    @property
    def states(self) -> int:
        return self.loops.shape[-1]

    @property
    def T(self) -> "Lyapunov":
        return dataclasses.replace(self, adjoint=not self.adjoint)


def phase_product(left: Float[Array, "modes cells nodes i j"], right: Array) -> Array:
    """`left @ right`, as one large product a mode where the mode's phases share `right`."""
    if right.shape[1:3] != (1, 1):
        return product(left, right)
    tall = left.reshape(len(left), -1, left.shape[-1])
    return product(tall, right[:, 0, 0]).reshape(*left.shape[:-1], right.shape[-1])


def inner(left: Array, right: Array) -> Array:
    """tr(left right) for symmetric matrices."""
    return jnp.sum(left * right, axis=(-2, -1))
