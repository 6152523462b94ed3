"""The (pseudo-)Markov chain of a process whose stays are PH or ME."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..distributions.base import Scalar
from ..model.process import Process
from ..model.stays import Stay
from ..numerics.arrays import map_alike
from ..numerics.linalg import scaled_exponentials
from .chain import Chain, fresh_start, pad_to
from .occupancy import started_steady


def phase_chain(process: Process) -> Chain:
    """The exact chain. Modes with fewer phases are padded with ones that are never entered."""
    stays = process.stays()
    size = process.most_phases or 0
    branches = max(1, *(len(stay.clocks) for stay in stays))

    def blocks(stay: Stay) -> tuple:
        phases = stay.phases()
        used = len(phases.start)
        # A spare phase copies the rates of entering the mode, so its co-state stays sensible.
        spare = (np.arange(size) >= used)[:, None]
        start = pad_to(phases.start, size)
        relax = abs(phases.generator).max() * (start[None] - np.eye(size))
        within = pad_to(phases.generator, size, size)
        exits = pad_to(phases.exits, size, branches)
        if used < size:
            within = jnp.where(spare, relax + (start @ within)[None], within)
            exits = jnp.where(spare, (start @ exits)[None], exits)
        return within[None], start[None], exits[None], pad_to(phases.routes, branches, len(stays))

    within, start, exits, routes = map_alike(blocks, stays)
    at_first = start
    if process.initial_age is not None and size > 1:
        at_first = jax.vmap(_aged, (0, 0, None))(start[:, 0], within[:, 0], process.initial_age)
    initial = fresh_start(process.initial, at_first)
    chain = Chain(within, jnp.zeros_like(start), start, exits, routes, initial)
    return started_steady(chain) if process.steady else chain


def _aged(
    start: Float[Array, "phases"], generator: Float[Array, "phases phases"], age: Scalar
) -> Float[Array, "1 phases"]:
    """The weights of the phases, given that the stay has lasted until `age`."""
    # Any generator serves a mode that is never left, since its phases are all alike.
    generator = jnp.where(generator.any(), generator, -np.eye(len(start)))
    rows, _ = scaled_exponentials(start, generator, age[None])
    return rows / rows.sum()


def memoryless_chain(process: Process) -> Chain:
    """One phase a mode, left at the reciprocal of the mode's mean stay."""
    if process.most_phases == 1:
        return phase_chain(process)
    rates = map_alike(lambda stay: stay.probabilities() / stay.mean(), process.stays())
    one = jnp.ones((len(rates), 1, 1))
    within = -rates.sum(axis=1).reshape(-1, 1, 1, 1)
    initial = fresh_start(process.initial, one)
    chain = Chain(within, 0 * one, one, one[..., None], rates[:, None], initial)
    return started_steady(chain) if process.steady else chain
