"""The age grid: any semi-Markov process as a chain whose phases are ages, with no fit.

It is an upwind Galerkin method in age, weighted by the survival function S. The phases of a cell
are the Gauss nodes of that weight, so the mass matrix is diagonal. A cell needs only the moments of
the stay's end within it, so densities, atoms and singularities are treated alike.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..distributions.base import Scalar
from ..model.controller import Ages
from ..model.process import Process
from ..model.stays import Stay
from ..numerics.arrays import compiled, map_alike
from .chain import Chain, fresh_start, pad_to
from .edges import Pace, age_edges
from .survey import NODES, POWERS, Ends, Survey, cell_spans, ends, quadrature, survey

# The four steps are programs of their own, since two of them serve every family of distributions.
_step = functools.partial(compiled, runs_briefly=True)


def age_chains(
    process: Process, paces: Pace, horizon: Scalar, cells: tuple[int, ...]
) -> tuple[Chain, Ages]:
    """A chain for each count of cells, stacked. Each ends in a constant-hazard tail, and is padded
    with more tails to the size of the largest."""
    edges = _edges(_survey(process, most_kinks=max(cells)), paces, horizon, cells=cells)
    measured = _measure(process, edges)
    return _assemble(edges, *measured, process.initial, paces, horizon, cells=cells)


@_step
def _survey(process: Process, *, most_kinks: int) -> Survey:
    return map_alike(lambda stay: survey(stay, most_kinks), process.stays())


@compiled
def _edges(
    surveys: Survey, paces: Pace, horizon: Scalar, *, cells: tuple[int, ...]
) -> Float[Array, "modes grids cells+1"]:
    def for_mode(survey: Survey, pace: Pace) -> Array:
        return jax.vmap(lambda n: age_edges(survey, pace, horizon, n, max(cells)))(np.array(cells))

    return jax.vmap(for_mode)(surveys, paces)


@_step
def _measure(process: Process, edges: Float[Array, "modes grids cells+1"]) -> tuple:
    stays = process.stays()
    branches = max(1, *(len(stay.clocks) for stay in stays))

    def for_mode(stay: Stay, edges: Array) -> tuple[Ends, Array, Scalar]:
        found = jax.vmap(lambda grid: ends(stay, grid, branches))(edges)
        routes = pad_to(stay.routes, branches, len(stays))
        return found, routes, jax.lax.stop_gradient(stay).tail_rate()

    return map_alike(for_mode, stays, edges)


@_step
def _assemble(
    edges: Float[Array, "modes grids cells+1"],
    measured: Ends,
    routes: Float[Array, "modes branches modes"],
    tail_rates: Float[Array, "modes"],
    initial: Float[Array, "modes"],
    paces: Pace,
    horizon: Scalar,
    *,
    cells: tuple[int, ...],
) -> tuple[Chain, Ages]:
    def for_grid(edges: Array, measured: Ends, count: Array) -> tuple[Chain, Ages]:
        moments, survived = jax.vmap(_moments)(edges, measured)
        blocks = jax.vmap(_blocks, (0, 0, 0, 0, 0, None, None))
        within, leave, arrive, exits, nodes = blocks(
            edges, moments, survived, tail_rates, paces.growth, count, horizon
        )
        start = fresh_start(initial, arrive)
        return Chain(within, leave, arrive, exits, routes, start), Ages(edges, nodes)

    return jax.vmap(for_grid, (1, 1, 0))(edges, measured, jnp.array(cells))


def _moments(
    edges: Float[Array, "cells+1"], measured: Ends
) -> tuple[Float[Array, "cells branches powers"], Float[Array, "cells"]]:
    """Given that a cell is reached: the moments of where in it the stay ends, through each branch,
    and the probability of surviving it."""
    (left, right), (log_left, log_right) = cell_spans(edges), measured.log_survivals
    x, weights = quadrature(len(left))
    masses = jnp.exp(measured.log_flows - log_left[None, :, None]) * (right - left)[None, :, None]
    smooth = jnp.einsum("bcq,cqp->cbp", masses, weights[..., None] * x[..., None] ** POWERS)
    exact = measured.atoms * jnp.exp(jnp.minimum(-log_left, 300))[:, None, None]

    # Scaling the quadrature to the known probability keeps the chain conservative.
    missing = -jnp.expm1(log_right - log_left) - exact[..., 0].sum(axis=1)
    found = smooth[..., 0].sum(axis=1)
    usable = (found > 1e-11) & (missing > 0)
    correction = jnp.where(usable, missing / jnp.where(usable, found, 1), 1)
    return exact + correction[:, None, None] * smooth, jnp.exp(log_right - log_left)


def _blocks(
    edges: Float[Array, "cells+1"],
    moments: Float[Array, "cells branches powers"],
    survived: Float[Array, "cells"],
    tail_rate: Scalar,
    growth: Scalar,
    cells: Int[Array, ""],
    horizon: Scalar,
) -> tuple[Array, ...]:
    """One mode's within, leave, arrive and exits, and the ages of its nodes."""
    end, real = edges[-1], np.arange(len(edges)) < cells
    width = jnp.where(real[:-1], jnp.diff(edges), end)
    within, leave, arrive, exits, x, weights = jax.vmap(_cell)(moments, survived)
    nodes = edges[:-1, None] + width[:, None] * x

    # The tail continues the last cell's mean hazard. Over an infinite horizon it must be no lighter
    # than the real tail, or a gain that only just holds the state here would lose it there.
    hazards = moments[cells - 1, :, 0] / (width[cells - 1] * weights[cells - 1].sum())
    total = hazards.sum()
    capped = jnp.isinf(horizon) & (tail_rate < total)
    lighter = jnp.maximum(jnp.where(capped, tail_rate, 0) / jnp.where(capped, total, 1), 1e-2)
    # Past a bounded support the tail is never reached, and has only to stay finite.
    unreached = jnp.where(survived[cells - 1] == 0, 1 + 2 * abs(growth) / total, 1)
    hazards *= jax.lax.stop_gradient(jnp.where(capped, lighter, unreached))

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
