"""The chain on which a cost is true, and the error of a cost found on it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..chains.ages import age_chains
from ..chains.chain import Chain
from ..chains.edges import Pace
from ..chains.phases import phase_chain
from ..distributions.base import Scalar
from ..errors import Status
from ..lyapunov.operators import Plant
from ..model.controller import Ages, Controller
from ..model.curves import Curve, at
from ..model.problem import Problem
from ..model.process import Process
from ..numerics.arrays import compiled, take
from ..numerics.linalg import spectral_abscissa, spectral_radius
from ..ode.effort import Effort
from .outcome import Outcome, first_failure

_MOST_EXACT_PHASES = 256  # in one mode; past this the age grid is the smaller chain
_ON_GRID = 0.1  # the share of the tolerance that the integration is held to
_ACCUMULATION = 5  # and how far its errors may add up


def is_exact(problem: Problem, by_age: bool) -> bool:
    """Whether the process's own phases can carry the gains, so that no age grid is needed."""
    most = 1 if by_age else _MOST_EXACT_PHASES
    return (problem.process.most_phases or np.inf) <= most


class Chained(eqx.Module):
    """Stands in for a process: its chain or, if there are `ages`, a coarse and a fine age grid,
    stacked. A stage that sees only this is compiled once for all distributions."""

    chain: Chain
    ages: Ages | None
    valid: Bool[Array, ""]
    tails: tuple[Float[Array, "modes"], ...]  # `Process.tails`, for an infinite horizon
    clusters: tuple[int, ...] = eqx.field(static=True)

    def is_valid(self) -> Bool[Array, ""]:
        return self.valid


def chained(problem: Problem, build: Callable[[Process], Chain] = phase_chain) -> Problem:
    """The problem on the chain of its phases."""
    return problem.with_process(_chained(problem.process, build=build, tails=problem.stationary))


def gridded(
    problem: Problem, controller: Controller | None, effort: Effort, span: Scalar | None = None
) -> Problem:
    """The problem on its exact chain if it has one, and otherwise on age grids that suit the
    controller or, without one, the age law."""
    if not needs_grid(problem, controller):
        return chained(problem)
    paces = paces_of(problem.with_process(None), controller)
    span, cells = problem.horizon if span is None else span, (effort.coarse_cells, effort.cells)
    chains, ages = age_chains(problem.process, paces, span, cells)
    facts = _chained(problem.process, build=None, tails=problem.stationary)
    return problem.with_process(dataclasses.replace(facts, chain=chains, ages=ages))


@functools.partial(compiled, runs_briefly=True)
def _chained(process: Process, *, build: Any, tails: bool) -> Chained:
    valid = jax.lax.stop_gradient(process).is_valid()
    chain = build and build(process)
    return Chained(chain, None, valid, process.tails() if tails else (), process.clusters)


def finest_chain(problem: Problem) -> Chain:
    """Of a problem from `chained` or `gridded`."""
    process: Any = problem.process
    return process.chain if process.ages is None else take(process.chain, 1)


def on_true_chain(
    run: Callable[[Chain, Ages | None, Scalar], Outcome],
    problem: Problem,
    rtol: Scalar,
) -> Outcome:
    """`run(chain, ages, tolerance)` on the exact chain, or on both grids. Their difference adds to
    the error of the finer."""
    process: Any = problem.process
    if process.ages is None:
        return run(process.chain, None, rtol)
    grids = process.chain, process.ages
    solve = jax.jit(lambda grid, tolerance: run(grid[0], grid[1], tolerance))

    def advance(_: Outcome, grid: tuple) -> tuple[Outcome, tuple]:
        found = solve(grid, _ON_GRID * rtol)
        return found, (found.cost, found.status)

    blank = jax.tree.map(jnp.zeros_like, solve.eval_shape(take(grids, 0), _ON_GRID * rtol))
    fine, (costs, statuses) = jax.lax.scan(advance, blank, grids)
    gap = jax.lax.stop_gradient(abs(costs[1] - costs[0]).max())
    # A grid too coarse for its problem can blow up, or lose stability, where a finer one does not.
    coarse = jnp.where(statuses[0] > Status.TOO_MANY_STEPS, Status.UNRESOLVED, statuses[0])
    status = first_failure(fine.status, coarse)
    return dataclasses.replace(fine, error=_ACCUMULATION * fine.error + gap, status=status)


def needs_grid(problem: Problem, controller: Controller | None) -> bool:
    if controller is not None and controller.ages is not None:
        return True
    return not is_exact(problem, by_age=controller is None)


@functools.partial(compiled, runs_briefly=True)
def paces_of(problem: Problem, controller: Controller | None) -> Pace:
    """The time scales of each mode, in closed loop or, without a controller, under a good one."""
    problem, controller = jax.lax.stop_gradient((problem, controller))
    plant = Plant.of(problem)

    def pace(t: Scalar) -> tuple[Float[Array, "modes"], Float[Array, "modes"]]:
        now = plant.at(t)
        if controller is None:
            loops, fast = now.A, now.hamiltonian()
        else:
            gains = at(controller.gains, t)
            gains = gains[:, None, None] if controller.ages is None else gains[:, :, :1]
            loops = fast = now.closed_loop(gains)
        return spectral_radius(fast, 7).max((1, 2)), spectral_abscissa(loops).max((1, 2))

    varying = problem.time_varying or isinstance(getattr(controller, "gains", None), Curve)
    times = problem.horizon * np.linspace(0, 0.9, 4) if varying else jnp.zeros(1)
    rates, growths = jax.vmap(pace)(times)
    return Pace(2 * rates.max(axis=0), 2 * growths.max(axis=0))
