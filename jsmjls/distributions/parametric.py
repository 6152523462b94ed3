"""The named families of holding times."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ..errors import InputError
from ..numerics.arrays import as_array, is_traced
from .base import HoldingTime, Landmarks, Phases, Scalar, Times, log_or_minus_infinity
from .landmarks import HAZARDS, PROBABILITIES, SCORES
from .rules import FAMILIES, RULES, check_order, check_parameters
from .special import log_gamma_survival, log_power

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class Parametric(HoldingTime):
    """A member of one of `rules.FAMILIES`."""

    family: ClassVar[str]

    def _fill(self, order: int | None, **parameters: Any) -> None:
        name = type(self).__name__
        concrete = {key: value for key, value in parameters.items() if not is_traced(value)}
        check_parameters(self.family, concrete, name)
        object.__setattr__(self, "order", check_order(order, f"{name}.order"))
        for key, value in parameters.items():
            whole = FAMILIES[self.family][key] == "a positive whole number"
            object.__setattr__(self, key, int(value) if whole else as_array(value))

    def is_valid(self) -> Bool[Array, ""]:
        rules = FAMILIES[self.family].items()
        return jnp.all(jnp.array([RULES[rule](getattr(self, name)) for name, rule in rules]))


class Exponential(Parametric):
    """The memoryless holding time, of mean 1 / rate."""

    family = "exponential"
    rate: Scalar

    def __init__(self, rate: ArrayLike, *, order: int | None = None):
        self._fill(order, rate=rate)

    def _log_pdf(self, t: Times) -> Times:
        return jnp.log(self.rate) - self.rate * t

    def _log_survival(self, t: Times) -> Times:
        return -self.rate * t

    def moment(self, k: int) -> Scalar:
        return special.gamma(k + 1.0) / self.rate**k

    def quantile(self, p: ArrayLike) -> Times:
        return -jnp.log1p(-as_array(p)) / self.rate

    def tail_rate(self) -> Scalar:
        return self.rate

    @property
    def phase_count(self) -> int:
        return 1

    def phases(self) -> Phases:
        return jnp.ones(1), -self.rate.reshape(1, 1)

    def _landmarks(self) -> Landmarks:
        return HAZARDS[None] / self.rate


class _GammaLike(Parametric):
    shape: eqx.AbstractVar[Any]
    rate: eqx.AbstractVar[Scalar]

    def _log_pdf(self, t: Times) -> Times:
        shape = as_array(self.shape)
        normaliser = special.gammaln(shape) - shape * jnp.log(self.rate)
        return log_power(t, shape - 1) - self.rate * t - normaliser

    def moment(self, k: int) -> Scalar:
        if isinstance(k, int) and k >= 0:
            return jnp.prod((self.shape + np.arange(k)) / self.rate)
        return special.poch(as_array(self.shape), k) / self.rate**k

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Times:
        shape = (shape,) if isinstance(shape, int) else shape
        return jax.random.gamma(key, as_array(self.shape), shape) / self.rate

    def tail_rate(self) -> Scalar:
        return self.rate

    def _landmarks(self) -> Landmarks:
        # A smaller shape only adds a power law, which is smooth in log time.
        shape = jnp.maximum(as_array(self.shape), 1)
        wilson_hilferty = shape * (1 - 1 / (9 * shape) + SCORES / (3 * jnp.sqrt(shape))) ** 3
        near_zero = jnp.exp((np.log(PROBABILITIES) + special.gammaln(shape + 1)) / shape)
        return jnp.maximum(wilson_hilferty, near_zero)[None] / self.rate


class Erlang(_GammaLike):
    """The sum of `shape` exponential times of one rate. Its phases are used exactly."""

    family = "erlang"
    shape: int = eqx.field(static=True)
    rate: Scalar

    def __init__(self, shape: int, rate: ArrayLike, *, order: int | None = None):
        if is_traced(shape):
            raise InputError("Erlang.shape: counts phases, so it cannot be traced; use Gamma")
        self._fill(order, shape=shape, rate=rate)

    def _log_survival(self, t: Times) -> Times:
        x, done = self.rate * t, np.arange(self.shape).reshape(-1, *[1] * t.ndim)
        log_factorials = np.cumsum(np.log(np.maximum(done, 1)), axis=0)
        return jnp.minimum(special.logsumexp(done * jnp.log(x)[None] - log_factorials, 0) - x, 0)

    @property
    def phase_count(self) -> int:
        return self.shape

    def phases(self) -> Phases:
        stages = np.eye(self.shape, k=1) - np.eye(self.shape)
        return jnp.asarray(np.eye(1, self.shape)[0]), self.rate * stages


class Gamma(_GammaLike):
    """Density proportional to t^(shape - 1) exp(-rate t)."""

    family = "gamma"
    shape: Scalar
    rate: Scalar

    def __init__(self, shape: ArrayLike, rate: ArrayLike, *, order: int | None = None):
        self._fill(order, shape=shape, rate=rate)

    def _log_survival(self, t: Times) -> Times:
        return log_gamma_survival(self.shape, self.rate * t)


class Weibull(Parametric):
    """Survival exp(-(t / scale)^shape)."""

    family = "weibull"
    shape: Scalar
    scale: Scalar

    def __init__(self, shape: ArrayLike, scale: ArrayLike, *, order: int | None = None):
        self._fill(order, shape=shape, scale=scale)

    def _log_pdf(self, t: Times) -> Times:
        power = log_power(t, self.shape - 1) - self.shape * jnp.log(self.scale)
        return jnp.log(self.shape) + power + self.log_survival(t)

    def _log_survival(self, t: Times) -> Times:
        return -jnp.exp(jnp.minimum(self.shape * (jnp.log(t) - jnp.log(self.scale)), 600.0))

    def moment(self, k: int) -> Scalar:
        return self.scale**k * jnp.exp(special.gammaln(1 + k / self.shape))

    def quantile(self, p: ArrayLike) -> Times:
        return self.scale * (-jnp.log1p(-as_array(p))) ** (1 / self.shape)

    def tail_rate(self) -> Scalar:
        return jnp.where(self.shape == 1, 1 / self.scale, jnp.where(self.shape > 1, jnp.inf, 0.0))

    def _landmarks(self) -> Landmarks:
        return self.scale * jnp.exp(np.log(HAZARDS)[None] / self.shape)


class LogNormal(Parametric):
    """log T is normal, with mean `mu` and standard deviation `sigma`."""

    family = "lognormal"
    mu: Scalar
    sigma: Scalar

    def __init__(self, mu: ArrayLike, sigma: ArrayLike, *, order: int | None = None):
        self._fill(order, mu=mu, sigma=sigma)

    def _log_pdf(self, t: Times) -> Times:
        log_t = jnp.log(jnp.where(t == 0, 1.0, t))
        z = (log_t - self.mu) / self.sigma
        density = -(z**2) / 2 - log_t - jnp.log(self.sigma) - _LOG_ROOT_TWO_PI
        return jnp.where(t == 0, -jnp.inf, density)

    def _log_survival(self, t: Times) -> Times:
        return special.log_ndtr((self.mu - jnp.log(t)) / self.sigma)

    def moment(self, k: int) -> Scalar:
        return jnp.exp(k * self.mu + (k * self.sigma) ** 2 / 2)

    def quantile(self, p: ArrayLike) -> Times:
        return jnp.exp(self.mu + self.sigma * special.ndtri(as_array(p)))

    def tail_rate(self) -> Scalar:
        return jnp.zeros(())

    def _landmarks(self) -> Landmarks:
        return jnp.exp(self.mu + self.sigma * SCORES[None])


class TruncatedNormal(Parametric):
    """A normal time of mean `mu` and standard deviation `sigma`, given that it is positive."""

    family = "truncated-normal"
    mu: Scalar
    sigma: Scalar

    def __init__(self, mu: ArrayLike, sigma: ArrayLike, *, order: int | None = None):
        self._fill(order, mu=mu, sigma=sigma)

    def _log_pdf(self, t: Times) -> Times:
        normaliser = special.log_ndtr(self.mu / self.sigma) + jnp.log(self.sigma)
        return -(((t - self.mu) / self.sigma) ** 2) / 2 - normaliser - _LOG_ROOT_TWO_PI

    def _log_survival(self, t: Times) -> Times:
        return special.log_ndtr((self.mu - t) / self.sigma) - special.log_ndtr(self.mu / self.sigma)

    def moment(self, k: int) -> Scalar:
        moments = [jnp.ones(()), self.mu + self.sigma**2 * self.pdf(0.0)]
        for j in range(2, k + 1):
            moments.append(self.mu * moments[-1] + (j - 1) * self.sigma**2 * moments[-2])
        return moments[k]

    def tail_rate(self) -> Scalar:
        return jnp.asarray(jnp.inf)

    def _landmarks(self) -> Landmarks:
        # Far below zero, the mean leaves a tail with the cumulative hazard cut z + z^2 / 2.
        cut = jnp.maximum(-self.mu / self.sigma, 0)
        tail = 2 * HAZARDS / (cut + jnp.sqrt(cut**2 + 2 * HAZARDS))
        return jnp.maximum(self.mu + self.sigma * SCORES, self.sigma * tail)[None]


class Uniform(Parametric):
    """Equally likely anywhere between `low` and `high`."""

    family = "uniform"
    low: Scalar
    high: Scalar

    def __init__(self, low: ArrayLike, high: ArrayLike, *, order: int | None = None):
        self._fill(order, low=low, high=high)

    def _log_pdf(self, t: Times) -> Times:
        inside = (t >= self.low) & (t <= self.high)
        return jnp.where(inside, -jnp.log(self.high - self.low), -jnp.inf)

    def _log_survival(self, t: Times) -> Times:
        falling = log_or_minus_infinity((self.high - t) / (self.high - self.low))
        return jnp.where(t <= self.low, 0.0, falling)

    def moment(self, k: int) -> Scalar:
        return sum(self.low**j * self.high ** (k - j) for j in range(k + 1)) / jnp.asarray(k + 1)

    def quantile(self, p: ArrayLike) -> Times:
        return self.low + as_array(p) * (self.high - self.low)

    def kinks(self) -> Float[Array, "2"]:
        return jnp.stack([self.low, self.high])

    def support_end(self) -> Scalar:
        return self.high

    def tail_rate(self) -> Scalar:
        return jnp.asarray(jnp.inf)

    def is_valid(self) -> Bool[Array, ""]:
        return super().is_valid() & (self.low < self.high)

    def _landmarks(self) -> Landmarks:
        # They keep off the ends, where the density jumps.
        return self.quantile(np.linspace(0.001, 0.999, len(SCORES))[None])


class Deterministic(Parametric):
    """A stay of exactly `value`. It has an atom and no density."""

    family = "deterministic"
    value: Scalar

    def __init__(self, value: ArrayLike, *, order: int | None = None):
        self._fill(order, value=value)

    def _log_pdf(self, t: Times) -> Times:
        return jnp.full_like(t, -jnp.inf)

    def _log_survival(self, t: Times) -> Times:
        return jnp.where(t < self.value, 0.0, -jnp.inf)

    def moment(self, k: int) -> Scalar:
        return self.value**k

    def quantile(self, p: ArrayLike) -> Times:
        return jnp.broadcast_to(self.value, jnp.shape(as_array(p)))

    def atoms(self) -> tuple[Float[Array, "1"], Float[Array, "1"]]:
        return self.value[None], jnp.ones(1)

    def support_end(self) -> Scalar:
        return self.value

    def tail_rate(self) -> Scalar:
        return jnp.asarray(jnp.inf)

    def _landmarks(self) -> Landmarks:
        return self.value * np.linspace(0.001, 0.999, len(SCORES))[None]
