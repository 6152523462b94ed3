"""Array helpers shared by every layer."""

import functools
import gc
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..errors import InputError
from ..machine import share_of_mappings_used
from .internals import compiler_options, outside_transformations
from .internals import is_plain_call as is_plain_call
from .internals import is_traced as is_traced

# Of a name, what makes the jitted function, its static arguments and its others.
Runner = Callable[[str, Any, tuple, tuple], Any]
Module = TypeVar("Module")
Made = TypeVar("Made")

_MOST_MAPPINGS = 0.7  # of the limit, which leaves room for the programs of any one call

_runner: Runner | None = None
_traced_anew = threading.Event()


def require_x64() -> None:
    """Refuse to run in single precision, where none of the tolerances can be met."""
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "jsmjls needs 64-bit floats. Add this line before creating any array:\n"
            '    jax.config.update("jax_enable_x64", True)'
        )


def is_wide() -> bool:
    """Whether programs should be few, wide operations, as suits a GPU. A CPU does better with many
    small ones, which XLA fuses."""
    return jax.default_backend() != "cpu"


def is_eager(*trees: PyTree) -> bool:
    """Whether results from these inputs have values at once: in a plain call, and under `grad` or
    `jvp` alone."""
    return is_plain_call(trees) or not is_traced(jnp.negative(1.0), jax.lax.stop_gradient(trees))


def as_array(value: Any) -> Float[Array, "..."]:
    """A 64-bit array, concrete whenever `value` is, even inside `jit`."""
    require_x64()
    if is_traced(value):
        return jnp.asarray(value, dtype=jnp.float64)
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(value, dtype=np.float64))


def map_alike(function: Callable[..., PyTree], items: Sequence[PyTree], *rows: PyTree) -> PyTree:
    """Stack `function(item, *row)` over `items`, tracing once for all items of one structure.

    Eight Weibull stays then cost one vectorised program, not eight copies of it.
    """
    groups: dict[Any, list[int]] = {}
    for index, item in enumerate(items):
        leaves, structure = jax.tree.flatten(item)
        groups.setdefault((structure, *map(jnp.shape, leaves)), []).append(index)
    results = []
    for members in groups.values():
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(items[i] for i in members))
        own = rows if len(groups) == 1 else take(rows, np.array(members))
        results.append(jax.vmap(function, axis_size=len(members))(stacked, *own))
    if len(groups) == 1:
        return results[0]
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), *results)
    return take(joined, np.argsort(np.concatenate(list(groups.values()))))


def take(tree: PyTree, index: Any) -> PyTree:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(tree: PyTree, value: PyTree, index: Any) -> PyTree:
    """Set one entry along the leading axis of every leaf."""
    update = functools.partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda whole, one: update(whole, one, index, 0), tree, value)


def replaced(module: Module, **fields: Any) -> Module:
    """A copy with other values in some fields, made without the constructor and its checks."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **fields)
    return copy


def select(condition: Any, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def run_programs_with(runner: Runner | None) -> None:
    """Hand the plain calls of `compiled` functions to `runner`, which may keep programs on disk."""
    global _runner
    _runner = runner


def _run(name: str, program: Callable[[], Any], static: tuple, args: tuple) -> Any:
    return program()(static, *args)


def make_room_for_programs() -> None:
    """Forget compiled programs if there are too many. Each shape of problem takes about a thousand
    memory mappings, and XLA crashes the process when they run out."""
    if _traced_anew.is_set():
        _traced_anew.clear()
        if share_of_mappings_used() > _MOST_MAPPINGS:
            jax.clear_caches()
            gc.collect()


def made_once(make: Callable[..., Made]) -> Callable[..., Made]:
    """`functools.cache`, but two threads that arrive together get the same object. Each copy of a
    jitted function would compile its own programs."""
    made: dict[tuple, Made] = {}
    return lambda *key: made[key] if key in made else made.setdefault(key, make(*key))


def compiled(
    function: Callable[..., Any], *, runs_briefly: bool = False, consumes_first: bool = False
) -> Callable[..., Any]:
    """`jax.jit` by our convention: positional arguments are data, keyword arguments are static.

    A plain call also chooses XLA's options, which cannot be set inside a transformation. A program
    that `runs_briefly` is not worth the time that optimising it would take. One that
    `consumes_first` may reuse the memory of its first argument.
    """

    def body(static: tuple, *args: Any) -> Any:
        _traced_anew.set()
        return function(*args, **dict(static[1:]))

    body.__name__, name = function.__name__, f"{function.__module__}.{function.__qualname__}"
    nested = jax.jit(body, static_argnums=0)

    @made_once
    def outermost() -> Any:
        donated, options = (1,) if consumes_first else (), compiler_options(runs_briefly)
        return jax.jit(body, static_argnums=0, donate_argnums=donated, compiler_options=options)

    @functools.wraps(function)
    def call(*args: Any, **static: Any) -> Any:
        keywords = (is_wide(), *sorted(static.items()))
        if is_plain_call(args):
            return (_runner or _run)(name, outermost, keywords, args)
        if is_traced(args, jnp.negative(1.0)):
            return nested(keywords, *args)
        with outside_transformations():  # under `grad`, but with nothing to differentiate
            return outermost()(keywords, *args)

    return call
