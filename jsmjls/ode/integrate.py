"""Integrating an equation over the horizon, with derivatives in both modes."""

import dataclasses
import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ..distributions.base import Scalar
from ..errors import Status
from ..model.curves import Piecewise, curves_in
from ..numerics.linear_map import linear_map
from .adjoint import Outputs, Trail, pinned, pull, push
from .effort import Effort, Stiffness
from .equation import Equation
from .methods import Explicit, Implicit, ImplicitJumps, Method
from .stepping import RECORD_NODES, Plan, Task, march, reach, stalled

_LARGEST_BLOCK = 24  # of a cell, up to which a fully implicit step is cheap
_PATIENCE = 16  # past that block, many explicit steps are cheaper than a few implicit ones
_FEWEST_STEPS = 96
_FREE_BYTES = 2**19  # a table this small costs nothing to clear, and may save a second compilation
_MOST_FREE_STEPS = 2048


class Path(eqx.Module):
    end: PyTree
    table: PyTree  # a `Piecewise` of what the equation records, if it records anything
    status: Int[Array, ""]
    steps: Int[Array, ""]


def integrate(
    equation: Equation, start: PyTree, horizon: Scalar, tolerance: Scalar, effort: Effort
) -> Path:
    """From the horizon to zero if the equation runs backward, and otherwise from zero."""
    task = Task(equation, start, horizon)
    plan = _plan(task, effort)
    (end, records), trail, status = _solve(plan, False, task, jax.lax.stop_gradient(tolerance))
    knots = pinned(trail.mesh, task)
    knots = 0.0 - knots[::-1] if equation.backward else knots
    return Path(
        end, None if records is None else Piecewise(knots, records), status, trail.counts[-1]
    )


def _plan(task: Task, effort: Effort) -> Plan:
    equation = task.equation
    _, cells, nodes = equation.chain.shape
    state = sum(leaf.size for leaf in jax.tree.leaves(task.start))
    record = jax.eval_shape(lambda task: task.equation.record(task.horizon, task.start), task)
    per_step = 8 * max(state, 0 if record is None else RECORD_NODES * record.size)
    tables = [curve for curve in curves_in(equation) if isinstance(curve, Piecewise)]
    corners = sum(len(table.values) for table in tables if reach(table) == 1)

    def room_for(steps: int) -> int:
        affordable = min(steps, max(effort.table_bytes // per_step, _FEWEST_STEPS))
        return corners + max(affordable, min(_FREE_BYTES // per_step, _MOST_FREE_STEPS))

    states = math.isqrt(state // math.prod(equation.chain.shape))
    cheap = equation.cheap_inverse and nodes * states * (states + 1) // 2 <= _LARGEST_BLOCK
    capacity, on_grid = room_for(effort.steps), cells > 1  # an age grid is always stiff
    first: Method = ImplicitJumps() if on_grid else Explicit()
    if cheap and (on_grid or effort.stiffness is Stiffness.LIKELY):
        return Plan((Implicit(),), (capacity,))
    if effort.stiffness is Stiffness.NONE:
        return Plan((first,), (capacity,))
    if effort.stiffness is Stiffness.LIKELY:
        capacity = room_for(_PATIENCE * effort.steps)
    return Plan((first, Implicit()), (capacity // 2, capacity))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve(plan: Plan, keep: bool, task: Task, tolerance: Scalar) -> tuple[Outputs, Trail, Array]:
    progress, counts = march(task, tolerance, plan, keep)
    failure = jnp.where(stalled(task, progress), Status.DIVERGED, Status.TOO_MANY_STEPS)
    status = jnp.where(progress.s == task.span()[1], Status.SUCCESS, failure)
    return (progress.y, progress.records), Trail(progress.mesh, counts, progress.states), status


@_solve.defjvp
def _solve_jvp(plan: Plan, keep: bool, primals: tuple, tangents: tuple) -> tuple:
    task, tolerance = primals
    outputs, trail, status = _solve(plan, True, task, tolerance)
    moving = eqx.filter(tangents[0], jax.tree.map(eqx.is_inexact_array, task))
    forms = functools.partial(push, plan), functools.partial(pull, plan)
    change = linear_map(*forms, (task, trail), moving, like=outputs)
    trail = trail if keep else dataclasses.replace(trail, states=None)
    return (outputs, trail, status), (change, *jax.tree.map(_no_tangent, (trail, status)))


def _no_tangent(leaf: Array) -> Array | np.ndarray:
    exact = not eqx.is_inexact_array(leaf)
    return np.zeros(leaf.shape, jax.dtypes.float0) if exact else jnp.zeros_like(leaf)
