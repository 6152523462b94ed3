"""The numbers behind a report. They are chosen to need few compiled programs, and no design or fit
beyond those of the comparison."""

import dataclasses
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..control.laws import LAWS
from ..distributions.base import HoldingTime, time_of_survival
from ..errors import InputError, SolveError
from ..model.controller import Controller
from ..model.curves import Curve, Piecewise, Varying, at
from ..model.problem import Problem
from ..model.process import Process
from ..model.schedules import scheduled_at
from ..model.stays import Stay
from ..numerics.arrays import as_array, compiled, map_alike, replaced
from ..progress import progress
from ..studies.compare import Comparison
from ..studies.simulate import Paths, simulate
from ..studies.stability import Stability, stability
from .changes import Effect, Nearby, SamplingError

Value = TypeVar("Value")

POINTS = 101  # of a curve
_RUN_POINTS = 241
_RARE = 0.005  # the probability of the longest stay that a plot shows
_STAYS_SHOWN = 24  # in a sample run, roughly and at most
_STEPS_SUMMED = 2048


class Missing(NamedTuple):
    """Stands in for a finding that could not be computed, which spoils no other."""

    reason: str


class Stays(NamedTuple):
    odds: Float[np.ndarray, "modes modes"]
    means: Float[np.ndarray, "modes"]  # infinite for a mode that is never left
    longest: Float[np.ndarray, "modes"]
    ages: Float[np.ndarray, "clocks points"]  # for each of the process's holding times
    survival: Float[np.ndarray, "clocks points"]
    clock_means: Float[np.ndarray, "clocks"]


class GainCurves(NamedTuple):
    """Against age at the `time` given or, if that is None, against time."""

    time: float | None
    along: Float[np.ndarray, "modes points"]
    gains: dict[str, Float[np.ndarray, "modes points inputs width"]]  # by law
    observers: dict[str, Float[np.ndarray, "modes points states outputs"]]


@dataclasses.dataclass(frozen=True)
class Findings:
    problem: Problem
    comparison: Comparison
    law: str  # the one to use
    memoryless: str | None  # the law that it is set against, if that is another
    stays: Stays
    curves: GainCurves
    runs: dict[str, Paths | Missing]  # by law, each with one path
    growth: dict[str | None, Stability | Missing]  # by law, and None for no control
    effects: list[Effect] | Missing
    shares: dict[str, float] | Missing
    sampling_error: SamplingError | Missing | None


def findings_of(problem: Problem, comparison: Comparison) -> Findings:
    law = _best(comparison)
    memoryless = next((n for n in comparison if LAWS[n].is_memoryless and n != law), None)
    best = comparison[law].controller
    laws = {
        name: _shaped_like(best, comparison[name].controller) for name in (law, memoryless) if name
    }

    def on_thread(work: Callable[..., Value], *args: Any) -> Value:
        with jax.enable_x64():
            return work(*args)

    # Most of the wait is compilation, which two threads can share.
    with progress("Writing the report"), ThreadPoolExecutor(1) as pool:
        growth = pool.submit(on_thread, _growth, problem, laws)
        stays = Stays(*jax.device_get(_stays(problem.process, dt=problem.dt)))
        runs = pool.submit(on_thread, _runs, problem, laws, stays)
        nearby = _attempt(Nearby.of, problem, comparison[law])
        changes: Any = [
            nearby if isinstance(nearby, Missing) else _attempt(study, nearby)
            for study in (Nearby.effects, Nearby.shares, Nearby.sampling_error)
        ]
        curves = _gain_curves(problem, laws, stays)
        drawn = runs.result() if not runs.cancel() else _runs(problem, laws, stays)
        return Findings(
            problem, comparison, law, memoryless, stays, curves, drawn, growth.result(), *changes
        )


def middle(problem: Problem) -> float:
    """The time at which gains that vary are shown and judged."""
    return 0.0 if problem.stationary else float(problem.horizon) / 2


def _attempt(work: Callable[..., Value], *args: Any) -> Value | Missing:
    try:
        return work(*args)
    except (InputError, SolveError) as error:
        return Missing(str(error))


def _best(comparison: Comparison) -> str:
    """The first law whose cost cannot be told from the least."""
    least = min(float(each.cost) + np.nan_to_num(each.cost_error) for each in comparison.values())
    close = (
        law
        for law, each in comparison.items()
        if float(each.cost) - float(each.cost_error) <= least
    )
    return next(close, next(iter(comparison)))


def _shaped_like(model: Any, owner: Any) -> Any:
    """The same controller or observer in arrays of the model's shapes, to share its programs."""
    gains, table = owner.gains, model.gains
    values = np.asarray(gains.values if isinstance(gains, Piecewise) else gains)
    if owner.ages is None and model.ages is not None:
        shape = (*values.shape[:-2], *model.ages.nodes.shape[1:], *values.shape[-2:])
        values, owner = (
            np.broadcast_to(values[..., None, None, :, :], shape),
            replaced(owner, ages=model.ages),
        )
    if isinstance(gains, Piecewise):
        knots = np.asarray(gains.knots)
        empty = min(int((knots == knots[0]).sum()), len(values)) - 1  # pieces that only pad it
        knots, values = knots[empty:], values[empty:]
        spare = max(len(table.values) - len(values), 0) if isinstance(table, Piecewise) else 0
        knots = np.pad(knots, (spare, 0), mode="edge")
        values = np.pad(values, [(spare, 0)] + [(0, 0)] * (values.ndim - 1)) if spare else values
        owner = replaced(owner, gains=Piecewise(as_array(knots), as_array(values)))
    else:
        owner = replaced(owner, gains=as_array(values))
    if isinstance(owner, Controller):
        observer = owner.observer and _shaped_like(model.observer, owner.observer)
        return replaced(owner, law=None, observer=observer)
    return owner


def _briefly(function: Callable[..., Any]) -> Callable[..., Any]:
    return compiled(function, runs_briefly=True)


@_briefly
def _stays(process: Process, *, dt: float | None) -> tuple[Array, ...]:
    def longest(log_survival: Any, scale: Array) -> Array:
        return time_of_survival(log_survival, np.log(_RARE), scale, halvings=20)

    def of_mode(stay: Stay) -> tuple[Array, ...]:
        mean, end = stay.mean(), longest(stay.log_survival, stay.time_scale())
        if dt is not None:
            # A stay is rounded up to whole steps, which adds half a step to a long one.
            lasting = jnp.exp(stay.log_survival(dt * (1 + 1e-9) * jnp.arange(_STEPS_SUMMED)))
            mean = jnp.where(lasting[-1] < 1e-6, dt * lasting.sum(), mean + dt / 2)
        return stay.probabilities(), mean, end

    def of_clock(clock: HoldingTime) -> tuple[Array, ...]:
        ages = longest(clock.log_survival, clock.mean()) * np.linspace(0, 1.1, POINTS)
        return ages, clock.survival(ages), clock.mean()

    clocks = process.holding_times()
    curves = map_alike(of_clock, clocks) if clocks else (jnp.zeros(0),) * 3
    return *map_alike(of_mode, process.stays()), *curves


def _gain_curves(problem: Problem, laws: dict[str, Controller], stays: Stays) -> GainCurves:
    best, process, time = next(iter(laws.values())), problem.process, middle(problem)
    modes, steps = np.arange(len(process.names))[:, None], np.linspace(0, 1, POINTS)
    if by_age := best.ages is not None:
        # No stay is older than the run, but for the age that it had at the start.
        started = 0 if process.initial_age is None else float(process.initial_age)
        oldest = math.inf if problem.stationary or process.steady else time + started
        known = np.isfinite(stays.longest)
        ends = np.where(known, stays.longest, stays.longest[known].max(initial=0) or 1)
        ends = np.maximum(np.minimum(ends, oldest), problem.dt or 0)
        unit = 10 ** (np.floor(np.log10(ends)) - 1)
        along = (np.floor(ends / unit + 1e-6) * unit)[:, None] * steps
    else:
        along = 2 * time * steps + 0.0 * modes
    times, ages = (time + 0 * along, along) if by_age else (along, 0 * along)

    def sampled(owner: Any) -> np.ndarray:
        return np.asarray(scheduled_at(owner.gains, owner.ages, times, modes, ages, dt=problem.dt))

    gains = {law: sampled(each) for law, each in laws.items()}
    observers = {law: sampled(each.observer) for law, each in laws.items() if each.observer}
    return GainCurves(time if by_age else None, along, gains, observers)


def _runs(problem: Problem, laws: dict[str, Controller], stays: Stays) -> dict[str, Any]:
    """Of a few paths, a middling one among those that visit the most modes. A seed fixes the
    jumps, whatever the controller."""
    span = _run_span(problem, stays)
    shown = replaced(problem, horizon=as_array(span), stationary=False)
    options: Any = {
        "paths": 8 if problem.states < 10 else 3,
        "times": np.linspace(0, span, _RUN_POINTS),
    }
    found = {law: _attempt(lambda c: simulate(shown, c, **options), laws[law]) for law in laws}
    if isinstance(first := next(iter(found.values())), Missing):
        return dict.fromkeys(laws, first)
    assert first.paths is not None
    visited = np.array([len(set(modes)) for modes in np.asarray(first.paths.modes)])
    varied = [
        path for path in np.argsort(np.asarray(first.costs)) if visited[path] == visited.max()
    ]

    def one(leaf: Any) -> np.ndarray:
        return np.asarray(leaf)[varied[len(varied) // 2] if leaf.ndim > 1 else ...]

    return {
        law: each if isinstance(each, Missing) else jax.tree.map(one, each.paths)
        for law, each in found.items()
    }


def _run_span(problem: Problem, stays: Stays) -> float:
    """The horizon, unless it holds too many stays to be told apart."""
    means = stays.means[np.isfinite(stays.means)]
    span = float(problem.horizon)
    if len(means) == len(stays.means):
        span = min(span, means.mean() * _STAYS_SHOWN / (2 if problem.stationary else 1))
    elif problem.stationary:
        rate = abs(np.asarray(problem.A)).max() if problem.dt is None else 0.2 / problem.dt
        span = 3 * means.sum() or 10 / (rate or 1)
    return span if problem.dt is None else problem.dt * max(round(span / problem.dt), 1)


def _growth(problem: Problem, laws: dict[str, Controller]) -> dict[str | None, Any]:
    """With gains that vary with time held as they are in the middle of the horizon."""

    def held(owner: Any) -> Any:
        return owner and replaced(owner, gains=value_at_time(owner.gains, middle(problem)))

    loops: dict[str | None, Controller | None] = {
        law: replaced(held(each), observer=held(each.observer)) for law, each in laws.items()
    }
    # Zero gains of the same shape give the open loop with no new program.
    first = next(iter(loops.values()))
    assert first is not None
    shares_shape = first.observer is None and problem.detection is None
    idle = replaced(first, gains=as_array(np.zeros(first.gains.shape))) if shares_shape else None
    open_loop = _attempt(stability, replaced(problem, detection=None), idle)
    return {None: open_loop} | {law: _attempt(stability, problem, loops[law]) for law in loops}


def value_at_time(value: Varying, t: float) -> Array:
    return _at(value, np.float64(t)) if isinstance(value, Curve) else value


_at = _briefly(at)
