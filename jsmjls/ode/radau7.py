"""Radau IIA of order seven, for stiff plants of many states.

It takes few steps, and keeps its order when stiff parts are driven. Its four stages are solved
together by Newton's iteration with an approximate inverse, so every operation is a wide one and no
matrix larger than the plant's is ever factorised.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import legendre

from ..distributions.base import Scalar
from .equation import Equation, State
from .stages import ChainSolver, Polynomial, Step, Weights, fused, unstack

_NODES = np.append((1 + np.sort(legendre.legroots([0, 0, 0, -1, 1]).real[:3])) / 2, 1)
_POWERS = np.arange(1, 5)
# From the moves to the four stages, to the coefficients of the quartic through them and its slopes.
_COEFFICIENTS = np.linalg.inv(_NODES[:, None] ** _POWERS)
_SLOPES = (_POWERS * _NODES[:, None] ** (_POWERS - 1)) @ _COEFFICIENTS

# The estimate is that of the quartic's error inside a step. The step's end is far more accurate.
_ERROR_WEIGHT = 1e-4
_MOST_ITERATIONS = 12
_CONVERGED = 0.05  # of the tolerance, since what Newton leaves adds up over the steps, erratically
_FOR_DERIVATIVES = 10  # times the tolerance, since they need fewer digits


class _Interpolation(Polynomial):
    def weights(self, fraction: Any) -> Weights:
        return _weights(fraction)


def _weights(fraction: Any) -> Weights:
    return jnp.stack([fraction**power for power in range(1, 5)], axis=-1) @ _COEFFICIENTS


class _Last(NamedTuple):
    """The last step's quartic, which predicts the next. The first step has none."""

    moves: State
    width: Scalar


class Radau7(ChainSolver):
    """L-stable. `tolerance` is the step-size controller's, and ends Newton's iteration."""

    interpolation_cls: ClassVar = _Interpolation
    tolerance: Scalar | float = 1e-6

    def order(self, terms: Any) -> int:
        return 7

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Any) -> _Last:
        return _Last(jax.tree.map(lambda y: jnp.zeros((4, *y.shape)), y0), jnp.asarray(jnp.inf))

    def repeat(self, equation: Equation, s0: Scalar, s1: Scalar, y0: State, y1: State) -> _Last:
        line = jax.tree.map(lambda a, b: jnp.stack([c * (b - a) for c in _NODES]), y0, y1)
        return jax.lax.stop_gradient(_Last(line, s1 - s0))

    def advance(self, equation: Equation, s0: Scalar, s1: Scalar, y: State, last: _Last) -> Step:
        h = s1 - s0
        reach = jax.lax.stop_gradient(h / last.width)
        guess = _mix(_weights(1 + reach * _NODES) - np.eye(4)[-1:], last.moves)
        slack = _FOR_DERIVATIVES if self.differentiable else 1
        step = _Collocation(equation, s0, h, y, slack * self.tolerance)
        if self.differentiable:
            moves, converged = _root(step, guess), jnp.array(True)
        else:
            moves, converged = step.solve(guess, patient=False)
        stages = unstack(moves)
        error = jax.tree.map(
            lambda error: jnp.where(converged, error, jnp.inf),
            _interpolation_error(stages, last, reach),
        )
        return jax.tree.map(jnp.add, y, stages[-1]), error, stages, _Last(moves, h)


class _Collocation(NamedTuple):
    """The equations of one step, for the moves from `y` to its stages."""

    equation: Equation
    s0: Scalar
    h: Scalar
    y: State
    tolerance: Scalar | float

    def residual(self, moves: State) -> State:
        def slope(c: Scalar, move: State) -> State:
            return self.equation.vf(self.s0 + c * self.h, jax.tree.map(jnp.add, self.y, move))

        slopes = jax.vmap(slope)(jnp.asarray(_NODES), moves)
        return jax.tree.map(jnp.subtract, slopes, _mix(_SLOPES / self.h, moves))

    def rough_inverse(self, moves: State) -> Callable[[State, bool], State]:
        """The Jacobian is frozen near the middle of the step."""
        (equation, s0, h, y, _), moves = jax.lax.stop_gradient((self, moves))
        value = jax.tree.map(lambda y, moves: y + (moves[1] + moves[2]) / 2, y, moves)
        jacobian = equation.jacobian(equation.time(s0 + _NODES[1:3].mean() * h), value)
        return jacobian.rough_inverse(_SLOPES / h)

    def solve(self, guess: State, patient: bool) -> tuple[State, Array]:
        def size(change: State, moves: State) -> Scalar:
            larger = jax.tree.map(lambda y, z: jnp.maximum(abs(y), abs(y + z[-1])), self.y, moves)
            return self.equation.norm(self.s0 + self.h, change, larger)

        inverse = self.rough_inverse(guess)
        return _iterate(
            lambda moves: inverse(self.residual(moves), False),
            guess,
            size,
            _CONVERGED * self.tolerance,
            patient,
        )


@jax.custom_jvp
def _root(step: _Collocation, guess: State) -> State:
    """The moves of a step that is known to converge, from a rough guess."""
    return step.solve(guess, patient=True)[0]


@_root.defjvp
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[State, State]:
    step, guess = primals
    moves = _root(step, guess)
    _, pushed = jax.jvp(lambda step: step.residual(moves), (step,), (tangents[0],))
    inverse, tolerance = step.rough_inverse(moves), jax.lax.stop_gradient(step.tolerance)

    def operator(change: State) -> State:
        return jax.tree.map(jnp.negative, jax.jvp(step.residual, (moves,), (change,))[1])

    def solve(flipped: bool, operator: Callable[[State], State], right: State) -> State:
        def correction(solution: State) -> State:
            return inverse(jax.tree.map(jnp.subtract, right, operator(solution)), flipped)

        def size(change: State, solution: State) -> Scalar:
            return _length(change) / (_length(solution) + 1e-300)

        zero = jax.tree.map(jnp.zeros_like, right)
        solution, converged = _iterate(correction, zero, size, tolerance, patient=True)
        return jax.tree.map(lambda leaf: jnp.where(converged, leaf, jnp.nan), solution)

    solves = functools.partial(solve, False), functools.partial(solve, True)
    return moves, jax.lax.custom_linear_solve(operator, pushed, *solves)


def _iterate(
    correction: Callable[[State], State],
    start: State,
    size: Callable[[State, State], Scalar],
    tolerance: Scalar | float,
    patient: bool,
) -> tuple[State, Array]:
    """Add corrections until the next would be below the tolerance. Also says if that was met."""
    most = 10 * _MOST_ITERATIONS if patient else _MOST_ITERATIONS

    def remaining(last: Scalar, before: Scalar) -> Scalar:
        ratio = jnp.clip(last / before, 0.03, 0.5)
        return last * ratio / (1 - ratio)

    def going(state: tuple) -> Array:
        _, last, before, count = state
        hopeful = patient | (count < 3) | (last < before)
        return (count == 0) | (hopeful & (remaining(last, before) > tolerance) & (count < most))

    def improve(state: tuple) -> tuple:
        value, last, _, count = state
        change = correction(value)
        value = jax.tree.map(jnp.add, value, change)
        return value, size(change, value), last, count + 1

    tiny = jnp.asarray(1e-300)
    value, last, before, _ = jax.lax.while_loop(going, improve, (start, tiny, tiny, 0))
    return value, remaining(last, before) <= tolerance


def _interpolation_error(stages: list[State], last: _Last, reach: Scalar) -> State:
    """From the fifth divided difference, through a stage of the last step. Where the solution has a
    corner between the steps, or there is no last step, the fourth bounds it."""
    behind = (_NODES[2] - 1) / jnp.maximum(reach, 1e-3)
    known = jax.tree.map(lambda moves: moves[2] - moves[3], last.moves)
    miss = fused(known, -1.0, _weights(behind), stages)
    fourth = fused(None, 1.0, _COEFFICIENTS[-1], stages)
    spread = behind * jnp.prod(behind - _NODES)

    def smaller(miss: Array, fourth: Array) -> Array:
        fifth = jnp.where(reach > 0, abs(miss / spread), jnp.inf)
        return _ERROR_WEIGHT * jnp.minimum(fifth, 3 * abs(fourth))

    return jax.tree.map(smaller, miss, fourth)


def _mix(matrix: Weights, moves: State) -> State:
    """`matrix @ moves` along the axis of stages."""

    def mixed(leaf: Array) -> Array:
        columns = jnp.asarray(matrix).reshape(4, 4, *[1] * (leaf.ndim - 1))
        return sum((columns[:, j] * leaf[None, j] for j in range(1, 4)), columns[:, 0] * leaf[:1])

    return jax.tree.map(mixed, moves)


def _length(tree: State) -> Scalar:
    return jnp.stack([abs(leaf).max() for leaf in jax.tree.leaves(tree)]).max()
