"""Where the state is in time, mode and age, which says where an error in the gain costs most.

An error D in the optimal gain adds the integral of tr(R D X D') to the cost, where X is the second
moment of the state on each phase. X is wanted only as a weight, so it is found roughly, with no
check of its error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..distributions.base import Scalar
from ..errors import Status
from ..lyapunov.operator import Matrices
from ..lyapunov.resolvent import chain_resolvent, resolvent
from ..model.controller import Controller
from ..model.curves import Piecewise, Varying, at
from ..model.problem import Problem
from ..model.schedules import Ages
from ..numerics.arrays import compiled, replaced
from ..ode.effort import Effort
from ..ode.equation import State
from ..ode.integrate import Path, integrate
from .chained import Chained, on_true_chain
from .equations import Covariance
from .passes import run
from .policies import Given
from .refinement import Options, first_effort

_TOLERANCE = 1e-3
_STAYS_COUNTED = 30  # over an infinite horizon, by way of a small discount


class Exposure(NamedTuple):
    """The second moment of [x; 1] on each phase. Over an infinite horizon it is summed over time.

    Without `ages` the gains go by mode alone, and each mode has one phase.
    """

    moments: Piecewise | Float[Array, "modes phases size size"]
    ages: Float[np.ndarray, "modes phases"] | None

    def at(self, times: np.ndarray) -> Float[np.ndarray, "times modes phases size size"]:
        return np.asarray(_sampled(self.moments, times))


def exposure(problem: Problem, controller: Controller) -> Exposure | None:
    """Of the loop closed on the true state in continuous time, or None if the pass fails."""
    problem = _continuous_and_observed(problem)
    ages = controller.ages or (controller.observer and controller.observer.ages)
    effort: Effort | None = first_effort(problem, Options(), eager=True)
    assert effort is not None
    scheduled = replaced(controller, ages=ages, observer=None, dt=None)
    chained = on_true_chain(problem, scheduled, effort, extended=True).fine
    gains = controller.gains, controller.ages
    nodes = None
    if ages is not None and chained.ages is not None:
        nodes = np.asarray(chained.ages.nodes).reshape(len(controller.names), -1)
    if problem.stationary:
        stay = np.inf if nodes is None else np.median(nodes, axis=1).max()
        total = _over_all_time(chained, *gains, 1 / (_STAYS_COUNTED * stay))
        return Exposure(total, nodes) if np.isfinite(total).all() else None
    while effort is not None:
        path = run(_by_mode if nodes is None else _by_phase, chained, *gains, effort=effort)
        if path.status == Status.SUCCESS:
            return Exposure(path.table, nodes)
        effort = effort.longer() if path.status == Status.TOO_MANY_STEPS else None
    return None


def _continuous_and_observed(problem: Problem) -> Problem:
    """A discrete plant becomes the continuous one of which it is Euler's step."""
    problem = replaced(problem, C=None, V=None, detection=None)
    if (dt := problem.dt) is None:
        return problem
    given = {name: getattr(problem, name) for name in ("A", "B", "W", "drift")}
    rates = {name: at(value, 0.0) / dt for name, value in given.items() if value is not None}
    rates["A"] -= np.eye(problem.states)[None] / dt
    return replaced(problem, dt=None, **rates)


class _ByPhase(Covariance):
    def record(self, t: Scalar, y: State) -> Array:
        return _flat(y.matrices)


class _ByMode(Covariance):
    def record(self, t: Scalar, y: State) -> Array:
        return y.matrices.sum(axis=(1, 2))[:, None]


def _by_phase(problem: Chained, gains: Varying, ages: Ages | None, *, effort: Effort) -> Path:
    return _forward(_ByPhase, problem, Given.of(gains, ages, problem.ages), effort)


def _by_mode(problem: Chained, gains: Varying, ages: None, *, effort: Effort) -> Path:
    return _forward(_ByMode, problem, Given(gains), effort)


def _forward(kind: type[Covariance], problem: Chained, policy: Given, effort: Effort) -> Path:
    equation = kind(problem.chain, problem.plant, policy, problem.second_moment, 0.0, 1.0)
    return integrate(equation, problem.horizon, jnp.asarray(_TOLERANCE), effort)


@compiled
def _over_all_time(problem: Chained, gains: Varying, ages: Ages | None, shift: Scalar) -> Array:
    chain, plant = problem.chain.discounted(problem.discount), problem.plant.at(0.0)
    loop = plant.lyapunov(chain, Given.of(gains, ages, problem.ages).gains(jnp.zeros(()), plant))
    source = chain.initial[..., None, None] * problem.second_moment[None, None, None]
    if plant.W is not None:
        source += chain_resolvent(chain, shift).T(chain.initial)[..., None, None] * plant.W
    return _flat(resolvent(loop, shift, tolerance=_TOLERANCE).T(source))


def _flat(matrices: Matrices) -> Float[Array, "modes phases size size"]:
    return matrices.reshape(len(matrices), -1, *matrices.shape[3:])


@compiled
def _sampled(moments: Varying, times: Float[Array, "times"]) -> Array:
    return jax.lax.map(lambda t: at(moments, t), times)
