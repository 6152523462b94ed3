"""The covariance law in discrete time: the cost of gains by cluster, and its gradient.

The descent is the continuous law's. Half the gradient in a mode's gain K is the sum over its phases
of ((R + B'M B) K + B'M A + N') X, where M is the expected next co-state.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...chains.occupancy import time_per_visit
from ...chains.steps import transition
from ...distributions.base import Scalar
from ...errors import Status
from ...limits import MAX_PROBLEM_BYTES, check_limit
from ...lyapunov.operator import Matrices, Numbers, inner
from ...model.curves import Piecewise
from ...model.problem import Problem
from ...numerics.arrays import compiled, is_eager, replaced
from ...numerics.linalg import diagonal, inverse, product
from ...ode.effort import Effort
from ...ode.equation import State
from ..chained import Chained
from ..finite import at_start
from ..laws.covariance.assessment import (
    Assessment,
    StationaryPoint,
    Table,
    assessed,
    cluster_sums,
    for_modes,
)
from ..laws.covariance.constant import stable_descent
from ..laws.covariance.lbfgs import Objective, descend
from ..outcome import Designed, first_failure
from ..passes import judged
from ..plant import Gains, Plant, pad
from ..policies import Given
from ..refinement import Options, refine
from . import finite, stationary
from .moments import step_forward
from .recursion import march, normal_equations, stein_of
from .solvers import optimum
from .stein import resolvent
from .stepped import Stepped, on_steps

_MOST_PASSES = 300
_LARGEST_TARGET = 1e-4  # for the residual
_ROUGH = 1e-4  # the tolerance of the age law, which is only the start
_SURPRISE = 1e-7  # the share of the cost that is given to starting along each axis instead


class EveryStep(Objective):
    """A gain for each step: one pass backward for L, and one forward for X."""

    problem: Stepped
    tolerance: Scalar

    def __call__(self, gains: Table) -> Assessment:
        problem, by_mode = self.problem, for_modes(self.problem, gains)[:, :, None, None]
        chain, count = transition(problem.chain, problem.decay), problem.count

        def backward(later: State, index: Scalar) -> tuple[State, tuple]:
            step = count - 1 - index
            t, K = problem.step * step, by_mode[step.astype(int)]
            earlier, now = finite.step_at(problem, chain, t, K, later)
            return earlier, _slopes(problem.plant.at(t), K, now.expected)

        end, slopes = march(backward, finite.terminal(problem), count, len(gains))
        cost = at_start(chain, end, problem.second_moment, self.tolerance)[0]

        # X is singular for a known start, so a little of the cost comes from other starts.
        own = np.arange(gains.shape[-1]) < gains.shape[-1] - problem.plant.extended
        values = own * abs(diagonal(jnp.tensordot(chain.initial, end.matrices, 3)))
        values += 1e-9 * values.sum() + 1e-140
        factor = jnp.exp(_SURPRISE * (own * jnp.log(values)).sum())
        moment = factor * (problem.second_moment + jnp.diag(own * _SURPRISE * cost / values))

        def forward(state: tuple[Matrices, Numbers], step: Scalar) -> tuple[tuple, tuple]:
            (X, mu), K = state, by_mode[step.astype(int)]
            curvature, slope = (each[(count - 1 - step).astype(int)] for each in slopes)
            later = step_forward(chain, problem.plant.at(problem.step * step), K, X, mu)
            return (later, chain.flow(mu)), _mode_sums(curvature, slope, X)

        start = chain.initial[..., None, None] * moment[None, None, None], factor * chain.initial
        R, missed, X = march(forward, start, count, len(gains))[1]
        used = (np.arange(len(gains)) < count)[:, None, None, None]
        R = jnp.where(used, R, np.eye(R.shape[-1])[None, None])
        status = (count > len(gains)) * Status.TOO_MANY_STEPS
        return assessed(problem, gains, factor * cost, status, R, used * missed, used * X)

    def curve(self, gains: Table) -> Piecewise:
        firsts = jnp.minimum(np.arange(len(gains) + 1), self.problem.count)
        return Piecewise(self.problem.step * firsts, for_modes(self.problem, gains)[:, None])


class Constant(Objective):
    """Constant gains, with no end.

    A positive `shift` is an extra discount, under which unstable gains have a finite cost. Every
    state of every mode is then excited, as stability concerns them all.
    """

    problem: Stepped
    shift: Scalar
    tolerance: Scalar

    def __call__(self, gains: Table) -> Assessment:
        discount = 0 if self.problem.discount is None else self.problem.discount
        problem = replaced(self.problem, discount=discount + self.shift)
        (chain, own), plant = stationary.quadratic_part(problem), problem.plant.at(0.0)
        K, states = self.curve(gains)[:, None, None], own.A.shape[-1]
        costate, _, status = stationary.costate_of(problem, K[..., :states])
        whole, running, _ = stationary.completed(problem, K, costate)
        at_zero, spent = stationary.weights_of(problem, K)
        start = at_zero[..., None, None] * problem.second_moment[None, None, None]
        cost = (inner(whole, start) + spent * running).sum()

        excited = (self.shift > 0) * abs(cost) / (abs(diagonal(costate)).max() + 1e-290)
        source = excited * chain.entry[..., None, None] * np.eye(states)[None, None, None]
        stein, X = stein_of(chain, own, K[..., :states]).T, jnp.zeros_like(whole)
        if plant.extended:  # the mass, then the mean, then the second moment
            X = X.at[..., -1, -1].set(spent)
            pushed = (start + step_forward(chain, plant, K, X, spent))[..., :-1, -1:]
            mean = spent.any() * resolvent(replaced(stein, columns=True), 0.0, 1e-10)(pushed)
            X = X.at[..., :-1, -1:].set(mean).at[..., -1:, :-1].set(mean.mT)
        pushed = (start + step_forward(chain, plant, K, X, spent))[..., :states, :states]
        X += pad(resolvent(stein, 0.0, 1e-9)(pushed + source), plant.extended, plant.extended)
        if plant.extended:
            source = pad(source, 1, 1)

        expected = stein_of(chain, plant, K).jumped(whole)
        sums = _mode_sums(*_slopes(plant, K, expected), X)
        cost += inner(source, whole).sum()
        return assessed(problem, gains, cost, status, *(each[None] for each in sums))

    def curve(self, gains: Table) -> Array:
        return for_modes(self.problem, gains)[0]


def _slopes(plant: Plant, K: Gains, expected: Matrices) -> tuple[Array, Gains]:
    """Half the second and the first derivative of a step's cost to go, in each phase's gain."""
    curvature, slope = normal_equations(plant, expected)
    return curvature, slope + product(curvature, K)


def _mode_sums(
    curvature: Array, slope: Gains, X: Matrices
) -> tuple[Float[Array, "modes i j"], ...]:
    """Each mode's mean curvature R, its way downhill over R, and its X."""
    shares = abs(diagonal(X)).sum(axis=-1)[..., None, None] + 1e-140
    R = (shares * curvature).sum((1, 2)) / shares.sum((1, 2))
    return R, -product(inverse(R), product(slope, X).sum((1, 2))), X.sum((1, 2))


def stationary_point(problem: Problem, options: Options) -> tuple[StationaryPoint, Effort]:
    """An error in the gains changes their cost only to second order, so no grid is refined."""

    def attempt(options: Options, effort: Effort) -> StationaryPoint:
        stepped = on_steps(problem, None, effort).fine
        _check_memory(stepped, effort)
        age_law = optimum(stepped, _ROUGH, effort=effort)
        start, most = _start(stepped, age_law, effort=effort)
        target = jnp.minimum(jnp.sqrt(options.tolerance(on_grid=False)), _LARGEST_TARGET)
        found = _descent(stepped, start, age_law.status, target, most)
        return judged(found, stepped, [])

    return refine(attempt, problem, options, False, is_eager(problem, options.rtol))


def _check_memory(problem: Chained, effort: Effort) -> None:
    """Each pass keeps a slope for every step and phase, and the descent some tables of its own."""
    modes, *_, states, inputs = problem.plant.at(0.0).B.shape
    a_step = (math.prod(problem.chain.shape) + 40 * modes) * inputs * (states + inputs)
    size = 0 if problem.stationary else 8 * effort.steps * a_step
    what = "horizon: the memory for the covariance law over so many steps"
    check_limit(what, size / 2**20, MAX_PROBLEM_BYTES / 2**22, "MiB")


@compiled
def _start(problem: Stepped, age_law: Designed, *, effort: Effort) -> tuple[Table, Array]:
    """The age law's gains averaged over each cluster, and the most passes to spend on them."""
    spent, by_age = time_per_visit(problem.chain)[..., None, None], age_law.gains
    assert by_age is not None
    times = problem.step * np.arange(1 if problem.stationary else effort.steps)
    sums = jax.lax.map(lambda t: (spent * Given(by_age).by_phase(t)).sum((1, 2)), times)
    gains = cluster_sums(problem, sums) / cluster_sums(problem, spent.sum((1, 2))[None])
    return gains, jnp.where(age_law.status == Status.SUCCESS, _MOST_PASSES, 0)


@compiled
def _descent(
    problem: Stepped, start: Table, status: Array, target: Scalar, most: Array
) -> StationaryPoint:
    end: Any
    objective: Any
    if problem.stationary:
        rate = jnp.asarray(0.5 / problem.step)
        objective = Constant(problem=problem, shift=rate, tolerance=1e-3 * target)
        end = stable_descent(objective, start, rate, target, most)
        best, ended = end, (end.reached > 0) * Status.NOT_STABILISABLE
    else:
        objective = EveryStep(problem=problem, tolerance=1e-3 * target)
        end = descend(objective, start, target, most)
        best, ended = end.best, end.best.status
    status, gains = first_failure(status, ended), objective.curve(best.gains)
    summary = best.cost, status, end.passes, abs(best.cost), jnp.zeros(())
    return StationaryPoint(*summary, gains, residual=end.residual)
