"""Every use of an internal or experimental part of JAX or XLA.

Each is looked up once, and has a plain fallback that gives the same results more slowly. So a new
release of JAX that drops one costs speed, and is mended in this file alone.
"""

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

Shapes = tuple[tuple[int, ...], ...]


def _find(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return None


_Tracer = _find("jax.core", "Tracer")
_trace_state = _find("jax.extend.core", "get_opaque_trace_state")
_eval_context = _find("jax.core", "eval_context")
_eval_jaxpr = _find("jax.core", "eval_jaxpr")
_set_metadata = _find("jax.experimental.xla_metadata", "set_xla_metadata")
_serialize = _find("jax.experimental.serialize_executable", "serialize")
_deserialize = _find("jax.experimental.serialize_executable", "deserialize_and_load")
_PRIMITIVE_PARTS = {
    "Primitive": _find("jax.extend.core", "Primitive"),
    "ShapedArray": _find("jax.core", "ShapedArray"),
    "Zero": _find("jax.interpreters.ad", "Zero"),
    "is_undefined": _find("jax.interpreters.ad", "is_undefined_primal"),
    "jvps": _find("jax.interpreters.ad", "primitive_jvps"),
    "transposes": _find("jax.interpreters.ad", "primitive_transposes"),
    "batchers": _find("jax.interpreters.batching", "primitive_batchers"),
    "register_lowering": _find("jax.interpreters.mlir", "register_lowering"),
    "lower_fun": _find("jax.interpreters.mlir", "lower_fun"),
}


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is abstract, so that its value cannot be checked on the host."""
    leaves = jax.tree.leaves(trees)
    if _Tracer is None:
        return any("Tracer" in type(leaf).__name__ for leaf in leaves)
    return any(isinstance(leaf, _Tracer) for leaf in leaves)


def outside_transformations() -> contextlib.AbstractContextManager:
    """A block in which concrete values give concrete results, even inside `jit`."""
    return (_eval_context or jax.ensure_compile_time_eval)()


with outside_transformations():
    _NO_TRACE = _trace_state and _eval_context and _trace_state()


def is_plain_call(*inputs: PyTree) -> bool:
    """Whether no JAX transformation is active, so that a result from `inputs` can be looked at."""
    if _trace_state is None or _NO_TRACE is None:
        return not is_traced(jnp.negative(1.0), inputs)
    return _trace_state() == _NO_TRACE


@functools.cache
def compiler_options(runs_briefly: bool) -> dict[str, Any]:
    """Those that this XLA knows. Its older code generator compiles these programs in half the time,
    and a program that runs briefly is not worth optimising."""
    wanted: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    if runs_briefly:
        wanted["xla_backend_optimization_level"] = 0
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """XLA names the first option that it cannot set. A last, false one spares the compiling."""
    try:
        options = {option: value, "zz_not_an_option": False}
        jax.jit(lambda x: x).lower(np.float32(0)).compile(options)
    except jax.errors.JaxRuntimeError as error:
        return option not in str(error) and "zz_not_an_option" in str(error)
    return False


def run_traced(jaxpr: Any, constants: list, t: Array, fallback: Callable[[Array], Array]) -> Array:
    """A traced function of time, with these values for the arrays that it closed over. None stands
    for an empty one."""
    if _eval_jaxpr is None:
        return fallback(t)
    filled = [
        jnp.zeros(slot.aval.shape, slot.aval.dtype) if each is None else each
        for each, slot in zip(constants, jaxpr.constvars, strict=True)
    ]
    return _eval_jaxpr(jaxpr, filled, t)[0]


def marked_small(result: Array) -> Array:
    """Ask XLA to compile the call that gave `result` as one function for the CPU."""
    if _set_metadata is None:
        return result
    return _set_metadata(result, xla_cpu_small_call="true", inlineable="false")


class Operation(NamedTuple):
    name: str
    inputs: Shapes
    outputs: Shapes
    bodies: tuple[Any, ...]  # the programs that a call, a loop or a branch runs


def operations(jaxpr: Any) -> Iterator[Operation]:
    """Of a traced program. One that cannot be read has a single operation, with no name."""
    if not hasattr(jaxpr, "eqns"):
        yield Operation("", (), (), ())
    for equation in getattr(jaxpr, "eqns", ()):
        inputs, outputs = (
            tuple(getattr(variable.aval, "shape", ()) for variable in variables)
            for variables in (equation.invars, equation.outvars)
        )
        parameters = jax.tree.leaves(list(equation.params.values()))
        bodies = tuple(each for each in parameters if hasattr(each, "eqns"))
        yield Operation(equation.primitive.name, inputs, outputs, bodies)


def new_operation(
    name: str, run: Callable, jvp: Callable, transpose: Callable, batch: Callable
) -> Callable[..., list] | None:
    """A primitive whose results have the shapes in its keyword `shapes`, if JAX lets us add one.

    `jvp(primals, tangents)` and `transpose(cotangents, args, wanted)` get None for a zero. `args`
    holds a shape in place of each input whose cotangent is `wanted`.
    """
    parts = _PRIMITIVE_PARTS
    if any(part is None for part in parts.values()):
        return None

    def known(values: Any) -> list:
        return [None if type(value) is parts["Zero"] else value for value in values]

    def transposed(cotangents: list, *args: Any, **keywords: Any) -> list:
        wanted = list(map(parts["is_undefined"], args))
        given = [arg.aval if want else arg for arg, want in zip(args, wanted, strict=True)]
        return transpose(known(cotangents), given, wanted, **keywords)

    primitive = parts["Primitive"](name)
    primitive.multiple_results = True
    primitive.def_impl(run)
    primitive.def_abstract_eval(
        lambda *_, shapes, **__: [parts["ShapedArray"](shape, jnp.float64) for shape in shapes]
    )
    parts["register_lowering"](primitive, parts["lower_fun"](run, multiple_results=True))
    parts["jvps"][primitive] = lambda values, moves, **rest: jvp(values, known(moves), **rest)
    parts["transposes"][primitive] = transposed
    parts["batchers"][primitive] = batch
    return primitive.bind


def can_store_programs() -> bool:
    return _serialize is not None and _deserialize is not None


def stored_program(executable: Any) -> tuple[bytes, Any]:
    """Its machine code, and the structure of its results."""
    code, _, outputs = _serialize(executable)
    return code, outputs


def loaded_program(code: bytes, inputs: Any, outputs: Any, devices: list) -> Any:
    return _deserialize(code, inputs, outputs, execution_devices=devices)
