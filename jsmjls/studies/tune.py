"""Control-aware fitting: move the fits to lower the true cost, and to predict it."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..control import finite, laws
from ..control.policies import Given
from ..control.pricing import finest_chain, gridded
from ..distributions.base import Scalar
from ..distributions.certificate import certify
from ..distributions.phase_type import MatrixExponential
from ..errors import JsmjlsWarning, Status
from ..fitting.adam_bfgs import descend
from ..fitting.movable import Movable
from ..model.controller import Controller
from ..model.problem import Problem
from ..model.process import Process
from ..numerics.arrays import compiled, is_traced, map_alike
from ..numerics.opaque import without_derivative
from ..ode.effort import TRACED
from ..progress import progress

_PREDICTION = 3  # so an error of 1 percent in the prediction weighs as much as 0.03 in the cost
_ANCHOR = 1e-4  # keeps what the cost does not feel where the density's own fit put it
_MOST_STEPS = 60
_TOLERANCE = 1e-5  # of the integrations that steer the descent
_EFFORT = dataclasses.replace(TRACED, cells=14)


def tuned_process(problem: Problem, fitted: Process) -> Process:
    """`fitted`, from `markovianize`, with its fits moved by gradient descent.

    The orders stay, each density stays certified, and the true cost of the occupancy law does not
    rise. Stays that were PH or ME to begin with are exact, and are left alone.
    """
    reason = "tune: a tuned fit has no derivative; differentiate the solve with tune=False"
    problem, fitted = without_derivative((problem, fitted), reason)
    holdings = problem.process.holding_times()
    indices = tuple(i for i, holding in enumerate(holdings) if holding.phase_count is None)
    with progress("Tuning the fits"):
        tuned, started = _tune(gridded(problem, None, _EFFORT), fitted, indices=indices)
        if is_traced(tuned):
            return tuned
        jax.block_until_ready(tuned)
    moved = (tuned.holding_times()[index] for index in indices)
    if started and all(certify(*each.phases()).nonnegative for each in moved):
        return tuned
    warnings.warn("tune: it failed, so the fits are left as they were", JsmjlsWarning, stacklevel=6)
    return fitted


@compiled
def _tune(problem: Problem, fitted: Process, *, indices: tuple[int, ...]) -> tuple[Process, Array]:
    """For a problem on age grids: the tuned process, and whether the untuned one had a cost."""
    holdings: list[Any] = fitted.holding_times()
    fits = [holdings[index] for index in indices]
    size = max(2, *(fit.phase_count for fit in fits))
    movable = map_alike(lambda fit: Movable.of(fit, size), fits)

    def model_at(position: Array) -> Process:
        starts, generators = jax.vmap(Movable.moved)(movable, position.reshape(len(fits), 2, size))
        moved = list(holdings)
        for row, (index, fit) in enumerate(zip(indices, fits, strict=True)):
            n = fit.phase_count
            new = MatrixExponential.unchecked(generators[row, :n, :n], starts[row, :n])
            moved[index] = _either(movable.recognised[row], new, fit)
        replacements = iter(moved)
        return fitted.map_holding(lambda _: next(replacements))

    def objective(position: Array, last: tuple) -> tuple[Scalar, tuple]:
        model, at_origin = model_at(position), jnp.isnan(last[0])
        # The first cost is that of the given fits themselves, and is the one to beat.
        model = jax.tree.map(
            lambda new, old: new + at_origin * jax.lax.stop_gradient(old - new), model, fitted
        )
        cost, predicted = _costs(problem, model)
        untuned = jnp.where(at_origin, cost, last[0])
        value = jnp.log(cost) + _PREDICTION * jnp.log(predicted / cost) ** 2
        return value + _ANCHOR * position @ position, (untuned, cost, model)

    untuned, cost, model = descend(
        jax.value_and_grad(objective, has_aux=True),
        jnp.zeros(2 * size * len(fits)),
        (np.nan, np.nan, fitted),
        adam_steps=0,
        most_steps=_MOST_STEPS,
        tolerance=1e-5,
        rival=np.inf,
    ).extra
    return _either(cost <= untuned, model, fitted), jnp.isfinite(untuned)


def _costs(problem: Problem, model: Process) -> Float[Array, "2"]:
    """The true cost of the occupancy law designed on `model`, and the model's prediction of it."""
    tolerance = jnp.asarray(_TOLERANCE)
    designed = laws.occupancy(problem.with_process(model), tolerance, effort=_EFFORT)
    policy = Given.of(Controller(designed.gains, None, ()), None)
    priced = finite.given(problem, finest_chain(problem), policy, tolerance, _EFFORT)
    costs = jnp.stack([priced.cost, designed.cost])
    return jnp.where(priced.status == Status.SUCCESS, costs, jnp.nan)


def _either(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
