"""A continuous distribution known only through a table of its survival function."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .base import HoldingTime, Scalar, Times, log_or_minus_infinity


class Tabulated(HoldingTime):
    """The log-odds of having left, as a cubic spline in a coordinate that opens up the support.

    The coordinate is log(t - low), less log(high - t) if the support is bounded. Power laws at
    either end are straight lines there, so the spline continues linearly past its table.
    """

    low: Scalar
    high: Scalar
    knots: Float[Array, "knots"]
    log_odds: Float[Array, "knots"]
    slopes: Float[Array, "knots"]
    rate: Scalar

    def _spline(self, t: Times) -> tuple[Times, Times]:
        """The log-odds and its derivative in t, for t inside the support."""
        t = jnp.where((t > self.low) & (t < self.high), t, self._time(self.knots[0] / 2)[0])
        room = jnp.where(jnp.isfinite(self.high), self.high - t, 1.0)
        z = jnp.log((t - self.low) / room)
        i = jnp.clip(jnp.searchsorted(self.knots, z) - 1, 0, len(self.knots) - 2)
        width = self.knots[i + 1] - self.knots[i]
        free = (z - self.knots[i]) / width
        x = jnp.clip(free, 0, 1)
        rise = self.log_odds[i + 1] - self.log_odds[i]
        left, right = width * self.slopes[i], width * self.slopes[i + 1]
        square, cube = 3 * rise - 2 * left - right, left + right - 2 * rise
        slope = left + x * (2 * square + 3 * x * cube)
        # A tail that is not heavy continues with a constant hazard.
        light = (free > 1) & (self.rate > 0) & jnp.isinf(self.high)
        stretch = jnp.exp(jnp.where(light, (free - x) * width, 0))
        beyond = jnp.where(light, (stretch - 1) / width, free - x)
        value = self.log_odds[i] + x * (left + x * (square + x * cube)) + beyond * slope
        slope *= stretch
        return value, slope / width * (1 / (t - self.low) + jnp.isfinite(self.high) / room)

    def _time(self, z: Times) -> tuple[Times, Times]:
        """The time at a coordinate, and its derivative."""
        bounded = jnp.isfinite(self.high)
        span, share = jnp.where(bounded, self.high - self.low, 1.0), 1 / (1 + jnp.exp(-z))
        offset = jnp.where(bounded, span * share, jnp.exp(z))
        return self.low + offset, offset * jnp.where(bounded, 1 - share, 1.0)

    def _log_pdf(self, t: Times) -> Times:
        odds, slope = self._spline(t)
        inside = log_or_minus_infinity(slope) - jnp.logaddexp(0, odds) - jnp.logaddexp(0, -odds)
        return jnp.where((t > self.low) & (t < self.high), inside, -jnp.inf)

    def _log_survival(self, t: Times) -> Times:
        inside = -jnp.logaddexp(0, self._spline(t)[0])
        return jnp.where(t <= self.low, 0.0, jnp.where(t < self.high, inside, -jnp.inf))

    def moment(self, k: int) -> Scalar:
        nodes, weights = np.polynomial.legendre.leggauss(3)
        half = jnp.diff(self.knots)[:, None] / 2
        t, stretch = self._time(self.knots[:-1, None] + half * (1 + nodes[None]))
        return (half * weights[None] * stretch * t**k * self.pdf(t)).sum()

    def kinks(self) -> Float[Array, "2"]:
        return jnp.stack([self.low, self.high])

    def support_end(self) -> Scalar:
        return self.high

    def tail_rate(self) -> Scalar:
        return self.rate

    def is_valid(self) -> Bool[Array, ""]:
        return (self.low >= 0) & jnp.isfinite(self.log_odds).all()

    def _joints(self) -> Float[Array, "joints"]:
        return self._time(self.knots)[0]
