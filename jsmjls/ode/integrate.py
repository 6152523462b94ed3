"""Integrating an equation over the horizon, with derivatives in both modes and of any order."""

import dataclasses
import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ..distributions.base import Scalar
from ..errors import Status
from ..model.curves import Piecewise
from ..numerics.arrays import compiled, is_plain_call, put, take
from ..numerics.linear_map import linear_map
from .adjoint import Outputs, Trail, pinned, pullback, pushforward, repeat_step
from .driver import blank_records, march, march_with_pauses, slot
from .effort import Effort
from .equation import Equation, State
from .plan import Plan, plan_for
from .step_size import StepSize, Task, with_tolerances


class Path(eqx.Module):
    end: State
    table: PyTree  # a `Piecewise` of what the equation records, if it records anything
    status: Int[Array, ""]
    steps: Int[Array, ""]


def integrate(equation: Equation, horizon: Scalar, tolerance: Scalar, effort: Effort) -> Path:
    """From the horizon to zero if the equation runs backward, and otherwise from zero."""
    if is_plain_call(equation, horizon) and effort.solver is None:
        task = Task(equation, _start(equation), horizon)
        now = march_with_pauses(task, tolerance, plan_for(task, effort, keeps_states=False))
        knots, status = _ending(task, now.mesh, now.s0, now.s1)
        return Path(now.y, _table(knots, now.records), status, now.count)
    return _integrate(equation, horizon, tolerance, effort=effort)


@compiled
def _integrate(equation: Equation, horizon: Scalar, tolerance: Scalar, *, effort: Effort) -> Path:
    task = Task(equation, equation.start(), horizon)
    outputs, trail, last = _solve(
        plan_for(task, effort), False, task, jax.lax.stop_gradient(tolerance)
    )
    knots, status = _ending(task, trail.mesh, *last)
    return Path(outputs[0], _table(knots, outputs[1]), status, trail.counts[-1])


@compiled
def _start(equation: Equation) -> State:
    return equation.start()


@compiled
def _ending(task: Task, mesh: Array, s0: Scalar, s1: Scalar) -> tuple[Array, Int[Array, ""]]:
    """The mesh in order of t, and the status, given the step that would have come next."""
    failure = jnp.where(task.stalls(s0, s1), Status.DIVERGED, Status.TOO_MANY_STEPS)
    status = jnp.where(s0 == task.span()[1], Status.SUCCESS, failure)
    knots = pinned(mesh, task)
    return 0.0 - knots[::-1] if task.equation.backward else knots, status


def _table(knots: Array, records: Array | None) -> Piecewise | None:
    return None if records is None else Piecewise(knots, records)


Solved = tuple[Outputs, Trail, tuple[Scalar, Scalar]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve(plan: Plan, keep: bool, task: Task, tolerance: Scalar) -> Solved:
    if isinstance(plan.methods[0], diffrax.AbstractSolver):
        return _by_diffeqsolve(plan, task, tolerance, keep)
    now, counts = march(task, tolerance, plan, keep)
    return (now.y, now.records), Trail(now.mesh, counts, now.states, tolerance), (now.s0, now.s1)


@_solve.defjvp
def _solve_jvp(plan: Plan, keep: bool, primals: tuple, tangents: tuple) -> tuple:
    task, tolerance = primals
    outputs, trail, last = _solve(plan, True, task, tolerance)
    moving = eqx.filter(tangents[0], jax.tree.map(eqx.is_inexact_array, task))
    forms = functools.partial(pushforward, plan), functools.partial(pullback, plan)
    change = linear_map(*forms, (task, jax.lax.stop_gradient(trail)), moving, like=outputs)
    trail = trail if keep else dataclasses.replace(trail, states=None)
    return (outputs, trail, last), (change, *jax.tree.map(_no_tangent, (trail, last)))


def _no_tangent(leaf: Array) -> Array | np.ndarray:
    exact = not eqx.is_inexact_array(leaf)
    return np.zeros(np.shape(leaf), jax.dtypes.float0) if exact else jnp.zeros_like(leaf)


def _by_diffeqsolve(plan: Plan, task: Task, tolerance: Scalar, keep: bool) -> Solved:
    """A user's solver. Its steps are then repeated for the records, which takes far less memory
    than dense output."""
    (method,), (first, last) = plan.methods, task.span()
    explicit = not isinstance(method, diffrax.AbstractImplicitSolver)
    solution = diffrax.diffeqsolve(
        task.equation,
        with_tolerances(method, task, tolerance),
        first,
        last,
        None,
        task.start,
        saveat=diffrax.SaveAt(t0=True, steps=True),
        stepsize_controller=StepSize.of(task, tolerance, explicit, for_derivative=keep),
        adjoint=diffrax.ForwardMode(),  # the plainest loop: it is never differentiated
        max_steps=plan.capacity,
        throw=False,
    )
    assert solution.ts is not None
    count, mesh = solution.stats["num_accepted_steps"], jnp.minimum(solution.ts, last)
    trail = Trail(mesh, count[None], solution.ys, tolerance)

    def record(step: Array, records: Array) -> Array:
        start = Task(task.equation, take(solution.ys, step), task.horizon)
        place = slot(task.equation, step, plan.capacity)
        return put(records, repeat_step(method, trail, step, start)[1], place)

    records = blank_records(task, plan.capacity)
    if records is not None:
        records = jax.lax.fori_loop(0, count, record, records)
    reached, before = mesh[count], mesh[jnp.maximum(count - 1, 0)]
    trail = trail if keep else dataclasses.replace(trail, states=None)
    return (take(solution.ys, count), records), trail, (reached, 2 * reached - before)
