"""The age grid: any semi-Markov process as a chain whose phases are ages, with no fit.

It is an upwind Galerkin method in age, weighted by the survival function S. The phases of a cell
are the Gauss nodes of that weight, so the mass matrix is diagonal. A cell needs only the moments of
the stay's end within it, so densities, atoms and singularities are treated alike.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..distributions.base import Scalar
from ..model.controller import Ages
from ..model.curves import lagrange
from ..model.process import Process
from ..model.stays import Stay
from ..numerics.arrays import compiled, map_alike
from .chain import Chain, fresh_start, pad_to
from .derivative import briefly
from .edges import TAIL_SHARE, age_edges, following, wanted_tail_hazard
from .moments import POWERS, Endings, endings
from .occupancy import started_steady
from .survey import NODES, Pace, Survey, survey

# The four steps are programs of their own, since two of them serve every family of distributions.
_step = functools.partial(compiled, runs_briefly=True)


class _Tail(eqx.Module):
    """What the constant hazard at the end of a mode's grid must respect."""

    rate: Scalar  # of the real tail
    wanted: Scalar  # see `wanted_tail_hazard`
    growth: Scalar
    log_start: Scalar
    unseen: Bool[Array, ""]  # whether it starts beyond the horizon


_RARE = 1e-3  # the chance of reaching a cell, below which its exits may be evened out


def age_chains(
    process: Process, paces: Pace, horizon: Scalar, cells: tuple[int, ...]
) -> tuple[Chain, Ages]:
    """A chain for each count of cells, stacked. Each ends in a constant-hazard tail, and is padded
    with more tails to the size of the largest.

    The chains keep the true mean stays if the horizon is infinite or the start is steady.
    """
    fixed, paces, horizon = jax.lax.stop_gradient((process, paces, horizon))
    surveys, span = _survey(fixed, paces, horizon, most_kinks=max(cells))
    edges, tails = _edges(surveys, paces.growth, *span, cells=cells)
    return briefly(_on_edges, process, (edges, paces.growth, tails), cells=cells)


def _on_edges(
    process: Process,
    edges: Float[Array, "modes grids cells+1"],
    growths: Float[Array, "modes"],
    tails: _Tail,
    *,
    cells: tuple[int, ...],
) -> tuple[Chain, Ages]:
    measured = _measure(process, edges, growths)
    start = process.initial, process.initial_age
    return _assemble(*measured, tails, *start, cells=cells, steady=process.steady)


def _starts(process: Process) -> Float[Array, "modes"] | None:
    """The initial age of each mode that may come first."""
    age = process.initial_age
    return None if age is None else jnp.where(process.initial > 0, age, 0)


@_step
def _survey(
    process: Process, paces: Pace, horizon: Scalar, *, most_kinks: int
) -> tuple[Survey, tuple[Scalar, Float[Array, "modes"] | None]]:
    """Also the span of ages that the grid must cover, past each mode's initial age."""
    span, starts = jnp.asarray(jnp.inf if process.steady else horizon, float), _starts(process)

    def for_mode(stay: Stay, pace: Pace, start: Scalar | None) -> Survey:
        return survey(stay, pace, horizon, start, most_kinks)

    return map_alike(for_mode, process.stays(), paces, starts), (span, starts)


@_step
def _edges(
    surveys: Survey,
    growths: Float[Array, "modes"],
    horizon: Scalar,
    starts: Float[Array, "modes"] | None,
    *,
    cells: tuple[int, ...],
) -> tuple[Float[Array, "modes grids cells+1"], _Tail]:
    def for_mode(survey: Survey, growth: Scalar, start: Scalar | None) -> tuple[Array, _Tail]:
        edges = age_edges(survey, growth, horizon, start, cells)
        unseen = edges[:, -1] >= horizon + (0 if start is None else start)
        facts = survey.tail_rate, wanted_tail_hazard(survey), growth, survey.log_start, unseen
        return edges, _Tail(*jnp.broadcast_arrays(*facts))

    return jax.vmap(for_mode)(surveys, growths, starts)


@_step
def _measure(
    process: Process, edges: Float[Array, "modes grids cells+1"], growths: Float[Array, "modes"]
) -> tuple[Float[Array, "modes grids cells+1"], Endings, Float[Array, "modes branches modes"]]:
    stays = process.stays()
    branches = max(1, *(len(stay.clocks) for stay in stays))

    def for_mode(stay: Stay, edges: Array, start: Scalar | None, growth: Scalar) -> tuple:
        edges = following(edges, stay, start)
        found = endings(stay, edges, start, jnp.maximum(growth, 0), branches)
        return edges, found, pad_to(stay.routes, branches, len(stays))

    return map_alike(for_mode, stays, edges, _starts(process), growths)


@_step
def _assemble(
    edges: Float[Array, "modes grids cells+1"],
    measured: Endings,
    routes: Float[Array, "modes branches modes"],
    tails: _Tail,
    initial: Float[Array, "modes"],
    age: Scalar | None,
    *,
    cells: tuple[int, ...],
    steady: bool,
) -> tuple[Chain, Ages]:
    def for_grid(edges: Array, measured: Endings, tails: _Tail, count: Array) -> tuple[Chain, Ages]:
        *factors, nodes = jax.vmap(_blocks, (0, 0, 0, None))(edges, measured, tails, count)
        within, leave, arrive, exits = factors
        start = fresh_start(initial, arrive)
        if age is not None:
            at_age = jax.vmap(_at_age, (0, 0, None))(edges, nodes, age)
            start = (initial / initial.sum())[:, None, None] * at_age
        chain = Chain(within, leave, arrive, exits, routes, start)
        return started_steady(chain) if steady else chain, Ages(edges, nodes)

    return jax.vmap(for_grid, (1, 1, 1, 0))(edges, measured, tails, jnp.array(cells))


def _at_age(
    edges: Float[Array, "cells+1"], nodes: Float[Array, "cells+1 nodes"], age: Scalar
) -> Float[Array, "cells+1 nodes"]:
    """The weights of the phases that give the value at one age."""
    cell = (edges[1:] <= age).sum()
    in_tail = cell == len(edges) - 1
    weights = lagrange(nodes[cell], jnp.where(in_tail, nodes[cell, 0], age))
    return (np.arange(len(edges)) == cell)[:, None] * weights[None]


def _blocks(
    edges: Float[Array, "cells+1"], measured: Endings, tail: _Tail, cells: Int[Array, ""]
) -> tuple[Array, ...]:
    """One mode's within, leave, arrive and exits, and the ages of its nodes."""
    end, real = edges[-1], np.arange(len(edges)) < cells
    width = jnp.where(real[:-1], jnp.diff(edges), end)
    moments, survived = measured.in_cells()
    within, leave, arrive, exits, x, weights = jax.vmap(_cell)(moments, survived)
    if exits.shape[-1] > 1:
        rare = measured.log_survivals[:-1] - tail.log_start < np.log(_RARE)
        smooth = measured.atoms[:-1, :, 0].sum(axis=1) == 0
        exits = jax.vmap(_without_deep_dips)(exits, weights, rare & smooth)
    nodes = edges[:-1, None] + width[:, None] * x
    times = width * weights.sum(axis=1)  # in each cell, given that it is reached
    mean = jax.lax.stop_gradient(
        jnp.where(real[:-1], times, 0) @ jnp.exp(measured.log_survivals[:-1])
    )
    hazards = _tail_hazards(measured, tail, end, moments[cells - 1, :, 0] / times[cells - 1], mean)

    def with_tail(in_cells: Array, in_tail: Array) -> Array:
        padded = jnp.concatenate([in_cells, in_cells[-1:]])
        return jnp.where(real.reshape(-1, *[1] * in_tail.ndim), padded, in_tail[None])

    return (
        with_tail(within / width[:, None, None], -hazards.sum() * np.eye(NODES)),
        with_tail(leave / width[:, None], jnp.zeros(NODES)),
        with_tail(arrive, jnp.full(NODES, 1 / NODES)),
        with_tail(exits / width[:, None, None], jnp.tile(hazards, (NODES, 1))),
        with_tail(nodes, end * (2.0 + np.arange(NODES))),
    )


def _without_deep_dips(
    exits: Float[Array, "nodes branches"], weights: Float[Array, "nodes"], allowed: Array
) -> Float[Array, "nodes branches"]:
    """A wide, rare cell in which one branch dies out can give it a large negative rate, for which
    the Riccati equation has no root. Even out the branches' shares as far as it takes, keeping the
    rate of each node and the mass of each branch."""
    means = weights @ exits / weights.sum()
    even = exits.sum(axis=1, keepdims=True) * (means / (means.sum() + 1e-100))[None]
    depth = jnp.where(allowed, -0.1 * means.sum() - exits, 0)
    needed = jnp.where(depth > 0, depth / jnp.maximum(even - exits, depth), 0)
    return exits + jax.lax.stop_gradient(needed.max()) * (even - exits)


def _tail_hazards(
    measured: Endings,
    tail: _Tail,
    end: Scalar,
    in_last_cell: Float[Array, "branches"],
    mean: Scalar,
) -> Float[Array, "branches"]:
    """The rates out of the tail. They keep its true mean length and its odds of each branch.

    Beyond the horizon they continue the last cell's instead, since a sudden change would leak back.
    """
    odds, lengths = (measured.smooth[-1] + measured.atoms[-1]).T[:2]
    known = (odds.sum() > 0.5) & ~tail.unseen
    hazards = jnp.where(known, odds / jnp.where(known, end * lengths.sum(), 1), in_last_cell)

    # A tail that is too rare to change the mean stay still decides stability, as the real one must.
    total, log_end = jax.lax.stop_gradient((hazards.sum(), measured.log_survivals[-1]))
    slowest = jnp.exp(log_end - tail.log_start) / (TAIL_SHARE * mean)
    free = (total > slowest) & ~(tail.unseen & (log_end > -jnp.inf))
    light = tail.rate > tail.growth

    # A light tail keeps the factor by which the state grows on it.
    matched = free & light & known & (measured.grown.sum() > 1e-100)
    grown = jnp.where(matched, measured.grown.sum(), 1)
    matching = tail.growth * (1 + 1e-9) * (odds + measured.grown) / grown
    # Failing that it outruns the growth. A heavy tail is slow, so that control must hold the state.
    quick = jnp.maximum(total, jnp.minimum(2 * tail.growth, tail.rate))
    wanted = jnp.where(light, quick, jnp.clip(tail.wanted, slowest, total))
    return jnp.where(matched, matching, hazards * jnp.where(free, wanted / total, 1))


def _cell(ending: Float[Array, "branches powers"], survived: Scalar) -> tuple[Array, ...]:
    """The blocks of a cell of unit width, with its Gauss nodes and weights."""
    moments = (ending[:, 1:].sum(axis=0) + survived) / POWERS[1:]  # of S, by parts
    degrees = np.arange(NODES)
    hankel = degrees[:, None] + degrees[None]
    factor = jnp.linalg.cholesky(moments[hankel])
    orthonormal = jax.scipy.linalg.solve_triangular(factor, np.eye(NODES), lower=True)
    x, rotation = jnp.linalg.eigh(orthonormal @ moments[hankel + 1] @ orthonormal.T)
    polynomials = rotation.T @ orthonormal
    roots = polynomials @ moments[:NODES]
    basis, weights = roots[:, None] * polynomials, roots**2  # Lagrange's, by monomials

    arrive = basis[:, 0]
    # sum_q w_q phi_n(a_q) phi_m'(a_q) is the integral of S phi_n phi_m'.
    slopes = (basis[:, 1:] * degrees[None, 1:]) @ moments[hankel[:-1]] @ basis.T
    within = -(jnp.outer(arrive, arrive) + slopes) / weights[:, None]
    leave = survived * basis.sum(axis=1) / weights
    exits = basis @ ending[:, :NODES].T / weights[:, None]
    leak = within.sum(axis=1) + leave + exits.sum(axis=1)
    return within - jnp.diag(leak), leave, arrive / arrive.sum(), exits, x, weights
