"""Where the gains in the co-state equation come from."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, Float, Int

from ..distributions.base import Scalar
from ..lyapunov.operators import Frozen, Gains, Matrices
from ..model.controller import Ages, Controller
from ..model.curves import Piecewise, Varying, at
from ..numerics.linalg import product


class Policy(eqx.Module):
    # Whether the gains are linear in the co-state without being optimal for it, and so enter the
    # Jacobian.
    feeds_back: ClassVar[bool] = False

    @abc.abstractmethod
    def gains(self, t: Scalar, plant: Frozen, costate: Matrices) -> Gains: ...


class Observed(Policy):
    """Every phase is seen and has its own best gain: the age and exponential laws."""

    def gains(self, t: Scalar, plant: Frozen, costate: Matrices) -> Gains:
        return plant.greedy(costate)


class Averaged(Policy):
    """The best gain for the occupancy-weighted mean co-state of each mode: Theorem 2."""

    feeds_back = True
    occupancy: Piecewise

    def gains(self, t: Scalar, plant: Frozen, costate: Matrices) -> Gains:
        modes, _, nodes, states, _ = costate.shape
        weights = self.occupancy(t)
        weights /= weights.sum(axis=2, keepdims=True)
        mean = product(weights, costate.reshape(modes, nodes, -1))
        return plant.greedy(mean.reshape(modes, 1, 1, states, states))


class Given(Policy):
    """A controller's gains. Those of an age law are interpolated to the ages of the chain."""

    curve: Varying
    cells: Int[Array, "modes cells nodes"] | None = None
    weights: Float[Array, "modes cells nodes its_nodes"] | None = None

    @classmethod
    def of(cls, controller: Controller, ages: Ages | None) -> "Given":
        if controller.ages is None or ages is None:
            return cls(controller.gains)
        locate = jax.vmap(jax.vmap(controller.ages.locate, (None, 0)), (None, 0))
        modes = jax.numpy.arange(len(ages.nodes))
        return cls(controller.gains, *jax.vmap(locate)(modes, ages.nodes))

    def gains(self, t: Scalar, plant: Frozen | None = None, costate: Array | None = None) -> Gains:
        gains = at(self.curve, t)
        if self.cells is None or self.weights is None:
            return gains[:, None, None]
        nearby = jax.vmap(lambda own, cells: own[cells])(gains, self.cells)
        return (self.weights[..., None, None] * nearby).sum(axis=3)
