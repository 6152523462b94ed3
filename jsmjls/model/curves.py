"""Arrays that vary with time. A plain array serves as a constant one: read any with `at`."""

import abc
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..distributions.base import Scalar
from ..errors import InputError
from ..numerics.arrays import as_array
from ..numerics.internals import run_traced


class Curve(eqx.Module):
    @abc.abstractmethod
    def __call__(self, t: Scalar | float) -> Array: ...

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """Of one value."""


Varying = Array | Curve


def at(value: Varying, t: Any) -> Array:
    """The value at time t."""
    return value(t) if isinstance(value, Curve) else value


def curves_in(tree: PyTree) -> list[Curve]:
    """The tables and functions of time anywhere in `tree`."""

    def is_curve(leaf: Any) -> bool:
        return isinstance(leaf, Piecewise | Function)

    return list(filter(is_curve, jax.tree.leaves(tree, is_leaf=is_curve)))


def lobatto(count: int) -> np.ndarray:
    """Chebyshev-Lobatto points on [0, 1]: where a `Piecewise` keeps its values in each piece."""
    return np.sin(np.linspace(0, np.pi / 2, count)) ** 2


def lagrange(nodes: Any, x: Scalar) -> Float[Array, "nodes"]:
    """The weights that interpolate values at `nodes` to the point x."""
    same = np.eye(len(nodes), dtype=bool)
    gaps = nodes[:, None] - nodes[None, :] + same
    return jnp.where(same, 1, (x - nodes)[None, :] / gaps).prod(axis=1)


def count_below(ordered: Float[Array, "n"], x: Scalar, inclusive: bool = False) -> Array:
    """A search in two passes of sqrt(n) comparisons, which is shorter code than a bisection."""
    below = jnp.less_equal if inclusive else jnp.less
    width = math.isqrt(len(ordered))
    start = jnp.minimum(width * below(ordered[width::width], x).sum(), len(ordered) - width)
    return start + below(jax.lax.dynamic_slice_in_dim(ordered, start, width), x).sum()


class Piecewise(Curve):
    """A polynomial between each pair of knots, and constant outside them.

    Knots never decrease. Solvers pad their tables by repeating the first or the last knot.
    """

    knots: Float[Array, "pieces+1"]
    values: Float[Array, "pieces nodes *shape"]

    @classmethod
    def linear(cls, times: Any, values: Any) -> "Piecewise":
        """Straight lines through `values[i]` at `times[i]`."""
        values = np.asarray(values, dtype=float)
        return cls(as_array(times), as_array(np.stack([values[:-1], values[1:]], axis=1)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[2:]

    def padded(self, pieces: int) -> "Piecewise":
        """The same curve with at least that many pieces."""
        spare = max(pieces - len(self.values), 0)
        values = jnp.pad(self.values, [(spare, 0)] + [(0, 0)] * (self.values.ndim - 1))
        return Piecewise(jnp.pad(self.knots, (spare, 0), mode="edge"), values)

    def locate(self, t: Scalar | float) -> tuple[Array, Float[Array, "nodes"]]:
        """The piece that holds t, and the weights of its values there."""
        first, last = self.knots[0], self.knots[-1]
        if self.values.shape[1] == 1:
            # The value jumps at each knot, and a time rounded to just below one means that knot.
            t = t + 1e-12 * jnp.abs(t)
        t = jnp.where(t < first, first, jnp.where(t > last, last, t))
        piece = jnp.minimum(
            count_below(self.knots, t, inclusive=True), count_below(self.knots, last)
        )
        piece = jnp.maximum(piece - 1, 0)
        left, right = self.knots[piece], self.knots[piece + 1]
        x = (t - left) / jnp.where(right > left, right - left, 1)
        return piece, lagrange(lobatto(self.values.shape[1]), x)

    def __call__(self, t: Scalar | float) -> Array:
        piece, weights = self.locate(t)
        return (weights.reshape(-1, *[1] * len(self.shape)) * self.values[piece]).sum(axis=0)


@dataclasses.dataclass(frozen=True)
class _Program:
    """A traced function. Two are equal, for jit, when one function gave the same code."""

    source: Callable
    code: str
    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    shaped: Callable = dataclasses.field(compare=False, repr=False)

    def __reduce__(self) -> tuple:
        return _retrace, (self.source, self.shaped)


def _trace(source: Callable, shaped: Callable) -> tuple[_Program, list]:
    traced = jax.make_jaxpr(lambda t: shaped(source(t)))(jax.ShapeDtypeStruct((), jnp.float64))
    return _Program(source, str(traced.jaxpr), traced.jaxpr, shaped), traced.consts


def _retrace(source: Callable, shaped: Callable) -> _Program:
    return _trace(source, shaped)[0]


class Function(Curve):
    """A Python function of time. The arrays it closes over become leaves, and get gradients."""

    program: _Program = eqx.field(static=True)
    constants: list[Array | None]  # None for an empty array, which is no parameter

    def __init__(self, function: Callable, shaped: Callable[[Any], Array], where: str):
        source = function if _hashable(function) else (lambda t: function(t))
        try:
            self.program, constants = _trace(source, shaped)
        except jax.errors.JAXTypeError as error:
            raise InputError(
                f"{where}: a function of time must be written with jax.numpy, and jnp.where in "
                f"place of `if` ({type(error).__name__})"
            ) from error
        self.constants = [jnp.asarray(each) if np.size(each) else None for each in constants]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.program.jaxpr.outvars[0].aval.shape

    def __call__(self, t: Scalar | float) -> Array:
        program = self.program
        return run_traced(
            program.jaxpr, self.constants, as_array(t), lambda t: program.shaped(program.source(t))
        )


def _hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


class Stacked(Curve):
    """One constant or curve for each mode."""

    entries: tuple[Varying, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.entries), *self.entries[0].shape)

    def __call__(self, t: Scalar | float) -> Array:
        return jnp.stack([at(entry, t) for entry in self.entries])


def reordered(tree: PyTree, modes: Sequence[int]) -> PyTree:
    """Every array and curve in `tree`, with its modes in this order."""
    order = np.array(modes)

    def move(value: Varying) -> Varying:
        if isinstance(value, Piecewise):
            return Piecewise(value.knots, value.values[:, :, order])
        if isinstance(value, Stacked):
            return Stacked(tuple(value.entries[mode] for mode in order))
        if isinstance(curve := value, Curve):
            return Function(lambda t: curve(t)[order], jnp.asarray, "modes")
        return curve[order]

    return jax.tree.map(move, tree, is_leaf=lambda value: isinstance(value, Curve))
