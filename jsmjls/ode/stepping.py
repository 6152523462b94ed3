"""The adaptive loop: choose steps, and tabulate what the equation records."""

import dataclasses
import functools
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..distributions.base import Scalar
from ..model.curves import Function, Piecewise, count_below, curves_in, lobatto
from ..numerics.arrays import put
from ..numerics.kernel import cpu_loop, is_small
from .equation import Equation
from .methods import Dense, Method, time_of

RECORD_NODES = 5  # a quartic a step, the order of the methods' dense output
_TRIAL = 128  # steps, after which a method's pace is judged
_PROBES = 32  # a step never skips more than this share of a user's function of time


class Task(eqx.Module):
    """An initial value problem over the horizon."""

    equation: Equation
    start: PyTree
    horizon: Scalar

    def span(self) -> tuple[Scalar, Scalar]:
        zero = jnp.zeros(())
        return (-self.horizon, zero) if self.equation.backward else (zero, self.horizon)


@dataclasses.dataclass(frozen=True)
class Plan:
    """Each method continues where the last stopped, until the step count reaches its budget
    or plainly will."""

    methods: tuple[Method, ...]
    budgets: tuple[int, ...]

    @property
    def capacity(self) -> int:
        return self.budgets[-1]


class Progress(eqx.Module):
    s: Scalar
    step: Scalar  # the size to try next
    y: PyTree
    count: Int[Array, ""]
    mesh: Float[Array, "capacity+1"]  # of s, padded with its end
    records: Float[Array, "capacity nodes *shape"] | None  # in order of t
    states: PyTree  # at the start of each step, if they are kept for a derivative


def march(task: Task, tolerance: Scalar, plan: Plan, keep: bool) -> tuple[Progress, Array]:
    """Integrate. Also returns the step count after each method."""
    first, last = task.span()
    rate = task.equation.chain.fastest_rate()
    rate += task.equation.plant_rate(time_of(task.equation, first), task.start)
    record = jax.eval_shape(lambda task: task.equation.record(first, task.start), task)

    def buffer(like: Any, *leading: int) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros((plan.capacity, *leading, *leaf.shape)), like)

    progress = Progress(
        s=first,
        step=0.02 / jnp.maximum(rate, 2 / task.horizon),
        y=task.start,
        count=jnp.zeros((), int),
        mesh=jnp.where(np.arange(plan.capacity + 1) == 0, first, last),
        records=buffer(record, RECORD_NODES),
        states=buffer(task.start) if keep else None,
    )
    counts = []
    for method, budget in zip(plan.methods, plan.budgets, strict=True):
        loop = functools.partial(_loop, method, budget, budget < plan.capacity)
        progress = cpu_loop(loop, task, tolerance, progress, small=is_small(task.start))
        counts.append(progress.count)
    return progress, jnp.stack(counts)


def stalled(task: Task, progress: Progress) -> Array:
    """Whether the step has shrunk to nothing, as it does at an overflow or a NaN."""
    return ~(progress.step > 1e-15 * abs(progress.s) + 1e-30 * task.horizon)


def records_of(
    equation: Equation, s0: Scalar, s1: Scalar, old: PyTree, new: PyTree, dense: Dense
) -> Array | None:
    """The record at a step's nodes, in order of t."""
    fractions, order = lobatto(RECORD_NODES), -1 if equation.backward else 1

    def record(x: Scalar | float, y: PyTree) -> Any:
        return equation.record(time_of(equation, s0 + x * (s1 - s0)), y)

    if is_small(old):
        return jax.lax.map(lambda x: record(x, dense(x)), fractions[::order])
    values = [old, *map(dense, fractions[1:-1]), new]
    return jax.tree.map(lambda *each: jnp.stack(each[::order]), *map(record, fractions, values))


def slot(equation: Equation, count: Array, capacity: int) -> Array:
    """Where the record of a step is kept."""
    return capacity - 1 - count if equation.backward else count


def reach(table: Piecewise) -> int:
    """How many pieces one step may touch. A solver's table is smooth, a user's has corners."""
    return 1 if table.values.shape[1] == 2 else 4


def piece_at(table: Piecewise, equation: Equation, s: Scalar) -> Array:
    """The number of knots that the integration has reached."""
    if equation.backward:
        return len(table.knots) - count_below(table.knots, -s)
    return count_below(table.knots, s, inclusive=True)


def _farthest(task: Task, s: Scalar) -> Scalar:
    """A step stops short of skipping the detail of any table or function that it reads."""
    equation, (_, stop) = task.equation, task.span()
    for curve in curves_in(equation):
        if isinstance(curve, Function):
            stop = jnp.minimum(stop, s + task.horizon / _PROBES)
        elif isinstance(curve, Piecewise):
            size, passed = len(curve.knots), piece_at(curve, equation, s)
            ahead = jnp.where(passed == 0, 0, passed + reach(curve) - 1)
            index = jnp.clip(size - 1 - ahead if equation.backward else ahead, 0, size - 1)
            knot = time_of(equation, curve.knots[index])
            stop = jnp.where(knot > s, jnp.minimum(stop, knot), stop)
    return stop


def _loop(
    method: Method, budget: int, may_give_up: bool, task: Task, tolerance: Scalar, start: Progress
) -> Progress:
    equation, (first, last) = task.equation, task.span()
    chain_rate = equation.chain.fastest_rate()
    # `_error` has scaled the estimate already, so the controller compares it with one.
    controller = diffrax.PIDController(0, 1, pcoeff=0.2, icoeff=0.6, factormax=5, norm=lambda x: x)

    def going(state: tuple) -> Array:
        now, _, _, attempts = state
        able = (now.count < budget) & (attempts < 4 * budget) & ~stalled(task, now)
        if may_give_up:  # at this pace it would need several times its budget
            able &= (now.count < _TRIAL) | (now.count * task.horizon < 3 * budget * (now.s - first))
        return able & (now.s < last)

    def attempt(state: tuple) -> tuple:
        now, memory, control, attempts = state
        step = now.step
        if now.states is not None:
            # A derivative has transients and fast components that the solution may lack.
            plant_rate = equation.plant_rate(time_of(equation, now.s), now.y)
            step = jnp.minimum(step, 3.3 / method.stiffness(chain_rate, plant_rate))
            step = jnp.minimum(step, 0.3 / (chain_rate + plant_rate) + 0.5 * (now.s - first))
        stop = _farthest(task, now.s)
        s1 = jnp.where(now.s + 1.05 * step >= stop, stop, now.s + step)
        y, error, dense, new_memory = method.step(equation, now.s, s1, now.y, memory)
        ratio = _error(equation, time_of(equation, s1), now.y, y, error) / tolerance
        keep, _, size, _, control, _ = controller.adapt_step_size(
            0.0, s1 - now.s, 0.0, 0.0, None, ratio, 5, control
        )
        size -= jnp.where(keep, s1 - now.s, 0)

        def choose(new: PyTree, old: PyTree) -> PyTree:
            return jax.tree.map(lambda a, b: jnp.where(keep, a, b), new, old)

        # A rejected step is written too: the next attempt overwrites it.
        place = slot(equation, now.count, len(now.mesh) - 1)
        following = Progress(
            s=choose(s1, now.s),
            step=jnp.where(keep & (s1 == stop), jnp.maximum(size, step), size),
            y=choose(y, now.y),
            count=now.count + keep,
            mesh=put(now.mesh, s1, now.count + 1),
            records=put(now.records, records_of(equation, now.s, s1, now.y, y, dense), place),
            states=None if now.states is None else put(now.states, now.y, now.count),
        )
        return following, choose(new_memory, memory), control, attempts + 1

    _, control = controller.init(None, first, last, start.y, start.step, None, None, 5)  # type: ignore[arg-type]
    state = start, method.remember(equation, start.s, start.y), control, 0
    return jax.lax.while_loop(going, attempt, state)[0]


def _error(equation: Equation, t: Scalar, old: PyTree, new: PyTree, error: PyTree) -> Scalar:
    """The root mean square of the scaled error; infinite if anything is not finite."""
    larger = jax.tree.map(lambda a, b: jnp.maximum(abs(a), abs(b)), old, new)

    def mean_square(error: Array, scale: Array) -> Scalar:
        return jnp.where(scale < 1e300, (error / scale) ** 2, jnp.inf).mean()

    squares = jax.tree.map(mean_square, error, equation.scale(t, larger))
    norm = jnp.sqrt(sum(jax.tree.leaves(squares)))
    return jnp.where(jnp.isfinite(norm), jnp.maximum(norm, 1e-100), jnp.inf)
