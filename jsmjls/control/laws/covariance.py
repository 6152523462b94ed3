"""The covariance law, the paper's Theorem 1: a stationary point among gains by mode or cluster."""

import dataclasses
import functools
import warnings

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...distributions.base import Scalar
from ...errors import JsmjlsWarning, Status
from ...model.curves import Piecewise, Varying
from ...model.problem import Problem
from ...numerics.arrays import compiled, is_eager, replaced
from ...numerics.opaque import without_derivative
from ...ode.effort import Effort
from .. import theorem_one
from ..chained import Chained, is_exact, on_phases, on_true_chain
from ..passes import judged
from ..refinement import Options, refine
from . import exponential, occupancy
from .design import Design, map_gains

_LOOSE_RESIDUAL = 0.03  # the next pass would still promise a thousandth of the cost


def design(problem: Problem, options: Options) -> Design:
    fixed, on_grid = jax.lax.stop_gradient(problem), not is_exact(problem, by_age=False)
    options = dataclasses.replace(options, tabulates=True)
    start = _starting_gains(fixed, options)

    def attempt(options: Options, effort: Effort) -> theorem_one.StationaryPoint:
        chained = (on_true_chain(fixed, None, effort) if on_grid else on_phases(fixed)).fine
        found = _stationary_point(chained, start, options.tolerance(False), effort=effort)
        return judged(found, chained, [])

    found, effort = refine(attempt, fixed, options, on_grid, eager=is_eager(fixed, options.rtol))
    if isinstance(found.status, Status) and found.residual > _LOOSE_RESIDUAL:
        message = f"the covariance law stopped at a residual of {found.residual:.1g}"
        warnings.warn(message, JsmjlsWarning, stacklevel=4)
    assert found.gains is not None
    gains = map_gains(lambda gains: _not_differentiated(gains, problem), found.gains)
    stats = {"residual": found.residual}
    return Design(replaced(found, gains=gains), effort, is_true=False, predicts=False, stats=stats)


@jax.custom_jvp
def at_stationary_point(gains: PyTree) -> PyTree:
    """Identity with a zero derivative: valid where dJ/dK = 0 (the envelope theorem).

    That holds to first order only, so a second derivative is refused.
    """
    return gains


@at_stationary_point.defjvp
def _envelope(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    reason = "law: the covariance law's cost has no second derivative; use `evaluate` on its gains"
    return without_derivative(primals[0], reason), jax.tree.map(jnp.zeros_like, tangents[0])


def _starting_gains(problem: Problem, options: Options) -> Varying:
    """From the occupancy law where it applies, so that the result is never worse than that."""
    if not (problem.stationary or problem.process.hidden):
        found = occupancy.design(problem, options).found
        if not isinstance(found.status, Status) or found.status == Status.SUCCESS:
            return found.gains  # type: ignore[return-value]
    return exponential.design(problem, options).found.gains  # type: ignore[return-value]


@compiled
def _stationary_point(
    problem: Chained, start: Varying, rtol: Scalar, *, effort: Effort
) -> theorem_one.StationaryPoint:
    if isinstance(start, Piecewise):
        return theorem_one.finite(problem, start, rtol, effort)
    assert isinstance(start, jax.Array)
    return theorem_one.constant(problem, start, rtol)


@jax.custom_jvp
def _not_differentiated(value: Array, source: PyTree) -> Array:
    """A derivative that is not computed is NaN, where `stop_gradient` would quietly say zero."""
    return value


@functools.partial(_not_differentiated.defjvp, symbolic_zeros=True)
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    zero = jax.custom_derivatives.SymbolicZero
    moved = sum(leaf.sum() for leaf in jax.tree.leaves(tangents[1]) if not isinstance(leaf, zero))
    return _not_differentiated(*primals), jnp.full_like(primals[0], jnp.nan) * moved
