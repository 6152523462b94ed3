"""Monte Carlo of the closed loop. It uses no chain, so it checks the solvers independently."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ..distributions.base import Scalar
from ..distributions.rules import numbers
from ..errors import InputError, JsmjlsWarning, SolveError, Status
from ..limits import MAX_PATH_STEPS, MAX_PROBLEM_BYTES, MAX_SIMULATED_JUMPS, check_limit
from ..machine import cores
from ..model.controller import Controller, as_controller
from ..model.problem import Problem
from ..model.process import Process
from ..numerics.arrays import as_array, compiled, is_plain_call, is_traced, map_alike
from ..numerics.opaque import without_derivative
from ..progress import progress
from ..simulation.paths import sample_path
from .attempts import check_call
from .results import summary
from .solve import solve
from .stability import stability

_WARM_UP = 0.25  # of the span, left out of a long-run average
_NO_DERIVATIVE = "simulate has no derivative, since jumps are discrete; differentiate evaluate"


class Paths(eqx.Module):
    """Every path at the requested times. At the instant of a jump it is still in the old mode."""

    times: Float[Array, "times"]
    states: Float[Array, "paths times states"]
    controls: Float[Array, "paths times inputs"]
    modes: Int[Array, "paths times"]
    ages: Float[Array, "paths times"]


class Simulation(eqx.Module):
    """The mean of `costs`, one for each path run over `span` units of time."""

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
) -> Simulation:
    """The cost of `controller`, by default the one from `solve(problem)`, over random paths.

    With `times`, the result holds every path at those times. An infinite horizon is cut at `span`,
    by default long enough for the closed loop to settle; with noise the cost is then the average
    over its last three quarters. Under `jit` or `vmap` a failure gives NaN.
    """
    check_call(problem, None)
    if isinstance(paths, bool) or not isinstance(paths, int | np.integer) or paths < 2:
        raise InputError(f"paths: must be a whole number, 2 or more, got {paths!r}")
    key, times = _key(seed), None if times is None else _times(times)
    stored = 3 + (0 if times is None else len(times)) * (problem.states + problem.inputs + 2)
    size = 16 * stored * int(paths) / 2**20
    check_limit(f"the memory for {paths:,} paths", size, MAX_PROBLEM_BYTES / 2**20, "MiB")
    controller = as_controller(problem, solve(problem) if controller is None else controller)
    span = _span(problem, controller, span, times)
    if times is not None and not is_traced(times, span) and np.asarray(times)[-1] > float(span):
        raise InputError(f"times: must not pass the end of the simulation, {float(span):g}")
    inputs = problem, controller, span, times, key
    # Sized so that a batch's matrices stay in cache. A path does not depend on its batch.
    batch = min(int(paths), max(8, 512 // problem.states))
    firsts = np.arange(0, paths, batch)
    if not is_plain_call():
        inputs = without_derivative(inputs, _NO_DERIVATIVE)
        batches = jax.lax.map(lambda first: _batch(*inputs, first, size=batch), firsts)
        costs, _, rows = jax.tree.map(lambda part: jnp.concatenate(part)[:paths], batches)
        costs = jnp.where(problem.is_valid(), costs, jnp.nan)
    else:
        _check_work(problem.process, float(span), paths)
        costs, _, rows = _run(inputs, firsts, batch, paths)
        _warn_if_dominated(costs)
    error = costs.std(ddof=1) / math.sqrt(paths)
    kept = None if times is None else Paths(times, *jax.device_put(rows))
    return Simulation(as_array(costs.mean()), as_array(error), as_array(costs), span, kept)


@compiled
def _batch(
    problem: Problem,
    controller: Controller,
    span: Scalar,
    times: Float[Array, "times"] | None,
    key: PRNGKeyArray,
    first: Int[Array, ""],
    *,
    size: int,
) -> tuple[Float[Array, "paths"], Array, tuple]:
    """For paths numbered from `first`: the cost, whether the steps ran out, and the records."""
    averaged = problem.stationary and problem.W is not None
    stops = jnp.stack([_WARM_UP * span if averaged else jnp.zeros(()), span])
    stops = stops if times is None else jnp.concatenate([stops, times])
    order = jnp.argsort(stops)

    def one(index: Int[Array, ""]) -> tuple[Scalar, Array, tuple]:
        record = sample_path(problem, controller, stops[order], jax.random.fold_in(key, index))
        time, state, cost, mode, age = (part[jnp.argsort(order)] for part in record)
        total = (cost[1] - cost[0]) / (stops[1] - stops[0] if averaged else 1)
        if not problem.stationary:
            total += state[1] @ problem.S[mode[1]] @ state[1]
        rows: tuple = ()
        if times is not None:
            gains = jax.vmap(controller.lookup)(times, mode[2:], age[2:])
            rows = state[2:], jnp.einsum("tij,tj->ti", gains, state[2:]), mode[2:], age[2:]
        finished = time[1] >= span
        return jnp.where(finished, total, jnp.nan), ~finished & jnp.isfinite(total), rows

    return jax.vmap(one)(first + jnp.arange(size))


def _run(inputs: tuple, firsts: np.ndarray, batch: int, paths: int) -> tuple:
    """All batches, on every core, stopping at the first failure."""

    def run(first: np.ndarray) -> tuple:
        with jax.enable_x64():
            costs, stalled, rows = jax.device_get(_batch(*inputs, first, size=batch))
        if stalled[: paths - first].any():
            raise SolveError(
                f"a path needs more than {MAX_PATH_STEPS:,} steps; shorten the horizon, or use "
                "evaluate, whose work does not grow with the number of jumps"
            )
        if not (abs(costs[: paths - first]) < 1e150).all():
            raise SolveError(Status.DIVERGED.message)
        return costs, stalled, rows

    with progress("Simulating", paths) as advance, ThreadPoolExecutor(cores()) as pool:
        batches = [run(firsts[0])]  # alone, so that the program compiles once
        advance(batch)
        for first, result in zip(firsts[1:], pool.map(run, firsts[1:]), strict=True):
            batches.append(result)
            advance(min(batch, paths - int(first)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:paths], *batches)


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


@compiled
def _mean_stays(process: Process) -> Float[Array, "modes"]:
    return map_alike(lambda stay: stay.mean(), process.stays())


def _span(problem: Problem, controller: Controller, span: Any, times: Any) -> Scalar:
    """How long to run: the horizon, the given span, or long enough to settle."""
    if not problem.stationary:
        if span is not None:
            raise InputError("span: applies only to an infinite horizon")
        return problem.horizon
    if span is not None:
        if not is_traced(span) and not (np.ndim(span) == 0 and numbers(span, "span") > 0):
            raise InputError(f"span: must be a positive number, got {span!r}")
        return as_array(span)
    if not is_plain_call() or not controller.stationary:
        raise InputError("span: with an infinite horizon, say how long to simulate, as span=...")
    verdict = stability(problem, controller)
    if not verdict.stable:
        raise SolveError(f"{Status.UNSTABLE.message}, or simulate a finite span=...")
    if not (rate := float(verdict.growth_rate)):
        raise InputError("span: this closed loop decays slower than any exponential; give span=...")
    span = max(20 / -rate, 0 if times is None else np.asarray(times)[-1])
    means = np.asarray(_mean_stays(problem.process))
    if problem.W is not None:
        # The modes have to settle too, and a timetable needs a whole number of its cycles.
        cycles = means[np.isfinite(means)].sum() / _WARM_UP
        span = max(math.ceil(2 * span / cycles), 8) * cycles if cycles else 2 * span
    return as_array(span)


def _check_work(process: Process, span: float, paths: int) -> None:
    jumps = span / np.asarray(_mean_stays(process)).max()
    check_limit("the jumps of one path (use evaluate)", jumps, MAX_PATH_STEPS / 2)
    check_limit("the jumps of all paths (ask for fewer)", jumps * paths, MAX_SIMULATED_JUMPS)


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
