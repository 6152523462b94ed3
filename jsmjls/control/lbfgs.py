"""Policy iteration on gains, accelerated by L-BFGS, that never accepts a worse cost."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..distributions.base import Scalar
from ..errors import Status
from ..numerics.linalg import product

Gains = Float[Array, "*batch inputs states"]

_MEMORY = 12
_SHORTEST = 1e-3  # of a step; if none longer lowers the cost, only noise is left


class Assessment(eqx.Module):
    """Gains, their cost, and half its negative gradient. A step of policy iteration is
    `left @ downhill @ right`, which serves L-BFGS as its first guess at the inverse Hessian."""

    gains: Gains
    cost: Scalar
    status: Int[Array, ""]
    downhill: Gains
    left: Float[Array, "*batch inputs inputs"]
    right: Float[Array, "*batch states states"]
    notes: PyTree  # for the caller

    def step(self, downhill: Gains) -> Gains:
        return product(product(self.left, downhill), self.right)

    @property
    def residual(self) -> Scalar:
        """The square root of the share of the cost that policy iteration still promises to save."""
        promised = (self.step(self.downhill) * self.downhill).sum()
        return jnp.sqrt(abs(promised) / (abs(self.cost) + 1e-290))


class _State(eqx.Module):
    best: Assessment
    moves: Float[Array, "memory *shape"]  # newest first
    turns: Float[Array, "memory *shape"]  # the change of gradient over each move
    length: Scalar
    count: Int[Array, ""]


def descend(
    assess: Callable[[Gains], Assessment], start: Assessment, residual: Scalar, most: Array | int
) -> tuple[Assessment, Int[Array, ""]]:
    """From `start.gains`, which are assessed afresh, to the given residual. Also returns the count
    of assessments. If the start fails, so does the result."""

    def going(state: _State) -> Array:
        best = state.best
        unfinished = (best.status == Status.SUCCESS) & (best.residual > residual)
        return (state.count == 0) | (unfinished & (state.length > _SHORTEST) & (state.count < most))

    def advance(state: _State) -> _State:
        best, first = state.best, state.count == 0
        trial = assess(best.gains + jnp.where(first, 0, state.length * _direction(state)))
        sound = (trial.status == Status.SUCCESS) & jnp.isfinite(trial.residual)
        accepted = first | (sound & (trial.cost < best.cost) & (trial.cost >= 0))
        move, turn = trial.gains - best.gains, best.downhill - trial.downhill
        # Far from the solution, or after repeated failure, the history would only mislead.
        stale = jnp.where(accepted, first | (best.residual > 0.3), state.length < 0.05)
        learnt = accepted & ((move * turn).sum() > 0)

        def remember(history: Array, new: Array) -> Array:
            longer = jnp.concatenate([new[None], history[:-1]])
            return jnp.where(stale, 0, jnp.where(learnt, longer, history))

        afresh = accepted | (stale & state.moves.any())
        return _State(
            best=jax.tree.map(lambda new, old: jnp.where(accepted, new, old), trial, best),
            moves=remember(state.moves, move),
            turns=remember(state.turns, turn),
            length=jnp.where(afresh, 1.0, 0.3 * state.length),
            count=state.count + 1,
        )

    empty = jnp.zeros((_MEMORY, *start.gains.shape))
    state = _State(start, empty, empty, jnp.ones(()), jnp.zeros((), int))
    state = jax.lax.while_loop(going, advance, state)
    return state.best, state.count


def _direction(state: _State) -> Gains:
    """The two-loop recursion."""

    def project(onto: Gains, vector: Gains, move: Gains, turn: Gains) -> Scalar:
        return (onto * vector).sum() / jnp.maximum((move * turn).sum(), 1e-290)

    def strip(vector: Gains, pair: tuple) -> tuple[Gains, Scalar]:
        weight = project(pair[0], vector, *pair)
        return vector - weight * pair[1], weight

    def restore(vector: Gains, entry: tuple) -> tuple[Gains, None]:
        pair, weight = entry
        return vector + (weight - project(pair[1], vector, *pair)) * pair[0], None

    pairs = state.moves, state.turns
    rest, weights = jax.lax.scan(strip, state.best.downhill, pairs)
    return jax.lax.scan(restore, state.best.step(rest), (pairs, weights), reverse=True)[0]
