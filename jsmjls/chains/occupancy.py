"""Where a chain spends its time in the long run."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.arrays import replaced
from ..numerics.linalg import inverse
from .chain import Chain

_SQUARINGS = 60  # of the jump matrix, so 2^60 jumps


def long_run_occupancy(chain: Chain) -> Float[Array, "modes cells nodes"]:
    """The limit of the occupancy's time average, from `chain.initial`.

    It is the time that one visit spends in each phase, times the frequency of visits. Both are
    built from products, so a rare phase keeps its relative accuracy. There may be several closed
    classes, and modes that are never left. Derivatives of every order are exact.
    """
    identity, shares = np.eye(chain.shape[0]), chain.initial.sum(axis=(1, 2))
    times = _time_until_jump(chain, jnp.stack([chain.entry, chain.initial], axis=2))
    visit, stays = times[:, :, 0], ~chain.exits.any(axis=(1, 2, 3)) | ~chain.routes.any(axis=(1, 2))
    jumps, first_jumps = jnp.einsum("mcsk,mckb,mbj->smj", times, chain.exits, chain.routes)
    jumps = jnp.where(stays[:, None], identity, jumps)
    start = jnp.where(stays[:, None], shares[:, None] * identity, first_jumps).sum(axis=0)

    # Staying put half of the time removes any period, and leaves the limit as it is.
    def square(power: Array, _: None) -> tuple[Array, None]:
        return _stochastic(power @ power), None

    limit, _ = jax.lax.scan(square, (jumps + identity) / 2, length=_SQUARINGS)
    mean_stays = visit.sum(axis=(1, 2))
    by_mode = start @ limit @ _stochastic(limit * mean_stays[None])
    return (by_mode / mean_stays)[:, None, None] * visit


def time_per_visit(chain: Chain) -> Float[Array, "modes cells nodes"]:
    """The expected time that one visit to a mode spends in each of its phases."""
    return _time_until_jump(chain, chain.entry[:, :, None])[:, :, 0]


def started_steady(chain: Chain) -> Chain:
    """The chain with its long-run occupancy at time zero."""
    return replaced(chain, initial=long_run_occupancy(chain))


def _time_until_jump(
    chain: Chain, starts: Float[Array, "modes cells starts nodes"]
) -> Float[Array, "modes cells starts nodes"]:
    """The expected time in each phase before the mode is left, from each of several starts."""
    # A cell that is never left would take for ever. Any time serves, as its mode is a closed class.
    still = ~chain.within.any(axis=(2, 3), keepdims=True)
    inverses = inverse(jnp.where(still, np.eye(chain.shape[2])[None, None], -chain.within))

    def cross(inflow: Float[Array, "modes starts"], cell: tuple) -> tuple[Array, Array]:
        sojourn, arrive, leave, start = cell
        times = (start + inflow[..., None] * arrive[:, None]) @ sojourn
        return (times * leave[:, None]).sum(axis=-1), times

    cells = tuple(each.swapaxes(0, 1) for each in (inverses, chain.arrive, chain.leave, starts))
    return jax.lax.scan(cross, jnp.zeros_like(starts[:, 0, :, 0]), cells)[1].swapaxes(0, 1)


def _stochastic(matrix: Float[Array, "modes modes"]) -> Float[Array, "modes modes"]:
    return matrix / matrix.sum(axis=1, keepdims=True)
