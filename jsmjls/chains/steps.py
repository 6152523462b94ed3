"""A process in discrete time, as a chain whose phases are ages in whole steps.

A stay of length T lasts ceil(T / dt) steps. The chain holds G = P - I, where P is the matrix of one
step, so that its rows sum to zero as in continuous time.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..distributions.base import Scalar
from ..model.checks import STEP_ROUNDING
from ..model.process import Process
from ..model.schedules import Ages
from ..model.stays import Chosen, Stay
from ..numerics.arrays import compiled, map_alike, replaced
from .chain import Chain, fresh_start, pad_to
from .occupancy import started_steady

Steps = Float[Array | np.ndarray, "steps"]  # whole numbers, which may be too large for an integer

MOST_AGES = 512  # of an exact chain
_DEPTH = 37  # a weight of exp(-37) is below rounding
_LIGHTEST = 1e-2  # the least share of its hazard that the last age keeps


def step_chain(process: Process, dt: float, count: int, endless: bool) -> tuple[Chain, Ages]:
    """The exact chain on the first `count` ages. The last stands for all the later ones."""
    ages, last = np.arange(float(count)), np.arange(count) == count - 1

    def for_mode(stay: Stay) -> tuple[Array, Array, Array]:
        log_onward, shares = step_odds(stay, ages, dt, branches_of(process))
        if endless and stay.phase_count != 1:
            # A gain that only just held the state at this hazard would lose it on a heavier tail.
            lighter = jnp.minimum(-stay.tail_rate() * dt, _LIGHTEST * jnp.maximum(log_onward, -1))
            lighter = jax.lax.stop_gradient(lighter)
            log_onward = jnp.where(last & (lighter > log_onward), lighter, log_onward)
        return jnp.exp(log_onward), -jnp.expm1(log_onward), shares

    onward, hazards, shares = map_alike(for_mode, process.stays())
    within, leave = jnp.where(last[None], -hazards, -1), jnp.where(last[None], 0, onward)
    arrive, exits = jnp.ones((*leave.shape, 1)), (hazards[..., None] * shares)[:, :, None]
    start = fresh_start(process.initial, arrive)
    if process.initial_age is not None:
        first = jnp.minimum(whole_steps(process.initial_age, dt), count - 1)
        start = start[:, :1] * (ages == first)[None, :, None]
    chain = Chain(within[..., None, None], leave[..., None], arrive, exits, routes(process), start)
    edges = jnp.broadcast_to(dt * ages, leave.shape)
    return started_steady(chain) if process.steady else chain, Ages(edges, edges[..., None])


def geometric_chain(process: Process, mean_steps: Float[Array, "modes"]) -> Chain:
    """One phase a mode, left at each step with the reciprocal of its mean number of steps."""
    jumps = map_alike(lambda stay: stay.probabilities(), process.stays())
    hazards, one = jumps.sum(axis=1) / mean_steps, jnp.ones((len(jumps), 1, 1))
    exits = hazards.reshape(-1, 1, 1, 1)
    chain = Chain(-exits, 0 * one, one, exits, jumps[:, None], fresh_start(process.initial, one))
    return started_steady(chain) if process.steady else chain


def transition(chain: Chain, factor: Scalar | float = 1.0) -> Chain:
    """The factors of `factor` P in place of those of P - I, so that `apply` takes one step."""
    within = chain.within + np.eye(chain.shape[-1])[None, None]
    return replaced(
        chain, within=factor * within, leave=factor * chain.leave, exits=factor * chain.exits
    )


def ages_needed(
    process: Process, dt: float, growths: Float[Array, "modes"], horizon: float, oldest: float
) -> float:
    """How many ages make `step_chain` exact to rounding, or infinity if that is too many.

    An age matters while survival times the growth of the state does. Gains depend on the age up to
    `oldest`, and past that a memoryless stay needs no more. Not for use under `jit`.
    """
    logs, memoryless = jax.device_get(_log_survivals(process, dt=dt))
    first = 0 if process.initial_age is None else round(float(process.initial_age) / dt)
    ages, start = np.arange(MOST_AGES + 1), logs[:, min(first, MOST_AGES), None]
    logs = logs - np.where((np.asarray(process.initial)[:, None] > 0) & (start > -np.inf), start, 0)
    weights = logs + dt * np.maximum(np.asarray(growths), 0)[:, None] * ages[None]
    needed = np.where(weights > -_DEPTH, ages[None] + 2.0, 0).max(axis=1)
    needed[needed > MOST_AGES] = np.inf
    needed = np.where(memoryless, np.minimum(needed, np.round(oldest / dt) + 1), needed)
    return min(needed.max(), np.inf if process.steady else first + np.round(horizon / dt) + 2)


@functools.partial(compiled, runs_briefly=True)
def _log_survivals(process: Process, *, dt: float) -> tuple[Array, Array]:
    def for_mode(stay: Stay) -> tuple[Array, Array]:
        times = step_times(stay, np.arange(MOST_AGES + 1.0), dt)
        return stay.log_survival(times), jnp.array(stay.phase_count == 1)

    return map_alike(for_mode, process.stays())


def whole_steps(time: Scalar, dt: float) -> Scalar:
    """Of a time that has been checked to be a whole number of them."""
    return jnp.round(jax.lax.stop_gradient(time) / dt)


def steps_lasted(time: Array, dt: float) -> Array:
    """The steps of a stay of this length, forgiving rounding."""
    return jnp.ceil(jax.lax.stop_gradient(time) / dt - STEP_ROUNDING)


def step_times(stay: Stay, steps: Steps, dt: float) -> Float[Array, "steps"]:
    """The times of these steps, each moved past any atom that it misses only by rounding."""
    times = dt * jnp.asarray(steps)
    atoms = jax.lax.stop_gradient(stay.atoms()[0])
    if not len(atoms):
        return times
    atoms = jnp.sort(jnp.append(atoms, 0))
    latest = atoms[jnp.searchsorted(atoms, times + STEP_ROUNDING * dt, side="right") - 1]
    return jnp.where(times > 0, jnp.maximum(times, latest), 0)


def step_odds(
    stay: Stay, ages: Steps, dt: float, branches: int
) -> tuple[Float[Array, "steps"], Float[Array, "steps branches"]]:
    """At each age: the log of the chance of one more step, and each branch's share of the rest.

    An age that cannot be reached is left at once.
    """
    times = step_times(stay, jnp.concatenate([ages, ages + 1]), dt).reshape(2, -1)
    logs = stay.log_survival(times)
    log_onward = log_ratio(logs[1], logs[0])
    if len(stay.clocks) < 2:
        return log_onward, pad_to(jnp.ones((len(ages), 1)), len(ages), branches)
    if isinstance(stay, Chosen):
        before, after = jnp.stack([clock.log_survival(times) for clock in stay.clocks], axis=-1)
        masses = relative(before, logs[0, :, None]) * -jnp.expm1(log_ratio(after, before))
        masses *= stay.weights[None]
    else:
        masses = _race_masses(stay, ages, times, logs[0], -jnp.expm1(log_onward), dt)
    total = masses.sum(axis=1, keepdims=True)
    some = total > 1e-150
    shares = jnp.where(some, masses / jnp.where(some, total, 1), 1 / len(stay.clocks))
    return log_onward, pad_to(shares, len(ages), branches)


def _race_masses(
    stay: Stay, ages: Steps, times: Array, log_reached: Array, hazards: Array, dt: float
) -> Float[Array, "steps branches"]:
    """The chance that each clock rings first within the step, given that the step is reached."""
    points, weights = np.polynomial.legendre.leggauss(24)
    crowding = jnp.where(ages == 0, 4, 1)[:, None]  # a density may blow up at zero
    x = jnp.power((points[None] + 1) / 2, crowding)
    flows = relative(stay.log_flows(dt * (x + ages[:, None])), log_reached[None, :, None])
    smooth = (flows * (crowding * x * (weights / (points + 1))[None])[None]).sum(axis=-1).T
    at, masses = stay.atoms()
    inside = (times[0, :, None] < at[None]) & (at[None] <= times[1, :, None])
    exact = (inside @ masses) * relative(jnp.zeros(1), log_reached)[:, None]
    return exact + scaled_to(hazards - exact.sum(axis=1), smooth, smooth.sum(axis=1))


def scaled_to(known: Float[Array, "rows"], values: Array, found: Float[Array, "rows"]) -> Array:
    """Rows from a quadrature, scaled so that the mass that it `found` is the `known` one."""
    usable = (found > 1e-150) & (known > 0)
    factor = jnp.where(usable, known / jnp.where(usable, found, 1), 0)
    return values * factor.reshape(-1, *[1] * (values.ndim - 1))


def log_ratio(later: Array, earlier: Array) -> Array:
    """The log of a conditional survival, with a finite derivative where either is nothing."""
    alive = later > -jnp.inf
    difference = jnp.where(alive, later, 0) - jnp.where(alive, earlier, 0)
    return jnp.where(alive, jnp.where(difference > 0, 0, difference), -jnp.inf)


def relative(logs: Array, log_reached: Array) -> Array:
    """exp(logs) over the chance of reaching an age, and zero where that is nothing."""
    known = (logs > -jnp.inf) & (log_reached > -jnp.inf)
    difference = jnp.where(known, logs, 0) - jnp.where(known, log_reached, 0)
    return jnp.where(known, jnp.exp(jnp.minimum(difference, 300)), 0)


def branches_of(process: Process) -> int:
    return max(1, *(len(stay.clocks) for stay in process.stays()))


def routes(process: Process) -> Float[Array, "modes branches modes"]:
    shape = branches_of(process), len(process.names)
    return map_alike(lambda stay: pad_to(stay.routes, *shape), process.stays())
