"""The choice of each step, as a diffrax step-size controller."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array

from ..distributions.base import Scalar
from ..model.curves import Function, Piecewise, count_below, curves_in
from ..numerics.arrays import select
from .equation import Equation, State
from .tsit5 import STABLE_STEP

_PROBES = 32  # a step never skips more than this share of a user's function of time
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.2, 5.0


class Task(eqx.Module):
    """An equation from `start`, over the horizon."""

    equation: Equation
    start: State
    horizon: Scalar

    def span(self) -> tuple[Scalar, Scalar]:
        """The first and last s."""
        zero = jnp.zeros(())
        return (-self.horizon, zero) if self.equation.backward else (zero, self.horizon)

    def fastest_rate(self, s: Scalar, y: State) -> Scalar:
        jacobian = self.equation.jacobian(self.equation.time(s), y)
        return self.equation.chain.fastest_rate() + jacobian.plant_rate()

    def stalls(self, s0: Scalar, s1: Scalar) -> Array:
        """Whether a step has shrunk to nothing, as it does at an overflow or a NaN."""
        return (s0 < self.span()[1]) & ~(s1 - s0 > 1e-15 * abs(s0) + 1e-30 * self.horizon)


class StepSize(diffrax.AbstractAdaptiveStepSizeController):
    """PI control of the error in the equation's own norm. Steps end on the corners of tables.

    A derivative has transients and fast components that the solution may lack. So with
    `for_derivative` steps grow slowly at first and, if `explicit`, stay stable.
    """

    task: Task
    rtol: Scalar
    atol: Scalar
    norm: Callable = eqx.field(static=True)
    explicit: bool = eqx.field(static=True)
    for_derivative: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, task: Task, tolerance: Scalar, explicit: bool = False, for_derivative: bool = False
    ) -> "StepSize":
        # diffrax asks for `atol` and `norm` to pass to a root finder, and `with_tolerances` has
        # set those already.
        limits = {"explicit": explicit, "for_derivative": for_derivative}
        return cls(task=task, rtol=tolerance, atol=tolerance, norm=optimistix.rms_norm, **limits)

    def wrap(self, direction: Any) -> "StepSize":
        return self

    def init(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        dt0: Any,
        args: Any,
        func: Any,
        error_order: Any,
    ) -> tuple[Scalar, Any]:
        if dt0 is None:
            dt0 = 0.02 / jnp.maximum(self.task.fastest_rate(t0, y0), 2 / self.task.horizon)
        return self._end(t0, dt0), (dt0, jnp.ones(()))

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> tuple:
        wanted, last_ratio = controller_state
        larger = jax.tree.map(lambda a, b: jnp.maximum(abs(a), abs(b)), y0, y1_candidate)
        ratio = self.task.equation.norm(t1, y_error, larger) / self.rtol
        keep, taken = ratio < 1, t1 - t0
        factor = _SAFETY * (last_ratio**0.2 / ratio**0.8) ** (1 / error_order)
        least, most = jnp.where(keep, 1, _MOST_SHRINKING), jnp.where(keep, _MOST_GROWTH, _SAFETY)
        size = taken * jnp.clip(factor, least, most)
        # A step that was cut short at a corner says little of how long the next may be.
        size = jnp.where(keep & (taken < 0.99 * wanted), jnp.maximum(size, wanted), size)
        s = jnp.where(keep, t1, t0)
        if self.for_derivative:
            size = self._limited(s, size, select(keep, y1_candidate, y0))
        state = size, jnp.where(keep, jnp.maximum(ratio, 1e-4), last_ratio)
        return keep, s, self._end(s, size), False, state, diffrax.RESULTS.successful

    def _limited(self, s: Scalar, size: Scalar, y: State) -> Scalar:
        rate = self.task.fastest_rate(s, y)
        size = jnp.minimum(size, 0.3 / rate + (s - self.task.span()[0]))
        return jnp.minimum(size, STABLE_STEP / rate) if self.explicit else size

    def _end(self, s: Scalar, size: Scalar) -> Scalar:
        """A step stops short of skipping the detail of any table or function that it reads."""
        equation, (_, stop) = self.task.equation, self.task.span()
        for curve in curves_in(equation):
            if isinstance(curve, Function):
                stop = jnp.minimum(stop, s + self.task.horizon / _PROBES)
            elif isinstance(curve, Piecewise):
                count, passed = len(curve.knots), knots_passed(curve, equation, s)
                ahead = jnp.where(passed == 0, 0, passed + pieces_a_step(curve) - 1)
                index = jnp.clip(count - 1 - ahead if equation.backward else ahead, 0, count - 1)
                knot = equation.time(curve.knots[index])
                stop = jnp.where(knot > s, jnp.minimum(stop, knot), stop)
        return jnp.where(s + 1.05 * size >= stop, stop, s + size)


def with_tolerances(solver: Any, task: Task, tolerance: Scalar) -> Any:
    """One of diffrax's solvers, made ready to step outside `diffeqsolve` too.

    A solver with no error estimate gets one from half steps, and a root finder gets tolerances.
    """
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        (first, _), y = task.span(), task.start
        brief = 1 / (task.fastest_rate(first, y) + 1 / task.horizon)
        size = optimistix.max_norm(y) + brief * optimistix.max_norm(task.equation.vf(first, y))
        wanted = tolerance, 1e-3 * tolerance * size + 1e-290, optimistix.rms_norm
        solver = eqx.tree_at(
            lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm), solver, wanted
        )
    adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    return solver if adaptive else diffrax.HalfSolver(solver)


def pieces_a_step(table: Piecewise) -> int:
    """How many pieces one step may touch. A solver's table is smooth, and a user's has corners."""
    return 1 if table.values.shape[1] <= 2 else 4


def knots_passed(table: Piecewise, equation: Equation, s: Scalar) -> Array:
    """The number of knots that the integration has reached."""
    if equation.backward:
        return len(table.knots) - count_below(table.knots, -s)
    return count_below(table.knots, s, inclusive=True)
