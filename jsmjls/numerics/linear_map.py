"""A derivative with a hand-written transpose that still serves forward mode, `vmap` and itself.

`jax.custom_vjp` would rule out forward mode, and `linear_call` rules out `vmap`.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .internals import new_operation

Flat = Callable[[list, list], list]  # (fixed arrays, linear arrays) -> linear arrays; None is zero


@dataclasses.dataclass(frozen=True)
class _Map:
    """A linear map and its transpose, each as it should run and in a form that differentiates."""

    run: Flat
    plain: Flat
    run_transposed: Flat
    plain_transposed: Flat

    def transposed(self) -> "_Map":
        return _Map(self.run_transposed, self.plain_transposed, self.run, self.plain)

    def of_some(self, used: list[bool]) -> "_Map":
        """As a function of the `used` inputs alone, with the others zero."""

        def given(form: Flat) -> Flat:
            def spread(fixed: list, some: list) -> list:
                values = iter(some)
                return form(fixed, [next(values) if use else None for use in used])

            return spread

        def giving(form: Flat) -> Flat:
            return lambda fixed, linear: list(itertools.compress(form(fixed, linear), used))

        back = self.transposed()
        return _Map(given(self.run), given(self.plain), giving(back.run), giving(back.plain))


def linear_map(
    push: Callable[[PyTree, PyTree], PyTree],
    pull: Callable[[PyTree, PyTree], PyTree],
    fixed: PyTree,
    tangent: PyTree,
    like: PyTree,
) -> PyTree:
    """`push(fixed, tangent)`, shaped `like`, whose transpose runs as `pull(fixed, cotangent)`.

    Neither function may close over a tracer. Higher derivatives come from `push` alone. A leaf of
    the cotangent that is known to be zero reaches `pull` as None, so that it can skip work.
    """
    if _operation is None:  # JAX transposes `push` itself, over every step that there is room for
        return push(fixed, tangent)
    (constants, fixed_tree), (inputs, input_tree) = map(jax.tree.flatten, (fixed, tangent))
    outputs, output_tree = jax.tree.flatten(like)
    input_shapes, shapes = (tuple(map(jnp.shape, leaves)) for leaves in (inputs, outputs))

    def flat(function: Callable, tree: Any) -> Flat:
        return lambda fixed, linear: jax.tree.leaves(
            function(jax.tree.unflatten(fixed_tree, fixed), jax.tree.unflatten(tree, linear))
        )

    def forward(fixed: list, tangents: list) -> list:
        return flat(push, input_tree)(fixed, _filled(tangents, input_shapes))

    def plain_pull(fixed: list, cotangents: list) -> list:
        zeros = [jnp.zeros(shape) for shape in input_shapes]
        _, back = jax.vjp(lambda linear: forward(fixed, linear), zeros)
        return back(_filled(cotangents, shapes))[0]

    linear = _Map(forward, forward, flat(pull, output_tree), plain_pull)
    return jax.tree.unflatten(output_tree, _bind(linear, constants, inputs, shapes))


def _filled(values: list, shapes: tuple) -> list:
    pairs = zip(values, shapes, strict=True)
    return [jnp.zeros(shape) if value is None else value for value, shape in pairs]


def _bind(linear: _Map, fixed: Any, inputs: Any, shapes: tuple) -> list:
    assert _operation is not None
    return _operation(*fixed, *inputs, linear=linear, split=len(fixed), shapes=shapes)


def _run(*args: Any, linear: _Map, split: int, shapes: tuple) -> list:
    return linear.run(list(args[:split]), list(args[split:]))


def _jvp(primals: list, tangents: list, *, linear: _Map, split: int, shapes: tuple) -> tuple:
    moving = [i for i, tangent in enumerate(tangents) if tangent is not None]

    def plain(*values: Any) -> list:
        args = [dict(zip(moving, values, strict=True)).get(i, arg) for i, arg in enumerate(primals)]
        return linear.plain(args[:split], args[split:])

    return jax.jvp(plain, [primals[i] for i in moving], [tangents[i] for i in moving])


def _transpose(
    cotangents: list, args: list, wanted: list[bool], *, linear: _Map, split: int, shapes: tuple
) -> list:
    wanted, shapes = wanted[split:], tuple(arg.shape for arg in args[split:])
    if not any(used := [cotangent is not None for cotangent in cotangents]):
        return [None] * len(args)
    some = itertools.compress(cotangents, used)
    pulled = _bind(linear.transposed().of_some(used), args[:split], some, shapes)
    return [None] * split + [ct if want else None for ct, want in zip(pulled, wanted, strict=True)]


def _batch(args: list, axes: list, *, linear: _Map, split: int, shapes: tuple) -> tuple:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    inputs = [
        jnp.broadcast_to(arg, (size, *jnp.shape(arg)))
        if axis is None
        else jnp.moveaxis(arg, axis, 0)
        for arg, axis in zip(args[split:], axes[split:], strict=True)
    ]
    forms = (getattr(linear, field.name) for field in dataclasses.fields(linear))
    batched = _Map(*(jax.vmap(form, (list(axes[:split]), 0)) for form in forms))
    shapes = tuple((size, *shape) for shape in shapes)
    return _bind(batched, args[:split], inputs, shapes), [0] * len(shapes)


_operation = new_operation("linear_map", _run, _jvp, _transpose, _batch)
