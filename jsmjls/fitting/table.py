"""A distribution as its survival at the grid's nodes: all that a least-squares fit needs."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..distributions.base import HoldingTime, Scalar
from ..distributions.parametric import Deterministic, Gamma, LogNormal, Weibull
from ..numerics.arrays import compiled, replaced
from .grid import Grid, binned
from .interior_point import Convex

_FIRST_BLOCKS = 2.0 ** np.arange(-12, -1)
_SHAPES: dict[type, str] = {Weibull: "shape", Gamma: "shape", LogNormal: "sigma"}
_FIRST_MASS = 0.03
_HORIZONS = 2  # the least window over which a wide stay is fitted for control
_SLOWEST_IN_WINDOW = 1e-3
_FINEST = 2.0**-18  # the share of that window below which a first block does not go
_STEEPEST_START = 0.55  # a cdf that starts like t^0.5 has a density with no L2 norm


class Table(NamedTuple):
    """Times are in the target's own unit, so that one program serves every family and scale."""

    survival: Float[Array, "nodes"]
    rounded: Float[Array, "nodes"]  # the survival with the family's shape rounded
    first: Scalar  # the length of the grid's first block
    shortest: Scalar  # the shortest time that a fit should resolve
    slowest: Scalar  # a slower pole could park mass where the L2 norm does not see it
    square_integrable: Bool[Array, ""]
    steep: Bool[ArrayLike, ""]  # whether the hazard starts far higher, and never stops falling
    end: ArrayLike = np.inf  # later times do not count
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
        times, survival = jax.lax.stop_gradient(self.first) * grid.nodes, self.survival
        survivals *= jnp.exp(-jnp.minimum(shift * times, 300))[None]
        if grid.depth:
            # In log time a singular start has no end, so only an L2 norm uses the deep cells.
            kept = jnp.where(self.square_integrable, np.arange(len(times)), grid.shallow)
            times, survival, survivals = times[kept], survival[kept], survivals[:, kept]
        masses, steps = -jnp.diff(survival), jnp.diff(times) * (times[1:] <= self.end)
        weights = jnp.where(self.square_integrable, 1, times[1:]) / jnp.where(steps, steps, np.inf)
        weights = jnp.sqrt(weights) / jnp.sqrt(weights @ masses**2)
        lengths = ~self.square_integrable * jnp.sqrt(steps) / jnp.sqrt(steps @ survival[1:] ** 2)
        design = [-jnp.diff(survivals, axis=1) * weights[None], survivals[:, 1:] * lengths[None]]
        wanted = jnp.append(masses * weights, survival[1:] * lengths)
        nothing = survivals[:, :0], jnp.zeros(0), jnp.zeros(())
        return Convex(jnp.concatenate(design, axis=1), wanted, *nothing)


@functools.partial(compiled, runs_briefly=True)
def tabulate(holding: HoldingTime, *, grid: Grid) -> tuple[Table, Scalar]:
    """The table of the whole distribution, and its unit of time, which is the mean."""
    unit, rounded = holding.mean(), _with_rounded_shape(holding)
    return _table(holding, unit, _first_block(holding, unit), rounded, rounded.mean(), grid), unit


@functools.partial(compiled, runs_briefly=True)
def tabulate_for_control(
    holding: HoldingTime, horizon: Scalar, *, grid: Grid
) -> tuple[Table, Scalar]:
    """As `tabulate`, with changes that suit a controller.

    Tame poles are worth more than the last 0.3 percent of accuracy: they make the chain less
    stiff, and its derivatives steadier. And a stay that spans more decades than a fit can follow
    is fitted in log time, and over a few horizons if its mean lies beyond them.
    """
    mean, rounded = holding.mean(), _with_rounded_shape(holding)
    wide = is_wide(holding)
    # As a power of two the window does not move with the horizon, so derivatives stay exact.
    window = 2 ** jnp.ceil(jnp.log2(_HORIZONS * jax.lax.stop_gradient(horizon)))
    cut = wide & (window < mean)
    unit = jnp.where(cut, window, mean)
    # Detail far below the horizon is lost on the plant, and only makes the chain stiffer.
    finest = jnp.where(wide & (window < np.inf), _FINEST * window / unit, 0)
    first = _first_block(holding, unit, finest)
    table = _table(holding, unit, first, rounded, jnp.where(cut, window, rounded.mean()), grid)
    return table._replace(
        slowest=jnp.where(cut, _SLOWEST_IN_WINDOW, table.slowest),
        square_integrable=table.square_integrable & ~wide,
        end=jnp.where(cut, 1, jnp.inf),
        ridge=1e-6,
    ), unit


def _first_block(holding: HoldingTime, unit: Scalar, finest: ArrayLike = 0) -> Scalar:
    """The longest that holds little of the mass, or else the shortest that is allowed."""
    early = jax.lax.stop_gradient(holding.cdf(unit * _FIRST_BLOCKS))
    allowed = (early <= _FIRST_MASS) | (finest >= _FIRST_BLOCKS)
    return jnp.where(allowed, _FIRST_BLOCKS, _FIRST_BLOCKS[0]).max()


def _table(
    holding: HoldingTime,
    unit: Scalar,
    first: Scalar,
    rounded: HoldingTime,
    rounded_unit: Scalar,
    grid: Grid,
) -> Table:
    times, steps = first * grid.nodes, np.diff(grid.nodes)
    survival = holding.survival(unit * times)
    atoms, masses = holding.atoms()
    if len(atoms):
        # A lone atom moves with the unit of time, and so never between the nodes.
        atoms = atoms if isinstance(holding, Deterministic) else binned(atoms)
        survival += _blur(unit * times, atoms, masses)
    guide = survival if rounded is holding else rounded.survival(rounded_unit * times)
    # For an exponential law of rate 1 this ratio of moments is one half.
    tail = survival[:-1] * steps
    slowest = 0.3 * (tail @ times[:-1]) / (tail @ times[:-1] ** 2)
    smooth = is_square_integrable(holding)
    steep = smooth & _is_steep(guide, grid) if grid.depth else np.False_
    shortest = first * jnp.where(smooth, 2.0**-grid.depth, 1)
    survival = jnp.where(holding.is_valid(), survival, jnp.nan)
    return Table(survival, guide, first, shortest, slowest, smooth, steep)


def _is_steep(survival: Float[Array, "nodes"], grid: Grid) -> Bool[Array, ""]:
    survival, times = jax.lax.stop_gradient(survival[::8]), grid.nodes[::8]
    hazards = -jnp.diff(jnp.log(survival)) / np.diff(times)
    telling = (survival[2:] > 1e-6) & (survival[1:-1] < 1 - 1e-9)
    falling = (~telling | (hazards[1:] < hazards[:-1])).all()
    return falling & (hazards[0] > 4 * hazards[np.searchsorted(times, 1)])


def is_wide(holding: HoldingTime) -> Bool[Array, ""]:
    """Whether much of the mass lies thousands of times below the mean."""
    holding = jax.lax.stop_gradient(holding)
    return holding.cdf(holding.mean() * _FIRST_BLOCKS[0]) > _FIRST_MASS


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
