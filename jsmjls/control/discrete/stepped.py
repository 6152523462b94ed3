"""A discrete-time problem put on a chain: every age where that is affordable, or else a grid."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...chains import steps
from ...chains.chain import Chain
from ...chains.occupancy import time_per_visit
from ...chains.step_grid import step_grids
from ...chains.survey import Pace
from ...distributions.base import Scalar
from ...model.controller import Controller
from ...model.curves import Varying, at, curves_in
from ...model.observer import Observer
from ...model.problem import Problem
from ...model.schedules import Ages
from ...numerics.arrays import compiled, is_eager, replaced, take
from ...numerics.linalg import product, spectral_radius
from ...ode.effort import Effort
from ..chained import Chained, Chains, chained
from ..plant import plant_of
from ..policies import Given

_MOST_ENTRIES = 2**16  # of one mode's co-states on an exact chain
_FEW_AGES = 64  # are always affordable
_CELLS_FOR_MEANS = 24

_briefly = functools.partial(compiled, runs_briefly=True)


class Stepped(Chained):
    """With what only discrete time has."""

    overhead: Varying | None = None

    @property
    def step(self) -> float:
        assert self.dt is not None
        return self.dt

    @property
    def count(self) -> Scalar:
        """The steps in the horizon."""
        return steps.whole_steps(self.horizon, self.step)

    @property
    def decay(self) -> Scalar:
        """The discount over one step."""
        return jnp.ones(()) if self.discount is None else jnp.exp(-self.discount * self.step)

    def overhead_at(self, t: Scalar) -> Float[Array, "#modes 1 1"]:
        return (
            jnp.zeros((1, 1, 1)) if self.overhead is None else at(self.overhead, t)[:, None, None]
        )

    def given(self, gains: Varying, ages: Ages | None) -> Given:
        """These gains at the chain's ages. Its last cell takes those of the greatest ages."""
        if ages is None or self.ages is None:
            return Given(gains)
        # An age on an edge belongs to the cell that starts there.
        own = Ages(ages.edges - self.step / 4, ages.nodes)
        return Given.of(gains, own, Ages(self.ages.edges, self.ages.nodes.at[:, -1].set(1e300)))


def has_ages(problem: Problem, controller: Controller | None) -> bool:
    """Whether one phase a mode is not enough."""
    return problem.process.most_phases != 1 or bool(_schedules(controller))


def on_steps(
    problem: Problem,
    controller: Controller | None,
    effort: Effort,
    extended: bool = False,
    for_observer: bool = False,
) -> Chains:
    """On ages that suit the controller or, without one, the age law.

    An observer gains by knowing the age even of a memoryless stay.
    """
    extended = extended or problem.affine or (controller is not None and controller.affine)
    if not has_ages(problem, controller):
        return Chains(_exact(problem, count=1, extended=extended))
    gains, observer = (
        (None, None) if controller is None else (controller.gains, controller.observer)
    )
    paces = _paces(problem.with_process(None), gains, observer)
    ends = [np.inf] if for_observer else [ages.edges for ages in _schedules(controller)]
    if count := _exact_count(problem, paces, problem.horizon, ends, effort):
        return Chains(_exact(problem, count=count, extended=extended))
    cells = effort.coarse_cells, effort.cells
    grids = step_grids(problem.process, clock_of(problem), paces, problem.horizon, cells)
    fine, (chain, ages) = _on_grids(problem, grids, extended=extended)
    return Chains(fine, replaced(fine, chain=chain, ages=ages))


def on_geometric_stays(problem: Problem, effort: Effort) -> Chains:
    """With each stay replaced by a geometric one of the same mean number of steps."""
    if problem.process.most_phases == 1:
        return on_steps(problem, None, effort)
    process = replaced(problem.process, initial_age=None, steady=False)
    fresh, endless = problem.with_process(process), jnp.asarray(jnp.inf)
    paces = Pace(*jnp.zeros((2, len(process.names))))
    if count := _exact_count(fresh, paces, endless, [], effort):
        chain = _exact(fresh, count=count, extended=problem.affine).chain
    else:
        chain = take(
            step_grids(process, clock_of(problem), paces, endless, (_CELLS_FOR_MEANS,))[0], 0
        )
    return Chains(_geometric(problem, chain))


def clock_of(problem: Problem) -> float:
    """The step of a problem that is known to be discrete."""
    assert problem.dt is not None
    return problem.dt


def _schedules(controller: Controller | None) -> list[Ages]:
    tables = [] if controller is None else [controller, controller.observer]
    return [table.ages for table in tables if table is not None and table.ages is not None]


def _exact_count(
    problem: Problem, paces: Pace, horizon: Scalar, ends: list[Any], effort: Effort
) -> int | None:
    """The ages of an exact chain, if its size can be chosen from the values and is affordable.

    `ends` holds the ages up to which gains depend on the age.
    """
    known = problem.process, paces.growth, horizon, ends
    if not is_eager(known):
        return None
    process, growths, horizon, ends = jax.lax.stop_gradient(known)
    oldest = max((np.max(np.asarray(ages)) for ages in ends), default=0.0)
    needed = steps.ages_needed(process, clock_of(problem), growths, float(horizon), oldest)
    affordable = max(_MOST_ENTRIES / problem.states**2, _FEW_AGES, 4 * effort.cells)
    if needed > min(affordable, steps.MOST_AGES):
        return None
    return 2 ** math.ceil(math.log2(max(needed, 8)))  # so that similar problems share a program


def _stepped(problem: Problem, chain: Chain, ages: Ages | None, extended: bool) -> Stepped:
    return Stepped(**vars(chained(problem, chain, ages, extended)), overhead=problem.overhead)


@_briefly
def _exact(problem: Problem, *, count: int, extended: bool) -> Stepped:
    chain, ages = steps.step_chain(problem.process, clock_of(problem), count, problem.stationary)
    return _stepped(problem, chain, ages if count > 1 else None, extended)


@_briefly
def _on_grids(
    problem: Problem, grids: tuple[Chain, Ages], *, extended: bool
) -> tuple[Stepped, tuple[Chain, Ages]]:
    chain, ages = take(grids, 1)
    return _stepped(problem, chain, ages, extended), take(grids, 0)


@_briefly
def _geometric(problem: Problem, by_age: Chain) -> Stepped:
    chain = steps.geometric_chain(problem.process, time_per_visit(by_age).sum(axis=(1, 2)))
    return _stepped(problem, chain, None, problem.affine)


@_briefly
def _paces(problem: Problem, gains: Varying | None, observer: Observer | None) -> Pace:
    """The time scales of each mode per unit of time, in closed loop or under good gains."""
    problem, gains, observer = jax.lax.stop_gradient((problem, gains, observer))
    plant, identity = plant_of(problem), np.eye(problem.states)[None, None, None]

    def pace(t: Scalar) -> tuple[Array, Array]:
        now = plant.at(t)
        if gains is None:
            loops, change = now.A, replaced(now, A=now.A - identity).hamiltonian()
        else:
            loops = now.closed_loop(Given(gains).gains(t, now)[:, :, :1])
            if observer is not None:
                A, C = (at(each, t)[:, None, None] for each in (observer.A, observer.C))
                errors = A - product(Given(observer.gains).by_phase(t)[:, :, :1], C)
                loops = jnp.concatenate([loops, errors], axis=1)
            change = loops - identity
        return spectral_radius(change, 7).max((1, 2)), spectral_radius(loops, 40).max((1, 2))

    varying = problem.time_varying or curves_in((gains, observer))
    times = problem.horizon * np.linspace(0, 0.9, 4) if varying else jnp.zeros(1)
    changes, radii = (each.max(axis=0) for each in jax.vmap(pace)(times))
    per_step = jnp.minimum(changes, 1), jnp.log(jnp.maximum(radii, 0.3))
    return Pace(*(2 * each / clock_of(problem) for each in per_step))
