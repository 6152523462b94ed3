"""A distribution as its survival at the grid's nodes: all that a least-squares fit needs."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..distributions.base import HoldingTime, Scalar
from ..distributions.parametric import Gamma, LogNormal, Weibull
from ..numerics.arrays import compiled, replaced
from .grid import Grid, grid_for
from .interior_point import Convex

_FIRST_BLOCKS = 2.0 ** np.arange(-12, -1)
_SHAPES: dict[type, str] = {Weibull: "shape", Gamma: "shape", LogNormal: "sigma"}
_FIRST_MASS = 0.03
_STEEPEST_START = 0.55  # a cdf that starts like t^0.5 has a density with no L2 norm


class Table(NamedTuple):
    """Times are in units of the mean, so that one program serves every family and time unit."""

    survival: Float[Array, "nodes"]
    rounded: Float[Array, "nodes"]  # the survival with the family's shape rounded
    first: Scalar  # the length of the grid's first block
    slowest: Scalar  # a slower pole could park mass where the L2 norm does not see it
    square_integrable: Bool[Array, ""]
    ridge: float = 0.0
    penalty: float = 1e-9

    def guide(self, exact: Bool[Array, ""]) -> "Table":
        """Nearby shapes share one search, and so one local minimum for the polish to move."""
        return self._replace(survival=jnp.where(exact, self.survival, self.rounded))

    def misfit(self, survivals: Float[Array, "size nodes"], shift: Scalar, grid: Grid) -> Convex:
        """The squared relative L2 error of the density, averaged over each cell.

        Where that norm is infinite, two errors take its place: in the density of log T, which
        follows a singular start, and in the survival function, which places atoms.
        """
        times, steps = self.first * grid.nodes, self.first * np.diff(grid.nodes)
        survivals *= jnp.exp(-jnp.minimum(shift * times, 300))[None]
        masses = -jnp.diff(self.survival)
        weights = jnp.where(self.square_integrable, 1, times[1:]) / steps
        weights = jnp.sqrt(weights / (weights @ masses**2))
        lengths = ~self.square_integrable * jnp.sqrt(steps / (steps @ self.survival[1:] ** 2))
        design = [-jnp.diff(survivals, axis=1) * weights[None], survivals[:, 1:] * lengths[None]]
        wanted = jnp.append(masses * weights, self.survival[1:] * lengths)
        nothing = survivals[:, :0], jnp.zeros(0), jnp.zeros(())
        return Convex(jnp.concatenate(design, axis=1), wanted, *nothing)


@functools.partial(compiled, runs_briefly=True)
def tabulate(holding: HoldingTime, *, size: int) -> tuple[Table, Scalar]:
    """The table for fits of up to `size` phases, and its unit of time."""
    nodes, unit = grid_for(size).nodes, holding.mean()
    early = jax.lax.stop_gradient(holding.cdf(unit * _FIRST_BLOCKS))
    first = jnp.where(early <= _FIRST_MASS, _FIRST_BLOCKS, _FIRST_BLOCKS[0]).max()
    times = first * nodes
    survival, rounded = holding.survival(unit * times), _with_rounded_shape(holding)
    atoms, masses = holding.atoms()
    if len(atoms):
        survival += _blur(unit * times, atoms, masses)
    guide = survival if rounded is holding else rounded.survival(rounded.mean() * times)
    # For an exponential law of rate 1 this ratio of moments is one half.
    tail = survival[:-1] * np.diff(nodes)
    slowest = 0.3 * (tail @ times[:-1]) / (tail @ times[:-1] ** 2)
    survival = jnp.where(holding.is_valid(), survival, jnp.nan)
    return Table(survival, guide, first, slowest, is_square_integrable(holding)), unit


def is_square_integrable(holding: HoldingTime) -> Bool[Array, ""]:
    """Whether there is a density, and it is not too steep at the start to have an L2 norm."""
    holding = jax.lax.stop_gradient(holding)
    early = holding.cdf(holding.mean() * np.array([1e-12, 1e-9]))
    return (early[0] <= early[1] * 1e-3**_STEEPEST_START + 1e-14) & (holding.atoms()[1].sum() == 0)


def without_order(holding: HoldingTime) -> HoldingTime:
    """The order is static, and would compile the same table once for each of its values."""
    return replaced(holding, order=None)


def _with_rounded_shape(holding: HoldingTime) -> HoldingTime:
    if (name := _SHAPES.get(type(holding))) is None:
        return holding
    fraction, exponent = jnp.frexp(jax.lax.stop_gradient(getattr(holding, name)))
    shape = jnp.round(fraction * 128) / 128 * 2.0**exponent
    return eqx.tree_at(lambda each: getattr(each, name), holding, shape)


def _blur(
    times: Float[Array, "nodes"], atoms: Float[Array, "atoms"], masses: Float[Array, "atoms"]
) -> Float[Array, "nodes"]:
    """What sharing each atom between two cells adds to the survival. It gives atoms derivatives."""
    index = jnp.arange(len(times))
    place = jnp.interp(atoms, times, 1.0 * index)
    nearest = jnp.clip(jnp.round(place).astype(int), 1, index[-1])
    change = masses * (place - nearest + 0.5 - (atoms > times[nearest]))
    return jnp.zeros(len(times)).at[nearest].add(change)
