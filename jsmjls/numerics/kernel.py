"""Running a small adaptive loop well on a CPU.

XLA dispatches each operation of a loop separately, which costs more than the arithmetic of a small
problem. A call that it is told is small becomes one compiled function instead. And under `vmap` a
batch of adaptive loops would wait for its slowest member, so on a CPU they run one after another.
Other devices get the function as it is.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .arrays import is_wide
from .internals import Operation, marked_small, operations
from .linalg import LIBRARY_SIZE

# What XLA can emit inside such a call. Anything else, in a user's function say, opts out.
_INLINE_NAMES = """
    abs add add_any and argmax broadcast_in_dim ceil clamp closed_call concatenate cond
    convert_element_type copy copy_p cos custom_jvp_call custom_linear_solve custom_vjp_call div
    dot_general dynamic_slice dynamic_update_slice empty2 eq exp floor gather ge gt integer_pow iota
    is_finite jit le log lt max maybe_set min mul ne neg nonbatchable nondifferentiable
    nondifferentiable_backward not or pad pow reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rem remat2 reshape rev scan select_if_vmap select_n sign sin slice split sqrt square
    squeeze stack stop_gradient sub tanh transpose unstack unvmap_any unvmap_max while
"""
_INLINE = frozenset(_INLINE_NAMES.split())
_SUMS = ("dot_general", "reduce_")  # XLA hands large ones, and all matrix products, to a library
_THREADED = 2**16  # entries, from which it splits a result over threads
_NEVER = -1.2345678912345e307
_SMALL_STATE = 2048


def is_small(state: Any) -> bool:
    """Whether a loop over this state spends longer on dispatch than on arithmetic."""
    return sum(leaf.size for leaf in jax.tree.leaves(state)) <= _SMALL_STATE


@jax.custom_batching.custom_vmap
def in_any_of_batch(condition: Array) -> Array:
    """Under `vmap`, whether it holds for any member, and otherwise `condition` itself.

    A loop whose condition differs between members copies its whole state, tables and all, in every
    pass. With this condition it does not, and its body has to leave finished members as they are.
    """
    return condition


@in_any_of_batch.def_vmap
def _in_any(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return in_any_of_batch(condition.any()), False


def cpu_loop(function: Callable[..., Any], *args: Any, small: bool) -> Any:
    """`function(*args)`, which must close over no tracer and is never differentiated."""
    if is_wide():
        return function(*args)
    traced = jax.jit(function)

    # XLA aborts on such a call if an argument goes unused. So each is hidden from constant
    # folding, and is read by a test that never fires.
    @jax.jit
    def reading_all(*args: Any) -> Any:
        (first, *rest), structure = jax.tree.flatten(traced(*args))
        read = sum(leaf[(0,) * leaf.ndim] for leaf in jax.tree.leaves(args))
        return jax.tree.unflatten(structure, [jnp.where(read == _NEVER, 0, first), *rest])

    def one_kernel(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(reading_all(*jax.lax.optimization_barrier(args)))
        return jax.tree.unflatten(structure, [marked_small(leaves[0]), *leaves[1:]])

    inline = small and _fits_one_kernel(traced.trace(*args).jaxpr)
    on_cpu = jax.custom_batching.sequential_vmap(one_kernel if inline else lambda *a: traced(*a))
    return jax.lax.platform_dependent(*args, cpu=on_cpu, default=traced)


@functools.lru_cache(maxsize=4096)
def _fits_one_kernel(jaxpr: Any) -> bool:
    return all(map(_is_inline, operations(jaxpr)))


def _is_inline(operation: Operation) -> bool:
    name, inputs, outputs, bodies = operation
    one_slice = name.startswith("scatter") and len(inputs[1]) == 1
    if name not in _INLINE and not one_slice:
        return False
    if bodies:
        return all(map(_fits_one_kernel, bodies))
    if name.startswith(_SUMS):
        matrices = name == "dot_general" and min(map(len, inputs)) > 1
        return not matrices and max(map(math.prod, inputs)) < LIBRARY_SIZE
    in_place = one_slice or name == "dynamic_update_slice"
    return in_place or all(math.prod(shape) < _THREADED for shape in outputs)
