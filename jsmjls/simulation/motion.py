"""The state of one path, and how a segment moves it.

The next state is drawn from its exact normal distribution, and the cost on the way is its
expectation given the first state. No step size depends on the noise, so the noise brings no bias.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..distributions.base import Scalar
from ..numerics.linalg import product
from ..numerics.segments import Matrix, Segment, square_root
from .loop import Loop, Vector

Tree = TypeVar("Tree")


class Samples(NamedTuple):
    """What a controller on a clock remembers."""

    taken: Int[Array, ""]  # how many samples so far
    reported: Int[Array, ""]  # the mode at the last one
    estimate: Float[Array, "states"] | None  # at the last one
    prediction: Float[Array, "states"] | None  # for the next one


class Motion(NamedTuple):
    time: Scalar
    state: Vector  # of the loop
    cost: Scalar
    steps: Int[Array, ""]
    covariance: Matrix | None  # of a Kalman filter
    samples: Samples | None


def moved(
    loop: Loop, motion: Motion, segment: Segment, key: PRNGKeyArray, root: Matrix | None = None
) -> Motion:
    """The state and the cost after `segment`. `root` is that of its spread, if already known."""
    cost = (segment.cost * jnp.outer(motion.state, motion.state)).sum() + segment.noise_cost
    if loop.problem.discount is not None:
        cost *= jnp.exp(-loop.problem.discount * motion.time)
    state = times(segment.flow, motion.state)
    if segment.spread is not None:
        root = square_root(segment.spread) if root is None else root
        state += normal(jax.random.fold_in(key, motion.steps), root)
    return motion._replace(state=state, cost=motion.cost + cost)


def normal(key: PRNGKeyArray, root: Matrix) -> Vector:
    """A draw of mean zero and covariance `root` `root`'."""
    return product(root, jax.random.normal(key, (len(root), 1)))[:, 0]


def times(matrix: Float[Array, "rows size"], vector: Vector) -> Float[Array, "rows"]:
    return product(matrix, vector[:, None])[:, 0]


def reset_estimate(
    loop: Loop, old: Int[Array, ""], new: Int[Array, ""], z: Vector, covariance: Matrix | None
) -> tuple[Vector, Matrix | None]:
    """An estimator applies a mode's reset when it learns that the mode has been entered."""
    if loop.model.reset is None:
        return z, covariance
    reset = jnp.where(new == old, jnp.eye(len(z)), loop.model.reset[new])
    if covariance is not None:
        covariance = product(reset, product(covariance, reset.T))
    return times(reset, z), covariance


def chosen(condition: Array, first: Tree, second: Tree) -> Tree:
    """`first` if the condition holds, and otherwise `second`."""
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), first, second)
