"""How the closed loop behaves on average, over time."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..control.moments import moments as moments_stage
from ..control.outcome import Code
from ..control.pricing import needs_grid
from ..distributions.base import Scalar
from ..distributions.rules import numbers
from ..errors import InputError
from ..model.curves import at
from ..model.problem import Problem
from ..numerics.arrays import as_array, compiled, is_traced, map_alike
from .attempts import attempt, check_call, raise_on_failure
from .evaluate import controller_for
from .results import summary
from .solve import solve

_TIMES = 201
_GRID_RTOL = 1e-3  # a value at one time converges more slowly than an integral such as the cost
_STAYS_SHOWN = 10  # of the longest mode, when the horizon is infinite


class Moments(eqx.Module):
    """`effort` is E[u'u]. `error` bounds the error of each quantity, relative to its peak."""

    times: Float[Array, "times"]
    probabilities: Float[Array, "times modes"]
    mean: Float[Array, "times states"]
    covariance: Float[Array, "times states states"]
    effort: Float[Array, "times"]
    error: Scalar
    status: Code

    def __repr__(self) -> str:
        return summary(self, "times", "probabilities", "mean", "covariance", "effort", "error")


def moments(
    problem: Problem, controller: Any = None, times: Any = None, *, rtol: float | None = None
) -> Moments:
    """Mode probabilities, the state's mean and covariance, and the control effort at `times`.

    The default controller is that of `solve(problem)`. The default times cover the horizon or, if
    that is infinite, ten of the longest mean stays. `rtol` defaults to 1e-3 on an age grid.
    """
    check_call(problem, rtol)
    controller = controller_for(problem, solve(problem) if controller is None else controller)
    times = _default_times(problem) if times is None else _checked(times, problem)
    on_grid = needs_grid(problem, controller)
    rtol = _GRID_RTOL if rtol is None and on_grid else rtol
    found = attempt(moments_stage, problem, controller, times, rtol=rtol, on_grid=on_grid)
    raise_on_failure(found.status)
    probabilities, mean, covariance, effort = found.extra
    return Moments(times, probabilities, mean, covariance, effort, found.error, found.status)


@compiled
def _default_times(problem: Problem) -> Float[Array, "times"]:
    span = problem.horizon
    if problem.stationary:
        means = map_alike(lambda stay: stay.mean(), problem.process.stays())
        longest = jnp.where(jnp.isfinite(means), means, 0).max()
        rate = abs(at(problem.A, 0)).max()
        span = _STAYS_SHOWN * jnp.where(longest > 0, longest, 1 / jnp.where(rate > 0, rate, 1))
    return span * np.linspace(0, 1, _TIMES)


def _checked(times: Any, problem: Problem) -> Float[Array, "times"]:
    if is_traced(times):
        return jnp.atleast_1d(as_array(times))
    times = np.atleast_1d(numbers(times, "times"))
    last = np.inf if is_traced(problem.horizon) else float(problem.horizon)
    if times.ndim != 1 or not times.size or times.min() < 0 or times.max() > last * (1 + 1e-12):
        raise InputError(f"times: expected a list of times from 0 to the horizon, {last:g}")
    return as_array(times)
