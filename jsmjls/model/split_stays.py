"""A stay split at a fixed age: the part up to that age, and what is left of it if it lasts."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..distributions.base import HoldingTime, Scalar, Times, time_of_survival
from ..distributions.parametric import Deterministic, Exponential
from ..numerics.arrays import replaced
from .stays import Atoms, Chosen, Jump, Memoryless, Race, Stay

_NEVER = -600.0  # a log probability below which a stay counts as over
_HAZARDS, _WEIGHTS = np.polynomial.laguerre.laggauss(12)


class Remainder(HoldingTime):
    """The distribution of T - age, given that T > age."""

    whole: HoldingTime
    age: Scalar
    log_reached: Scalar

    def _log_pdf(self, t: Times) -> Times:
        return self.whole.log_pdf(self.age + t) - self.log_reached

    def _log_survival(self, t: Times) -> Times:
        # Rounding up puts the time of a shifted atom on or after the atom itself.
        later = self.whole.log_survival((self.age + t) * (1 + 2.0**-52))
        return jnp.where(later > self.log_reached + 1e-13, 0, later - self.log_reached)

    def moment(self, k: int) -> Scalar:
        """Roughly, and with no derivative: it only sets time scales."""
        frozen = jax.lax.stop_gradient(self)
        times = time_of_survival(frozen.log_survival, -_HAZARDS, jnp.ones(()), 24)
        return times**k @ _WEIGHTS

    def tail_rate(self) -> Scalar:
        return self.whole.tail_rate()

    def is_valid(self) -> Bool[Array, ""]:
        return self.whole.is_valid()

    def atoms(self) -> tuple[Float[Array, "atoms"], Float[Array, "atoms"]]:
        times, masses = self.whole.atoms()
        return self._shifted(times), jnp.where(times > self.age, masses, 0) / jnp.exp(
            self.log_reached
        )

    def kinks(self) -> Float[Array, "kinks"]:
        return self._shifted(self.whole.kinks())

    def support_end(self) -> Scalar:
        return self.whole.support_end() - self.age

    def _shifted(self, times: Times) -> Times:
        return jnp.where(times > self.age, times - self.age, 0)


class Interrupted(Race):
    """A stay that races a timer, the last of its clocks. On a tie the stay ends in its own way."""

    whole: Stay

    @classmethod
    def of(cls, whole: Stay, limit: Scalar, then: Float[Array, "modes"]) -> "Interrupted":
        """`then` holds the probabilities of the next mode if the timer rings."""
        # A memoryless stay has a branch but no clock, and a grid reads its time scale from one.
        clocks = whole.clocks or (Exponential(jnp.maximum(whole.tail_rate(), 1 / limit)),)
        routes = jnp.concatenate([whole.routes, then[None]])
        return cls((*clocks, Deterministic(limit)), routes, whole)

    @property
    def limit(self) -> Scalar:
        return self.clocks[-1].support_end()

    def log_survival(self, t: Times) -> Times:
        return jnp.where(t < self.limit, self.whole.log_survival(self._within(t)), -jnp.inf)

    def log_flows(self, t: Times) -> Float[Array, "branches *shape"]:
        flows = self.whole.log_flows(self._within(t))
        flows = jnp.where((t <= self.limit)[None], flows, -jnp.inf)
        return jnp.concatenate([flows, jnp.full_like(flows[:1], -jnp.inf)])

    def atoms(self) -> Atoms:
        times, masses = self.whole.atoms()
        early, rung = times <= self.limit, jnp.exp(self.whole.log_survival(self.limit))
        masses = jax.scipy.linalg.block_diag(early[:, None] * masses, rung.reshape(1, 1))
        return jnp.append(early * times, self.support_end()), masses

    def kinks(self) -> Float[Array, "kinks"]:
        kinks = self.whole.kinks()
        return jnp.append(jnp.where(kinks < self.limit, kinks, 0), self.support_end())

    def sample(self, key: PRNGKeyArray) -> Jump:
        own_key, timer_key = jax.random.split(key)
        length, following = self.whole.sample(own_key)
        then = jax.random.choice(timer_key, self.routes.shape[1], p=self.routes[-1])
        return jnp.minimum(length, self.limit), jnp.where(length > self.limit, then, following)

    def support_end(self) -> Scalar:
        end = self.whole.support_end()
        return jnp.where(end <= self.limit, end, self.limit)

    def _within(self, t: Times) -> Times:
        return jnp.where(t <= self.limit, t, self.limit)


def remainder(stay: Stay, age: Scalar) -> tuple[Stay, Bool[Array, ""]]:
    """What is left of a stay that has lasted until `age`, and whether one can.

    Where it cannot, the whole stay stands in.
    """
    if isinstance(stay, Memoryless):
        return stay, stay.log_survival(age) > _NEVER
    logs = jnp.stack([clock.log_survival(age) for clock in stay.clocks])
    lasts = logs > _NEVER
    ages, logs = jnp.where(lasts, age, 0), jnp.where(lasts, logs, 0)
    left = replaced(stay, clocks=tuple(map(Remainder, stay.clocks, ages, logs)))
    if not isinstance(stay, Chosen) or len(stay.clocks) == 1:
        return left, lasts.all()
    # A stay that has lasted is likelier to be one of the long kinds.
    row = stay.row * ((lasts * jnp.exp(logs)) @ stay.targets)
    reached = row.sum() > 0
    row = jnp.where(reached, row, stay.row)
    return replaced(left, row=row / jax.lax.stop_gradient(row.sum())), reached


def rerouted(stay: Stay, move: Callable[[Array], Array]) -> Stay:
    """The same stay in another process. `move` maps an array whose last axis is the next mode."""
    fields = {"rates", "row", "targets"} & set(vars(stay))
    return replaced(stay, **{name: move(getattr(stay, name)) for name in fields})
