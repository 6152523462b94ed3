"""Many paths: compiled batches of them, run on every core."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..distributions.base import Scalar
from ..errors import SolveError, Status
from ..limits import MAX_PATH_STEPS
from ..machine import cores
from ..numerics.arrays import compiled, is_plain_call, take
from ..progress import progress
from .clock import on_clock
from .loop import Loop
from .paths import Record, sample_path
from .steps import Memo, prepared

WARM_UP = 0.25  # of the span, left out of a long-run average
_LATE = 0.625  # of the span: the middle of what follows the warm-up


class Outcomes(NamedTuple):
    """One entry for each path."""

    costs: Float[Array, "paths"]
    late_costs: Float[Array, "paths"]  # the same, from the last part of the span alone
    stalled: Bool[Array, "paths"]  # whether the steps ran out
    records: Record | None


def sample_paths(
    loop: Loop, span: Scalar, times: Float[Array, "times"] | None, key: PRNGKeyArray, paths: int
) -> Outcomes:
    """Path number i depends on `key` and i alone. A plain call stops at the first failure."""
    # A batch is sized so that its matrices stay in cache.
    size = min(paths, max(8, 512 // loop.size))
    firsts = np.arange(0, paths, size)
    inputs = *prepared(loop, span), span, times, key
    if not is_plain_call():
        stacked = jax.lax.map(lambda first: _batch(*inputs, first, size=size), firsts)
        return jax.tree.map(lambda part: jnp.concatenate(part)[:paths], stacked)

    def run(first: np.ndarray) -> Outcomes:
        with jax.enable_x64():
            outcomes = jax.device_get(_batch(*inputs, first, size=size))
        if outcomes.stalled[: paths - first].any():
            raise SolveError(
                f"a path needs more than {MAX_PATH_STEPS:,} steps; shorten the horizon, or use "
                "evaluate, whose work does not grow with the number of jumps"
            )
        if not (abs(outcomes.costs[: paths - first]) < 1e150).all():
            raise SolveError(Status.DIVERGED.message)
        return outcomes

    with progress("Simulating", paths) as advance, ThreadPoolExecutor(cores()) as pool:
        batches = [run(firsts[0])]  # The first runs alone, so that the program compiles once.
        advance(size)
        for first, result in zip(firsts[1:], pool.map(run, firsts[1:]), strict=True):
            batches.append(result)
            advance(min(size, paths - int(first)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:paths], *batches)


@compiled
def _batch(
    loop: Loop,
    memo: Memo | None,
    span: Scalar,
    times: Float[Array, "times"] | None,
    key: PRNGKeyArray,
    first: Int[Array, ""],
    *,
    size: int,
) -> Outcomes:
    """The paths numbered from `first`."""
    problem, averaged = loop.problem, loop.is_averaged()
    late = _LATE * span if problem.stationary and loop.idealised_by_stability else span
    stops = jnp.stack([jnp.where(averaged, WARM_UP * span, 0), late, span])
    stops = on_clock(loop, stops if times is None else jnp.concatenate([stops, times]))
    order = jnp.argsort(stops)
    lengths = jnp.where(averaged, (stops[2] - stops[:2]) / (problem.dt or 1), 1)

    def one(index: Int[Array, ""]) -> Outcomes:
        record = sample_path(loop, memo, stops[order], jax.random.fold_in(key, index))
        record = take(record, jnp.argsort(order))
        total, late_cost = (record.cost[2] - record.cost[:2]) / lengths
        if not problem.stationary:
            total += loop.terminal_cost(span, record.mode[2], record.state[2])
        finished = record.time[2] >= stops[2]
        stalled = ~finished & jnp.isfinite(total)
        asked = None if times is None else take(record, slice(3, None))
        return Outcomes(jnp.where(finished, total, jnp.nan), late_cost, stalled, asked)

    return jax.vmap(one)(first + jnp.arange(size))
