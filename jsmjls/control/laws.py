"""The laws, and the price of any gains. Each puts a problem on a chain, and runs a stage on it."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..chains.chain import Chain
from ..chains.phases import memoryless_chain, phase_chain
from ..distributions.base import Scalar
from ..model.controller import Ages, Controller
from ..model.curves import Piecewise
from ..model.problem import Problem
from ..ode.effort import Effort
from . import covariance, finite, stationary
from .outcome import Outcome, stage
from .policies import Given
from .pricing import chained, finest_chain, gridded, is_exact, on_true_chain

Gains = Piecewise | Array  # over time, or constant


def age(problem: Problem, rtol: Scalar, *, effort: Effort) -> Outcome:
    """The optimum over all laws that see the mode, and the time since the last jump."""
    return _observed(gridded(problem, None, effort), rtol, effort=effort)


def exponential(problem: Problem, rtol: Scalar, *, effort: Effort) -> Outcome:
    """The optimum, and its cost, if every stay were exponential."""
    return _observed(chained(problem, memoryless_chain), rtol, effort=effort)


@stage
def _observed(problem: Problem, rtol: Scalar, *, effort: Effort) -> Outcome:
    def run(chain: Chain, ages: Ages | None, tolerance: Scalar) -> Outcome:
        if problem.stationary:
            found = stationary.observed(problem, chain, tolerance)
        else:
            found = finite.observed(problem, chain, tolerance, effort)
        return _by_mode(found) if ages is None else dataclasses.replace(found, ages=ages)

    return on_true_chain(run, problem, rtol)


@stage
def occupancy(problem: Problem, rtol: Scalar, *, effort: Effort) -> Outcome:
    """Theorem 2, for a process whose stays are all PH or ME."""
    return _by_mode(finite.occupancy(problem, phase_chain(problem.process), rtol, effort))


def stationary_point(problem: Problem, start: Gains, rtol: Scalar, *, effort: Effort) -> Outcome:
    """Theorem 1, on the chain that prices it. Its gains have no derivative."""
    fixed, start = jax.lax.stop_gradient((problem, start))
    fixed = chained(fixed) if is_exact(problem, by_age=False) else gridded(fixed, None, effort)
    found = _stationary_point(fixed, start, rtol, effort=effort)
    gains = _map_gains(lambda gains: _without_derivative(gains, problem), found.gains)
    return dataclasses.replace(found, gains=gains)


@stage
def _stationary_point(problem: Problem, start: Gains, rtol: Scalar, *, effort: Effort) -> Outcome:
    if isinstance(start, Piecewise):
        return covariance.finite(problem, finest_chain(problem), start, rtol, effort)
    return covariance.constant(problem, finest_chain(problem), start, rtol)


def price(problem: Problem, controller: Controller, rtol: Scalar, *, effort: Effort) -> Outcome:
    """The true cost of a controller."""
    # Its labels are dropped, so that one program prices the gains of every law.
    gains = Controller(controller.gains, controller.ages, ())
    return _price(gridded(problem, gains, effort), gains, rtol, effort=effort)


@stage
def _price(problem: Problem, controller: Controller, rtol: Scalar, *, effort: Effort) -> Outcome:
    def run(chain: Chain, ages: Ages | None, tolerance: Scalar) -> Outcome:
        policy = Given.of(controller, ages)
        if problem.stationary:
            return stationary.given(problem, chain, policy.gains(jnp.zeros(())), tolerance)
        return finite.given(problem, chain, policy, tolerance, effort)

    return on_true_chain(run, problem, rtol)


@jax.custom_jvp
def held_fixed(gains: PyTree) -> PyTree:
    """For gains at a stationary point of the cost, which to first order does not feel them.

    Unlike `stop_gradient` it lets a second derivative see that they move.
    """
    return gains


held_fixed.defjvp(lambda primals, tangents: (primals[0], jax.tree.map(jnp.zeros_like, tangents[0])))


@jax.custom_jvp
def _without_derivative(value: Array, source: PyTree) -> Array:
    """A derivative that is not computed is NaN, where `stop_gradient` would quietly say zero."""
    return value


@functools.partial(_without_derivative.defjvp, symbolic_zeros=True)
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    zero = jax.custom_derivatives.SymbolicZero
    moved = sum(leaf.sum() for leaf in jax.tree.leaves(tangents[1]) if not isinstance(leaf, zero))
    return primals[0], jnp.full_like(primals[0], jnp.nan) * moved


def _by_mode(found: Outcome) -> Outcome:
    """Drop the phase axes of gains that all the phases of a mode share."""
    return dataclasses.replace(found, gains=_map_gains(lambda K: K[..., 0, 0, :, :], found.gains))


def _map_gains(function: Callable[[Array], Array], gains: Gains) -> Gains:
    if isinstance(gains, Piecewise):
        return Piecewise(gains.knots, function(gains.values))
    return function(gains)
