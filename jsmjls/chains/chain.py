"""The one form in which every solver sees a jump process."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.linalg import product

OnPhases = Float[Array, "modes cells nodes *shape"]
OnJump = Callable[[Float[Array, "modes entries"]], Float[Array, "modes entries"]]


def _unchanged(values: Float[Array, "modes entries"]) -> Float[Array, "modes entries"]:
    return values


class Chain(eqx.Module):
    """A generator G, kept as its factors. Its rows sum to zero, but its rates may be negative.

    A phase is a (mode, cell, node). Within a mode G is block bidiagonal: a dense block a cell, and
    the rank-one term `leave * arrive` to the next cell. Between modes it is `exits @ routes` times
    the `arrive` of the next mode's first cell. PH and ME stays take one cell, an age grid several.
    """

    within: Float[Array, "modes cells nodes nodes"]
    leave: Float[Array, "modes cells nodes"]
    arrive: Float[Array, "modes cells nodes"]
    exits: Float[Array, "modes cells nodes branches"]
    routes: Float[Array, "modes branches modes"]
    initial: Float[Array, "modes cells nodes"]  # the occupancy at time zero

    @property
    def shape(self) -> tuple[int, ...]:
        return self.leave.shape

    @property
    def entry(self) -> Float[Array, "modes cells nodes"]:
        """The weights of the phases on entering each mode."""
        return _pad_cells(self.arrive[:, :1], after=self.shape[1] - 1)

    def on_entry(self, values: OnPhases) -> Float[Array, "modes *shape"]:
        """The value of entering each mode."""
        flat = values.reshape(*self.shape, -1)
        entered = product(self.arrive[:, 0, None], flat[:, 0])
        return entered.reshape(len(values), *values.shape[3:])

    def apply(self, values: OnPhases, on_jump: OnJump = _unchanged) -> OnPhases:
        """G @ values. `on_jump` maps the value of entering each mode, for jumps alone."""
        flat = values.reshape(*self.shape, -1)
        arrived = product(self.arrive[:, :, None], flat)
        following = product(self.routes.reshape(-1, len(flat)), on_jump(arrived[:, 0, 0]))
        following = following.reshape(len(flat), 1, -1, flat.shape[-1])
        # Sums are taken in the shape of the values, where they fuse without index arithmetic.
        total = product(self.within, flat).reshape(values.shape)
        for branch in range(self.exits.shape[-1]):
            total += _spread(self.exits[..., branch], following[:, :, branch], values)
        if self.shape[1] > 1:
            total += _spread(self.leave, _pad_cells(arrived[:, 1:, 0], after=1), values)
        return total

    def flow(self, masses: OnPhases, on_jump: OnJump = _unchanged) -> OnPhases:
        """G.T @ masses. `on_jump` maps what jumps into each mode."""
        flat = masses.reshape(*self.shape, -1)
        leaving = product(self.exits.mT, flat).sum(axis=1).reshape(-1, flat.shape[-1])
        arriving = on_jump(product(self.routes.reshape(-1, len(flat)).T, leaving))[:, None, None]
        if self.shape[1] > 1:
            onward = product(self.leave[:, :-1, None], flat[:, :-1])
            arriving = jnp.concatenate([arriving, onward], axis=1)
        total = product(self.within.mT, flat).reshape(masses.shape)
        return total + _spread(self.arrive, arriving[:, :, 0], masses)

    def discounted(self, rate: Float[Array, ""] | None) -> "Chain":
        """G - rate I: a discount is a leak from every phase."""
        if rate is None:
            return self
        leak = rate * np.eye(self.shape[-1])[None, None]
        return dataclasses.replace(self, within=self.within - leak)

    def fastest_rate(self) -> Float[Array, ""]:
        """A bound on the spectral radius of G."""
        jumps = (abs(self.exits) * abs(self.routes).sum(-1)[:, None, None]).sum(-1)
        return (abs(self.within).sum(-1) + abs(self.leave) + jumps).max()


def fresh_start(
    shares: Float[Array, "modes"], arrive: Float[Array, "modes cells nodes"]
) -> Float[Array, "modes cells nodes"]:
    """The occupancy when each mode, with these probabilities, has just been entered."""
    entry = _pad_cells(arrive[:, :1], after=arrive.shape[1] - 1)
    return (shares / shares.sum())[:, None, None] * entry


def _spread(weights: Array, by_cell: Float[Array, "modes #cells flat"], like: Array) -> Array:
    """The rank-one term: each node's weight times its cell's value."""
    shape = like.shape[3:]
    return weights.reshape(*weights.shape, *[1] * len(shape)) * by_cell.reshape(
        *by_cell.shape[:2], 1, *shape
    )


def _pad_cells(array: Array, after: int) -> Array:
    return jnp.pad(array, [(0, 0), (0, after)] + [(0, 0)] * (array.ndim - 2))


def pad_to(array: Array, *shape: int) -> Array:
    """`array` with zeros added at the end of each axis."""
    return jnp.pad(array, [(0, want - have) for want, have in zip(shape, array.shape, strict=True)])
