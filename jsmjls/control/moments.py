"""The moments of the closed loop over time, from one forward pass.

The covariance of the extended state [x; 1] holds the mode probabilities and the mean as well.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..distributions.base import Scalar
from ..model.curves import Varying
from ..model.schedules import Ages
from ..numerics.arrays import compiled
from ..numerics.linalg import product
from ..ode.effort import Effort
from ..ode.equation import State
from ..ode.integrate import Path, integrate
from .chained import Chained
from .equations import Covariance
from .outcome import Outcome
from .policies import Given

_FINER = 1e-2  # moments decay, so the integration is held well below the tolerance


class Spread(Outcome):
    """`cost` holds all these numbers over their peaks, so that `error` speaks for each of them."""

    probabilities: Float[Array, "times modes"]
    mean: Float[Array, "times states"]
    covariance: Float[Array, "times states states"]
    effort: Float[Array, "times"]
    error_covariance: Float[Array, "times states states"] | None = None


def spread(
    problem: Chained,
    gains: Varying,
    ages: Ages | None,
    times: Float[Array, "times"],
    tolerance: Scalar,
    *,
    effort: Effort,
    estimated: bool = False,
) -> Spread:
    """Of a problem in the extended state, which is [x; e; 1] if x is `estimated` with error e."""
    policy = Given.of(gains, ages, problem.ages)
    equation = _Moments(problem.chain, problem.plant, policy, problem.second_moment, 0.0, 1.0)
    path = integrate(equation, problem.horizon, _FINER * tolerance, effort)
    return read_spread(path, times, tolerance, estimated=estimated)


def spread_with_error(problem: Chained, *args: Any, effort: Effort) -> Spread:
    """`spread` as a stage for a loop with an observer."""
    return spread(problem, *args, effort=effort, estimated=True)


@compiled
def span_of(times: Float[Array, "times"]) -> Scalar:
    return jnp.where(times.max() > 0, times.max(), 1.0)


class _Moments(Covariance):
    def record(self, t: Scalar, y: State) -> Array:
        """The probabilities, E[u'u] and the extended state's second moment, in one row."""
        gains = self.policy.gains(t, self.plant.at(t))
        power = (product(gains, y.matrices) * gains).sum()
        by_mode = y.matrices.sum(axis=(1, 2))
        return jnp.concatenate([by_mode[:, -1, -1], power[None], by_mode.sum(axis=0).ravel()])


@compiled
def read_spread(
    path: Path, times: Float[Array, "times"], tolerance: Scalar, *, estimated: bool
) -> Spread:
    modes, *_, size = path.end.matrices.shape
    records = jax.vmap(path.table)(times)
    whole = records[:, modes + 1 :].reshape(-1, size, size)
    states = size // 2 if estimated else size - 1
    mean, second, power = whole[:, :states, -1], whole[:, :states, :states], records[:, modes]
    parts = [records[:, :modes], mean, second - mean[:, :, None] * mean[:, None], power]
    peaks = [jnp.ones(()), jnp.sqrt(abs(second).max()), abs(second).max(), abs(power).max()]
    if estimated:
        parts.append(whole[:, states:-1, states:-1])
        peaks.append(abs(parts[-1]).max() + 1e-12 * peaks[2])
    scaled = [part.ravel() / (peak + 1e-290) for part, peak in zip(parts, peaks, strict=True)]
    error = jnp.asarray(tolerance)
    return Spread(jnp.concatenate(scaled), path.status, path.steps, jnp.ones(()), error, *parts)
