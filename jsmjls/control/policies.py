"""Where the gains in the co-state equation come from."""

import abc
import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..distributions.base import Scalar
from ..lyapunov.gmres import Linear
from ..lyapunov.operator import Matrices
from ..model.curves import Piecewise, Varying, at
from ..model.schedules import Ages
from ..numerics.arrays import compiled
from ..numerics.linalg import product, symmetric
from .plant import Gains, Plant, pad


class Policy(eqx.Module):
    @abc.abstractmethod
    def gains(self, t: Scalar, plant: Plant, costate: Matrices) -> Gains: ...

    def feedback(self, t: Scalar, plant: Plant, costate: Matrices) -> Linear | None:
        """What the gains' moving with the co-state adds to the Jacobian of its equation.

        Nothing, if they are given or if they are optimal for it.
        """
        return None


class Observed(Policy):
    """Every phase is seen and has its own best gain: the age and exponential laws."""

    def gains(self, t: Scalar, plant: Plant, costate: Matrices) -> Gains:
        return plant.greedy(costate)


class Averaged(Policy):
    """The best gain for the occupancy-weighted mean co-state of each mode: Theorem 2."""

    occupancy: Piecewise

    def gains(self, t: Scalar, plant: Plant, costate: Matrices) -> Gains:
        modes, _, nodes, states, _ = costate.shape
        weights = self.occupancy(t)
        weights /= weights.sum(axis=2, keepdims=True)
        mean = product(weights, costate.reshape(modes, nodes, -1))
        return plant.greedy(mean.reshape(modes, 1, 1, states, states))

    def feedback(self, t: Scalar, plant: Plant, costate: Matrices) -> Linear:
        slope = product(plant.R, self.gains(t, plant, costate) - plant.greedy(costate))
        linear_part = dataclasses.replace(plant, offset=None)
        return lambda change: 2 * symmetric(product(self.gains(t, linear_part, change).mT, slope))


class Given(Policy):
    """A controller's gains. Those of an age law are interpolated to the ages of the chain."""

    curve: Varying
    cells: Int[Array, "modes cells nodes"] | None = None
    weights: Float[Array, "modes cells nodes its_nodes"] | None = None

    @classmethod
    def of(cls, gains: Varying, own_ages: Ages | None, chain_ages: Ages | None) -> "Given":
        if own_ages is None or chain_ages is None:
            return cls(gains)
        return cls(gains, *_located(own_ages, chain_ages.nodes))

    def by_phase(self, t: Scalar | float) -> Gains:
        """The curve's value in each phase. Without `cells` it is by mode, or by phase already."""
        gains = at(self.curve, t)
        if self.cells is None or self.weights is None:
            return gains[:, None, None] if gains.ndim == 3 else gains
        nearby = jax.vmap(lambda own, cells: own[cells])(gains, self.cells)
        return (self.weights[..., None, None] * nearby).sum(axis=3)

    def gains(self, t: Scalar, plant: Plant, costate: Array | None = None) -> Gains:
        gains = self.by_phase(t)
        missing = plant.A.shape[-1] - gains.shape[-1]  # no feedforward, or no constant state
        return pad(gains, 0, missing) if missing > 0 else gains[..., : plant.A.shape[-1]]


@compiled
def _located(ages: Ages, nodes: Float[Array, "modes cells nodes"]) -> tuple[Array, Array]:
    locate = jax.vmap(jax.vmap(ages.locate, (None, 0)), (None, 0))
    return jax.vmap(locate)(jnp.arange(len(nodes)), nodes)
