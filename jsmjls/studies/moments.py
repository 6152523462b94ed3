"""How the closed loop behaves on average, over time."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..chains.survey import Pace
from ..control.chained import needs_grid
from ..control.detection import by_true_mode, closed_loop_on_pairs
from ..control.discrete import moments as discrete
from ..control.moments import Spread, span_of, spread, spread_with_error
from ..control.outcome import Code
from ..control.output_feedback.loop import loop_gains, on_true_loop
from ..control.refinement import Options, settle
from ..distributions.base import Scalar
from ..distributions.rules import numbers
from ..errors import InputError
from ..model.controller import Controller
from ..model.curves import at
from ..model.problem import Problem
from ..model.schedules import start_of_step
from ..numerics.arrays import as_array, compiled, is_traced, map_alike, replaced
from .checks import checked_options, raise_on_failure
from .evaluate import controller_for
from .features import require
from .results import summary
from .solve import solve

_TIMES = 201
_GROWTH = 5.0  # over the whole span
_GRID_RTOL = 1e-3  # a value at one time converges more slowly than an integral such as the cost
_STAYS_SHOWN = 10  # of the longest mode, when the horizon is infinite


class Moments(eqx.Module):
    """How the closed loop behaves on average, as `moments` returns it.

    Attributes
    ----------
    times : array, shape (times,)
    probabilities : array, shape (times, modes)
    mean : array, shape (times, states)
    covariance : array, shape (times, states, states)
    effort : array, shape (times,)
        E[u'u].
    error : float
        A bound on the error of each quantity, relative to its peak.
    status : Status
    error_covariance : array, shape (times, states, states), or None
        For a problem with `C`, E[e e'] of the estimate's error e = x - z. It includes any bias,
        which an observer has only if its model is not the plant.
    state_names, time_unit
        The problem's own, for plots.

    Examples
    --------
    >>> problem = sm.Problem(sm.Markov([[0]]), A=0, B=1, Q=1, R=1, horizon=2, x0=1)
    >>> sm.moments(problem, -1.0, [0, 1]).covariance.shape
    (2, 1, 1)
    """

    times: Float[Array, "times"]
    probabilities: Float[Array, "times modes"]
    mean: Float[Array, "times states"]
    covariance: Float[Array, "times states states"]
    effort: Float[Array, "times"]
    error: Scalar
    status: Code
    error_covariance: Float[Array, "times states states"] | None = None
    state_names: tuple[str, ...] | None = eqx.field(static=True, default=None)
    time_unit: str | None = eqx.field(static=True, default=None)

    def __repr__(self) -> str:
        return summary(self, "times", "probabilities", "mean", "covariance", "effort", "error")


def moments(
    problem: Problem,
    controller: Any = None,
    times: Any = None,
    *,
    observer: Any = None,
    rtol: float | None = None,
    solver: Any = None,
    max_steps: int | None = None,
    cells: int | None = None,
) -> Moments:
    """Mode probabilities, the state's mean and covariance, and the control effort over time.

    Parameters
    ----------
    problem : Problem
        The process, the plants and the start. The weights and the discount play no part.
    controller : Controller, Solution or array_like, optional
        As for `evaluate`. The default is that of `solve(problem)`.
    times : array_like, shape (times,), optional
        By default they cover the horizon or, if that is infinite, ten of the longest mean stays.
    observer : array_like, optional
        As for `evaluate`.
    rtol : float, optional
        Relative to each quantity's peak: by default 1e-7 on an exact chain and 1e-3 on an age grid.
    solver, max_steps, cells
        As for `solve`.

    Returns
    -------
    Moments

    Raises
    ------
    InputError
        If a time is outside the horizon, or the gains do not fit the problem.
    SolveError
        If the computation fails. The message names the remedy.

    Examples
    --------
    >>> problem = sm.Problem(sm.Markov([[0]]), A=0, B=1, Q=1, R=1, horizon=2, x0=1)
    >>> print(f"{sm.moments(problem, -1.0, [0, 1]).mean[1, 0]:.6f} {np.exp(-1):.6f}")
    0.367879 0.367879
    """
    options = checked_options(problem, rtol=rtol, solver=solver, max_steps=max_steps, cells=cells)
    require(problem, "moments")
    controller = solve(problem) if controller is None else controller
    controller = controller_for(problem, controller, observer)
    times = _default_times(problem) if times is None else _checked(times, problem)
    if (problem.detection or needs_grid(problem, controller)) and rtol is None:
        options = dataclasses.replace(options, rtol=_GRID_RTOL)
    found = (_spread if problem.dt is None else discrete.spread)(
        problem, controller, times, options
    )
    raise_on_failure(found.status)
    parts = by_true_mode(problem, found.probabilities), found.mean, found.covariance, found.effort
    verdict = as_array(found.error), found.status
    names = problem.state_names, problem.time_unit
    return Moments(times, *parts, *verdict, found.error_covariance, *names)


def _spread(
    problem: Problem, controller: Controller, times: Float[Array, "times"], options: Options
) -> Spread:
    over_span = replaced(problem, horizon=span_of(times), stationary=False, discount=None)
    over_span, controller = closed_loop_on_pairs(over_span, controller)
    # A grid is coarse at ages that a cost seldom meets. A made-up growth keeps them in view.
    pace = Pace(jnp.zeros(()), _GROWTH / jnp.asarray(over_span.horizon))
    return settle(
        spread if problem.C is None else spread_with_error,
        over_span,
        lambda effort: on_true_loop(over_span, controller, effort, True, pace),
        loop_gains(problem, controller),
        controller.ages,
        times,
        options=options,
        on_grid=needs_grid(over_span, controller),
    )[0]


@compiled
def _default_times(problem: Problem) -> Float[Array, "times"]:
    span = problem.horizon
    if problem.stationary:
        means = map_alike(lambda stay: stay.mean(), problem.process.stays())
        longest = jnp.where(jnp.isfinite(means), means, 0).max()
        rate = abs(at(problem.A, 0)).max()
        if problem.dt is not None:
            rate = (
                jnp.minimum(abs(at(problem.A, 0) - np.eye(problem.states)[None]).max(), 1)
                / problem.dt
            )
        span = _STAYS_SHOWN * jnp.where(longest > 0, longest, 1 / jnp.where(rate > 0, rate, 1))
    return start_of_step(span * np.linspace(0, 1, _TIMES), problem.dt)


def _checked(times: Any, problem: Problem) -> Float[Array, "times"]:
    if is_traced(times):
        return jnp.atleast_1d(as_array(times))
    times = np.atleast_1d(numbers(times, "times"))
    last = np.inf if is_traced(problem.horizon) else float(problem.horizon)
    if times.ndim != 1 or not times.size or times.min() < 0 or times.max() > last * (1 + 1e-12):
        raise InputError(f"times: expected a list of times from 0 to the horizon, {last:g}")
    return as_array(times)
