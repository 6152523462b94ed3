"""Direct solution of (shift - G (x) I - I (x) local) y = b, for few unknowns in each phase.

Back-substitution runs through each mode's cells, oldest first. What is left is a small dense system
for the values on entering each mode.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax.linalg import triangular_solve
from jaxtyping import Array, Float

from ..chains.chain import Chain
from ..distributions.base import Scalar
from ..numerics.arrays import is_wide
from ..numerics.linalg import dominant_inverse, inverse, materialised, product

Columns = Float[Array, "modes cells nodes*unknowns columns"]
Entered = Float[Array, "modes unknowns columns"]


class _Sweep(eqx.Module):
    """The solution within each mode, with the jumps out of it cut."""

    inverses: Float[Array, "modes cells block block"]
    onward: Float[Array, "modes cells block unknowns"]  # response to the next cell's value
    arrive: Float[Array, "modes cells unknowns block"]
    # From each cell's value to the one before it or, in a wide program, all as one triangle.
    transfer: Float[Array, "modes cells unknowns unknowns"] | Float[Array, "modes all all"]

    def __call__(self, right: Columns) -> tuple[Columns, Entered]:
        """The solution, and its value on entering each mode."""
        alone = materialised(product(self.inverses, right))
        arrived = product(self.arrive, alone)
        if alone.shape[1] == 1:
            return alone, arrived[:, 0]
        if is_wide():  # one triangular solve in place of the loop over cells
            flat = arrived.reshape(len(arrived), -1, arrived.shape[-1])
            values = triangular_solve(self.transfer, flat, left_side=True, unit_diagonal=True)
            values = values.reshape(arrived.shape)
            following = jax.lax.pad(values, 0.0, [(0, 0, 0), (-1, 1, 0), (0, 0, 0), (0, 0, 0)])
            return alone + product(self.onward, following), values[:, 0]

        def substitute(following: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
            return cell[0] + product(cell[1], following), following

        by_cell = arrived.swapaxes(0, 1), self.transfer.swapaxes(0, 1)
        entered, following = jax.lax.scan(
            substitute, jnp.zeros_like(arrived[:, 0]), by_cell, reverse=True
        )
        return alone + product(self.onward, following.swapaxes(0, 1)), entered


class Elimination(eqx.Module):
    """The factorised system.

    `local` is the part of each cell's block that is not the chain's, and `resets` maps the unknowns
    of a mode when it is entered by a jump. With `stepping`, the shift is that of a time step.
    """

    sweep: _Sweep
    response: Float[Array, "modes cells block branches*unknowns"]  # to the value after each exit
    renewal: Float[Array, "modes*branches*unknowns modes*unknowns"]

    def __init__(
        self,
        chain: Chain,
        shift: Scalar | float,
        local: Float[Array, "#modes #cells block block"] | None = None,
        resets: Float[Array, "modes unknowns unknowns"] | None = None,
        stepping: bool = False,
    ):
        invert = dominant_inverse if stepping else inverse
        modes, _, nodes = chain.shape
        unknowns = 1 if local is None else local.shape[-1] // nodes

        def lifted(factor: Array | np.ndarray) -> Array:
            return kronecker(factor, np.eye(unknowns))

        blocks = lifted(shift * np.eye(nodes)[None, None] - chain.within)
        inverses = invert(blocks if local is None else blocks - local)
        onward = product(inverses, lifted(chain.leave[..., None]))
        arrive = lifted(chain.arrive[:, :, None])
        transfer = product(arrive, onward)
        if is_wide():
            transfer = -jnp.roll(block_diagonal(transfer), unknowns, axis=-1)
        self.sweep = _Sweep(inverses, onward, arrive, transfer)
        self.response, entered = self.sweep(lifted(chain.exits))
        routes, size = lifted(chain.routes), modes * unknowns
        if resets is not None:
            routes = product(routes, block_diagonal(resets))
        returns = product(entered, routes).reshape(size, size)
        self.renewal = product(routes.reshape(-1, size), inverse(jnp.eye(size) - returns))

    def __call__(self, right: Columns) -> Columns:
        cut, entered = self.sweep(right)
        return materialised(cut + self.through_jumps(entered))

    def through_jumps(self, entered: Entered) -> Columns:
        """What all later stays add to a solution within one stay, given its value on entry."""
        following = product(self.renewal, entered.reshape(-1, entered.shape[-1]))
        return product(self.response, following.reshape(len(entered), 1, -1, entered.shape[-1]))


def kronecker(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    """The Kronecker product of the last two axes; the others broadcast."""
    rank = max(left.ndim, right.ndim)
    left, right = (each.reshape((1,) * (rank - each.ndim) + each.shape) for each in (left, right))
    blocks = jnp.multiply(left[..., :, None, :, None], right[..., None, :, None, :])
    return blocks.reshape(*blocks.shape[:-4], left.shape[-2] * right.shape[-2], -1)


def block_diagonal(blocks: Float[Array, "*batch count n n"]) -> Array:
    *batch, count, size, _ = blocks.shape
    spread = blocks[..., None, :] * np.eye(count).reshape(*[1] * len(batch), count, 1, count, 1)
    return spread.reshape(*batch, count * size, count * size)
