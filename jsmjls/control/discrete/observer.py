"""The predictor's gain H = A P C' (C P C' + V)^-1, where P is its error's covariance in a phase.

It is the control's recursion for the dual plant, with the chain run backwards in time.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...chains.chain import Chain
from ...chains.occupancy import long_run_occupancy, time_per_visit
from ...chains.steps import transition
from ...distributions.base import Scalar
from ...errors import Status
from ...lyapunov.operator import Matrices, Numbers
from ...model.curves import Piecewise
from ...numerics.arrays import compiled, replaced
from ...numerics.linalg import symmetric
from ...ode.effort import Effort
from ..outcome import Designed
from ..output_feedback.sensors import Sensors
from ..plant import Gains, Plant
from .recursion import greedy, tabulated
from .riccati import Recursion, stabilising_root, typical
from .stein import Stein
from .stepped import Stepped

_RESTARTS = 1e-10  # for each of the longest stays
_NEVER = 1e-200  # a phase this rare takes the covariance of its whole mode
_UNLIKELY = 1e-60


@compiled
def observer_gains(
    problem: Stepped, sensors: Sensors, tolerance: Scalar, *, effort: Effort
) -> Designed:
    """H by phase. Only its gains, status and steps mean anything."""
    zero = jnp.zeros(())
    if not problem.stationary:
        status = (problem.count > effort.steps) * Status.TOO_MANY_STEPS
        table, steps = _over_horizon(problem, sensors, effort), problem.count.astype(int)
        return Designed(zero, status, steps, zero, zero, table, problem.ages)
    chain = _with_restarts(problem.chain)
    dual = sensors.dual(problem.plant.at(0.0), 0.0)
    recursion = _Steady(transition(chain), dual, long_run_occupancy(chain))
    root = stabilising_root(recursion, tolerance)
    gains, status = recursion.gains(root.value), ~root.stable * Status.NOT_DETECTABLE
    return Designed(zero, status, root.iterations, zero, zero, -gains.mT, problem.ages)


class _Steady(Recursion):
    """For Y = mu P, with mu the long-run occupancy."""

    chain: Chain
    dual: Plant
    mu: Numbers

    def gains(self, value: Matrices) -> Gains:
        return greedy(self.dual, _per_phase(symmetric(value), self.mu))

    def step(self, value: Matrices) -> tuple[Matrices, Stein]:
        gains = self.gains(value)
        stein = _stein(self.chain, self.dual, gains)
        moved = symmetric(stein.moved(value, stein.loops))
        return stein.jumped(moved + self.mu[..., None, None] * self.dual.running_cost(gains)), stein

    def start(self) -> Matrices:
        _, information, W = self.dual.riccati_terms()
        identity = np.eye(W.shape[-1])[None, None, None]
        return typical(W, information) * self.mu[..., None, None] * identity

    def by_mode(self, value: Matrices) -> Float[Array, "modes states states"]:
        return value.sum(axis=(1, 2))


def _over_horizon(problem: Stepped, sensors: Sensors, effort: Effort) -> Piecewise:
    """P follows the age within a mode, and on entry is the mean over the jumps of that step.

    So an age grid never divides by the occupancy, which starts as an atom.
    """
    chain, visit = transition(problem.chain), time_per_visit(problem.chain)
    staying = replaced(chain, exits=0 * chain.exits)
    exits = jnp.where(chain.exits < 0, 0, chain.exits)
    jumping = replaced(chain, within=0 * chain.within, leave=0 * chain.leave, exits=exits)

    def step(state: tuple[Matrices, Numbers], index: Scalar) -> tuple[tuple, Gains]:
        (P, mu), t = state, problem.step * index
        dual = sensors.dual(problem.plant.at(t), t)
        gains = greedy(dual, P)
        stein = _stein(jumping, dual, gains)
        P = symmetric(stein.moved(P, stein.loops)) + dual.running_cost(gains)

        likely = jnp.where(mu < 0, 0, mu) + _UNLIKELY * visit
        entering, flux = stein.jumped(likely[..., None, None] * P), jumping.flow(likely)
        if problem.ages is None:
            weights, share = likely, jnp.ones((1, 1, 1))
        else:
            total = flux.sum(axis=(1, 2), keepdims=True)
            weights, share = visit, jnp.where(total > _NEVER, 1 / jnp.maximum(total, _NEVER), 0)
        Y = staying.flow(weights[..., None, None] * P) + share[..., None, None] * entering
        reached = visit if problem.ages is not None else staying.flow(weights) + flux
        return (_per_phase(Y, reached), chain.flow(mu)), -gains.mT

    start = jnp.broadcast_to(symmetric(sensors.start), (*chain.shape, *sensors.start.shape))
    _, rows, firsts = tabulated(step, (start, chain.initial), problem.count, effort)
    return Piecewise(problem.step * jnp.minimum(firsts, problem.count), rows[:, None])


def _stein(chain: Chain, dual: Plant, gains: Gains) -> Stein:
    """Y -> (A - H C) Y (A - H C)', one step later."""
    resets = None if dual.resets is None else dual.resets.mT
    return Stein(chain, dual.closed_loop(gains).mT, resets, adjoint=True)


def _per_phase(Y: Matrices, mu: Numbers) -> Matrices:
    """P from Y = mu P."""
    mu = mu[..., None, None]
    in_mode = Y.sum(axis=(1, 2), keepdims=True) / (mu.sum(axis=(1, 2), keepdims=True) + _NEVER)
    # Scaling by a constant first keeps the square of a tiny mu out of the derivative.
    known = mu > _NEVER
    unit = jax.lax.stop_gradient(1 / jnp.where(known, mu, 1))
    return jnp.where(known, unit * Y / jnp.where(known, unit * mu, 1), in_mode)


def _with_restarts(chain: Chain) -> Chain:
    """With rare jumps into every mode, so that each has some occupancy in the long run."""
    modes, _, nodes = chain.shape
    chance = _RESTARTS / jax.lax.stop_gradient(time_per_visit(chain).sum(axis=(1, 2)).max())
    restarts = jnp.full((*chain.shape, 1), chance)
    return replaced(
        chain,
        within=(1 - chance) * chain.within - chance * np.eye(nodes)[None, None],
        leave=(1 - chance) * chain.leave,
        exits=jnp.concatenate([(1 - chance) * chain.exits, restarts], axis=-1),
        routes=jnp.concatenate([chain.routes, jnp.full((modes, 1, modes), 1 / modes)], axis=1),
    )
