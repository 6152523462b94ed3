"""Derivatives of an integration, on the mesh that the adaptive loop chose.

Only the mesh point at the horizon moves. Forward mode replays the steps. Reverse mode walks back
through the stored states, for exactly as many steps as were taken.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..distributions.base import Scalar
from ..model.curves import Piecewise
from ..numerics.arrays import take
from ..numerics.kernel import cpu_loop, is_small
from .driver import records_of, slot
from .equation import State
from .plan import Plan, solver_for
from .stages import ChainSolver
from .step_size import Task, knots_passed, pieces_a_step, with_tolerances

Outputs = tuple[State, Array | None]  # the final state and the records


class Trail(eqx.Module):
    """What the adaptive loop leaves for its derivatives."""

    mesh: Float[Array, "capacity+1"]
    counts: Int[Array, "methods"]
    states: State | None
    tolerance: Scalar


def pinned(mesh: Array, task: Task) -> Array:
    """Mesh points, with those at the horizon following it."""
    end = task.span()[0 if task.equation.backward else 1]
    return jnp.where(mesh == end, end, mesh)


def pushforward(plan: Plan, fixed: tuple[Task, Trail], tangent: Task) -> Outputs:
    """The Jacobian-vector product."""
    task, trail = fixed
    moving, whole = eqx.partition(task, eqx.is_inexact_array)
    replay = functools.partial(_replay, plan, trail)
    return jax.jvp(lambda moving: replay(eqx.combine(moving, whole)), (moving,), (tangent,))[1]


def pullback(plan: Plan, fixed: tuple[Task, Trail], cotangent: Outputs) -> Task:
    """The vector-Jacobian product."""
    task, trail = fixed
    to_state, to_records = cotangent
    total = jax.tree.map(jnp.zeros_like, eqx.filter(task, eqx.is_inexact_array))
    total = _from(total, eqx.combine(to_state, total.start))
    bounds = jnp.append(0, trail.counts)
    for index, method in reversed(list(enumerate(plan.methods))):
        arguments = task, trail, to_records, total, bounds[index], bounds[index + 1]
        walk = functools.partial(_walk_back, method)
        total = cpu_loop(walk, *arguments, small=is_small(task.start))
    return total


def repeat_step(
    method: Any, trail: Trail, count: Array, task: Task, record: bool = True
) -> Outputs:
    """Take step number `count` again, differentiably, from `task.start`."""
    equation, y0 = task.equation, task.start
    s0, s1 = pinned(jax.lax.dynamic_slice_in_dim(trail.mesh, count, 2), task)
    solver = solver_for(method, trail.tolerance, differentiable=True)
    if isinstance(solver, ChainSolver):
        state = solver.repeat(equation, s0, s1, y0, take(trail.states, count + 1))
    else:
        solver = with_tolerances(solver, jax.lax.stop_gradient(task), trail.tolerance)
        state = solver.init(equation, s0, s1, y0, None)
    y1, _, dense, _, _ = solver.step(equation, s0, s1, y0, None, state, False)
    solution = solver.interpolation_cls(t0=s0, t1=s1, **dense)
    return y1, records_of(equation, solution, s0, s1, y0, y1) if record else None


def _from(task: Task, y: PyTree) -> Task:
    return Task(task.equation, y, task.horizon)


def _replay(plan: Plan, trail: Trail, task: Task) -> Outputs:
    steps = [functools.partial(repeat_step, method, trail) for method in plan.methods]
    like = jax.eval_shape(steps[0], 0, task)[1]

    def idle(count: Array, task: Task) -> Outputs:
        return task.start, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), like)

    @jax.checkpoint
    def advance(y: PyTree, count: Array) -> Outputs:
        return jax.lax.switch(jnp.sum(trail.counts <= count), [*steps, idle], count, _from(task, y))

    y, records = jax.lax.scan(advance, task.start, jnp.arange(plan.capacity))
    return y, jax.tree.map(lambda table: table[:: -1 if task.equation.backward else 1], records)


def _walk_back(
    method: Any,
    task: Task,
    trail: Trail,
    to_records: Array | None,
    total: Task,
    first: Array,
    last: Array,
) -> Task:
    """Add the steps from `last` down to `first` to `total`, whose `start` is the adjoint."""

    def retreat(done: Array, total: Task) -> Task:
        count = last - 1 - done
        place = slot(task.equation, count, len(trail.mesh) - 1)

        # A step reads a few pieces of each table. Cutting those out keeps its cost from growing
        # with the length of the table.
        def offset(table: Piecewise) -> Array:
            passed, pieces = (
                knots_passed(table, task.equation, trail.mesh[count]),
                len(table.values),
            )
            lowest = (
                pieces - passed - pieces_a_step(table) + 1 if task.equation.backward else passed - 1
            )
            return jnp.clip(lowest - 1, 0, pieces - _window(table))

        def cut(leaf: Any) -> Any:
            return _pieces(leaf, offset(leaf), _window(leaf)) if _is_table(leaf) else leaf

        def add(leaf: Any, whole: Any, part: Any) -> Any:
            if not _is_table(leaf):
                return None if whole is None else whole + part
            summed = jax.tree.map(jnp.add, _pieces(whole, offset(leaf), _window(leaf)), part)
            update = jax.lax.dynamic_update_slice_in_dim
            return jax.tree.map(
                lambda all_, some: update(all_, some, offset(leaf), 0), whole, summed
            )

        local = _from(jax.tree.map(cut, task, is_leaf=_is_table), take(trail.states, count))
        step = functools.partial(repeat_step, method, trail, count, record=to_records is not None)
        _, back = eqx.filter_vjp(step, local)
        (change,) = back((total.start, None if to_records is None else to_records[place]))
        summed = jax.tree.map(add, task, total, change, is_leaf=_is_table)
        return _from(summed, change.start)

    return jax.lax.fori_loop(0, last - first, retreat, total)


def _is_table(leaf: Any) -> bool:
    return isinstance(leaf, Piecewise)


def _window(table: Piecewise) -> int:
    return min(pieces_a_step(table) + 2, len(table.values))


def _pieces(table: Piecewise, offset: Array, count: int) -> Piecewise:
    cut = jax.lax.dynamic_slice_in_dim
    return Piecewise(cut(table.knots, offset, count + 1), cut(table.values, offset, count))
