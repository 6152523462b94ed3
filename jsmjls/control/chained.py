"""A problem put on a chain: its own phases where they can carry the gains, or else age grids."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..chains.ages import age_chains
from ..chains.chain import Chain
from ..chains.edges import Pace
from ..chains.grain import grain
from ..chains.phases import phase_chain
from ..distributions.base import Scalar
from ..model.controller import Controller
from ..model.curves import Curve, Varying, at
from ..model.problem import Problem
from ..model.process import Process
from ..model.schedules import Ages
from ..numerics.arrays import compiled, is_eager, replaced, take
from ..numerics.kernel import is_small
from ..numerics.linalg import spectral_abscissa, spectral_radius
from ..ode.effort import Effort
from .first_stay import FirstStay, first_stay_of, fixed_first_modes
from .plant import AnyPlant, plant_of, start_moment, terminal_weight

_MOST_EXACT_PHASES = 256  # in one mode; past this the age grid is the smaller chain


class Chained(eqx.Module):
    """All that the equations need. It holds no distribution and no name, so one compiled program
    serves every problem of its shape."""

    chain: Chain
    ages: Ages | None  # of the phases, on an age grid
    plant: AnyPlant
    terminal: Float[Array, "modes states states"]
    second_moment: Float[Array, "states states"]
    horizon: Scalar
    discount: Scalar | None
    valid: Bool[Array, ""]
    tails: tuple[Float[Array, "modes"], ...]  # `Process.tails`, for an infinite horizon
    stationary: bool = eqx.field(static=True)
    clusters: tuple[int, ...] = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    first_stay: FirstStay | None = None  # on an age grid, if it may be of fixed length
    grain: Scalar | None = None  # the relative error from atoms inside cells, for gains by age

    @property
    def is_small(self) -> bool:
        return is_small(jax.ShapeDtypeStruct((*self.chain.shape, *self.terminal.shape[1:]), float))


class Chains(NamedTuple):
    """The problem on its exact chain, or on a fine age grid with a coarse one to check it."""

    fine: Chained
    coarse: Chained | None = None


def is_exact(problem: Problem, by_age: bool) -> bool:
    """Whether the process's own phases can carry the gains, so that no age grid is needed."""
    most = 1 if by_age or problem.dt else _MOST_EXACT_PHASES
    return (problem.process.most_phases or np.inf) <= most


def needs_grid(problem: Problem, controller: Controller | None) -> bool:
    """To price this controller or, without one, to design the age law."""
    observer = None if controller is None or problem.C is None else controller.observer
    if any(each is not None and each.ages is not None for each in (controller, observer)):
        return True
    return not is_exact(problem, by_age=controller is None)


def on_phases(
    problem: Problem, build: Callable[[Process], Chain] = phase_chain, extended: bool = False
) -> Chains:
    """On the chain that `build` makes. `extended` asks for [x; 1] even with no set-point."""
    return Chains(_on_phases(problem, build=build, extended=extended or problem.affine))


def on_true_chain(
    problem: Problem,
    controller: Controller | None,
    effort: Effort,
    extended: bool = False,
    least_pace: Pace | None = None,
) -> Chains:
    """On the exact chain if there is one, and otherwise on age grids that suit the controller or,
    without one, the age law. They also resolve `least_pace`, which is an observer's."""
    extended = extended or problem.affine or (controller is not None and controller.affine)
    if not needs_grid(problem, controller):
        return on_phases(problem, extended=extended)
    gains = None if controller is None else controller.gains
    paces = paces_of(problem.with_process(None), gains)
    if least_pace is not None:
        paces = jax.tree.map(jnp.maximum, paces, least_pace)
    cells = effort.coarse_cells, effort.cells
    grids = age_chains(problem.process, paces, problem.horizon, cells)
    fine, coarse = _on_grids(
        problem,
        grids,
        cells=cells,
        extended=extended,
        fixed=fixed_first_modes(problem),
        padded=is_eager(grids),
    )
    if fine.grain is not None and controller is not None and controller.ages is None:
        fine = replaced(fine, grain=None)
    return Chains(fine, replaced(fine, chain=coarse[0], ages=coarse[1]))


def chained(problem: Problem, chain: Chain, ages: Ages | None, extended: bool) -> Chained:
    return Chained(
        chain,
        ages,
        plant_of(problem, extended),
        terminal_weight(problem, extended),
        start_moment(problem, extended),
        problem.horizon,
        problem.discount,
        problem.is_valid(),
        problem.process.tails() if problem.stationary else (),
        problem.stationary,
        problem.process.clusters,
        problem.dt,
    )


@functools.partial(compiled, runs_briefly=True)
def _on_phases(problem: Problem, *, build: Any, extended: bool) -> Chained:
    return chained(problem, build(problem.process), None, extended)


@functools.partial(compiled, runs_briefly=True)
def _on_grids(
    problem: Problem,
    grids: tuple[Chain, Ages],
    *,
    cells: tuple[int, int],
    extended: bool,
    fixed: tuple[int, ...],
    padded: bool,
) -> tuple[Chained, tuple[Chain, Ages]]:
    (chain, ages), (fine_chain, fine_ages) = take(grids, 0), take(grids, 1)
    fine = chained(problem, fine_chain, fine_ages, extended)
    fine = replaced(
        fine,
        first_stay=first_stay_of(problem, fixed) if fixed else None,
        grain=grain(problem.process, fine_ages.edges, problem.horizon, cells[1]),
    )
    # Left padded, the coarse grid shares the fine one's compiled program.
    if padded and fine.is_small:
        return fine, (chain, ages)
    cut = jax.tree.map(
        lambda by_cell: by_cell[:, : cells[0] + 1], (replaced(chain, routes=None), ages)
    )
    return fine, (replaced(cut[0], routes=chain.routes), cut[1])


@functools.partial(compiled, runs_briefly=True)
def paces_of(problem: Problem, gains: Varying | None) -> Pace:
    """The time scales of each mode, in closed loop or, without gains, under good ones."""
    problem, gains = jax.lax.stop_gradient((problem, gains))
    plant = plant_of(problem)

    def pace(t: Scalar) -> tuple[Float[Array, "modes"], Float[Array, "modes"]]:
        now = plant.at(t)
        if gains is None:
            loops, fast = now.A, now.hamiltonian()
            if problem.states == 1 and not problem.stationary:
                # Here it is plain how much decay control adds, whatever the hazard. Without it,
                # cells go to old ages that only a state left to grow would make costly.
                loops = loops - jnp.sqrt(abs(fast[..., :1, 1:] * fast[..., 1:, :1]) / 2)
        else:
            K = at(gains, t)[..., : problem.states]
            loops = fast = now.closed_loop(K[:, None, None] if K.ndim == 3 else K[:, :, :1])
        return spectral_radius(fast, 7).max((1, 2)), spectral_abscissa(loops).max((1, 2))

    varying = problem.time_varying or isinstance(gains, Curve)
    times = problem.horizon * np.linspace(0, 0.9, 4) if varying else jnp.zeros(1)
    rates, growths = jax.vmap(pace)(times)
    return Pace(2 * rates.max(axis=0), 2 * growths.max(axis=0))
