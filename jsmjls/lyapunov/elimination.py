"""Direct solution of (shift - G (x) I - I (x) local) y = b, for few unknowns in each phase.

Back-substitution runs through each mode's cells, oldest first. What is left is a small dense system
for the values on entering each mode.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..chains.chain import Chain
from ..distributions.base import Scalar
from ..numerics.linalg import inverse, product, settled

Columns = Float[Array, "modes cells nodes*unknowns columns"]


class _Sweep(eqx.Module):
    """The solution within each mode, with the jumps out of it cut."""

    inverses: Float[Array, "modes cells block block"]
    onward: Float[Array, "modes cells block unknowns"]  # response to the next cell's value
    arrive: Float[Array, "modes cells unknowns block"]
    transfer: Float[Array, "modes cells unknowns unknowns"]

    def __call__(self, right: Columns) -> tuple[Columns, Float[Array, "modes unknowns columns"]]:
        """The solution, and its value on entering each mode."""
        alone = settled(product(self.inverses, right))
        arrived = product(self.arrive, alone)
        if alone.shape[1] == 1:
            return alone, arrived[:, 0]

        def substitute(following: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
            return cell[0] + product(cell[1], following), following

        by_cell = arrived.swapaxes(0, 1), self.transfer.swapaxes(0, 1)
        entered, following = jax.lax.scan(
            substitute, jnp.zeros_like(arrived[:, 0]), by_cell, reverse=True
        )
        return alone + product(self.onward, following.swapaxes(0, 1)), entered


class Elimination(eqx.Module):
    """The factorised system. `local` is the part of each cell's block that is not the chain's."""

    sweep: _Sweep
    response: Float[Array, "modes cells block branches*unknowns"]  # to the value after each exit
    renewal: Float[Array, "modes*branches*unknowns modes*unknowns"]

    def __init__(self, chain: Chain, shift: Scalar, local: Array | None = None):
        modes, _, nodes = chain.shape
        unknowns = 1 if local is None else local.shape[-1] // nodes

        def lifted(factor: Array) -> Array:
            rows, columns = factor.shape[-2:]
            identity = np.eye(unknowns).reshape(*[1] * (factor.ndim - 1), unknowns, 1, unknowns)
            blocks = factor[..., :, None, :, None] * identity
            return blocks.reshape(*factor.shape[:-2], rows * unknowns, columns * unknowns)

        blocks = lifted(shift * np.eye(nodes)[None, None] - chain.within)
        inverses = inverse(blocks if local is None else blocks - local)
        onward = product(inverses, lifted(chain.leave[..., None]))
        arrive = lifted(chain.arrive[:, :, None])
        self.sweep = _Sweep(inverses, onward, arrive, product(arrive, onward))
        self.response, entered = self.sweep(lifted(chain.exits))
        routes, size = lifted(chain.routes), modes * unknowns
        returns = product(entered, routes).reshape(size, size)
        self.renewal = product(routes.reshape(-1, size), inverse(jnp.eye(size) - returns))

    def __call__(self, right: Columns) -> Columns:
        cut, entered = self.sweep(right)
        following = product(self.renewal, entered.reshape(-1, right.shape[-1]))
        following = following.reshape(len(cut), 1, -1, right.shape[-1])
        return settled(cut + product(self.response, following))
