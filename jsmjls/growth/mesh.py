"""A stay as weighted ages: Lobatto panels in log age, which move to where the integrand is hard.

Weights are logarithms, since the ages that decide stability can be far rarer than 1e-308.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..distributions.base import Scalar, log_or_minus_infinity
from ..distributions.empirical import Empirical
from ..distributions.parametric import Deterministic
from ..distributions.phase_type import Phased
from ..distributions.tabulated import Tabulated
from ..model.stays import Stay

NODES = 12  # in each panel; its ends are among them, so nothing hides at an edge

_LEGENDRE = np.polynomial.legendre.Legendre.basis(NODES - 1)
_POINTS = np.concatenate([[-1], _LEGENDRE.deriv().roots().real, [1]])
_WEIGHTS = 2 / (NODES * (NODES - 1) * _LEGENDRE(_POINTS) ** 2)
# From weighted values to the last two Legendre coefficients, which measure what is unresolved.
_ROUGHNESS = np.linalg.inv(np.polynomial.legendre.legvander(_POINTS, NODES - 1))[-2:] / _WEIGHTS


class Outline(NamedTuple):
    """What does not depend on the panels, padded to the same shapes for every mode."""

    scale: Scalar
    tail_rate: Scalar
    known_until: Scalar
    kinks: Float[Array, "kinks"]
    atoms: Float[Array, "atoms"]
    atom_logs: Float[Array, "atoms modes"]


def counts(stays: list[Stay]) -> tuple[int, int]:
    """The most kinks, and the most atoms, of any stay."""
    shapes = jax.eval_shape(lambda all: [(_kinks(stay), stay.atoms()[0]) for stay in all], stays)
    kinks, atoms = np.max([[part.size for part in pair] for pair in shapes], axis=0)
    return int(kinks), int(atoms)


def outline(stay: Stay, kinks: int, atoms: int) -> Outline:
    """Of one stay, with room for this many kinks and atoms."""

    def padded(array: Array, count: int) -> Array:
        return jnp.zeros((count, *array.shape[1:])).at[: len(array)].set(array)

    times, masses = stay.atoms()
    logs = log_or_minus_infinity(padded(masses @ stay.routes, atoms))
    own = padded(_kinks(stay), kinks), padded(times, atoms), logs
    return Outline(stay.time_scale(), stay.tail_rate(), _known_until(stay), *own)


def _kinks(stay: Stay) -> Float[Array, "kinks"]:
    only_atoms = all(isinstance(clock, Empirical | Deterministic) for clock in stay.clocks)
    return jnp.zeros(0) if only_atoms else stay.kinks()


def _known_until(stay: Stay) -> Scalar:
    """The age past which some clock's computed tail is no longer its real one."""
    ages = [jnp.asarray(jnp.inf)]
    for leaf in jax.tree.leaves(stay, is_leaf=lambda leaf: isinstance(leaf, Phased | Tabulated)):
        if isinstance(leaf, Phased):
            ages.append(1e14 / abs(leaf.generator).sum(axis=1).max())
        elif isinstance(leaf, Tabulated):
            extended = jnp.isinf(leaf.high) & (leaf.rate > 0)
            ages.append(jnp.where(extended, leaf.low + jnp.exp(leaf.knots[-1]), jnp.inf))
    return jnp.stack(ages).min()


def ages_in(edges: Float[Array, "panels+1"]) -> Float[Array, "panels nodes"]:
    """The nodes of each panel, with the outer two just inside it, since densities jump."""
    half = jnp.diff(edges)[:, None] / 2
    logs = edges[:-1, None] + half * (1 + _POINTS[None])
    return jnp.exp(logs - jnp.minimum(half, 1e-13) * _POINTS[None])


def weigh(
    stay: Stay, edges: Float[Array, "panels+1"]
) -> tuple[Float[Array, "panels nodes modes"], Float[Array, "panels"]]:
    """The log probability of leaving at each node for each mode, and each panel's mass error.

    Panels are scaled to their exact mass, and the first one takes all mass below it.
    """
    ages, half = ages_in(edges), jnp.diff(edges)[:, None] / 2
    widths = jnp.where(half > 1e-12, ages * half * _WEIGHTS[None], 0)
    flows = jnp.where(widths > 0, stay.log_flows(ages) + jnp.log(widths)[None], -jnp.inf)
    routes = log_or_minus_infinity(stay.routes)
    logs = jax.nn.logsumexp(flows[..., None] + routes[:, None, None], axis=0)
    left, right = stay.log_survival(ages[:, (0, -1)].at[0, 0].set(0)).T
    ending, total = -jnp.expm1(right - left), jax.nn.logsumexp(logs, axis=(1, 2))
    exact = left + jnp.log(ending)
    # A difference of survivals is mostly rounding where it is small.
    known = (
        (ending > np.where(np.arange(len(ages)), 1e-4, 1e-14))
        & jnp.isfinite(total)
        & jnp.isfinite(exact)
    )
    scaled = logs - total[:, None, None] + exact[:, None, None]
    error = jnp.where(known, -jnp.expm1(-abs(total - exact)), 0)
    return jnp.where(known[:, None, None], scaled, logs), error


def adapted(
    edges: Float[Array, "panels+1"],
    logs: Float[Array, "panels nodes modes"],
    flows: Float[Array, "panels nodes n n"],
    mass_error: Float[Array, "panels"],
    fractions: Float[Array, "new"],
) -> tuple[Float[Array, "new"], Scalar]:
    """Edges that share the roughness evenly, and the share of the integral near its cut-off.

    Each next mode and each column of the flow counts by its own size, however small that is.
    """

    def shares(logs: Array) -> Array:
        return jnp.nan_to_num(jax.nn.softmax(logs, axis=(0, 1)))

    squares = flows**2
    columns = squares.sum(axis=2)
    by_column = shares(jax.nn.logsumexp(logs, axis=2, keepdims=True) + jnp.log(columns))
    by_entry = squares * (by_column / (columns + 1e-300))[:, :, None]
    by_mode = shares(logs + jnp.log(columns.sum(axis=2, keepdims=True)))
    parts = jnp.concatenate([by_entry.reshape(*logs.shape[:2], -1), by_mode], axis=2)
    masses = parts.sum(axis=1).max(axis=1)
    roughness = abs(jnp.einsum("cn,pnx->pcx", _ROUGHNESS, parts)).max(axis=(1, 2))
    need = (roughness + mass_error * masses)[1:] ** (1 / 10)
    widths = jnp.diff(edges[1:])
    need += (0.15 * need.sum() + 1e-30) * widths / widths.sum()
    cumulative = jnp.concatenate([jnp.zeros(1), jnp.cumsum(need)])
    late = masses @ (edges[1:] > edges[-1] - 0.5)
    return jnp.interp(fractions * cumulative[-1], cumulative, edges[1:]), late
