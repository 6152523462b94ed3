"""Policy iteration on gains, accelerated by L-BFGS.

The step of policy iteration, R^-1 downhill X^-1, is the first guess at the inverse Hessian. It
changes with every pass and spans many decades, where the L-BFGS of optimistix and of Optax starts
from a multiple of the identity.

Where X is singular the cost leaves the gain free, or rewards a huge one. So a small penalty ties
the gains to an anchor, which is the start or the last iterate that was still far from the solution.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ....distributions.base import Scalar
from ....errors import Status
from ....numerics.arrays import compiled, select
from ....numerics.linalg import inverse, product
from ....numerics.loops import iterate
from .assessment import Assessment, Diagonals, Table

LOOSE_RESIDUAL = 0.03  # the next pass would still promise a thousandth of the cost

_CREEPING = 1e-5  # the share of the cost that a pass must save to go on, at a loose residual
_MEMORY = 12
_FAR = 0.3  # a residual above which the cost is nothing like a quadratic
_SHORTEST = 5e-3  # of a step; if none longer lowers the cost, only noise is left
_FIRST_DAMPING = 0.1  # added to X in the step, relative to its diagonal
_REACH = 0.5  # the share of a gain by which extrapolation may move it


class Objective(eqx.Module):
    """The cost as a function of the gains."""

    tolerance: eqx.AbstractVar[Scalar]  # of the cost and of X, and so the strength of the penalty

    @abc.abstractmethod
    def __call__(self, gains: Table) -> Assessment: ...


class _Anchor(eqx.Module):
    """The penalty tr(D'R D diag(weights)), where D is the distance from `gains`."""

    gains: Table
    R: Float[Array, "times clusters inputs inputs"]
    weights: Diagonals

    @classmethod
    def at(cls, point: Assessment, strength: Scalar) -> "_Anchor":
        return cls(point.gains, point.R, strength * point.sizes + point.noise)

    def penalised(self, point: Assessment) -> tuple[Scalar, Table]:
        """The cost and the way downhill, with the penalty."""
        distance = point.gains - self.gains
        pull = product(self.R, distance) * self.weights
        return point.cost + (pull * distance).sum(), point.downhill - pull


class Descent(eqx.Module):
    """A descent under way. If its first pass fails, `best` holds that failure."""

    best: Assessment
    anchor: _Anchor
    proposal: Table
    moves: Float[Array, "memory *shape"]  # newest first
    turns: Float[Array, "memory *shape"]  # the change of gradient over each move
    length: Scalar
    damping: Scalar
    residual: Scalar  # the root of the share of the cost that policy iteration promises to save
    saving: Scalar  # the share that a pass has saved of late
    passes: Int[Array, ""]
    last_status: Int[Array, ""]
    going: Bool[Array, ""]


def descend(objective: Objective, start: Table, residual: Scalar, most: Array | int) -> Descent:
    """From `start` until the residual is reached, progress ends, or `most` passes are spent."""
    return iterate(_pass, _begin(start, most), objective, residual, most, description="Pass")


@compiled
def _begin(start: Table, most: Array) -> Descent:
    blank, history = Assessment.blank(start), jnp.zeros((_MEMORY, *start.shape))
    one, none = jnp.ones(()), jnp.zeros((), int)
    anchor, damping = _Anchor.at(blank, one), _FIRST_DAMPING * one
    going = jnp.asarray(most, int) > 0  # left weakly typed, it would compile the pass twice
    return Descent(
        blank, anchor, start, history, history, one, damping, one, one, none, none, going
    )


@compiled
def _pass(now: Descent, objective: Objective, target: Scalar, most: Array) -> Descent:
    trial, first, far = objective(now.proposal), now.passes == 0, now.residual > _FAR
    (cost, downhill), (new_cost, new_downhill) = map(now.anchor.penalised, (now.best, trial))
    move, turn = trial.gains - now.best.gains, downhill - new_downhill

    # Near the solution the change in cost is below its error, but the gradients still show it.
    blurred = abs(new_cost - cost) < objective.tolerance * cost
    saved = jnp.where(blurred, ((downhill + new_downhill) * move).sum(), cost - new_cost)
    sound = (trial.status == Status.SUCCESS) & jnp.isfinite(turn.sum()) & (trial.cost >= 0)
    accepted = first | (sound & (saved > 0))
    best = select(accepted, trial, now.best)
    anchor = select(accepted & far, _Anchor.at(trial, objective.tolerance), now.anchor)

    stale = jnp.where(accepted, far, now.length < 0.2)
    learnt = accepted & ((move * turn).sum() > 0)

    def remember(history: Array, new: Array) -> Array:
        longer = jnp.concatenate([new[None], history[:-1]])
        return jnp.where(stale, 0, jnp.where(learnt, longer, history))

    moves, turns = remember(now.moves, move), remember(now.turns, turn)
    length = jnp.where(accepted, jnp.minimum(10 * now.length, 1), 0.3 * now.length)
    bolder = jnp.minimum(now.damping / 1.5, now.residual)
    damping = jnp.where(accepted, bolder, jnp.minimum(4 * now.damping, _FIRST_DAMPING))
    direction, residual = _direction(best, anchor, moves, turns, damping, objective.tolerance)

    share = jnp.where(first, now.saving, jnp.where(accepted, saved / (cost + 1e-290), 0))
    saving = 0.7 * jnp.minimum(now.saving, now.residual**2) + 0.3 * share
    # With very cheap control the cost can creep down for ever, as the gains grow without bound.
    worthwhile = saving > jnp.where(residual > LOOSE_RESIDUAL, _CREEPING, 0.1 * target**2)
    hopeful = (length > _SHORTEST) & worthwhile & (now.passes + 1 < most)
    going = (best.status == Status.SUCCESS) & (residual > target) & hopeful
    return Descent(
        best,
        anchor,
        best.gains + length * direction,
        moves,
        turns,
        length,
        damping,
        residual,
        saving,
        now.passes + 1,
        trial.status,
        going,
    )


def _direction(
    point: Assessment, anchor: _Anchor, moves: Array, turns: Array, damping: Scalar, tie: Scalar
) -> tuple[Table, Scalar]:
    """The next step, by the two-loop recursion, and the residual."""
    cost, downhill = anchor.penalised(point)
    padding = jnp.maximum(anchor.weights, tie * point.sizes + point.noise)
    paddings = jnp.stack([padding, padding + (damping + 3 * tie) * point.sizes])
    identity, sizes = np.eye(point.X.shape[-1])[None, None, None], point.sizes + padding
    left, (plain, damped) = inverse(point.R), inverse(point.X[None] + paddings * identity)
    promised = abs((product(product(left, downhill), plain) * downhill).sum((-2, -1))).sum()

    def step(slope: Table) -> Table:
        return product(product(left, slope), damped)

    def size(gains: Table) -> Array:
        squares = product(point.R, gains) * gains * sizes
        return jnp.sqrt(abs(squares.sum((-2, -1), keepdims=True))) + 1e-290

    def project(onto: Table, vector: Table, move: Table, turn: Table) -> Scalar:
        return (onto * vector).sum() / jnp.maximum((move * turn).sum(), 1e-290)

    def strip(vector: Table, pair: tuple) -> tuple[Table, Scalar]:
        weight = project(pair[0], vector, *pair)
        return vector - weight * pair[1], weight

    def restore(vector: Table, entry: tuple) -> tuple[Table, None]:
        pair, weight = entry
        return vector + (weight - project(pair[1], vector, *pair)) * pair[0], None

    rest, weights = jax.lax.scan(strip, downhill, (moves, turns))
    # Policy iteration may overshoot, and the last move shows by how much.
    seen, foreseen = (moves[0] * turns[0]).sum(), (step(turns[0]) * turns[0]).sum()
    guess = step(rest) * jnp.where(foreseen > seen, seen / foreseen, 1)
    direction = jax.lax.scan(restore, guess, ((moves, turns), weights), reverse=True)[0]
    # A huge gain at one time would overflow the pass, and shorten the step at all times.
    reach = _REACH * size(point.gains) + size(product(left, downhill) / sizes)
    direction *= jnp.minimum(reach / size(direction), 1)
    return direction, jnp.sqrt(promised / (abs(cost) + 1e-290))
