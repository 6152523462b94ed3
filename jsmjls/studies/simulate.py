"""Monte Carlo of the closed loop. It uses no chain, so it checks the solvers independently."""

import math
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ..distributions.base import Scalar
from ..distributions.rules import numbers
from ..errors import InputError, JsmjlsWarning
from ..limits import MAX_PROBLEM_BYTES, check_limit
from ..model.problem import Problem
from ..model.schedules import start_of_step
from ..numerics.arrays import as_array, is_plain_call, is_traced, replaced
from ..numerics.opaque import without_derivative
from ..simulation.batches import Outcomes, sample_paths
from ..simulation.loop import Loop
from .checks import check_call
from .features import require
from .results import summary
from .solve import solve
from .spans import check_work, span_of
from .stability import loop_controller

_NO_DERIVATIVE = "simulate has no derivative, since jumps are discrete; differentiate evaluate"


class Paths(eqx.Module):
    """Every path of a simulation, at the requested times.

    At the instant of a jump a path is still in the old mode. With `dt` or a `period`, a sample at
    that instant sees the new one.

    Attributes
    ----------
    times : array of shape (times,)
    states : array of shape (paths, times, states)
    controls : array of shape (paths, times, inputs)
    modes, ages : arrays of shape (paths, times)
        The index of the true mode, and how long the stay in it has lasted.
    estimates : array of shape (paths, times, states), or None
        The estimate that the control acts on, if only outputs are measured.
    reports : array of shape (paths, times), or None
        The index of the mode last reported, if the problem has a `detection`.

    Examples
    --------
    >>> problem = sm.Problem(sm.Markov([[0]]), A=0, B=1, Q=1, R=1, horizon=1, x0=1)
    >>> sm.simulate(problem, -1, paths=2, times=[0, 1]).paths.states.shape
    (2, 2, 1)
    """

    times: Float[Array, "times"]
    states: Float[Array, "paths times states"]
    controls: Float[Array, "paths times inputs"]
    modes: Int[Array, "paths times"]
    ages: Float[Array, "paths times"]
    estimates: Float[Array, "paths times states"] | None = eqx.field(default=None, kw_only=True)
    reports: Int[Array, "paths times"] | None = eqx.field(default=None, kw_only=True)


class Simulation(eqx.Module):
    """The result of `simulate`.

    Attributes
    ----------
    cost, standard_error : float
        The mean of `costs`, and its standard error.
    costs : array of shape (paths,)
        The cost of each path, with the noise between two events averaged out.
    span : float
        The time simulated.
    paths : Paths or None
        The paths themselves, if `times` was given.

    Examples
    --------
    >>> problem = sm.Problem(sm.Markov([[0]]), A=0, B=1, Q=1, R=1, horizon=1, x0=1)
    >>> round(float(sm.simulate(problem, -1, paths=2, times=[0, 1]).cost), 4)  # 1 - exp(-2)
    0.8647
    """

    cost: Scalar
    standard_error: Scalar
    costs: Float[Array, "paths"]
    span: Scalar
    paths: Paths | None

    def __repr__(self) -> str:
        return summary(self, "cost", "standard_error", "span")


def simulate(
    problem: Problem,
    controller: Any = None,
    *,
    paths: int = 10_000,
    seed: int | PRNGKeyArray = 0,
    times: ArrayLike | None = None,
    span: ArrayLike | None = None,
    kalman: bool = False,
    period: ArrayLike | None = None,
) -> Simulation:
    """Estimate a controller's cost by running the actual loop along random paths.

    Jump times are drawn from the real holding times, and nothing is fitted or put on a grid. The
    call works under `jax.jit` and `jax.vmap`, where a failure gives NaN, and has no derivative.

    Parameters
    ----------
    problem : Problem
    controller : Controller, Solution, array or function of time, optional
        Gains have shape (inputs, states) or (modes, inputs, states), with one more column for a
        feedforward. By default, the controller from `solve(problem)`.
    paths : int
        The number of random paths, 2 or more.
    seed : int or JAX key
        A path depends only on the seed and its own number.
    times : array of shape (times,), optional
        Also return every path at these times, which must be in order.
    span : float, optional
        Where to cut an infinite horizon; by default, once the loop has settled. A long-run average
        is taken over the last three quarters of it.
    kalman : bool
        Run the Kalman filter along each path, in place of the controller's observer. Its covariance
        follows the whole path of the modes, so it is the best estimator; an observer whose gain is
        scheduled on mode and age is not.
    period : float, optional
        Sample a continuous plant this often, and hold the control in between, while jumps come at
        any time. The controller is a continuous one, or a discrete one with this `dt`.

    Returns
    -------
    Simulation
        With `cost`, `standard_error`, `costs`, `span` and `paths`.

    Raises
    ------
    InputError
        If an option is out of range or does not apply, or the work would be past the limits.
    SolveError
        If a path overflows, or the loop is not stable and there is neither an end nor a `span`.

    Warns
    -----
    JsmjlsWarning
        If a few paths carry most of the cost, or the loop has not settled within the span.

    Examples
    --------
    Under u = -x an integrator costs 1, and more if the control is held for half a time unit.

    >>> problem = sm.Problem(sm.Markov([[0]]), A=0, B=1, Q=1, R=1, horizon=20, x0=1)
    >>> round(float(sm.simulate(problem, -1, paths=2, period=0.5).cost), 4)
    1.0556
    """
    check_call(problem, None)
    require(problem, "simulate")
    if isinstance(paths, bool) or not isinstance(paths, int | np.integer) or paths < 2:
        raise InputError(f"paths: must be a whole number, 2 or more, got {paths!r}")
    key, times = _key(seed), None if times is None else _times(times)
    recorded = problem.states * (1 if problem.C is None else 2) + problem.inputs + 4
    size = 16 * (3 + (0 if times is None else len(times)) * recorded) * int(paths) / 2**20
    check_limit(f"the memory for {paths:,} paths", size, MAX_PROBLEM_BYTES / 2**20, "MiB")
    loop = _loop(problem, controller, kalman, period)
    span = span_of(loop, span, times)
    if times is not None and not is_traced(times, span) and np.asarray(times)[-1] > float(span):
        raise InputError(f"times: must not pass the end of the simulation, {float(span):g}")
    inputs = loop, span, None if times is None else start_of_step(times, problem.dt), key
    if is_plain_call():
        check_work(loop, float(span), paths)
        outcomes = sample_paths(*inputs, int(paths))
        costs = outcomes.costs
        if problem.stationary and loop.idealised_by_stability:
            _warn_if_unsettled(outcomes, bool(loop.is_averaged()))
        _warn_if_dominated(np.asarray(costs))
    else:
        outcomes = sample_paths(*without_derivative(inputs, _NO_DERIVATIVE), int(paths))
        valid = problem.is_valid() & (True if loop.period is None else loop.period > 0)
        costs = jnp.where(valid, outcomes.costs, jnp.nan)
    error, kept = costs.std(ddof=1) / math.sqrt(paths), None
    if times is not None:
        rows = jax.device_put(outcomes.records)
        extras = {"estimates": rows.estimate, "reports": rows.report}
        kept = Paths(times, rows.state, rows.control, rows.mode, rows.age, **extras)
    return Simulation(as_array(costs.mean()), as_array(error), as_array(costs), span, kept)


def _loop(problem: Problem, value: Any, kalman: Any, period: Any) -> Loop:
    if not isinstance(kalman, bool | np.bool_):
        raise InputError(f"kalman: must be True or False, got {kalman!r}")
    if kalman and problem.C is None:
        raise InputError("kalman: the whole state is measured; a filter needs a problem with C, V")
    known = period is not None and not is_traced(period)
    if known and not (np.ndim(period) == 0 and numbers(period, "period") > 0):
        raise InputError(f"period: must be a positive number, got {period!r}")
    if period is not None and problem.dt is not None:
        raise InputError(
            f"period: applies to continuous time, but the problem has dt = {problem.dt}"
        )
    value = solve(problem) if value is None else value
    dt = getattr(getattr(value, "controller", value), "dt", None)
    if dt is not None and problem.dt is None:
        if not (known and np.isclose(period, dt, rtol=1e-9, atol=0)):
            raise InputError(
                f"controller: its clock runs in steps of dt = {dt:.12g}, but the problem's runs in "
                f"continuous time; give period={dt:.12g} to hold its control between samples"
            )
        period = dt
    controller = loop_controller(replaced(problem, dt=problem.dt or dt), value, observed=not kalman)
    period = problem.dt if period is None else period
    return Loop(problem, controller, None if period is None else as_array(period), bool(kalman))


def _key(seed: Any) -> PRNGKeyArray:
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed
    if isinstance(seed, jax.Array) and seed.shape == (2,) and seed.dtype == np.uint32:
        return jax.random.wrap_key_data(seed)
    if not is_traced(seed) and (np.ndim(seed) or np.asarray(seed).dtype.kind != "i"):
        raise InputError(f"seed: must be a whole number below 2**63, or a JAX key, got {seed!r}")
    return jax.random.key(seed)


def _times(times: Any) -> Float[Array, "times"]:
    if not is_traced(times):
        times = numbers(times, "times")
        if times.ndim != 1 or not times.size or (np.diff(times, prepend=0) < 0).any():
            raise InputError("times: expected a list of times in order, none of them negative")
    return as_array(times)


def _warn_if_unsettled(outcomes: Outcomes, averaged: bool) -> None:
    """Compare the last part of the span with the whole."""
    excess = outcomes.late_costs - (outcomes.costs if averaged else 0)
    noise = 5 * excess.std(ddof=1) / math.sqrt(len(excess)) if averaged else 0
    if abs(excess.mean()) > noise + 1e-3 * outcomes.costs.mean():
        warnings.warn(
            "the cost has not settled within the span, so the loop may be unstable; try a longer "
            "span=...",
            JsmjlsWarning,
            stacklevel=3,
        )


def _warn_if_dominated(costs: np.ndarray) -> None:
    def share(values: np.ndarray, count: int) -> float:
        return np.sort(values)[-count:].sum() / (values.sum() or 1)

    few, squares = math.ceil(math.sqrt(len(costs)) / 2), (costs - costs.mean()) ** 2
    if len(costs) >= 20 and (part := share(costs, few)) > 0.5:
        finding = f"{few} of {len(costs):,} paths carry {part:.0%} of the cost"
    elif len(costs) >= 100 and costs.std() > 1e-6 * costs.mean() and share(squares, 3) > 0.9:
        finding = f"3 of {len(costs):,} paths carry {share(squares, 3):.0%} of the cost's variance"
    else:
        return
    warnings.warn(
        f"{finding}, so the estimate and its standard error are unreliable, and probably too "
        "low; use evaluate, or many more paths",
        JsmjlsWarning,
        stacklevel=3,
    )
