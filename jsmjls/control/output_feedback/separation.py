"""The optimal gains with an observer, priced by the separation principle.

Completing the square shows that any control costs the optimum plus the integral of
(u - K x)'R (u - K x). With u = K z that is e'K'R K e, and the error e = x - z obeys an equation of
its own. So the cost takes two passes with as many states as the plant, and not one with twice that.
"""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...distributions.base import Scalar
from ...errors import Status
from ...model.curves import Varying
from ...numerics.arrays import compiled, replaced
from ...numerics.linalg import diagonal, spectral_radius, symmetric
from ...ode.effort import Effort
from ...ode.equation import State
from ...ode.integrate import integrate
from .. import finite, scales, stationary
from ..chained import Chained
from ..equations import Costate
from ..laws.age import optimum
from ..outcome import Designed, Outcome, first_failure
from ..plant import AnyPlant, Plant
from ..policies import Given
from .sensors import Sensors, driven, noise_of

_SLACK = 3, 100  # the range of the factor on the least sizes; derivatives in V set the upper end


class Separated(Designed):
    """With the observer's gains, and the part of the cost that a measured state would leave."""

    observer_gains: Varying = eqx.field(kw_only=True)
    control_cost: Scalar = eqx.field(kw_only=True)
    followed: Bool[Array, ""] | bool = eqx.field(default=True, kw_only=True)  # by some observer


def separated(
    problem: Chained, sensors: Sensors, observer: Designed, tolerance: Scalar, *, effort: Effort
) -> Separated:
    """The optimal K on this chain, and its cost when it acts on the estimate of `observer`."""
    assert observer.gains is not None
    if problem.stationary:
        problem = replaced(problem, plant=_driven_plant(problem.plant))
    control = optimum(problem, tolerance, effort=dataclasses.replace(effort, tabulates=True))
    assert control.gains is not None
    error = _error_problem(problem, sensors, Given.of(observer.gains, observer.ages, problem.ages))
    if problem.stationary:
        estimation = stationary.cost_of(error, Given(control.gains))
    else:
        estimation = _over_horizon(error, Given(control.gains), control.cost, tolerance, effort)
    total = _added(control.summary(), observer.summary(), estimation)
    return Separated(
        **vars(total),
        gains=control.gains if effort.tabulates else None,
        ages=control.ages,
        observer_gains=observer.gains,
        control_cost=control.cost,
    )


class ErrorPlant(eqx.Module):
    """de = (A - H C) e dt + dw - H dv. No input moves it, so gains K only weigh it, by K'R K."""

    plant: AnyPlant
    sensors: Sensors
    gains: Given  # H

    def at(self, t: Scalar | float) -> Plant:
        plant = self.plant.at(t).quadratic_part()
        dual, gains = self.sensors.dual(plant, t), -self.gains.by_phase(t).mT
        return dataclasses.replace(
            plant,
            A=dual.closed_loop(gains).mT,
            B=jnp.zeros_like(plant.B),
            Q=jnp.zeros_like(plant.Q),
            N=None,
            W=driven(dual.running_cost(gains)),
            offset=None,
        )


class _ErrorCostate(Costate):
    """It starts from zero as a high power of time, which relative control alone would chase."""

    least_cost: Scalar
    least_sizes: Float[Array, "modes 1 1 states"]

    def scale(self, t: Scalar, y: State) -> State:
        sizes = abs(diagonal(y.matrices)).mean(axis=2, keepdims=True) + self.least_sizes
        sizes += 1e-5 * sizes.sum(axis=-1, keepdims=True)
        noise = abs(y.numbers).mean(axis=2, keepdims=True) + self.least_cost
        return State(scales.of_entries(sizes), noise)


@functools.partial(compiled, runs_briefly=True)
def _driven_plant(plant: Plant) -> Plant:
    return dataclasses.replace(plant, W=driven(noise_of(plant)))


@functools.partial(compiled, runs_briefly=True)
def _error_problem(problem: Chained, sensors: Sensors, gains: Given) -> Chained:
    """The terminal weight is on x, so it has no part in the cost of e."""
    start = symmetric(sensors.start)
    return replaced(
        problem,
        plant=ErrorPlant(problem.plant, sensors, gains),
        terminal=jnp.zeros((len(problem.terminal), *start.shape)),
        second_moment=start,
    )


def _over_horizon(
    error: Chained, policy: Given, control_cost: Scalar, tolerance: Scalar, effort: Effort
) -> Outcome:
    path = integrate(_equation(error, policy, control_cost), error.horizon, tolerance, effort)
    cost, *sizes = finite.at_start(error.chain, path.end, error.second_moment, tolerance)
    return Outcome(cost, path.status, path.steps, *sizes)


@functools.partial(compiled, runs_briefly=True)
def _equation(error: Chained, policy: Given, control_cost: Scalar) -> _ErrorCostate:
    """Its least sizes are what K'R K builds up in the fastest time constant, or more where an error
    of that size would be lost beside the control's cost."""

    def built_up(t: Scalar) -> tuple[Array, Array]:
        plant = error.plant.at(t)
        weight = plant.running_cost(policy.gains(t, plant))
        brief = 1 / (2 * spectral_radius(plant.A[:, 0, 0], 3).max() + 1 / error.horizon)
        sizes = brief * diagonal(weight).mean(axis=(1, 2), keepdims=True)
        return sizes, diagonal(noise_of(plant)).mean(axis=(0, 1, 2))

    times = error.horizon * np.array([0, 0.5, 1])
    sizes, noise = (each.mean(axis=0) for each in jax.vmap(built_up)(times))
    stirred = diagonal(error.second_moment) + error.horizon * noise
    cost = sizes.mean(axis=(0, 1, 2)) @ stirred
    slack = jnp.clip(0.1 * abs(control_cost) / (cost + 1e-300), *_SLACK)
    least = jax.lax.stop_gradient((abs(control_cost) + cost, slack * sizes))
    chain = error.chain.discounted(error.discount)
    return _ErrorCostate(chain, error.plant, policy, None, error.terminal, *least)


@functools.partial(compiled, runs_briefly=True)
def _added(control: Outcome, observer: Outcome, estimation: Outcome) -> Outcome:
    lost = jnp.where(estimation.status == Status.UNSTABLE, Status.NOT_DETECTABLE, estimation.status)
    return Outcome(
        control.cost + estimation.cost,
        first_failure(control.status, observer.status, lost),
        jnp.stack([control.steps, observer.steps, estimation.steps]).max(),
        control.magnitude + estimation.magnitude,
        control.time_error + estimation.time_error,
    )
