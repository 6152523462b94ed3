"""What a law is, and what it returns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from ...distributions.base import Scalar
from ...model.curves import Piecewise, Varying
from ...model.observer import Observer
from ...model.problem import Problem
from ...numerics.arrays import compiled, replaced
from ...ode.effort import Effort
from ..outcome import Designed
from ..refinement import Options


@dataclasses.dataclass(frozen=True)
class Design:
    """A law's gains, with the cost that its own model gives them.

    Unless that cost `is_true`, they still have to be priced on the problem's process.
    """

    found: Designed
    effort: Effort
    is_true: bool
    predicts: bool = True  # whether the model is another than the process itself
    stats: dict[str, Any] = dataclasses.field(default_factory=dict)
    observer: Observer | None = None  # for a problem with C
    control_cost: Scalar | None = None  # the true cost with the state measured, if it is known


@dataclasses.dataclass(frozen=True)
class Law:
    design: Callable[[Problem, Options], Design]
    summary: str  # for a reader who has not met the law
    is_memoryless: bool = False
    sees_the_mode: bool = True
    has_stationary_form: bool = True
    uses_fits: bool = False


def by_mode(found: Designed) -> Designed:
    """Drop the phase axes of gains that all the phases of a mode share."""
    return replaced(
        found, gains=None if found.gains is None else map_gains(_first_phase, found.gains)
    )


def map_gains(function: Callable[[jax.Array], jax.Array], gains: Varying) -> Varying:
    """Apply `function` to constant gains, or to the values of a table."""
    if isinstance(gains, Piecewise):
        return Piecewise(gains.knots, function(gains.values))
    assert isinstance(gains, jax.Array)
    return function(gains)


@compiled
def _first_phase(gains: jax.Array) -> jax.Array:
    return gains[..., 0, 0, :, :]
