"""The named families of holding times."""

import math
from collections.abc import Callable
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
    """The memoryless holding time, with survival ``exp(-rate t)``.

    Its hazard is constant, so the age of a stay says nothing about what is left of it. If every
    stay is exponential, the process is a Markov chain.

    Parameters
    ----------
    rate : float
        The reciprocal of the mean.
    order : int, optional
        The number of phases to use wherever the distribution has to be fitted.

    Raises
    ------
    InputError
        If `rate` is not a positive, finite number.

    Examples
    --------
    >>> float(sm.Exponential(rate=4).mean())
    0.25
    """

    family = "exponential"
    rate: Scalar

    def __init__(self, rate: ArrayLike, *, order: int | None = None):
        self._fill(order, rate=rate)

    def _log_pdf(self, t: Times) -> Times:
        return jnp.log(self.rate) - self.rate * t

    def _log_survival(self, t: Times) -> Times:
        return -self.rate * t

    def moment(self, k: int) -> Scalar:
        whole = isinstance(k, int) and 0 <= k <= 170
        return (float(math.factorial(k)) if whole else special.gamma(k + 1.0)) / self.rate**k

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
    """The sum of `shape` exponential times of one rate.

    Its mean is ``shape / rate``, and more stages make it more regular. The stages are used as
    phases, so it never needs a fit.

    Parameters
    ----------
    shape : int
        The number of stages. It is a count and has no derivative; `Gamma` takes a real shape.
    rate : float
        The rate of each stage.
    order : int, optional
        The number of phases to use wherever the distribution has to be fitted.

    Raises
    ------
    InputError
        If `shape` is traced or is not a positive whole number, or `rate` is not positive.

    Examples
    --------
    >>> repair = sm.Erlang(shape=4, rate=2)
    >>> float(repair.mean()), repair.phase_count
    (2.0, 4)
    """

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
    """A holding time with density proportional to ``t^(shape - 1) exp(-rate t)``.

    Its mean is ``shape / rate``, and its hazard tends to `rate`.

    Parameters
    ----------
    shape : float
        Above 1 the hazard rises. Far below 1 most stays are almost instant, as in a log of
        chattering alarms.
    rate : float
        The reciprocal of SciPy's ``scale``.
    order : int, optional
        The number of phases to use wherever the distribution has to be fitted.

    Raises
    ------
    InputError
        If a parameter is not a positive, finite number.

    Examples
    --------
    >>> chatter = sm.Gamma(shape=0.1, rate=0.1)
    >>> round(float(chatter.mean()), 3), round(float(chatter.quantile(0.5)), 3)
    (1.0, 0.006)
    """

    family = "gamma"
    shape: Scalar
    rate: Scalar

    def __init__(self, shape: ArrayLike, rate: ArrayLike, *, order: int | None = None):
        self._fill(order, shape=shape, rate=rate)

    def _log_survival(self, t: Times) -> Times:
        return log_gamma_survival(self.shape, self.rate * t)


class Weibull(Parametric):
    """The usual model of a lifetime, with survival ``exp(-(t / scale)^shape)``.

    Parameters
    ----------
    shape : float
        Above 1 the hazard rises, as with wear. Below 1 it falls, and the tail is heavier than
        any exponential's.
    scale : float
        The time by which 63 percent of stays have ended.
    order : int, optional
        The number of phases to use wherever the distribution has to be fitted.

    Raises
    ------
    InputError
        If a parameter is not a positive, finite number.

    Examples
    --------
    >>> wear = sm.Weibull(shape=2, scale=10)
    >>> np.round(wear.hazard([5, 10]), 3).tolist()
    [0.1, 0.2]
    """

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
    """A holding time whose logarithm is normal: a common model of repairs.

    Its tail is heavier than any exponential's. So with no end to the horizon, a mode with such a
    stay must be stable in closed loop, however short its mean.

    Parameters
    ----------
    mu : float
        The mean of ``log T``, so the median is ``exp(mu)``.
    sigma : float
        The standard deviation of ``log T``. The mean is ``exp(mu + sigma^2 / 2)``.
    order : int, optional
        The number of phases to use wherever the distribution has to be fitted.

    Raises
    ------
    InputError
        If `mu` is not finite, or `sigma` is not positive.

    Examples
    --------
    >>> repair = sm.LogNormal(mu=np.log(2), sigma=0.5)
    >>> round(float(repair.quantile(0.5)), 3), round(float(repair.mean()), 3)
    (2.0, 2.266)
    """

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
    """A normal time, given that it is positive: a planned duration with some scatter.

    Parameters
    ----------
    mu : float
        The mean before truncation. It may be negative.
    sigma : float
        The standard deviation before truncation.
    order : int, optional
        The number of phases to use wherever the distribution has to be fitted.

    Raises
    ------
    InputError
        If `mu` is not finite, or `sigma` is not positive.

    Examples
    --------
    >>> round(float(sm.TruncatedNormal(mu=1, sigma=1).mean()), 3)
    1.288
    """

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
    """A stay that is equally likely to end anywhere between `low` and `high`.

    Parameters
    ----------
    low : float
        The shortest stay, zero or more.
    high : float
        The longest stay.
    order : int, optional
        The number of phases to use wherever the distribution has to be fitted.

    Raises
    ------
    InputError
        Unless ``0 <= low < high < inf``. For equal ends use `Deterministic`.

    Examples
    --------
    >>> np.round(sm.Uniform(low=1, high=3).survival([0.5, 2.5, 4]), 3).tolist()
    [1.0, 0.25, 0.0]
    """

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
    """A stay of fixed length, as in a timetable.

    It has an atom and no density, so `pdf` is zero everywhere. The age law knows just when the
    jump is due, and prepares for it.

    Parameters
    ----------
    value : float
        The length of every stay.
    order : int, optional
        The number of phases to use wherever the distribution has to be fitted.

    Raises
    ------
    InputError
        If `value` is not a positive, finite number.

    Examples
    --------
    >>> sm.Deterministic(8).cdf([7.9, 8]).tolist()
    [0.0, 1.0]
    """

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


BY_FAMILY: dict[str, Callable[..., Parametric]] = {
    each.family: each
    for each in (
        Exponential,
        Erlang,
        Gamma,
        Weibull,
        LogNormal,
        TruncatedNormal,
        Uniform,
        Deterministic,
    )
}
