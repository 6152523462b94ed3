"""Small linear algebra from products alone: it runs anywhere, and survives Jordan blocks."""

import functools
import math
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arrays import is_wide

LIBRARY_SIZE = 4096  # entries, from which XLA hands a sum to a library and stops fusing it
_TINY = 1e-300
_SHORT_SUM = 8
_WIDE = 64
_SMALL_INVERSE = 24
_SERIAL_WORK = 50_000  # of a batch, below which jaxlib keeps to one thread


def expm(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The matrix exponential, at any norm and with derivatives in both modes.

    `jax.scipy.linalg.expm` loses digits on rotations and returns NaN past a norm of 7e5.
    """
    norm = jax.lax.stop_gradient(jnp.abs(matrix).sum(-1).max(-1))
    squarings = jnp.ceil(jnp.log2(jnp.maximum(2 * norm, 1)))[..., None, None]

    def square(power: Array, count: Array) -> tuple[Array, None]:
        def squared() -> Array:
            return jnp.where(count < squarings, power @ power, power)

        return jax.lax.cond(count < squarings.max(initial=0), squared, lambda: power), None

    return jax.lax.scan(square, _small_expm(matrix / 2**squarings), jnp.arange(64.0))[0]


def spectral_abscissa(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch"]:
    """The largest real part of an eigenvalue, as the growth rate of a repeatedly squared flow."""
    matrix = jax.lax.stop_gradient(matrix)
    if matrix.shape[-1] == 1:
        return matrix[..., 0, 0]
    norm = jnp.maximum(2 * jnp.abs(matrix).sum(-1).max(-1), _TINY)

    def square(power: Array, weight: Array) -> tuple[Array, Array]:
        size = jnp.maximum(jnp.abs(power).max((-2, -1)), _TINY)
        power = power / size[..., None, None]
        return power @ power, weight * jnp.log(size)

    flow = _small_expm(matrix / norm[..., None, None])
    _, logs = jax.lax.scan(square, flow, 0.5 ** jnp.arange(44))
    return norm * logs.sum(axis=0)


def scaled_exponentials(
    row: Float[Array, "n"], matrix: Float[Array, "n n"], times: Float[Array, "times"]
) -> tuple[Float[Array, "times n"], Float[Array, "times"]]:
    """`row @ expm(matrix t)` for many t >= 0, as unit rows and the logs of their sizes.

    All times share one table of squarings, chosen by the binary digits of t.
    """
    step = 0.5 / jax.lax.stop_gradient(jnp.abs(matrix).sum(axis=1).max())
    times = jnp.minimum(times, step * 2.0**51)
    whole = jax.lax.stop_gradient(jnp.floor(times / step))
    rest = (times - whole * step)[:, None]

    def horner(total: Array, degree: Array) -> tuple[Array, None]:
        return row[None] + rest / degree * (total @ matrix), None

    def unit(array: Array, axis: int | None) -> tuple[Array, Array]:
        size = jax.lax.stop_gradient(jnp.abs(array).max(axis, keepdims=True) + _TINY)
        return array / size, jnp.log(size).squeeze(axis)

    def digit(state: tuple, place: Array) -> tuple[tuple, None]:
        def apply() -> tuple:
            rows, logs, power, log_power = state
            used = jnp.floor(whole / place) % 2 == 1
            rows, growth = unit(jnp.where(used[:, None], rows @ power, rows), 1)
            squared, log_size = unit(power @ power, None)
            return rows, logs + growth + used * log_power, squared, 2 * log_power + log_size

        return jax.lax.cond(place <= whole.max(initial=0), apply, lambda: state), None

    rows, _ = jax.lax.scan(horner, jnp.zeros((len(times), len(row))), jnp.arange(15.0, 0, -1))
    state = rows, jnp.zeros_like(times), _small_expm(step * matrix), jnp.zeros(())
    return jax.lax.scan(digit, state, 2.0 ** jnp.arange(52))[0][:2]


def _small_expm(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Taylor's series, exact to rounding for a norm up to one half."""
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1]), matrix.shape)

    def horner(total: Array, degree: Array) -> tuple[Array, None]:
        return identity + matrix @ total / degree, None

    return jax.lax.scan(horner, identity, jnp.arange(14.0, 0, -1))[0]


def spectral_radius(matrix: Float[Array, "*batch n n"], squarings: int) -> Float[Array, "*batch"]:
    """An upper bound on the largest modulus of an eigenvalue; each squaring tightens it."""

    def square(power: Array, weight: Array) -> tuple[Array, Array]:
        size = jnp.maximum(jnp.sqrt((power**2).sum((-2, -1))), _TINY)
        power = power / size[..., None, None]
        return product(power, power), weight * jnp.log(size)

    matrix = jax.lax.stop_gradient(matrix)
    if matrix.shape[-1] == 1:
        return jnp.abs(matrix[..., 0, 0])
    return jnp.exp(jax.lax.scan(square, matrix, 0.5 ** jnp.arange(squarings + 1))[1].sum(axis=0))


def product(left: Float[Array, "... i j"], right: Float[Array | np.ndarray, "... j k"]) -> Array:
    """`left @ right`. Short sums fuse with their neighbours, and beat a call to a matrix kernel."""
    inner, columns = right.shape[-2:]
    right = right.reshape((1,) * (left.ndim - right.ndim) + right.shape)
    if is_wide():
        return jnp.matmul(left, right)
    batch = jnp.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    if math.prod((*batch, left.shape[-2], inner, columns)) < LIBRARY_SIZE and inner > 2:
        return (left[..., None] * right[..., None, :, :]).sum(axis=-2)
    wide = inner > 2 and columns >= _WIDE
    if wide or (inner > _SHORT_SUM and (inner > _SMALL_INVERSE or columns > 3)):
        return jnp.matmul(left, right)
    terms = map(operator.mul, jnp.split(left, inner, axis=-1), jnp.split(right, inner, axis=-2))
    return functools.reduce(operator.add, terms)


def materialised(array: Array) -> Array:
    """`array`, computed once. On a CPU, XLA repeats a cheap expression inside everything that reads
    it and ignores an optimisation barrier, but it never repeats a division."""
    return array if is_wide() else array / jnp.where(array == array, 1.0, 2.0)


def inverse(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Small matrices go through Gauss-Jordan and not LAPACK, so that a loop stays one kernel."""
    size = matrix.shape[-1]
    if size == 1:
        return 1 / matrix
    if size > _SMALL_INVERSE or is_wide():
        return _factorised(jnp.linalg.inv, matrix)
    rows = np.arange(size).reshape(*[1] * (matrix.ndim - 2), size, 1)

    def eliminate(tableau: Array, step: Array) -> tuple[Array, None]:
        def column(of: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(of, step, 1, axis=-1)

        best = jnp.where(rows >= step, abs(column(tableau)), -1).argmax(axis=-2, keepdims=True)
        pivot = jnp.take_along_axis(tableau, best, axis=-2, mode="promise_in_bounds")
        pivot /= column(pivot)
        displaced = jax.lax.dynamic_slice_in_dim(tableau, step, 1, axis=-2)
        swapped = jnp.where(rows == best, displaced, tableau)
        return jnp.where(rows == step, pivot, swapped - column(swapped) * pivot), None

    tableau = jnp.concatenate([matrix, jnp.broadcast_to(np.eye(size), matrix.shape)], axis=-1)
    return jax.lax.scan(eliminate, tableau, jnp.arange(size))[0][..., size:]


def dominant_inverse(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """For matrices that a shift makes safe without pivoting. Gauss-Jordan then runs in place, with
    the batch in the fast position, at a quarter of the cost of `inverse`."""
    size = matrix.shape[-1]
    if not 1 < size <= _SMALL_INVERSE or is_wide():
        return inverse(matrix)

    def eliminate(entries: Float[Array, "n n batch"], step: Array) -> tuple[Array, None]:
        row, column = (jax.lax.dynamic_index_in_dim(entries, step, axis) for axis in (0, 1))
        here = np.arange(size) == step
        row = jnp.where(here[None, :, None], 1, row) / jax.lax.dynamic_index_in_dim(row, step, 1)
        rest = jnp.where(here[None, :, None], 0, entries) - column * row
        return jnp.where(here[:, None, None], row, rest), None

    entries = jnp.moveaxis(matrix.reshape(-1, size, size), 0, -1)
    entries, _ = jax.lax.scan(eliminate, entries, jnp.arange(size))
    return jnp.moveaxis(entries, -1, 0).reshape(matrix.shape)


def symmetric(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    return (matrix + matrix.mT) / 2


def diagonal(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    """`jnp.diagonal` without its gather, whose derivative is a scatter."""
    size = matrix.shape[-1]
    flat = matrix.reshape(*matrix.shape[:-2], size * size)
    return jax.lax.slice_in_dim(flat, 0, None, size + 1, axis=-1)


def is_definite(matrices: Float[Array, "*batch n n"]) -> Array:
    """Whether all of them are positive definite."""
    return jnp.isfinite(_factorised(jnp.linalg.cholesky, matrices)).all()


def _factorised(function: Callable[[Array], Array], matrices: Float[Array, "*batch n n"]) -> Array:
    """A LAPACK routine on each matrix. On a CPU, jaxlib shares a large batch among XLA's threads
    and waits for them, which deadlocks if every thread does so. There they go one at a time."""
    if matrices.size * matrices.shape[-1] < _SERIAL_WORK:
        return function(matrices)

    def in_turn(matrices: Array) -> Array:
        flat = matrices.reshape(-1, *matrices.shape[-2:])
        return jax.lax.map(function, flat).reshape(matrices.shape)

    return jax.lax.platform_dependent(matrices, cpu=in_turn, default=function)
