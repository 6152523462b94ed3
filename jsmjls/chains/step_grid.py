"""Coarser ages in discrete time, for stays of too many steps to take one phase each.

It is the age grid with sums in place of integrals: a Galerkin projection of one step onto cubics in
the age, weighted by the survival function. A cell of up to four steps is exact. The edges and the
tail are those of the continuous grid, moved to whole steps.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..distributions.base import Scalar
from ..model.curves import lagrange
from ..model.process import Process
from ..model.schedules import Ages
from ..model.stays import Stay
from ..numerics.arrays import compiled, map_alike
from . import steps
from .ages import age_chains
from .chain import Chain, fresh_start, pad_to
from .occupancy import started_steady
from .survey import NODES, Pace

Edges = Float[Array, "cells+1"]  # in steps
Endings = Float[Array, "cells branches powers"]

_POWERS = np.arange(2 * NODES + 1)
_SUMMED = 14  # points of the rule that sums over a cell
_BERNOULLI = (1, 1 / 2, 1 / 6, 0, -1 / 30, 0, 1 / 42, 0, -1 / 30, 0, 5 / 66, 0, -691 / 2730)
_OLDEST = 1e15  # steps, past which floats cannot count them


def step_grids(
    process: Process, dt: float, paces: Pace, horizon: Scalar, cells: tuple[int, ...]
) -> tuple[Chain, Ages]:
    """A chain for each count of cells, stacked. The smaller ones are padded with exact cells."""
    continuous, ages = age_chains(process, paces, horizon, cells)
    return _on_steps(process, ages.edges, continuous.exits[:, :, -1, 0], dt=dt)


@functools.partial(compiled, runs_briefly=True)
def _on_steps(
    process: Process,
    edges: Float[Array, "grids modes cells+1"],
    tail_rates: Float[Array, "grids modes branches"],
    *,
    dt: float,
) -> tuple[Chain, Ages]:
    def for_grid(edges: Array, tail_rates: Array) -> tuple[Chain, Ages]:
        edges = jax.vmap(_whole)(steps.steps_lasted(edges, dt))
        measure = functools.partial(_measure, dt=dt, branches=tail_rates.shape[-1])
        measured = map_alike(measure, process.stays(), edges)
        within, leave, arrive, exits, nodes = jax.vmap(_blocks)(edges, dt * tail_rates, *measured)
        start = fresh_start(process.initial, arrive)
        if process.initial_age is not None:
            first = steps.whole_steps(process.initial_age, dt)
            weights = jax.vmap(_at_age, (0, 0, None))(edges, nodes, first)
            start = start.sum(axis=(1, 2), keepdims=True) * weights
        chain = Chain(within, leave, arrive, exits, steps.routes(process), start)
        return started_steady(chain) if process.steady else chain, Ages(dt * edges, dt * nodes)

    return jax.vmap(for_grid)(edges, tail_rates)


def _whole(edges: Edges) -> Edges:
    """Edges that rise, with no cell wasted on fewer steps than it could hold exactly."""
    index, edges = np.arange(len(edges)), jnp.minimum(edges, _OLDEST)
    spare = jnp.cumsum(edges == edges[-1]).clip(min=1) - 1
    wanted = jnp.maximum(edges + NODES * spare, NODES * index)
    coarse = jax.lax.cummax(wanted - index) + index
    return jnp.where(edges[-1] <= NODES * index[-1], NODES * index, coarse)


def _at_age(edges: Edges, nodes: Float[Array, "cells+1 nodes"], age: Scalar) -> Array:
    cell = (edges[1:] <= age).sum()
    weights = lagrange(nodes[cell], jnp.minimum(age, nodes[-1, 0]))
    return (np.arange(len(edges)) == cell)[:, None] * weights[None]


def _measure(stay: Stay, edges: Edges, dt: float, branches: int) -> tuple[Array, ...]:
    """The odds at each cell's last four ages. Then, given that the cell is reached, the moments of
    the share of it that the stay has lasted when it ends there, and the chance that it does not.

    The last steps are summed one by one, since an edge that was on a kink has left it among them.
    """
    left, width = edges[:-1], jnp.diff(edges)
    last = (edges[1:, None] + np.arange(-NODES, 0)[None]).ravel()
    log_onward, shares = steps.step_odds(stay, last, dt, branches)
    log_onward, shares = log_onward.reshape(-1, NODES), shares.reshape(-1, NODES, branches)

    early = jnp.maximum(width - NODES, 0)
    times = steps.step_times(stay, jnp.concatenate([left, left + early]), dt).reshape(2, -1)
    log_reached, log_late = stay.log_survival(times)
    log_late = steps.log_ratio(log_late, log_reached)
    smooth = _smooth_endings(stay, left, early, width, log_reached, dt)
    exact = _atom_endings(stay, edges, early, log_reached, dt)
    missing = -jnp.expm1(log_late) - exact[..., 0].sum(axis=1)
    endings = exact + steps.scaled_to(missing, smooth, smooth[..., 0].sum(axis=1))

    alive = jnp.exp(jnp.cumsum(jnp.column_stack([log_late, log_onward]), axis=1))
    lasted = (early[:, None] + np.arange(1, NODES + 1)[None]) / width[:, None]
    late = jnp.einsum(
        "ck,ckb,ckp->cbp", -alive[:, :-1] * jnp.expm1(log_onward), shares, _to(lasted)
    )
    return log_onward, shares, pad_to(endings, *late.shape) + late, alive[:, -1]


def _to(x: Array) -> Array:
    return jnp.stack([x ** int(power) for power in _POWERS], axis=-1)


def _smooth_endings(
    stay: Stay, left: Array, count: Array, width: Array, log_reached: Array, dt: float
) -> Endings:
    """Over the first `count` steps of each cell, up to a factor."""
    ages, weights = jax.vmap(_summation_rule)(jnp.maximum(count, 1))
    points, in_step = np.polynomial.legendre.leggauss(3)
    times = dt * ((left[:, None] + ages)[..., None] + (points[None, None] + 1) / 2)
    flows = steps.relative(stay.log_flows(times), log_reached[None, :, None, None]) @ in_step
    return jnp.einsum("bcq,cq,cqp->cbp", dt * flows, weights, _to((ages + 1) / width[:, None]))


def _atom_endings(stay: Stay, edges: Edges, count: Array, log_reached: Array, dt: float) -> Endings:
    """Over the first `count` steps of each cell."""
    times, masses = stay.atoms()
    lasted = jnp.maximum(steps.steps_lasted(times, dt), 1)
    cell = jnp.minimum((edges[None, 1:] < lasted[:, None]).sum(axis=1), len(count) - 1)
    lasted -= edges[cell]
    powers = _to(jnp.where(lasted <= count[cell], lasted / jnp.diff(edges)[cell], 0))
    powers *= (lasted <= count[cell])[:, None]
    moments = jax.ops.segment_sum(masses[..., None] * powers[:, None], cell, len(count))
    return moments * steps.relative(jnp.zeros(1), log_reached)[:, None, None]


def _summation_rule(count: Scalar) -> tuple[Float[Array, "points"], Float[Array, "points"]]:
    """A rule for the mean over 0, 1, ..., count - 1: Gauss's, with the Euler-Maclaurin terms of the
    polynomial through its points."""
    x, weights = np.polynomial.legendre.leggauss(_SUMMED)
    basis = np.linalg.inv(np.polynomial.legendre.legvander(x, _SUMMED - 1))

    def at_ends(order: Any) -> np.ndarray:
        return np.polynomial.legendre.legval([-1, 1], np.polynomial.legendre.legder(basis, order))

    orders = np.arange(1, _SUMMED - 1, 2)
    terms = [_BERNOULLI[k + 1] / math.factorial(k + 1) * np.diff(at_ends(k))[:, 0] for k in orders]
    spacing = 2 / jnp.maximum(count - 1, 1)
    sums = (count - 1) / 2 * weights + at_ends(0).mean(axis=1) + spacing**orders @ np.stack(terms)
    return (count - 1) * (x + 1) / 2, sums / count


def _blocks(
    edges: Edges,
    tail_rates: Float[Array, "branches"],
    log_onward: Float[Array, "cells nodes"],
    shares: Float[Array, "cells nodes branches"],
    endings: Endings,
    survived: Float[Array, "cells"],
) -> tuple[Array, ...]:
    """One mode's within, leave, arrive and exits, and the ages of its nodes."""
    width = jnp.diff(edges)
    wide = (width > NODES) & (endings[..., 0].sum(axis=1) + survived > 0.5)
    # A cell that is not projected gets harmless numbers, so that its derivatives stay finite.
    projected = jax.vmap(_projected_cell)(
        endings * wide[:, None, None], jnp.where(wide, survived, 1), jnp.where(wide, width, 8)
    )
    exact = jax.vmap(_exact_cell)(log_onward, shares, width)
    *factors, nodes = (
        jax.vmap(jnp.where)(wide, *pair) for pair in zip(projected, exact, strict=True)
    )
    total = tail_rates.sum()
    hazards = tail_rates * -jnp.expm1(-total) / jnp.where(total > 0, total, 1)
    tail = (
        -hazards.sum() * np.eye(NODES),
        jnp.zeros(NODES),
        jnp.full(NODES, 1 / NODES),
        jnp.tile(hazards, (NODES, 1)),
        edges[-1] * (2.0 + np.arange(NODES)),
    )
    cells = *factors, edges[:-1, None] + nodes
    return tuple(jnp.concatenate([a, b[None]]) for a, b in zip(cells, tail, strict=True))


def _exact_cell(log_onward: Array, shares: Array, width: Scalar) -> tuple[Array, ...]:
    """Its nodes are its last four ages, of which a narrow cell never enters the first."""
    onward, nodes = jnp.exp(log_onward), width - NODES + np.arange(NODES)
    within = jnp.diag(onward[:-1], 1) - np.eye(NODES)
    leave, arrive = onward * np.eye(NODES)[-1], nodes == jnp.maximum(nodes[0], 0)
    return within, leave, 1.0 * arrive, -jnp.expm1(log_onward)[:, None] * shares, nodes


def _projected_cell(
    ending: Float[Array, "branches powers"], survived: Scalar, width: Scalar
) -> tuple[Array, ...]:
    """Age k of the cell stands at y = (k + 1) / width, so that a step is h = 1 / width."""
    h, degrees = 1 / width, np.arange(NODES)
    lasted, moments = ending.sum(axis=0) + survived, []
    for p in range(2 * NODES):  # of S, from Faulhaber's sums of powers
        factors = [math.comb(p + 1, i) * _BERNOULLI[i] / (p + 1) for i in range(p + 1)]
        moments.append(sum(c * h**i * lasted[p + 1 - i] for i, c in enumerate(factors) if c))
    gram, shifted = (jnp.stack(moments)[degrees[:, None] + degrees[None] + up] for up in (0, 1))

    factor = jnp.linalg.cholesky(gram)
    orthonormal = jax.scipy.linalg.solve_triangular(factor, np.eye(NODES), lower=True)
    y, rotation = jnp.linalg.eigh(orthonormal @ shifted @ orthonormal.T)
    basis = rotation.T @ orthonormal
    basis *= (basis @ gram[0])[:, None]  # Lagrange's polynomials, by monomials
    weights = width * (basis @ gram[0])

    # y^p - (y - h)^p is expanded, since over a million steps the difference would cancel.
    binomials = np.array([[math.comb(p, q) * (q < p) for q in degrees] for p in degrees])
    backward = -binomials * (-h) ** abs(degrees[:, None] - degrees[None])
    arrive = basis @ h**degrees
    within = -(jnp.outer(basis[:, 0], arrive) + width * basis @ backward @ gram @ basis.T)
    within /= weights[:, None]
    leave = survived * basis.sum(axis=1) / weights
    exits = basis @ ending[:, :NODES].T / weights[:, None]
    within -= jnp.diag(within.sum(axis=1) + leave + exits.sum(axis=1))
    return within, leave, arrive / arrive.sum(), exits, width * y - 1
