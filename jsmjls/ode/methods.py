"""One step of an equation: explicit, implicit in the jumps, or implicit in everything.

Steps run in s, which is t for a forward equation and -t for a backward one.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..distributions.base import Scalar
from ..numerics.arrays import put
from ..numerics.kernel import is_small
from ..numerics.linalg import settled
from . import rodas
from .equation import Equation

Weights = Array | np.ndarray
Dense = Callable[[Scalar | float], PyTree]  # the solution at a fraction of the step
Step = tuple[PyTree, PyTree, Dense, PyTree]  # the new value, its error, `Dense`, and the memory


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC):
    """A fifth-order method with an embedded error estimate."""

    @abc.abstractmethod
    def step(self, equation: Equation, s0: Scalar, s1: Scalar, y: PyTree, memory: PyTree) -> Step:
        """`memory` comes from `remember` or the last step. None asks for a differentiable step."""

    def remember(self, equation: Equation, s: Scalar, y: PyTree) -> PyTree:
        return ()

    def stiffness(self, chain_rate: Scalar, plant_rate: Scalar) -> Scalar:
        """The rate that bounds a stable step."""
        return jnp.zeros(())


def time_of(equation: Equation, s: Scalar) -> Scalar:
    return -s if equation.backward else s


def _rate(s: Any, y: PyTree, equation: Equation) -> PyTree:
    return equation.rate(time_of(equation, s), y)


class Explicit(Method):
    """Tsitouras' Runge-Kutta pair. Its last slope is the first of the next step."""

    def step(self, equation: Equation, s0: Scalar, s1: Scalar, y: PyTree, memory: PyTree) -> Step:
        tableau, h = diffrax.Tsit5.tableau, s1 - s0

        def stage(slopes: list, c: Scalar, weights: Weights) -> PyTree:
            return _rate(s0 + c * h, _combine(y, h, weights, slopes), equation)

        known = [] if memory is None else [memory]
        rows = np.append(0, tableau.c), _square(tableau.a_lower)
        slopes = _stages(stage, known, rows, like=y, unrolled=not is_small(y))

        def dense(x: Scalar | float) -> PyTree:
            return _fused(y, h, _dense_weights(diffrax.Tsit5, np.eye(7), x), slopes)

        new = _combine(y, h, tableau.b_sol[:-1], slopes)
        return new, _fused(None, h, tableau.b_error, slopes), dense, slopes[-1]

    def remember(self, equation: Equation, s: Scalar, y: PyTree) -> PyTree:
        return _rate(s, y, equation)

    def stiffness(self, chain_rate: Scalar, plant_rate: Scalar) -> Scalar:
        return chain_rate + plant_rate


class ImplicitJumps(Method):
    """Kennedy and Carpenter's additive pair, implicit in G alone.

    It takes the stiffness out of an age grid at a cost that does not grow with the plant.
    """

    def step(self, equation: Equation, s0: Scalar, s1: Scalar, y: PyTree, memory: PyTree) -> Step:
        explicit, implicit = diffrax.KenCarp5.tableau.tableaus
        h, gamma = s1 - s0, np.asarray(implicit.a_diagonal)[-1]
        solve = equation.jumps_inverse(1 / (gamma * h))

        def split_slope(s: Scalar, value: PyTree) -> tuple[PyTree, PyTree]:
            jumps = equation.jumps(value)
            return jax.tree.map(jnp.subtract, _rate(s, value, equation), jumps), jumps

        def stage(pairs: list, c: Scalar, for_plant: Weights, for_jumps: Weights) -> PyTree:
            plant, jumps = zip(*pairs, strict=True)
            known = _combine(_combine(y, h, for_plant, plant), h, for_jumps, jumps)
            value = solve(jax.tree.map(lambda part: part / (gamma * h), known), memory is None)
            return split_slope(s0 + c * h, value)

        rows = np.append(0, explicit.c), _square(explicit.a_lower), _square(implicit.a_lower)
        pairs = _stages(stage, [split_slope(s0, y)], rows, like=(y, y))
        slopes = [jax.tree.map(jnp.add, *pair) for pair in pairs]

        def dense(x: Scalar | float) -> PyTree:
            halves = jnp.eye(8) / 2, jnp.eye(8) / 2
            return _combine(y, h, _dense_weights(diffrax.KenCarp5, halves, x), slopes)

        # Passing the estimate through the solve stops stiff components from inflating it.
        error = solve(_combine(None, 1 / gamma, explicit.b_error, slopes), False)
        return _combine(y, h, explicit.b_sol, slopes), error, dense, ()

    def stiffness(self, chain_rate: Scalar, plant_rate: Scalar) -> Scalar:
        return plant_rate


class Implicit(Method):
    """Steinebach's Rodas5P. It is L-stable, and its only linear algebra is the equation's own
    `inverse`, where diffrax's implicit solvers would factorise the Jacobian of the whole state."""

    def step(self, equation: Equation, s0: Scalar, s1: Scalar, y: PyTree, memory: PyTree) -> Step:
        h = s1 - s0
        solve = equation.inverse(time_of(equation, s0), y, 1 / (rodas.GAMMA * h))
        _, drift = jax.jvp(lambda s: _rate(s, y, equation), (s0,), (h,))

        def stage(moves: list, c: Scalar, d: Scalar, to_value: Weights, to_right: Weights) -> Any:
            slope = _rate(s0 + c * h, _combine(y, 1.0, to_value, moves), equation)
            right = jax.tree.map(lambda slope, drift: slope + d * drift, slope, drift)
            return solve(_combine(right, 1 / h, to_right, moves), memory is None)

        rows = rodas.TIMES, rodas.DRIFTS, _square(rodas.A), _square(rodas.C)
        moves, solution = _stages(stage, [], rows, like=y), np.append(rodas.A[-1], 1.0)

        def dense(x: Scalar | float) -> PyTree:
            first, second, third = rodas.DENSE
            weights = x * (solution + (1 - x) * (first + x * (second + x * third)))
            return _combine(y, 1.0, weights, moves)

        return _combine(y, 1.0, solution, moves), moves[-1], dense, ()


def _dense_weights(solver: Any, unit_slopes: PyTree, x: Scalar | float) -> Array:
    """The weight of each slope in a diffrax solver's interpolant, at a fraction of the step."""
    zero = jnp.zeros(len(jax.tree.leaves(unit_slopes)[0]))
    return solver.interpolation_cls(t0=0.0, t1=1.0, y0=zero, y1=zero, k=unit_slopes).evaluate(x)


def _square(rows: Any) -> np.ndarray:
    """A strictly lower triangle, from its rows after the first."""
    return np.array([np.pad(row, (0, len(rows) + 1 - len(row))) for row in (np.zeros(0), *rows)])


def _stages(
    stage: Callable[..., PyTree], known: list, rows: tuple, like: PyTree, unrolled: bool = False
) -> list:
    """Extend `known` by `stage(those so far, *row)` for each row that is left.

    A loop compiles one stage for all. Unrolled, each reads only the stages that it needs.
    """
    count = len(rows[0])
    if unrolled:
        for row in list(zip(*rows, strict=True))[len(known) :]:
            known = [*known, jax.tree.map(settled, stage(known, *row))]
        return known

    def as_list(stack: PyTree) -> list:
        leaves, structure = jax.tree.flatten(stack)
        entries = zip(*map(jnp.unstack, leaves), strict=True)
        return [jax.tree.unflatten(structure, entry) for entry in entries]

    def advance(stack: PyTree, entry: tuple) -> tuple[PyTree, None]:
        return put(stack, stage(as_list(stack), *entry[1:]), entry[0]), None

    stack = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape)), like)
    for index, value in enumerate(known):
        stack = put(stack, value, index)
    entries = tuple(column[len(known) :] for column in (np.arange(count), *rows))
    return as_list(jax.lax.scan(advance, stack, entries)[0])


def _combine(base: PyTree, factor: Scalar | float, weights: Weights, terms: Sequence) -> PyTree:
    """`base + factor * (weights @ terms)`, as far as both go. A base of None is zero."""
    return jax.tree.map(settled, _fused(base, factor, weights, terms))


def _fused(base: PyTree, factor: Scalar | float, weights: Weights, terms: Sequence) -> PyTree:
    """`_combine` for a result that is read only once, and so need not be stored."""

    def combined(*leaves: Array) -> ArrayLike:
        return factor * sum(weights[i] * leaf for i, leaf in enumerate(leaves[: len(weights)]))

    if not terms:
        return base
    change = jax.tree.map(combined, *terms)
    return change if base is None else jax.tree.map(jnp.add, base, change)
