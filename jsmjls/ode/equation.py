"""What an integrator needs to know of an equation on a chain."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..chains.chain import Chain
from ..distributions.base import Scalar
from ..lyapunov.resolvent import chain_resolvent

Solve = Callable[[PyTree, bool], PyTree]  # of a right-hand side, and whether with derivatives


class Equation(eqx.Module):
    """An equation on a chain. `rate` is along the direction of integration."""

    backward: ClassVar[bool] = False
    chain: eqx.AbstractVar[Chain]

    @abc.abstractmethod
    def rate(self, t: Scalar, y: PyTree) -> PyTree: ...

    @abc.abstractmethod
    def inverse(self, t: Scalar, y: PyTree, shift: Scalar) -> Solve:
        """Of `shift` less the Jacobian of `rate`."""

    @abc.abstractmethod
    def scale(self, t: Scalar, y: PyTree) -> PyTree:
        """What an error in each entry is relative to."""

    @abc.abstractmethod
    def record(self, t: Scalar, y: PyTree) -> Array | None:
        """What to tabulate over time."""

    def plant_rate(self, t: Scalar, y: PyTree) -> Scalar:
        """About the spectral radius of the Jacobian, less the chain's part."""
        return jnp.zeros(())

    @property
    def cheap_inverse(self) -> bool:
        return True

    def jumps(self, y: PyTree) -> PyTree:
        """The chain's part of `rate`."""
        return jax.tree.map(self.chain.apply if self.backward else self.chain.flow, y)

    def jumps_inverse(self, shift: Scalar) -> Solve:
        inverse = chain_resolvent(self.chain, shift)
        solve = inverse if self.backward else inverse.T
        return lambda right, implicit: jax.tree.map(lambda leaf: solve(leaf, implicit), right)
