"""The cost of constant gains over an infinite horizon, and the search for stable ones."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ....distributions.base import Scalar
from ....errors import Status
from ....lyapunov.operator import Lyapunov, Matrices, Numbers, inner
from ....lyapunov.resolvent import resolvent, vector_resolvent
from ....numerics.arrays import compiled, replaced, select
from ....numerics.linalg import symmetric
from ....numerics.loops import iterate
from ... import stationary
from ...chained import Chained
from ...plant import pad
from ...policies import Given
from .assessment import Assessment, Table, assessed, for_modes, mode_sums
from .lbfgs import Objective, descend

_PASSES_A_SHIFT = 12
_ROUGH_RESIDUAL = 0.01  # enough, while the shift is still falling
_MOST_SHIFTS = 200


class Constant(Objective):
    """Two algebraic equations, for L and for X.

    A positive `shift` is an extra discount, under which unstable gains have a finite cost. Every
    state of every mode is then excited, as stability concerns them all.
    """

    problem: Chained
    shift: Scalar
    tolerance: Scalar

    def __call__(self, gains: Table) -> Assessment:
        problem, plant, shifted = self.problem, self.problem.plant.at(0.0), self.shift > 0
        chain, own = stationary.quadratic_part(problem)
        policy, zero = Given(self.curve(gains)), jnp.zeros(())
        K, whole_K = policy.gains(zero, own), policy.gains(zero, plant)
        states, lyapunov = K.shape[-1], own.lyapunov(chain, K)
        costate, _, status = stationary.costate_of(problem, K, self.shift)
        whole, running = stationary.completed(problem, policy, costate)

        at_zero, spent = stationary.weights_of(problem, stationary.is_driven(plant, whole_K))
        start = at_zero[..., None, None] * problem.second_moment[None, None, None]
        cost, source = (inner(whole, start) + spent * running).sum(), start[..., :states, :states]
        if own.W is not None:
            source += spent[..., None, None] * own.W
        if plant.extended:
            # With nothing to drive the state, a feedforward would add a cost that never ends.
            steers = ~shifted & spent.any()
            drift = plant.closed_loop(whole_K)[..., :-1, -1]
            mean = jnp.where(steers, _mean(lyapunov, start[..., :-1, -1], spent, drift), 0)
            source += 2 * symmetric(mean[..., :, None] * drift[..., None, :])
            whole = jnp.where(shifted, pad(costate, 1, 1), whole)

        size = abs(jnp.trace(source.sum((0, 1, 2)))) + 1e-100
        source += shifted * size * chain.entry[..., None, None] * np.eye(states)[None, None, None]
        cost = jnp.where(shifted, (source * costate).sum(), cost)
        X = resolvent(lyapunov.T, self.shift, tolerance=1e-8)(source)
        if plant.extended:
            X = _bordered(X, mean, steers * spent)
        missed, X = mode_sums(whole_K[:, 0, 0], plant.greedy(whole), X)
        return assessed(problem, gains, cost, status, plant.R[None, :, 0, 0], missed[None], X[None])

    def curve(self, gains: Table) -> Array:
        """The gain of each mode."""
        return for_modes(self.problem, gains)[0]


class Homotopy(NamedTuple):
    """The best gains so far, which are stable under the shift `reached`."""

    gains: Table
    cost: Scalar
    residual: Scalar
    passes: Int[Array, ""]
    reached: Scalar
    trying: Scalar
    rounds: Int[Array, ""]
    going: Bool[Array, ""]


def stable_descent(
    objective: Constant, start: Table, rate: Scalar, target: Scalar, most: Array
) -> Homotopy:
    """Descend from `start`. If that is not stable, a shift of about `rate` makes it so, and then
    falls to zero as the gains improve."""

    def round_(now: Homotopy) -> Homotopy:
        shifted = replaced(objective, shift=now.trying)
        found = descend(shifted, now.gains, *_budget(now.trying, target, most))
        return _after(now, found.best, found.residual, found.passes, rate)

    return iterate(round_, _begin(start, most), description="Search for stable gains")


@compiled
def _begin(start: Table, most: Array) -> Homotopy:
    zero, none = jnp.zeros(()), jnp.zeros((), int)
    return Homotopy(start, zero, zero, none, zero + jnp.inf, zero, none, most > 0)


@compiled
def _budget(shift: Scalar, target: Scalar, most: Array) -> tuple[Scalar, Array]:
    return select(shift > 0, (_ROUGH_RESIDUAL, _PASSES_A_SHIFT), (target, most))


@compiled
def _after(
    now: Homotopy, best: Assessment, residual: Scalar, passes: Array, rate: Scalar
) -> Homotopy:
    """After a success try no shift at all, and after a failure go half way back."""
    stable = best.status == Status.SUCCESS
    gains, cost, residual = select(stable, (best.gains, best.cost, residual), now[:3])
    retreat = jnp.where(
        jnp.isinf(now.reached), 2 * now.trying + rate, (now.reached + now.trying) / 2
    )
    reached, trying = select(stable, (now.trying, 0.0), (now.reached, retreat))
    going = (trying < 0.999 * reached) & (now.rounds < _MOST_SHIFTS)
    return Homotopy(
        gains, cost, residual, now.passes + passes, reached, trying, now.rounds + 1, going
    )


def _mean(lyapunov: Lyapunov, start: Array, spent: Numbers, drift: Array) -> Array:
    """E[x; phase], summed or averaged over time as the cost is."""
    return vector_resolvent(lyapunov, jnp.zeros(())).T(start + spent[..., None] * drift)


def _bordered(X: Matrices, mean: Array, mass: Numbers) -> Matrices:
    """The second moment of [x; 1]."""
    row = mean[..., None, :]
    return jnp.block([[X, row.mT], [row, mass[..., None, None]]])
