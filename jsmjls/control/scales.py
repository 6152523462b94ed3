"""What the error of a step is measured against, whatever the units of each state."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..distributions.base import Scalar
from ..lyapunov.operator import Numbers
from ..numerics.linalg import diagonal
from ..ode.equation import State
from .plant import Plant

_UNDERFLOW = 1e-290


def of_occupancy(y: State) -> State:
    """Relative in every mode. One that is rarely occupied weighs little, and has fewer digits."""
    size: Numbers = abs(y.numbers).sum(axis=(1, 2), keepdims=True)
    return State(None, size * jnp.minimum(1 + jnp.sqrt(1e-2 / size), 1e3))


def of_costate(y: State, plant: Plant) -> State:
    sizes, noise = abs(diagonal(y.matrices)).mean(axis=2, keepdims=True), y.numbers
    own = sizes[..., :-1] if plant.extended else sizes
    # An unweighted state starts as a high power of time, which relative control would chase.
    floor = 1e-5 * own.sum(axis=-1, keepdims=True) + 1e-9 * own.max()
    sizes += jnp.where(diagonal(plant.Q) > 0, 0, floor)
    if noise is not None:
        noise = abs(noise).mean(axis=2, keepdims=True) + 1e-6 * abs(noise).max() + _UNDERFLOW
    return State(of_entries(sizes), noise)


def of_covariance(y: State, plant: Plant, least_share: float, least_size: Scalar | float) -> State:
    """A mode with under `least_share` of the whole has fewer digits, and so has the whole once it
    has decayed below `least_size`."""
    sizes = abs(diagonal(y.matrices)).sum(axis=(1, 2), keepdims=True)
    sizes += least_share * sizes.sum(axis=0, keepdims=True) + least_size
    sizes += 1e-5 * (sizes[..., :-1] if plant.extended else sizes).sum(axis=-1, keepdims=True)
    return State(of_entries(sizes), None if y.numbers is None else jnp.ones((1, 1, 1)))


def of_entries(sizes: Float[Array, "*batch n"]) -> Float[Array, "*batch n n"]:
    """Entry (i, j) of a semidefinite matrix is measured against its two diagonal entries."""
    if sizes.shape[-1] == 1:
        return sizes[..., None] + _UNDERFLOW
    roots = jnp.sqrt(sizes + _UNDERFLOW)
    return roots[..., :, None] * roots[..., None, :]
