"""The covariance law, the paper's Theorem 1: a stationary point among gains by mode or cluster.

It starts from the age law, averaged over ages, and descends. If that stalls, it starts again from
the occupancy law. The true cost is found afterwards, and an error in the gains changes it only to
second order. So the passes use long steps and the coarse age grid, and none is differentiated.
"""

import dataclasses
import functools
import math
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ....distributions.base import Scalar
from ....errors import JsmjlsWarning, Status
from ....lyapunov.resolvent import chain_resolvent
from ....model.curves import Piecewise, Varying, at
from ....model.problem import Problem
from ....numerics.arrays import compiled, is_eager, is_plain_call, replaced
from ....numerics.linalg import spectral_radius
from ....ode.effort import Effort
from ...chained import Chained, Chains, is_exact, on_phases, on_true_chain
from ...detection import Pairs, is_late, on_pairs, without_detection
from ...discrete import covariance as discrete
from ...outcome import Designed, Outcome, first_failure
from ...passes import judged, run
from ...pricing import cost_of_gains
from ...refinement import Options, refine
from .. import occupancy
from ..age import optimum
from ..design import Design, map_gains
from .assessment import StationaryPoint, Table, cluster_sums
from .constant import Constant, Homotopy, stable_descent
from .envelope import at_stationary_point as at_stationary_point
from .envelope import not_differentiated
from .finite import Scheduled, choose_knots, times_in
from .lbfgs import LOOSE_RESIDUAL, Descent, descend

_MOST_PASSES = 300
_LARGEST_TARGET = 3e-4  # for the residual, which is about the error of the cost's gradient
_FEW_PASSES = 40
_NEAR_THE_BOUND = 1.05
_ORDER_OF_START = 4  # of the fits on which the occupancy law is designed
_ROUGH = 1e-4  # the tolerance of the age law's steps


class _Start(eqx.Module):
    """Where a descent begins, and when it ends."""

    gains: Table
    knots: Float[Array, "pieces+1"] | None
    rate: Scalar  # of the fastest closed loop
    target: Scalar  # for the residual
    tolerance: Scalar  # of each pass
    most: Array  # passes, or none if the law to start from has failed
    status: Array


def design(problem: Problem, options: Options) -> Design:
    search = _search if problem.dt is None else discrete.stationary_point
    options = dataclasses.replace(options, tabulates=True)
    found, effort = search(jax.lax.stop_gradient(problem), options)
    if isinstance(found.status, Status) and found.residual > LOOSE_RESIDUAL:
        message = f"the covariance law stopped at a residual of {found.residual:.1g}"
        warnings.warn(message, JsmjlsWarning, stacklevel=4)
    assert found.gains is not None
    gains = map_gains(lambda gains: not_differentiated(gains, problem), found.gains)
    stats = {"residual": found.residual}
    return Design(replaced(found, gains=gains), effort, is_true=False, predicts=False, stats=stats)


def _search(fixed: Problem, options: Options) -> tuple[StationaryPoint, Effort]:
    """In continuous time."""
    plain, late = without_detection(fixed), is_late(fixed)
    hidden = on_pairs(fixed, None) if late else plain
    on_grid, eager = not is_exact(hidden, by_age=False), is_eager(fixed, options.rtol)
    descent = _stationary_point if is_plain_call(fixed) else _in_one_program

    @functools.cache
    def occupancy_law() -> Designed:
        found = occupancy.design(plain, Options(rtol=_ROUGH, order=_ORDER_OF_START)).found
        return replaced(found, status=jnp.asarray(found.status, int))

    def attempt(options: Options, effort: Effort) -> StationaryPoint:
        chains = in_view = on_true_chain(plain, None, effort)
        age_law = run(optimum, in_view.fine, _ROUGH, effort=effort)
        if late or not on_grid:
            chains = on_true_chain(hidden, None, effort) if late else on_phases(plain)
        chained = _coarsest(chains, cells=effort.coarse_cells)
        rtol = options.tolerance(on_grid)
        found = descent(chained, _start(in_view.fine, age_law, rtol), effort=effort)
        if eager and not fixed.stationary and _has_stalled(found, age_law):
            second = descent(chained, _start(in_view.fine, occupancy_law(), rtol), effort=effort)
            found = min(found, second, key=_cost_reached)
        if on_grid and eager:
            check = run(cost_of_gains, chains.fine, found.gains, None, _ROUGH, effort=effort)
            found = _with_age_error(found, check)
        return judged(found, chained, [])

    found, effort = refine(attempt, hidden, options, on_grid, eager=eager)
    if late:
        found = replaced(found, gains=_by_report(found.gains, Pairs.of(fixed).first))
    return found, effort


def _cost_reached(found: StationaryPoint) -> float:
    return float(found.cost) if 0 < found.cost < math.inf else math.inf


def _has_stalled(found: StationaryPoint, age_law: Designed) -> bool:
    """Gains that lean heavily on the age make a poor start once they are averaged."""
    unfinished = not found.residual <= LOOSE_RESIDUAL
    return unfinished and bool(_cost_reached(found) > _NEAR_THE_BOUND * age_law.cost)


def _stationary_point(problem: Chained, start: _Start, *, effort: Effort) -> StationaryPoint:
    if start.knots is None:
        constant = Constant(problem=problem, shift=start.rate, tolerance=start.tolerance)
        search = stable_descent(constant, start.gains, start.rate, start.target, start.most)
        return _constant_result(constant, start, search)
    scheduled = Scheduled(
        problem=problem, knots=start.knots, tolerance=start.tolerance, effort=effort
    )
    descent = descend(scheduled, start.gains, start.target, start.most)
    return _scheduled_result(scheduled, start, descent)


_in_one_program = compiled(_stationary_point)


@compiled
def _by_report(gains: Varying, pairs: Array) -> Varying:
    return map_gains(lambda values: values[..., pairs, :, :], gains)


@compiled
def _coarsest(chains: Chains, *, cells: int) -> Chained:
    """The exact chain, or the coarse grid without its padding."""
    if chains.coarse is None:
        return chains.fine
    chain = chains.coarse.chain
    cut = jax.tree.map(lambda by_cell: by_cell[:, : cells + 1], replaced(chain, routes=None))
    return replaced(
        chains.coarse, chain=replaced(cut, routes=chain.routes), ages=None, first_stay=None
    )


@compiled
def _start(problem: Chained, law: Designed, rtol: Scalar) -> _Start:
    """Another law's gains, averaged over each cluster by the time spent at each age."""
    chain, by_age = problem.chain, law.gains
    assert by_age is not None
    fading = 1 / problem.horizon + 1e-9 * chain.fastest_rate() + 1e-100
    spent = abs(chain_resolvent(chain, fading).T(chain.initial + 1e-6 * chain.entry))
    weights = spent[..., None, None]

    def mean_at(t: Scalar) -> Array:
        gains = at(by_age, t)
        return (weights * (gains[:, None, None] if gains.ndim == 3 else gains)).sum((1, 2))

    totals, zero = weights.sum((1, 2)), jnp.zeros(())
    loops = problem.plant.at(0.0).closed_loop((mean_at(zero) / totals)[:, None, None])
    rate, knots, times = 2 * spectral_radius(loops, 5).max() + 1e-100, None, zero[None]
    if isinstance(by_age, Piecewise):
        knots = choose_knots(by_age.knots, rate, problem.horizon)
        times = times_in(knots)
    gains = cluster_sums(problem, jax.lax.map(mean_at, times)) / cluster_sums(problem, totals[None])

    target = jnp.minimum(jnp.sqrt(rtol), _LARGEST_TARGET)
    tolerance = target * (1e-3 if problem.stationary else 5e-3)
    most = jnp.where(law.status == Status.SUCCESS, _MOST_PASSES, 0)
    return _Start(gains, knots, rate, target, tolerance, most, jnp.asarray(law.status))


@compiled
def _scheduled_result(objective: Scheduled, start: _Start, end: Descent) -> StationaryPoint:
    # A descent that was stopped early by the limit on steps is worth repeating with more of them.
    starved = (end.last_status == Status.TOO_MANY_STEPS) & (end.residual > start.target)
    starved &= end.passes < _FEW_PASSES
    status = first_failure(start.status, end.best.status, starved * Status.TOO_MANY_STEPS)
    return _result(end.best.cost, status, end, objective.curve(end.best.gains))


@compiled
def _constant_result(objective: Constant, start: _Start, end: Homotopy) -> StationaryPoint:
    status = first_failure(start.status, (end.reached > 0) * Status.NOT_STABILISABLE)
    return _result(end.cost, status, end, objective.curve(end.gains))


def _result(
    cost: Scalar, status: Array, end: Descent | Homotopy, gains: Varying
) -> StationaryPoint:
    zero = jnp.zeros(())
    return StationaryPoint(cost, status, end.passes, abs(cost), zero, gains, residual=end.residual)


@compiled
def _with_age_error(found: StationaryPoint, on_fine_grid: Outcome) -> StationaryPoint:
    """What designing on the coarse grid may have lost: the square of its relative error."""
    gap = on_fine_grid.cost - found.cost
    error = jnp.where(
        on_fine_grid.status == Status.SUCCESS, gap**2 / (found.cost + 1e-290), jnp.inf
    )
    return replaced(found, age_error=error)
