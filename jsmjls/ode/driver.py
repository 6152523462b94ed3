"""The adaptive loop around a diffrax solver and controller, which tabulates what is recorded.

`diffrax.diffeqsolve` can run the same objects. This loop keeps a few gains for each step where its
dense output would keep every stage of the co-state, and it can be run a few steps at a time.
"""

import functools
import time
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..distributions.base import Scalar
from ..model.curves import lobatto
from ..numerics.arrays import compiled, is_wide, put, replaced, select
from ..numerics.kernel import cpu_loop, in_any_of_batch, is_small
from ..progress import progress
from .equation import Equation, State
from .plan import RECORD_NODES, Plan, solver_for
from .step_size import StepSize, Task
from .tsit5 import STABLE_STEP, Tsit5

_TRIAL = 128  # steps, after which an explicit method's pace is judged
_IMPLICIT_WORK = 600  # explicit steps that cost as much as a whole implicit integration
_PAUSE_SECONDS = 0.3
_TABLES = dict.fromkeys(("mesh", "records", "states"))


class March(eqx.Module):
    """An integration under way. The next step to try is from `s0` to `s1`."""

    s0: Scalar
    s1: Scalar
    y: State
    count: Int[Array, ""]
    attempts: Int[Array, ""]
    controller_state: PyTree
    solver_state: PyTree
    mesh: Float[Array, "capacity+1"]  # of s, padded with its end
    records: Float[Array, "capacity nodes *shape"] | None  # in order of t
    states: State | None  # at each point of the mesh, if they are kept for a derivative


def march(task: Task, tolerance: Scalar, plan: Plan, keep: bool) -> tuple[March, Array]:
    """Integrate inside a compiled program. Also returns the step count after each method."""
    now, counts = _begin(task, tolerance, plan=plan, keep=keep), []
    for method in plan.methods:
        last = method is plan.methods[-1]
        budget = plan.capacity - is_wide() if last else plan.capacity // 2
        now = _handed_to(method, now, task, tolerance)
        now = _advance(now, task, tolerance, budget, method=method, impatient=not last)
        counts.append(now.count)
    return now, jnp.stack(counts)


def march_with_pauses(task: Task, tolerance: Scalar, plan: Plan) -> March:
    """Integrate from the host, a few steps at a time, to report progress and notice Ctrl-C."""
    now, methods, batch, shown = _begin(task, tolerance, plan=plan, keep=False), plan.methods, 4, 0
    now, earliest = _handed_to(methods[0], now, task, tolerance), 0.0
    with progress("integrating", 100) as advance:
        while True:
            started, count = time.perf_counter(), int(now.count)
            budget = min(count + batch, plan.capacity)
            now = _advance(now, task, tolerance, budget, method=methods[0], impatient=False)
            share, steps_left, at_limit = np.asarray(_outlook(now.s0, now.s1, now.y, task))
            if share == 1 or int(now.count) < budget or budget == plan.capacity:
                return now
            earliest = earliest or share
            percent = _percent_done(share, earliest)
            advance(percent - shown)
            pace, shown = batch / (time.perf_counter() - started), percent
            batch = int(np.clip(_PAUSE_SECONDS * pace, 1, 64 if len(methods) > 1 else 8 * batch))
            if (
                len(methods) > 1
                and at_limit
                and steps_left > min(_IMPLICIT_WORK, plan.capacity - budget)
            ):
                methods, batch = methods[1:], 2
                now = _handed_to(methods[0], now, task, tolerance)


def _percent_done(share: float, earliest: float) -> int:
    """Partly on a log scale of time, since a stiff transient takes many steps and little time."""
    logs = np.log1p(np.array([share, 1]) / max(earliest, 1e-300))
    return int(np.nan_to_num(50 * (share + logs[0] / logs[1])))


def records_of(
    equation: Equation, solution: Any, s0: Scalar, s1: Scalar, old: State, new: State
) -> Any:
    """The record at a step's nodes, in order of t, from its interpolated `solution`."""
    points, order = s0 + (s1 - s0) * lobatto(RECORD_NODES), -1 if equation.backward else 1

    def record(s: Scalar, y: State) -> Any:
        return equation.record(equation.time(s), y)

    if is_small(old):
        return jax.lax.map(lambda s: record(s, solution.evaluate(s)), points[::order])
    values = [old, *map(solution.evaluate, points[1:-1]), new]
    return jax.tree.map(lambda *each: jnp.stack(each[::order]), *map(record, points, values))


def blank_records(task: Task, capacity: int) -> Array | None:
    record = jax.eval_shape(lambda task: task.equation.record(task.horizon, task.start), task)
    return None if record is None else jnp.zeros((capacity, RECORD_NODES, *record.shape))


def slot(equation: Equation, count: Array, capacity: int) -> Array:
    """Where the record of a step is kept."""
    return capacity - 1 - count if equation.backward else count


@compiled
def _begin(task: Task, tolerance: Scalar, *, plan: Plan, keep: bool) -> March:
    (first, last), zero = task.span(), jnp.zeros((), int)
    control = StepSize.of(task, tolerance)
    s1, controller_state = control.init(task.equation, first, last, task.start, None, None, None, 5)
    mesh, states = jnp.where(np.arange(plan.capacity + 1) == 0, first, last), None
    if keep:
        states = jax.tree.map(lambda y: jnp.zeros((len(mesh), *y.shape)), task.start)
        states = put(states, task.start, 0)
    records = blank_records(task, plan.capacity)
    return March(first, s1, task.start, zero, zero, controller_state, None, mesh, records, states)


def _handed_to(method: Any, now: March, task: Task, tolerance: Scalar) -> March:
    state = _solver_state(task.equation, now.s0, now.s1, now.y, tolerance, method=method)
    return replaced(now, solver_state=state)


@compiled
def _solver_state(
    equation: Equation, s0: Scalar, s1: Scalar, y: State, tolerance: Scalar, *, method: Any
) -> PyTree:
    return solver_for(method, tolerance).init(equation, s0, s1, y, None)


@functools.partial(compiled, consumes_first=True)
def _advance(
    now: March, task: Task, tolerance: Scalar, budget: Array | int, *, method: Any, impatient: bool
) -> March:
    """Step until the end, a failure, or `budget` steps in all."""
    loop = functools.partial(_loop, method, impatient)
    return cpu_loop(loop, now, task, tolerance, jnp.asarray(budget), small=is_small(task.start))


def _loop(
    method: Any, impatient: bool, start: March, task: Task, tolerance: Scalar, budget: Array
) -> March:
    equation, (first, last), capacity = task.equation, task.span(), len(start.mesh) - 1
    solver = solver_for(method, tolerance)
    control = StepSize.of(task, tolerance, method is Tsit5, for_derivative=start.states is not None)

    def going(now: March) -> Array:
        able = (now.count < budget) & (now.attempts < 4 * capacity) & ~task.stalls(now.s0, now.s1)
        if impatient:  # stop if, at this pace, it would need several times its budget
            able &= (now.count < _TRIAL) | (
                now.count * task.horizon < 3 * budget * (now.s0 - first)
            )
        return able & (now.s0 < last)

    def attempt(now: March) -> March:
        s0, s1 = now.s0, now.s1
        y, error, dense, solver_state, _ = solver.step(
            equation, s0, s1, now.y, None, now.solver_state, False
        )
        keep, next_s0, next_s1, _, controller_state, _ = control.adapt_step_size(
            s0, s1, now.y, y, None, error, solver.error_order(equation), now.controller_state
        )
        solution = solver.interpolation_cls(t0=s0, t1=s1, **dense)
        records = records_of(equation, solution, s0, s1, now.y, y)
        # A rejected step is written too, and the next attempt overwrites it.
        return March(
            s0=next_s0,
            s1=next_s1,
            y=select(keep, y, now.y),
            count=now.count + keep,
            attempts=now.attempts + 1,
            controller_state=controller_state,
            solver_state=select(keep, solver_state, now.solver_state),
            mesh=put(now.mesh, s1, now.count + 1),
            records=put(now.records, records, slot(equation, now.count, capacity)),
            states=None if now.states is None else put(now.states, y, now.count + 1),
        )

    def attempt_if_active(state: tuple[March, Array]) -> tuple[March, Array]:
        now, active = state
        tried = attempt(now)
        rest = select(active, *(replaced(each, **_TABLES) for each in (tried, now)))
        # What a finished member writes to a table lands in its padding, of which one step is kept.
        return replaced(rest, **{name: getattr(tried, name) for name in _TABLES}), going(rest)

    if is_wide():
        state = start, going(start)
        return jax.lax.while_loop(
            lambda state: in_any_of_batch(state[1]), attempt_if_active, state
        )[0]
    return jax.lax.while_loop(going, attempt, start)


@compiled
def _outlook(s0: Scalar, s1: Scalar, y: State, task: Task) -> Float[Array, "3"]:
    """The share done, the steps left at this size, and whether stability is what bounds them."""
    (first, last), size = task.span(), s1 - s0
    at_limit = size * task.fastest_rate(s0, y) > STABLE_STEP / 2
    return jnp.stack([(s0 - first) / (last - first), (last - s0) / size, at_limit])
