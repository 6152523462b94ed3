"""What every holding time offers."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ..numerics.arrays import as_array

Times = Float[Array, "*shape"]
Scalar = Float[Array, ""]
Phases = tuple[Float[Array, "phases"], Float[Array, "phases phases"]]


class HoldingTime(eqx.Module):
    """The distribution of a positive duration, differentiable in its parameters.

    `order` is the number of phases to use wherever the distribution has to be fitted.
    """

    order: int | None = eqx.field(static=True, default=None, kw_only=True)

    @abc.abstractmethod
    def _log_pdf(self, t: Times) -> Times:
        """For t >= 0."""

    @abc.abstractmethod
    def _log_survival(self, t: Times) -> Times:
        """For t > 0."""

    @abc.abstractmethod
    def moment(self, k: int) -> Scalar:
        """E[T^k]."""

    @abc.abstractmethod
    def tail_rate(self) -> Scalar:
        """The limit of -log(survival(t)) / t: zero for a heavy tail, infinite for a light one."""

    @abc.abstractmethod
    def is_valid(self) -> Bool[Array, ""]:
        """Whether the parameters are in range, for values the constructor could not see."""

    def log_pdf(self, t: ArrayLike) -> Times:
        """The log density of the continuous part."""
        t = as_array(t)
        return jnp.where(t < 0, -jnp.inf, self._log_pdf(jnp.where(t < 0, 1.0, t)))

    def log_survival(self, t: ArrayLike) -> Times:
        """log P[T > t], accurate far into the tail."""
        t = as_array(t)
        return jnp.where(t <= 0, 0.0, self._log_survival(jnp.where(t <= 0, 1.0, t)))

    def pdf(self, t: ArrayLike) -> Times:
        return jnp.exp(self.log_pdf(t))

    def survival(self, t: ArrayLike) -> Times:
        return jnp.exp(self.log_survival(t))

    def cdf(self, t: ArrayLike) -> Times:
        return 0.0 - jnp.expm1(self.log_survival(t))

    def hazard(self, t: ArrayLike) -> Times:
        """pdf / survival, and infinite once the stay must have ended."""
        log_survival = self.log_survival(t)
        over = jnp.isneginf(log_survival)
        return jnp.where(over, jnp.inf, jnp.exp(self.log_pdf(t) - jnp.where(over, 0, log_survival)))

    def mean(self) -> Scalar:
        return self.moment(1)

    def variance(self) -> Scalar:
        return self.moment(2) - self.mean() ** 2

    def quantile(self, p: ArrayLike) -> Times:
        """The smallest t with cdf(t) >= p."""
        target = jnp.log1p(-as_array(p))
        frozen = jax.lax.stop_gradient(self)
        t = time_of_survival(frozen.log_survival, jax.lax.stop_gradient(target), frozen.mean())
        # Implicit differentiation: a Newton step whose value is zero.
        gap, hazard = self.log_survival(t) - target, frozen.hazard(t)
        smooth = jnp.isfinite(gap) & (hazard > 0)
        step = jnp.where(smooth, gap, 0) / jnp.where(smooth, hazard, 1)
        return t + (step - jax.lax.stop_gradient(step))

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Times:
        """Independent draws."""
        shape = (shape,) if isinstance(shape, int) else shape
        return self.quantile(jax.random.uniform(key, shape, minval=2.0**-53))

    def atoms(self) -> tuple[Float[Array, "atoms"], Float[Array, "atoms"]]:
        """The times that have a probability of their own, and those probabilities."""
        return jnp.zeros(0), jnp.zeros(0)

    def kinks(self) -> Float[Array, "kinks"]:
        """The times where the survival function has a jump or a corner."""
        return self.atoms()[0]

    def support_end(self) -> Scalar:
        """The longest possible stay."""
        return jnp.asarray(jnp.inf)

    @property
    def phase_count(self) -> int | None:
        """The size of `phases()`, known without computing them."""
        return None

    def phases(self) -> Phases | None:
        """An exact (start, generator) pair, if the distribution is PH or ME."""
        return None


def time_of_survival(
    log_survival: Callable[[Times], Times],
    target: Times | np.ndarray,
    scale: Scalar,
    halvings: int = 58,
) -> Times:
    """The first time at which `log_survival` is at most `target`, by bisection in log time."""

    def halve(upper: Times, width: Scalar) -> tuple[Times, None]:
        middle = upper * jnp.exp(-width)
        return jnp.where(log_survival(middle) <= target, middle, upper), None

    upper = jnp.full(jnp.shape(target), scale * jnp.exp(32.0))
    return jax.lax.scan(halve, upper, 64 * 0.5 ** jnp.arange(halvings))[0]


def log_or_minus_infinity(value: Times) -> Times:
    """A logarithm that is -inf, with a zero derivative, at and below zero."""
    return jnp.where(value <= 0, -jnp.inf, jnp.log(jnp.where(value <= 0, 1.0, value)))


def log_weighted_sum(logs: Float[Array, "terms *shape"], weights: Float[Array, "terms"]) -> Times:
    """log(weights @ exp(logs)), with finite derivatives where terms vanish."""
    weights = weights.reshape(-1, *[1] * (logs.ndim - 1))
    top = jax.lax.stop_gradient(jnp.where(weights > 0, logs, -jnp.inf).max(axis=0))
    top = jnp.where(jnp.isfinite(top), top, 0.0)
    logs = jnp.where(weights > 0, logs - top, jnp.minimum(logs - top, 300.0))
    return top + log_or_minus_infinity((weights * jnp.exp(logs)).sum(axis=0))
