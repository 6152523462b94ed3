"""Control-aware fitting: move the fits to lower the true cost, and to predict it."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...chains.phases import phase_chain
from ...distributions.base import Scalar
from ...distributions.certificate import certify
from ...distributions.phase_type import MatrixExponential
from ...errors import JsmjlsWarning, Status
from ...fitting.adam_bfgs import descend
from ...fitting.movable import Movable
from ...model.problem import Problem
from ...model.process import Process
from ...numerics.arrays import compiled, is_traced, map_alike, replaced, select
from ...numerics.opaque import without_derivative
from ...ode.effort import TRACED
from ...progress import progress
from ..chained import Chained, on_true_chain
from ..outcome import Designed, first_failure
from ..passes import Stage
from ..pricing import cost_of_gains

_PREDICTION = 3  # so an error of 1 percent in the prediction weighs as much as 0.03 in the cost
_ANCHOR = 1e-4  # keeps what the cost does not feel where the density's own fit put it
_MOST_STEPS = 60
_TOLERANCE = 1e-5  # of the integrations that steer the descent
_EFFORT = dataclasses.replace(TRACED, cells=14)


def tuned_process(problem: Problem, fitted: Process, law: Stage[Designed]) -> Process:
    """`fitted`, from `markovianize`, with its fits moved by gradient descent.

    The orders stay, each density stays certified, and the true cost of the occupancy law does not
    rise. Stays that were PH or ME to begin with are exact, and are left alone.
    """
    reason = "tune: a tuned fit has no derivative; differentiate the solve with tune=False"
    problem, fitted = without_derivative((problem, fitted), reason)
    holdings = problem.process.holding_times()
    indices = tuple(i for i, holding in enumerate(holdings) if holding.phase_count is None)
    with progress("Tuning the fits"):
        on_grid = on_true_chain(problem, None, _EFFORT).fine
        tuned, started = _tune(on_grid, fitted, indices=indices, law=law)
        if is_traced(tuned):
            return tuned
        jax.block_until_ready(tuned)
    moved = (tuned.holding_times()[index] for index in indices)
    if started and all(certify(*each.phases()).nonnegative for each in moved):
        return tuned
    warnings.warn("tune: it failed, so the fits are left as they were", JsmjlsWarning, stacklevel=6)
    return fitted


@compiled
def _tune(
    problem: Chained, fitted: Process, *, indices: tuple[int, ...], law: Stage[Designed]
) -> tuple[Process, Array]:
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
            moved[index] = select(movable.recognised[row], new, fit)
        replacements = iter(moved)
        return fitted.map_holding(lambda _: next(replacements))

    def objective(position: Array, last: tuple) -> tuple[Scalar, tuple]:
        model, at_origin = model_at(position), jnp.isnan(last[0])
        # The first cost is that of the given fits themselves, and is the one to beat.
        model = jax.tree.map(
            lambda new, old: new + at_origin * jax.lax.stop_gradient(old - new), model, fitted
        )
        cost, predicted = _costs(problem, model, law)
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
    return select(cost <= untuned, model, fitted), jnp.isfinite(untuned)


def _costs(problem: Chained, model: Process, law: Stage[Designed]) -> Float[Array, "2"]:
    """The true cost of the law designed on `model`, and the model's prediction of it."""
    tolerance = jnp.asarray(_TOLERANCE / 2)
    designed = law(
        replaced(problem, chain=phase_chain(model), ages=None), tolerance, effort=_EFFORT
    )
    assert designed.gains is not None
    priced = cost_of_gains(problem, designed.gains, None, tolerance, effort=_EFFORT)
    sound = jax.lax.stop_gradient(model).is_valid() & (
        first_failure(designed.status, priced.status) == Status.SUCCESS
    )
    return jnp.where(sound, jnp.stack([priced.cost, designed.cost]), jnp.nan)
