"""How long to simulate, and whether that is too much work."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..distributions.base import Scalar
from ..distributions.rules import numbers
from ..errors import InputError, SolveError, Status
from ..limits import MAX_PATH_STEPS, MAX_SIMULATED_JUMPS, check_limit
from ..model.controller import Controller
from ..model.curves import curves_in
from ..model.problem import Problem
from ..model.process import Process
from ..numerics.arrays import as_array, compiled, is_plain_call, is_traced, map_alike, replaced
from ..simulation.batches import WARM_UP
from ..simulation.clock import lasting, one_period
from ..simulation.loop import Loop
from .stability import stability

_TIME_CONSTANTS = 20  # for a loop to settle
_FEWEST_STEPS = 64  # in discrete time, where a loop may settle at once


def span_of(loop: Loop, span: Any, times: Any) -> Scalar:
    """The horizon, the given span, or long enough to settle."""
    problem = loop.problem
    if not problem.stationary:
        if span is not None:
            raise InputError("span: applies only to an infinite horizon")
        return problem.horizon
    if span is None:
        span = _settling_span(loop, 0 if times is None else times[-1])
    elif not is_traced(span) and not (np.ndim(span) == 0 and numbers(span, "span") > 0):
        raise InputError(f"span: must be a positive number, got {span!r}")
    return lasting(loop, as_array(span))


def check_work(loop: Loop, span: float, paths: int) -> None:
    """Refuse a simulation that would plainly not finish."""
    jumps = span / max(np.asarray(_mean_stays(loop.problem.process)).max(), loop.problem.dt or 0)
    samples = 0 if loop.period is None else span / float(loop.period)
    for name, count in {"jumps": jumps, "samples": samples}.items():
        check_limit(f"the {name} of one path (use evaluate)", count, MAX_PATH_STEPS / 2)
        check_limit(f"the {name} of all paths (ask for fewer)", count * paths, MAX_SIMULATED_JUMPS)


def _settling_span(loop: Loop, at_least: Any) -> float:
    problem = loop.problem
    if not is_plain_call() or curves_in(loop.controller):
        raise InputError("span: with an infinite horizon, say how long to simulate, as span=...")
    discount = 0 if problem.discount is None else float(problem.discount)
    verdict = stability(*_idealised(loop))
    rate = float(verdict.growth_rate)
    if not verdict.stable and rate >= discount:
        raise SolveError(f"{Status.UNSTABLE.message}, or simulate a finite span=...")
    if not (decay := discount - (max(rate, 0) if discount and loop.is_forced else rate)):
        raise InputError("span: this closed loop decays slower than any exponential; give span=...")
    means = np.maximum(np.asarray(_mean_stays(problem.process)), problem.dt or 0)
    cycle = means[np.isfinite(means)].sum()
    # A reset can wipe out the state at once, but not before the stay that leads to it has ended.
    wiped = 0 if problem.reset is None else _TIME_CONSTANTS * cycle / max(1, cycle * discount)
    span = max(_TIME_CONSTANTS / decay, wiped, float(at_least), _FEWEST_STEPS * (problem.dt or 0))
    if not loop.is_averaged():
        return span
    # The modes have to settle too, and a timetable needs a whole number of its cycles.
    cycles = cycle / WARM_UP
    return max(math.ceil(2 * span / cycles), 8) * cycles if cycles else 2 * span


def _idealised(loop: Loop) -> tuple[Problem, Controller]:
    """The nearest loop that `stability` can judge.

    Reports are prompt, a Kalman filter knows the state, and jumps wait for the next sample.
    """
    problem, controller = replaced(loop.problem, detection=None), loop.controller
    if loop.kalman:
        problem = replaced(problem, C=None, V=None)
    observes_continuously = controller.observer is not None and controller.dt is None
    if loop.period is None or problem.dt is not None or observes_continuously:
        return problem, controller
    A, B = _held_plant(loop)
    dt = controller.dt or float(loop.period)
    return replaced(problem, A=A, B=B, dt=dt), dataclasses.replace(controller, dt=dt)


@compiled
def _held_plant(loop: Loop) -> tuple[Array, Array]:
    modes, n = jnp.arange(len(loop.controller.names)), loop.problem.states
    flows = jax.vmap(lambda mode: one_period(loop, jnp.zeros(()), mode).flow)(modes)
    return flows[:, :n, :n], flows[:, :n, loop.own]


@compiled
def _mean_stays(process: Process) -> Float[Array, "modes"]:
    return map_alike(lambda stay: stay.mean(), process.stays())
