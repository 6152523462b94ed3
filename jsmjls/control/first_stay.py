"""A first stay of fixed length, followed exactly.

An age grid smears a jump at a fixed time over about one cell. Close to the horizon that spoils the
cost's derivatives, since the smear lies partly beyond it. But until that first jump nothing is
random. So the grid is needed only from the jump on, and before it the mode's own equation serves.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..chains.chain import Chain
from ..distributions.base import Scalar
from ..distributions.parametric import Deterministic
from ..lyapunov.operator import inner
from ..model.curves import Curve, Function, Piecewise, curves_in
from ..model.problem import Problem
from ..model.schedules import Ages
from ..numerics.arrays import is_traced, replaced, take
from ..numerics.linalg import product
from ..ode.effort import Effort, Stiffness
from ..ode.integrate import integrate
from .equations import Costate
from .outcome import first_failure
from .plant import AnyPlant, Gains, Plant
from .policies import Given, Policy


class FirstStay(eqx.Module):
    """The likeliest first mode among those whose stay is fixed, and ends within the horizon."""

    mode: Int[Array, ""]
    share: Scalar  # its probability, or zero if there is no such mode
    age: Scalar  # at time zero
    wait: Scalar  # until its jump
    routes: Float[Array, "modes"]  # the odds of the next mode


def fixed_first_modes(problem: Problem) -> tuple[int, ...]:
    """The modes that may come first and whose stay is fixed. Touches no traced value."""
    process: Any = problem.process
    if problem.stationary or process.steady:
        return ()
    stays = enumerate(getattr(process, "holding", ()))
    modes = [mode for mode, stay in stays if isinstance(stay, Deterministic)]
    if not modes or is_traced(process.initial):
        return tuple(modes)
    return tuple(mode for mode in modes if np.asarray(process.initial)[mode] > 0)


def first_stay_of(problem: Problem, modes: tuple[int, ...]) -> FirstStay:
    process: Any = problem.process
    age = jnp.zeros(()) if process.initial_age is None else process.initial_age
    waits = jnp.stack([process.holding[mode].value for mode in modes]) - age
    due = (waits > 0) & (waits <= problem.horizon)
    shares = due * process.initial[np.array(modes)] / process.initial.sum()
    routes = jnp.stack([process.stays()[mode].probabilities() for mode in modes])
    return take(
        FirstStay(jnp.array(modes), shares, age + 0 * waits, waits, routes), shares.argmax()
    )


def can_follow(equation: Costate) -> bool:
    """Not where a table jumps in time, since shifting the time would move its jumps."""
    tables = [curve for curve in curves_in(equation) if isinstance(curve, Piecewise)]
    return all(table.values.shape[1] > 1 for table in tables)


def cost_from(
    first: FirstStay,
    equation: Costate,
    ages: Ages,
    second_moment: Float[Array, "states states"],
    horizon: Scalar,
    discount: Scalar | float,
    tolerance: Scalar,
    *,
    effort: Effort,
) -> tuple[Scalar, Int[Array, ""]]:
    """The cost if the process starts in `first.mode`, and a status."""
    # If there is no such start, both spans shrink to almost nothing.
    wait = jnp.where(first.share > 0, first.wait, 1e-14 * horizon)
    rest = jnp.where(first.share > 0, horizon - wait, 0) + 1e-14 * horizon
    after = integrate(_delayed(replaced(equation, recorder=None), wait), rest, tolerance, effort)

    chain, resets = equation.chain, equation.plant.at(wait).resets
    entering = chain.on_entry(after.end.matrices)
    if resets is not None:
        entering = product(resets.mT, product(entering, resets))
    terminal = jnp.tensordot(first.routes, entering, 1)[None]
    policy = equation.policy
    if isinstance(policy, Given):
        policy = _AlongStay(policy, ages, first)
    plant: Any = _InMode(equation.plant, first.mode)
    own = Costate(_never_left(discount), plant, policy, None, terminal)
    before = integrate(
        own, wait, tolerance, dataclasses.replace(effort, stiffness=Stiffness.LIKELY)
    )

    cost = inner(before.end.matrices[0, 0, 0], second_moment)
    if after.end.numbers is not None:
        later = first.routes @ chain.on_entry(after.end.numbers)
        cost += before.end.numbers[0, 0, 0] + jnp.exp(-discount * wait) * later
    return cost, first_failure(after.status, before.status)


class _Delayed(Curve):
    curve: Curve
    delay: Scalar

    def __call__(self, t: Scalar | float) -> Array:
        return self.curve(t + self.delay)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.curve.shape


def _delayed(equation: Costate, delay: Scalar) -> Costate:
    """The same equation, on a clock that starts at `delay`."""

    def shift(leaf: Any) -> Any:
        if isinstance(leaf, Piecewise):
            return Piecewise(leaf.knots - delay, leaf.values)
        return _Delayed(leaf, delay) if isinstance(leaf, Function) else leaf

    return jax.tree.map(
        shift, equation, is_leaf=lambda leaf: isinstance(leaf, Piecewise | Function)
    )


class _InMode(eqx.Module):
    """A plant of one mode."""

    plant: AnyPlant
    mode: Int[Array, ""]

    def at(self, t: Scalar | float) -> Plant:
        return take(self.plant.at(t), self.mode[None])


class _AlongStay(Policy):
    """The given gains of the first mode, whose age keeps pace with the time."""

    given: Given
    ages: Ages
    first: FirstStay

    def gains(self, t: Scalar, plant: Plant, costate: Array | None = None) -> Gains:
        gains = self.given.gains(t, plant)[self.first.mode]
        if self.given.cells is None:
            return gains[None]
        cell, weights = self.ages.locate(self.first.mode, self.first.age + t)
        return jnp.tensordot(weights, gains[cell], 1)[None, None, None]


def _never_left(discount: Scalar | float) -> Chain:
    one = jnp.ones((1, 1, 1))
    return Chain(-discount * one[..., None], 0 * one, one, 0 * one[..., None], 0 * one, one)
