"""The operator G (x) I + I (x) (F (+) F) and its adjoint, applied by their factors."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..chains.chain import Chain
from ..distributions.base import Scalar
from ..model.curves import Curve, Varying, at
from ..model.problem import Problem
from ..numerics.linalg import inverse, product, settled, symmetric

Matrices = Float[Array, "modes cells nodes states states"]
# Where a mode's phases share a value, the two axes that index them have length one.
Gains = Float[Array, "modes #cells #nodes inputs states"]
Loops = Float[Array, "modes #cells #nodes states states"]


class Plant(eqx.Module):
    """The matrices of a problem. Only the symmetric part of a weight counts."""

    A: Varying
    B: Varying
    Q: Varying
    R: Varying
    W: Varying | None
    steering: Array | None  # -R^-1 B', kept if it is constant

    @classmethod
    def of(cls, problem: Problem) -> "Plant":
        def weight(value: Varying) -> Varying:
            return value if isinstance(value, Curve) else symmetric(value)

        Q, R = weight(problem.Q), weight(problem.R)
        W = None if problem.W is None else weight(problem.W)
        constant = not isinstance(problem.B, Curve) and not isinstance(R, Curve)
        return cls(problem.A, problem.B, Q, R, W, _steering(problem.B, R) if constant else None)

    def at(self, t: Scalar | float) -> "Frozen":
        def now(value: Varying, weight: bool = False) -> Array:
            matrix = (
                symmetric(at(value, t)) if weight and isinstance(value, Curve) else at(value, t)
            )
            return matrix[:, None, None]

        B, R = now(self.B), now(self.R, weight=True)
        steering = _steering(B, R) if self.steering is None else now(self.steering)
        W = None if self.W is None else now(self.W, weight=True)
        return Frozen(now(self.A), B, now(self.Q, weight=True), R, W, steering)


class Frozen(eqx.Module):
    """A plant at one time, with axes to broadcast over phases."""

    A: Loops
    B: Float[Array, "modes 1 1 states inputs"]
    Q: Loops
    R: Float[Array, "modes 1 1 inputs inputs"]
    W: Loops | None
    steering: Gains

    def closed_loop(self, gains: Gains) -> Loops:
        return settled(self.A + product(self.B, gains))

    def running_cost(self, gains: Gains) -> Loops:
        return self.Q + product(gains.mT, product(self.R, gains))

    def hamiltonian(self) -> Array:
        """Its eigenvalues are the poles of each mode's own optimal loop, and their mirrors."""
        return jnp.block([[self.A, product(self.B, self.steering)], [-self.Q, -self.A.mT]])

    def greedy(self, costate: Matrices) -> Gains:
        """The gain that is best for this co-state: -R^-1 B' L."""
        return times(costate, self.steering.mT).mT


def _steering(B: Varying, R: Varying) -> Array:
    return -product(inverse(at(R, 0)), at(B, 0).mT)


def times(left: Float[Array, "modes cells nodes i j"], right: Array) -> Array:
    """`left @ right`, as one large product a mode where the mode's phases share `right`."""
    if right.shape[1:3] != (1, 1):
        return product(left, right)
    tall = left.reshape(len(left), -1, left.shape[-1])
    return product(tall, right[:, 0, 0]).reshape(*left.shape[:-1], right.shape[-1])


def costate_operator(chain: Chain, loops: Loops, costate: Matrices) -> Matrices:
    """F'L + L F + G L, for symmetric L."""
    half = times(costate, loops)
    return half + half.mT + chain.apply(costate)


def covariance_operator(chain: Chain, loops: Loops, covariance: Matrices) -> Matrices:
    """F X + X F' + G'X, for symmetric X."""
    half = times(covariance, loops.mT)
    return half + half.mT + chain.flow(covariance)


def inner(left: Array, right: Array) -> Array:
    """tr(left right) for symmetric matrices."""
    return jnp.sum(left * right, axis=(-2, -1))
