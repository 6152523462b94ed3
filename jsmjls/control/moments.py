"""The moments of the closed loop over time, from one forward pass.

A constant is appended to the state. The covariance of the longer state then holds the mode
probabilities and the mean as well.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..chains.chain import Chain
from ..distributions.base import Scalar
from ..lyapunov.operators import Frozen, Gains, Plant
from ..model.controller import Ages, Controller
from ..model.problem import Problem
from ..numerics.arrays import compiled
from ..numerics.linalg import product
from ..ode.effort import Effort
from ..ode.integrate import integrate
from .equations import Covariance, Pair
from .outcome import Outcome, stage
from .policies import Given
from .pricing import gridded, on_true_chain, paces_of

_FINER = 1e-2  # moments decay, so the integration is held well below the tolerance


def moments(
    problem: Problem,
    controller: Controller,
    times: Float[Array, "times"],
    rtol: Scalar,
    *,
    effort: Effort,
) -> Outcome:
    """`extra` is (probabilities, mean, covariance, effort) at `times`. `cost` is the same numbers
    over their peaks, so that `error` speaks for all of them."""
    on_chain = gridded(problem, controller, effort, _span(times))
    return _moments(on_chain, controller, times, rtol, effort=effort)


@compiled
def _span(times: Float[Array, "times"]) -> Scalar:
    return jnp.where(times.max() > 0, times.max(), 1.0)


@stage
def _moments(
    problem: Problem,
    controller: Controller,
    times: Float[Array, "times"],
    rtol: Scalar,
    *,
    effort: Effort,
) -> Outcome:
    states, modes, span = problem.states, len(problem.S), _span(times)
    plant, second = Plant.of(problem), problem.second_moment()
    size, noise = jnp.trace(second), plant.at(0.0).W
    if noise is not None:
        size += abs(noise).max() / (paces_of(problem, controller).rate.max() + 1 / span)
    unit = jax.lax.stop_gradient(jnp.sqrt(jnp.where(size > 0, size, 1)))
    mean = unit * (jnp.zeros(states) if problem.x0 is None else problem.x0)
    start = jnp.block([[second, mean[:, None]], [mean[None], unit.reshape(1, 1) ** 2]])

    def run(chain: Chain, ages: Ages | None, tolerance: Scalar) -> Outcome:
        policy = _LongerGains(*_fields(Given.of(controller, ages)))
        equation = _Moments(chain, _LongerPlant(*_fields(plant)), policy, 1.0, jnp.zeros(()))
        path = integrate(equation, equation.start(start), span, _FINER * tolerance, effort)
        records = jax.vmap(path.table)(times)
        whole = records[:, modes + 1 :].reshape(-1, states + 1, states + 1)
        mean, second = whole[:, :states, states] / unit, whole[:, :states, :states]
        shares, power = records[:, :modes] / unit**2, records[:, modes]
        parts = shares, mean, second - mean[:, :, None] * mean[:, None], power
        peaks = jnp.ones(()), jnp.sqrt(abs(second).max()), abs(second).max(), abs(power).max()
        scaled = [part.ravel() / (peak + 1e-290) for part, peak in zip(parts, peaks, strict=True)]
        return Outcome(jnp.concatenate(scaled), path.status, path.steps, tolerance, extra=parts)

    return on_true_chain(run, problem, rtol)


class _Moments(Covariance):
    def record(self, t: Scalar, y: Pair) -> Array:
        """The probabilities, E[u'u] and the longer state's second moment, in one row."""
        covariance, gains = y[0], self.policy.gains(t)
        power = (product(gains, covariance) * gains).sum()
        by_mode = covariance.sum(axis=(1, 2))
        return jnp.concatenate([by_mode[:, -1, -1], power[None], by_mode.sum(axis=0).ravel()])


class _LongerPlant(Plant):
    def at(self, t: Scalar | float) -> Frozen:
        plant = super().at(t)
        noise = None if plant.W is None else _pad(plant.W, 1, 1)
        return dataclasses.replace(plant, A=_pad(plant.A, 1, 1), B=_pad(plant.B, 1, 0), W=noise)


class _LongerGains(Given):
    def gains(self, t: Scalar, plant: Frozen | None = None, costate: Array | None = None) -> Gains:
        return _pad(super().gains(t), 0, 1)


def _pad(matrices: Array, rows: int, columns: int) -> Array:
    return jnp.pad(matrices, [(0, 0)] * 3 + [(0, rows), (0, columns)])


def _fields(module: Plant | Given) -> list:
    return [getattr(module, field.name) for field in dataclasses.fields(module)]
