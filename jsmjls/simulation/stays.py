"""Drawing many stays, with the work that all draws share done once."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..distributions.base import Scalar
from ..distributions.phase_type import Phased
from ..model.process import Process
from ..model.stays import Jump
from ..numerics.arrays import map_alike, take
from ..numerics.linalg import product

_PLACES = 2.0 ** np.arange(-40, 32)  # the binary digits of a duration, in means


class _Inverse(eqx.Module):
    """Inverts a PH or ME survival function one binary digit at a time."""

    start: Float[Array, "phases"]
    widths: Float[Array, "digits"]
    changes: Float[Array, "digits phases phases"]  # expm(generator width) - I

    def __init__(self, clock: Phased):
        def double(change: Array, _: None) -> tuple[Array, Array]:
            return 2 * change + change @ change, change

        self.start, self.widths = clock.start, clock.mean() * _PLACES
        small = clock.generator * self.widths[0]
        self.changes = jax.lax.scan(double, small + small @ small / 2, length=len(_PLACES))[1]

    def sample(self, key: PRNGKeyArray, _: tuple = ()) -> Scalar:
        level = jax.random.uniform(key, minval=2.0**-53)

        def digit(state: tuple, place: tuple) -> tuple[tuple, None]:
            (time, row), (width, change) = state, place
            later = row + product(row[None], change)[0]
            alive = later.sum() > level
            return (time + alive * width, jnp.where(alive, later, row)), None

        start, places = (self.widths[0] / 2, self.start), (self.widths, self.changes)
        return jax.lax.scan(digit, start, places, reverse=True)[0][0]


def stay_sampler(process: Process) -> Callable[[PRNGKeyArray, Int[Array, ""]], Jump]:
    """A function from a key and a mode to the length of a stay there, and the next mode."""

    def is_phased(leaf: Any) -> bool:
        return isinstance(leaf, Phased)

    stays = jax.tree.map(
        lambda leaf: _Inverse(leaf) if is_phased(leaf) else leaf, process.stays(), is_leaf=is_phased
    )
    return lambda key, mode: take(map_alike(lambda stay: stay.sample(key), stays), mode)
