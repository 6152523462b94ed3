"""What our diffrax solvers share: their base class, the stage loop and the interpolant."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..distributions.base import Scalar
from ..numerics.arrays import is_wide, put, take
from ..numerics.linalg import materialised
from .equation import Equation, State, equation_of

Weights = Array | np.ndarray
Stages = list[State] | State  # a list or, in a wide program, stacked along a first axis
Step = tuple[State, State, Stages, PyTree]  # new value, error, stages, solver state


class Polynomial(diffrax.AbstractLocalInterpolation):
    """The solution in a step: `y0` plus the stages, each times a polynomial in the step's fraction.

    A solver's subclass gives those polynomials.
    """

    t0: Scalar  # type: ignore[misc]
    t1: Scalar  # type: ignore[misc]
    y0: State
    stages: Stages

    @abc.abstractmethod
    def weights(self, fraction: Any) -> Weights: ...

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> State:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        width = jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)
        return fused(self.y0, 1.0, self.weights((t0 - self.t0) / width), self.stages)


class ChainSolver(diffrax.AbstractAdaptiveSolver):
    """A solver for an `Equation`. With `differentiable` a step has derivatives of every order."""

    term_structure: ClassVar = diffrax.AbstractTerm
    differentiable: bool = eqx.field(static=True, default=False)

    @abc.abstractmethod
    def advance(self, equation: Equation, s0: Scalar, s1: Scalar, y: State, state: PyTree) -> Step:
        """One step."""

    def order(self, terms: Any) -> int:
        return 5

    def error_order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Any) -> PyTree:
        return ()

    def repeat(self, equation: Equation, s0: Scalar, s1: Scalar, y0: State, y1: State) -> PyTree:
        """The solver state from which to take again a step that led to about `y1`."""
        return self.init(equation, s0, s1, y0, None)

    def func(self, terms: Any, t0: Any, y0: State, args: Any) -> State:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple:
        y1, error, stages, state = self.advance(equation_of(terms), t0, t1, y0, solver_state)
        return y1, error, {"y0": y0, "stages": stages}, state, diffrax.RESULTS.successful


def square(rows: Any) -> np.ndarray:
    """A strictly lower triangle, from its rows after the first."""
    return np.array([np.pad(row, (0, len(rows) + 1 - len(row))) for row in (np.zeros(0), *rows)])


def run_stages(
    stage: Callable[..., State], known: list, rows: tuple, like: State, unrolled: bool = False
) -> Stages:
    """Extend `known` by `stage(those so far, *row)` for each row that is left.

    A loop compiles one stage for all. Unrolled, each reads only the stages that it needs.
    """
    count = len(rows[0])
    if unrolled and not is_wide():
        for row in list(zip(*rows, strict=True))[len(known) :]:
            known = [*known, jax.tree.map(materialised, stage(known, *row))]
        return known

    def split(stack: State) -> Stages:
        return stack if is_wide() else unstack(stack)

    def advance(stack: State, entry: tuple) -> tuple[State, None]:
        return put(stack, stage(split(stack), *entry[1:]), entry[0]), None

    stack = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape)), like)
    for index, value in enumerate(known):
        stack = put(stack, value, index)
    entries = tuple(column[len(known) :] for column in (np.arange(count), *rows))
    return split(jax.lax.scan(advance, stack, entries)[0])


def last_of(stages: Stages) -> State:
    return take(stages, -1) if isinstance(stages, State) else stages[-1]


def unstack(stack: State) -> list[State]:
    leaves, structure = jax.tree.flatten(stack)
    entries = zip(*map(jnp.unstack, leaves), strict=True)
    return [jax.tree.unflatten(structure, entry) for entry in entries]


def combine(base: PyTree, factor: Scalar | float, weights: Weights, terms: Stages) -> State:
    """`base + factor * (weights @ terms)`, as far as both go. A base of None is zero."""
    return jax.tree.map(materialised, fused(base, factor, weights, terms))


def fused(base: PyTree, factor: Scalar | float, weights: Weights, terms: Stages) -> State:
    """`combine` for a result that is read only once, and so need not be stored."""

    def combined(*leaves: Array) -> ArrayLike:
        return factor * sum(weights[i] * leaf for i, leaf in enumerate(leaves[: len(weights)]))

    def contracted(stack: Array) -> Array:
        scaled = weights if isinstance(factor, float) and factor == 1 else factor * weights
        return jnp.tensordot(scaled, stack[: len(weights)], 1)

    if not terms:
        return base
    stacked = isinstance(terms, State)
    change = jax.tree.map(contracted, terms) if stacked else jax.tree.map(combined, *terms)
    return change if base is None else jax.tree.map(jnp.add, base, change)
