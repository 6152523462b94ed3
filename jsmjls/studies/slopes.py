"""The cost at a point, redesigned or under a fixed controller, and its gradient by path."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..control.chained import is_exact, needs_grid
from ..control.outcome import Outcome
from ..control.pricing import price
from ..control.refinement import Options
from ..model.controller import Controller
from ..model.problem import Problem
from .solve import designed_and_priced


class Sloped(Outcome):
    """With the cost's gradient, by parameter path."""

    gradient: dict[str, Array]


def true_cost(
    problem: Problem, controller: Controller | None, law: str, options: Options
) -> Outcome:
    """Of `controller` or, without one, of the law designed for this problem."""
    if controller is not None:
        return price(problem, controller, options)[0]
    return designed_and_priced(problem, law, dataclasses.replace(options, tabulates=False))[
        1
    ].summary()


def is_priced_on_grid(problem: Problem, controller: Controller | None, law: str) -> bool:
    if problem.detection is not None:
        return True
    if controller is not None:
        return needs_grid(problem, controller)
    return not is_exact(problem, by_age=law == "age")


def with_gradient(cost: Callable[[dict[str, Any]], Outcome], values: dict[str, Any]) -> Sloped:
    """`cost(values)` and its gradient, which is NaN wherever the cost is not finite."""

    def value(values: dict[str, Any]) -> tuple[Array, Outcome]:
        found = cost(values)
        return found.cost, found

    gradient, found = jax.grad(value, has_aux=True)(values) if values else ({}, cost({}))
    gradient = jax.tree.map(
        lambda slope: jnp.where(jnp.isfinite(found.cost), slope, jnp.nan), gradient
    )
    return Sloped(**vars(found), gradient=gradient)
