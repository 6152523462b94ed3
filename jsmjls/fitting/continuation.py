"""Least-squares fits by continuation in the order, so that more phases never fit worse.

Each order starts from the one below with a pole added, as well as from fresh guesses. A fit is
kept only if its measured error is the lowest so far, so a higher order may leave phases unused.
"""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..distributions.base import HoldingTime, Scalar
from ..numerics.arrays import as_array, compiled, is_plain_call, is_traced, select
from .accuracy import relative_error
from .certified import is_sound
from .forms import Growable, Order, Poles
from .table import Table, tabulate
from .variable_projection import (
    Fitted,
    Found,
    Space,
    fresh_guesses,
    padded_size,
    realise,
    search,
)

DEPTH = 22  # octaves of the grid below its first block: poles may reach 1e11 over the mean
_PENALTY = 3e-10  # on a density near zero; it leaves an error of about 1e-5
_STARTS = 15  # at each order, beside those grown from the order below
_HIGHEST_RUNG = 16  # a higher order is searched directly, and compared with this one


class _Record(NamedTuple):
    """The best fit so far within one space, and its order."""

    found: Found
    order: Order
    error: Scalar


def least_squares_fit(target: HoldingTime, order: int, form: Growable) -> Fitted:
    """The best fit found with up to `order` phases."""
    rungs = sorted({*range(1, min(order, _HIGHEST_RUNG) + 1), order})
    # Low orders borrow the program of size 8, since compiling theirs would take longer.
    sizes = [max(padded_size(rung), min(padded_size(order), 8)) for rung in rungs]
    fits, errors = [], []
    rough: Any = np.zeros(1)
    for size in sorted(set(sizes)):
        space = Space(form, size, DEPTH)
        table, unit = tabulate(target, grid=space.grid)
        table = table._replace(penalty=_PENALTY)
        own = [rung for rung, its_size in zip(rungs, sizes, strict=True) if its_size == size]
        fixed = jax.lax.stop_gradient((target, table, unit))
        record, rough = _climb(*fixed, own, _padded(rough, size), space)
        fits.append(realise(table, unit, record.order, record.found, space=space))
        errors.append(record.error)
    best, least = fits[0], errors[0]
    for fitted, error in zip(fits[1:], errors[1:], strict=True):
        best = _either(error < least, fitted, _enlarged(best, len(fitted.start)))
        least = jnp.minimum(least, error)
    return best


def _climb(
    target: HoldingTime, table: Table, unit: Scalar, rungs: list[int], below: Poles, space: Space
) -> tuple[_Record, Poles]:
    """The best of these consecutive orders, and the poles of the last."""

    def rung(order: Any, state: tuple[_Record, Poles]) -> tuple[_Record, Poles]:
        record, below = state
        found = search(table, order, *_plan(table, order, below, space=space), space=space)
        fitted = realise(table, unit, order, found, space=space)
        error = relative_error(target, (fitted.start, fitted.generator))
        better = error < record.error
        if not is_traced(better):
            better = better and is_sound(fitted, order)
        return _either(better, _Record(found, order, error), record), found.rough

    failed = Found(as_array(np.full(2 * space.size - 1, np.nan)), as_array(np.nan), below)
    lowest: Any = np.array(rungs[0])
    state: Any = _Record(failed, lowest, as_array(np.inf)), below
    if not is_plain_call():
        return jax.lax.fori_loop(rungs[0], rungs[-1] + 1, rung, state)
    for order in rungs:
        state = rung(np.array(order), state)
    return state


@functools.partial(compiled, runs_briefly=True)
def _plan(table: Table, order: Order, below: Poles, *, space: Space) -> tuple[Array, Array, Array]:
    """The guesses, the number of them to use, and the number of descents in all."""
    fresh = fresh_guesses(table.first, order, space=space)
    grown = cast(Growable, space.form).grown(below, order)
    grown = jnp.where((order > 1) & (order <= _HIGHEST_RUNG), grown, fresh[-len(grown) :])
    # There are many local minima, but at high orders they are all good and each is costly.
    starts = jnp.where(order > 12, 8, jnp.minimum(4 * order, _STARTS))
    # A steep density wants real poles, evenly spaced in log time, which growing finds.
    starts = jnp.where(table.steep, 1, starts)
    extra = len(grown)
    return jnp.concatenate([grown, fresh]), extra + (2 * starts + 2) // 3, extra + starts


def _either(condition: Any, chosen: Any, otherwise: Any) -> Any:
    if not is_traced(condition):
        return chosen if condition else otherwise
    return select(condition, chosen, otherwise)


def _padded(vector: Float[Any, "n"], size: int) -> Float[Any, "size"]:
    xp: Any = jnp if is_traced(vector) else np
    return xp.pad(vector, (0, size - len(vector)))


def _enlarged(fitted: Fitted, size: int) -> Fitted:
    """The same distribution with more phases, which it never enters."""
    known = len(fitted.start)
    generator = (fitted.generator[0, 0] * jnp.eye(size)).at[:known, :known].set(fitted.generator)
    return fitted._replace(start=_padded(fitted.start, size), generator=generator)
