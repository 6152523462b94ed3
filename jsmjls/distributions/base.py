"""What every holding time offers."""

import abc
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ..numerics.arrays import as_array
from .landmarks import HAZARDS

Times = Float[Array, "*shape"]
Scalar = Float[Array, ""]
Landmarks = Float[Array, "parts levels"]
Phases = tuple[Float[Array, "phases"], Float[Array, "phases phases"]]


class HoldingTime(eqx.Module):
    """The distribution of a positive duration: the base of every family.

    Functions of time take a number or an array, and return an array of that shape. A holding time
    is a JAX pytree, so it passes through ``jit`` and ``vmap``, and results can be differentiated in
    its parameters. Wherever one is expected, a frozen ``scipy.stats`` distribution serves too.

    Parameters
    ----------
    order : int, optional
        The number of phases to use wherever the distribution has to be fitted.

    Examples
    --------
    >>> stay = sm.Weibull(shape=2, scale=10)
    >>> round(float(stay.survival(10)), 3)
    0.368
    >>> round(float(jax.grad(lambda scale: sm.Weibull(2, scale).mean())(10.0)), 3)
    0.886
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
        """The density of the continuous part."""
        return jnp.exp(self.log_pdf(t))

    def survival(self, t: ArrayLike) -> Times:
        """P[T > t]."""
        return jnp.exp(self.log_survival(t))

    def cdf(self, t: ArrayLike) -> Times:
        """P[T <= t]."""
        return 0.0 - jnp.expm1(self.log_survival(t))

    def hazard(self, t: ArrayLike) -> Times:
        """pdf / survival, and infinite once the stay must have ended."""
        log_survival = self.log_survival(t)
        over = jnp.isneginf(log_survival)
        return jnp.where(over, jnp.inf, jnp.exp(self.log_pdf(t) - jnp.where(over, 0, log_survival)))

    def mean(self) -> Scalar:
        """E[T]."""
        return self.moment(1)

    def variance(self) -> Scalar:
        """E[T^2] - E[T]^2."""
        return self.moment(2) - self.mean() ** 2

    def quantile(self, p: ArrayLike) -> Times:
        """The smallest t with cdf(t) >= p."""
        target = jnp.log1p(-as_array(p))
        frozen = jax.lax.stop_gradient(self)
        t = time_of_survival(frozen.log_survival, jax.lax.stop_gradient(target), frozen.mean())

        def divide(linear: Callable[[Times], Times], change: Times) -> Times:
            slope = linear(jnp.ones_like(change))
            return jnp.where(slope < 0, change, 0) / jnp.where(slope < 0, slope, 1)

        # Implicit differentiation gives derivatives of every order.
        t = jax.lax.custom_root(lambda t: self.log_survival(t) - target, t, lambda _, t: t, divide)
        atoms = jnp.sort(self.atoms()[0])
        if not atoms.size:
            return t
        # A quantile that falls on an atom moves with it.
        nearest = atoms[jnp.minimum(jnp.searchsorted(atoms, t * (1 - 1e-13)), len(atoms) - 1)]
        return jnp.where(abs(nearest - t) <= 1e-13 * t, nearest, t)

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

    def _landmarks(self) -> Landmarks:
        """Times near the quantiles at `landmarks.SCORES`, in a row for each part of a mixture.

        Quantiles can leap from one time scale to another, so a second row is even in log time.
        """
        frozen = jax.lax.stop_gradient(self)
        quantiles = time_of_survival(frozen.log_survival, -HAZARDS, frozen.mean(), halvings=40)
        return jnp.stack([quantiles, jnp.geomspace(quantiles[0], quantiles[-1], len(HAZARDS))])

    def _joints(self) -> Float[Array, "joints"]:
        """Where the pieces of a piecewise density meet, apart from its kinks."""
        return jnp.zeros(0)


def landmarks_of(clocks: Sequence[HoldingTime]) -> Landmarks:
    """The landmarks of all these holding times together."""
    return jnp.concatenate([clock._landmarks() for clock in clocks])


def joints_of(clocks: Sequence[HoldingTime]) -> Float[Array, "joints"]:
    """The joints of all these holding times together."""
    return jnp.concatenate([jnp.zeros(0), *(clock._joints() for clock in clocks)])


def time_of_survival(
    log_survival: Callable[[Times], Times],
    target: Times | np.ndarray,
    scale: Scalar,
    halvings: int = 62,
) -> Times:
    """The first time at which `log_survival` is at most `target`, by bisection in log time.

    It is sought from exp(-640) to exp(128) times `scale`.
    """

    def halve(upper: Times, width: Scalar) -> tuple[Times, None]:
        middle = upper * jnp.exp(-width)
        return jnp.where(log_survival(middle) <= target, middle, upper), None

    upper = jnp.full(jnp.shape(target), scale * jnp.exp(128.0))
    return jax.lax.scan(halve, upper, 384 * 0.5 ** jnp.arange(halvings))[0]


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
