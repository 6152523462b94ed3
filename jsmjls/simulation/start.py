"""The first mode, and what is left of a stay that is under way at time zero."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..distributions.base import Scalar, log_or_minus_infinity
from ..model.process import Process
from ..model.schedules import start_of_step
from ..model.stays import Jump, Stay
from ..numerics.arrays import map_alike, take

# In mean stays. The long run of a heavy tail is spent at ages far beyond the mean.
_AGE_LADDER = np.append(0, 2.0 ** np.arange(-20, 150, 0.5))
_MOST_TRIES = 200  # Each try at a steady age succeeds more often than not.


def first_mode_and_age(
    process: Process, dt: float | None, key: PRNGKeyArray
) -> tuple[Int[Array, ""], Scalar]:
    """Where the process is at time zero, and for how long it has been there."""
    if process.steady:
        return _from_the_long_run(process.stays(), dt, key)
    mode = jax.random.choice(key, len(process.names), p=process.initial)
    return mode, jnp.zeros(()) if process.initial_age is None else process.initial_age


def stay_beyond(process: Process, mode: Int[Array, ""], age: Scalar, key: PRNGKeyArray) -> Jump:
    """The whole length of a stay that has already lasted `age`, and the next mode."""
    return take(map_alike(lambda stay: _beyond(stay, age, key), process.stays()), mode)


def _beyond(stay: Stay, age: Scalar, key: PRNGKeyArray) -> Jump:
    """Invert the survival function in logarithms, so that a very rare age is no harder."""
    length_key, next_key = jax.random.split(key)
    target = stay.log_survival(age) - jax.random.exponential(length_key)

    def halve(upper: Scalar, width: Scalar) -> tuple[Scalar, None]:
        middle = upper * jnp.exp(-width)
        return jnp.where(stay.log_survival(middle) <= target, middle, upper), None

    longest = jnp.maximum(stay.time_scale(), age) * np.exp(100.0)
    length = jax.lax.scan(halve, longest, 256 * 0.5 ** jnp.arange(62))[0]

    def at_the_end(times: Array) -> Array:
        return abs(times - length) <= 1e-14 * length

    times, masses = stay.atoms()
    on_atom = at_the_end(times) @ masses
    if times.size:  # The chance of reaching an atom may underflow, but its clock still rings.
        on_atom += 1e-300 * jnp.stack([at_the_end(clock.atoms()[0]).any() for clock in stay.clocks])
    logs = jnp.where(on_atom.any(), log_or_minus_infinity(on_atom), stay.log_flows(length))
    chances = jnp.nan_to_num(jax.nn.softmax(logs), nan=1.0) @ stay.routes
    return length, jax.random.choice(next_key, len(chances), p=chances)


def _from_the_long_run(
    stays: list[Stay], dt: float | None, key: PRNGKeyArray
) -> tuple[Int[Array, ""], Scalar]:
    """Draw from the density visits[mode] survival(age), by rejection under a staircase."""

    def staircase(stay: Stay) -> tuple[Float[Array, "edges"], Float[Array, "stairs"]]:
        edges = jnp.maximum(stay.time_scale(), dt or 0) * _AGE_LADDER
        return edges, stay.log_survival(_whole(edges[:-1], dt))

    jumps = map_alike(lambda stay: stay.probabilities(), stays)
    visits = jnp.linalg.solve(np.eye(len(stays)) - jumps.T + 1, jnp.ones(len(stays)))
    edges, heights = map_alike(staircase, stays)
    often = jnp.where(visits > 1e-15, visits, 0)[:, None]
    areas = jnp.where(often > 0, often * jnp.diff(edges) * jnp.exp(heights), 0)

    def attempt(state: tuple) -> tuple:
        stair_key, place_key, test_key = jax.random.split(jax.random.fold_in(key, state[0]), 3)
        drawn = jax.random.choice(stair_key, areas.size, p=areas.ravel())
        mode, stair = jnp.divmod(drawn, areas.shape[1])
        low, high = edges[mode, stair], edges[mode, stair + 1]
        age = _whole(jax.random.uniform(place_key, minval=low, maxval=high), dt)
        height = map_alike(lambda stay: stay.log_survival(age), stays)[mode]
        accepted = heights[mode, stair] - height < jax.random.exponential(test_key)
        return state[0] + 1, accepted, mode, age

    start = 0, False, jnp.zeros((), int), jnp.zeros(())
    end = jax.lax.while_loop(lambda state: ~state[1] & (state[0] < _MOST_TRIES), attempt, start)
    return end[2], end[3]


def _whole(age: Array, dt: float | None) -> Array:
    """In discrete time, a hair past the last whole step, where a stay of that length has ended."""
    return age if dt is None else start_of_step(age, dt) * (1 + 1e-13)
