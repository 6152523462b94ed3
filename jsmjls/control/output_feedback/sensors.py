"""What is measured, and the dual plant whose optimal control is the best observer."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...distributions.base import Scalar
from ...lyapunov.operator import Loops
from ...model.curves import Varying, at
from ...model.problem import Problem
from ...numerics.arrays import replaced
from ...numerics.linalg import inverse, product, symmetric
from ..plant import Plant

_FAINT = 1e-290


class Sensors(eqx.Module):
    """dy = C x dt + dv, where dv has intensity V, and the covariance of the state at time zero."""

    C: Varying
    V: Varying
    start: Float[Array, "states states"]

    @classmethod
    def of(cls, problem: Problem) -> "Sensors":
        assert problem.C is not None and problem.V is not None
        return cls(problem.C, problem.V, problem.start_covariance())

    def at(self, t: Scalar | float) -> tuple[Array, Array]:
        """C and V, with axes to broadcast over phases."""
        return at(self.C, t)[:, None, None], symmetric(at(self.V, t))[:, None, None]

    def dual(self, plant: Plant, t: Scalar | float) -> Plant:
        """(A', C', W, V) in place of (A, B, Q, R).

        Its gains are -H', its closed loop is (A - H C)', and its running cost is W + H V H'.
        """
        plant, (C, V) = plant.quadratic_part(), self.at(t)
        return dataclasses.replace(
            plant,
            A=plant.A.mT,
            B=C.mT,
            Q=noise_of(plant),
            R=V,
            N=None,
            W=None,
            resets=None if plant.resets is None else plant.resets.mT,
            steering=-product(inverse(V), C),
            offset=None,
        )


def with_state_measured(problem: Problem) -> Problem:
    """The problem without its sensors. A cost that was an average is still one."""
    measured = replaced(problem, C=None, V=None)
    if not problem.stationary:
        return measured
    W = jnp.zeros(problem.A.shape) if problem.W is None else at(problem.W, 0.0)
    return replaced(measured, W=driven(W))


def noise_of(plant: Plant) -> Loops:
    """W, or zeros."""
    return jnp.zeros_like(plant.A) if plant.W is None else plant.W


def driven(noise: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """`noise`, never quite zero. A loop with a sensor is noisy, so with no end and no discount each
    part of its cost is an average, even a part that no noise reaches."""
    return noise + _FAINT * np.broadcast_to(np.eye(noise.shape[-1]), noise.shape)
