"""Which solvers integrate a task, and for how many steps."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax

from ..distributions.base import Scalar
from ..lyapunov.resolvent import eliminates
from ..model.curves import Piecewise, curves_in
from .effort import Effort, Stiffness
from .radau7 import Radau7
from .rodas5p import Rodas5P
from .stages import ChainSolver
from .step_size import Task, pieces_a_step
from .tsit5 import Tsit5

RECORD_NODES = 5  # a quartic a step, the order of the solvers' interpolants
_LARGEST_BLOCK = 24  # unknowns in a cell, up to which a direct inverse in every step is cheap
_FEWEST_STEPS = 96
_FREE_BYTES = 2**19  # a table this small costs nothing to clear, and may save a second compilation
_MOST_FREE_STEPS = 2048


@dataclasses.dataclass(frozen=True)
class Plan:
    """Each method, a class of ours or a user's solver, continues where the last one stopped."""

    methods: tuple[Any, ...]
    capacity: int  # steps, in all


def plan_for(task: Task, effort: Effort, keeps_states: bool = True) -> Plan:
    """Unless nothing can be differentiated, there must be room for the state after each step."""
    capacity = _capacity(task, effort, keeps_states)
    if effort.solver is not None:
        return Plan((effort.solver,), capacity)
    chain, matrices = task.equation.chain, task.start.matrices
    states = 1 if matrices is None else matrices.shape[-1]
    block = chain.shape[-1] * states * (states + 1) // 2
    direct = states == 1 or (eliminates(chain, states) and block <= _LARGEST_BLOCK)
    implicit = Rodas5P if direct else Radau7
    on_grid = chain.shape[1] > 1  # an age grid is always stiff
    if on_grid or (direct and effort.stiffness is Stiffness.LIKELY):
        return Plan((implicit,), capacity)
    return Plan((Tsit5,) if effort.stiffness is Stiffness.NONE else (Tsit5, implicit), capacity)


def solver_for(method: Any, tolerance: Scalar, differentiable: bool = False) -> Any:
    """The diffrax solver of a method in a plan."""
    if method is Radau7:
        return Radau7(differentiable, tolerance)
    if isinstance(method, type) and issubclass(method, ChainSolver):
        return method(differentiable)
    if differentiable and isinstance(method, diffrax.AbstractRungeKutta):
        # Its default loop over stages has no forward-mode derivative.
        method = eqx.tree_at(lambda m: m.scan_kind, method, "bounded", is_leaf=lambda x: x is None)
    return method


def _capacity(task: Task, effort: Effort, keeps_states: bool) -> int:
    record = jax.eval_shape(lambda task: task.equation.record(task.horizon, task.start), task)
    state = sum(leaf.size for leaf in jax.tree.leaves(task.start)) if keeps_states else 1
    per_step = 8 * max(state, 0 if record is None else RECORD_NODES * record.size)
    tables = [curve for curve in curves_in(task.equation) if isinstance(curve, Piecewise)]
    corners = sum(len(table.values) for table in tables if pieces_a_step(table) == 1)
    if effort.table_bytes == float("inf"):  # the user has set the number of steps
        return corners + effort.steps
    affordable = min(effort.steps, max(int(effort.table_bytes) // per_step, _FEWEST_STEPS))
    return corners + max(affordable, min(_FREE_BYTES // per_step, _MOST_FREE_STEPS))
