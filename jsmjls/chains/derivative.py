"""Differentiating a brief computation without waiting for XLA to optimise its derivative."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..numerics.arrays import compiled, is_eager, is_traced
from ..numerics.linear_map import linear_map


def briefly(
    function: Callable[..., PyTree], first: PyTree, rest: tuple, **static: object
) -> PyTree:
    """`function(first, *rest, **static)`, which has derivatives in `first` alone.

    Under a bare `grad`, JAX would compile an optimised forward program and a backward one. This
    reuses the plain call's programs, and adds one backward program that is not optimised.
    """
    if is_traced(first) and is_eager(first, rest):
        return _call(first, rest, how=(function, *static.items()))
    return function(first, *rest, **static)


@eqx.filter_custom_jvp
def _call(first: PyTree, rest: tuple, *, how: tuple) -> PyTree:
    return how[0](first, *rest, **dict(how[1:]))


@_call.def_jvp
def _call_jvp(primals: tuple, tangents: tuple, *, how: tuple) -> tuple[PyTree, PyTree]:
    (first, rest), tangent = primals, tangents[0]
    moves = jax.tree.map(lambda _, leaf: leaf is not None, first, tangent)
    found, point = _call(first, rest, how=how), (*eqx.partition(first, moves), rest)
    push, pull = (functools.partial(form, how=how) for form in (_push, _pull))
    return found, linear_map(push, pull, point, tangent, like=found)


def _of_moving(point: tuple, how: tuple) -> Callable[[PyTree], PyTree]:
    _, fixed, rest = point
    return lambda moving: how[0](eqx.combine(moving, fixed), *rest, **dict(how[1:]))


@functools.partial(compiled, runs_briefly=True)
def _push(point: tuple, tangent: PyTree, *, how: tuple) -> PyTree:
    return jax.jvp(_of_moving(point, how), (point[0],), (tangent,))[1]


@functools.partial(compiled, runs_briefly=True)
def _pull(point: tuple, cotangent: PyTree, *, how: tuple) -> PyTree:
    found, back = jax.vjp(_of_moving(point, how), point[0])
    filled = jax.tree.map(
        lambda x, given: jnp.zeros_like(x) if given is None else given, found, cotangent
    )
    return back(filled)[0]
