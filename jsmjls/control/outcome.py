"""What a compiled stage of a solve returns, and how a failure travels."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from ..distributions.base import Scalar
from ..errors import Status
from ..model.controller import Ages
from ..model.curves import Piecewise, Varying
from ..model.problem import Problem
from ..numerics.arrays import compiled

Code = Status | Int[Array, ""]  # a plain call turns the number into a `Status`

_USELESS = 0.05  # a relative error past which a cost is withheld


class Outcome(eqx.Module):
    """What one run of a solver found."""

    cost: Scalar
    status: Code
    steps: Int[Array, ""] | int
    error: Scalar
    gains: PyTree = None  # an array or a table, from a stage that designs them
    ages: Ages | None = None
    extra: PyTree = None


def first_failure(*statuses: Code) -> Int[Array, ""]:
    result = jnp.asarray(statuses[-1])
    for status in reversed(statuses[:-1]):
        result = jnp.where(status == Status.SUCCESS, result, status)
    return result


def stage(function: Callable[..., Outcome]) -> Callable[..., Outcome]:
    """Compile a stage, check its input, and make sure that a failure has no finite number."""

    @compiled
    @functools.wraps(function)
    def checked(problem: Problem, *args: Any, **static: Any) -> Outcome:
        found = function(problem, *args, **static)
        size = abs(found.cost).max()
        status = first_failure(
            ~problem.is_valid() * Status.INVALID_INPUT,
            found.status,
            ~jnp.isfinite(size) * Status.DIVERGED,
            (found.error > _USELESS * size) * Status.UNRESOLVED,
        )
        # Multiplying, where selecting would do, makes the derivatives NaN too.
        mask = jnp.where(status == Status.SUCCESS, 1, jnp.nan)
        unstable = status == Status.UNSTABLE
        return dataclasses.replace(
            found,
            cost=jnp.where(unstable, jnp.inf, mask * found.cost),
            error=jnp.where(unstable, 0, mask * found.error),
            gains=_masked(found.gains, mask),
            extra=jax.tree.map(lambda leaf: mask * leaf, found.extra),
            status=status,
        )

    return checked


def _masked(gains: Any, mask: Scalar) -> Varying | None:
    """A table is spoilt through its knots, which is cheaper than through its values."""
    if isinstance(gains, Piecewise):
        return Piecewise(mask * gains.knots, gains.values)
    return None if gains is None else mask * gains
