"""A model of the error that the age grid leaves at each age.

Each source of error has a *length*, over which the co-state bends, and a *size*: the part of the
cost that one cell of that length would get wrong. With four nodes, the error falls as the eighth
power of a cell's width. The constants were fitted on seeded scalar and stiff problems with stays of
every family. The model only places the edges: two resolutions measure what it leaves.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..distributions.base import Scalar
from .survey import Survey

ByInterval = Float[Array, "probes"]  # on the intervals that end at each probe age, from zero
Source = tuple[ByInterval, ByInterval]  # size and length

_NEVER = -1e4  # the log of a weight that is nothing


class Difficulty(eqx.Module):
    log_errors: Float[Array, "sources probes"]  # each source's size, times the weight
    spans: Float[Array, "sources probes"]  # the interval's width over the source's length
    log_weights: ByInterval  # the share of the cost per unit of age
    log_tail_errors: ByInterval  # if the hazard were constant from there on
    mean: Scalar  # of the stay, as far as the horizon shows it


class _Intervals(eqx.Module):
    middle: ByInterval
    width: ByInterval
    log_survival: ByInterval
    hazard: ByInterval
    power: ByInterval  # the slope of the log hazard in log age
    remaining: ByInterval  # the mean of the rest of the stay

    @property
    def times(self) -> ByInterval:
        """The expected time that a stay spends in each."""
        return jnp.exp(self.log_survival) * self.width


def difficulty(survey: Survey, growth: Scalar, horizon: Scalar, start: Scalar | None) -> Difficulty:
    """`start` is the age of a stay that is under way at time zero."""
    on = _intervals(survey)
    mean = jnp.where(on.middle < horizon, on.times, 0).sum()
    # The state may grow nearly as fast as survival falls. If it can grow faster, control holds it.
    fades = (growth * on.middle + on.log_survival)[-1] < -40
    fades |= ((growth < survey.tail_rate) & (survey.tail_rate < jnp.inf)) | jnp.isfinite(horizon)
    growth_felt = jnp.where(fades, growth, 0)
    transient, noise, since = _log_weights(survey, on, growth_felt, horizon, start, mean)
    # If the plant may not decay, its slowest rate is unknown, and a very slow one is unlikely.
    likely = transient - 0.75 * (growth >= 0) * jnp.log(jnp.maximum(since * survey.fast, 1))
    weight = jnp.maximum(likely, noise - 2)

    change = _change(survey, on, growth_felt)
    length = on.middle / (1 + 0.1 * abs(on.power))
    resolved = jnp.exp(likely - weight) * jnp.minimum(survey.fast * length, 1) ** 1.3
    bending = length * change * (change + resolved), length

    # Growth carries the cost to ages that are rarely reached, and no cell may skip over them.
    length = 3 / (jnp.minimum(on.hazard, abs(growth)) + 1 / on.middle)
    carried = 0.01 * length * (jnp.clip(growth_felt / (on.hazard + 1e-100), 0, 1) * change) ** 2

    sources = bending, (carried, length), *_before_peaks(survey, on, horizon)
    sizes, lengths = (jnp.stack(each) for each in zip(*sources, strict=True))
    ending = jnp.minimum(survey.fast * on.remaining, 1) / (1 + survey.slow * on.remaining)
    tail = jnp.minimum(on.remaining, on.middle) * jnp.maximum(change, ending)
    return Difficulty(
        weight[None] + jnp.log(sizes + 1e-300),
        on.width[None] / (lengths + 1e-300),
        weight,
        jnp.maximum(transient, noise) + jnp.log(tail + 1e-300),
        mean,
    )


def _intervals(survey: Survey) -> _Intervals:
    ages, log_hazards = survey.ages, survey.log_hazards
    width = jnp.diff(ages, prepend=0)
    middle, at_left = ages - width / 2, _at_left(survey.log_survivals, 0)
    fall = jnp.where(survey.log_survivals > -jnp.inf, at_left - survey.log_survivals, 1)
    fall = jnp.maximum(fall, 1e-12)
    log_survival = at_left + jnp.log(-jnp.expm1(-fall) / fall)  # of its mean over the interval
    hazard = jnp.exp(jnp.maximum(log_hazards, _at_left(log_hazards, -jnp.inf)))

    steps = jnp.log(ages / _at_left(ages, ages[0]))
    power = (log_hazards - _at_left(log_hazards, -jnp.inf)) / steps
    on_kink = (abs(survey.kinks[:, None] - middle[None]) <= 0.501 * width[None]).any(axis=0)
    power = jnp.where(jnp.isfinite(power) & (steps > 1e-10) & ~on_kink, power, 0)

    survival = jnp.exp(log_survival)
    remaining = jnp.cumsum((survival * width)[::-1])[::-1] / survival
    remaining = jnp.where(log_survival > -600, remaining, 1 / (hazard + 1e-100))
    return _Intervals(middle, width, log_survival, hazard, power, remaining + 1e-300)


def _log_weights(
    survey: Survey,
    on: _Intervals,
    growth: Scalar,
    horizon: Scalar,
    start: Scalar | None,
    mean: Scalar,
) -> tuple[ByInterval, ByInterval, ByInterval]:
    """The share of the cost per unit of age, for a transient and for noise, and the time that the
    transient has run."""

    def weights(log_survival: Array, since: Array, spent: Array, mean: Scalar) -> Array:
        # A cell errs most at its left edge, so a decay must not let the next cell be vast.
        grown = jnp.where(growth < 0, -3 * jnp.log1p(abs(growth * since) / 3), growth * since)
        transient = jnp.minimum(grown + log_survival, 0) - jnp.log(spent)
        both = jnp.stack([transient, log_survival - jnp.log(mean)])
        seen: Bool[Array, "probes"] = (since > 0) & (since - on.width < 2 * horizon)
        return jnp.where(seen[None], jnp.maximum(both, _NEVER), _NEVER)

    spent = jnp.cumsum(on.times)
    bounds = (
        jnp.where(on.middle < 1 / rate, spent, 0).max() for rate in (survey.fast, survey.slow)
    )
    fresh = weights(on.log_survival, on.middle, jnp.clip(spent, *bounds), mean)
    if start is None:
        return fresh[0], fresh[1], on.middle
    there, since = (survey.ages <= start).sum(), on.middle - start
    left = jnp.minimum(on.remaining[there], horizon)
    spent = jnp.minimum(jnp.clip(since, 1 / survey.fast, 1 / survey.slow), left)
    given = on.log_survival - survey.log_start
    transient, noise = jnp.maximum(fresh, weights(given, since, spent, left))
    return transient, noise, jnp.where(since > 0, since, on.middle)


def _change(survey: Survey, on: _Intervals, growth: Scalar) -> ByInterval:
    """How far the co-state strays from a cubic as the age doubles, as a share of itself."""
    # A hazard that is a low whole power of the age is smooth, until many stays have ended.
    rough = abs(jnp.sin(np.pi * jnp.clip(on.power, -0.5, 3.5)))
    ended = jnp.minimum(abs(on.power), 1) * jnp.minimum(0.1 * on.hazard * on.middle, 1)
    forgetting = jnp.where(growth > 0, abs(on.hazard - growth), on.hazard + survey.slow)
    forgetting += (1 + 0.1 * abs(on.power)) / on.middle
    felt = jnp.minimum(on.hazard / forgetting, 1) * jnp.minimum(survey.fast * on.remaining, 1)
    return felt * jnp.maximum(jnp.maximum(rough, ended), 0.01)


def _before_peaks(survey: Survey, on: _Intervals, horizon: Scalar) -> tuple[Source, Source]:
    """The co-state relaxes backwards in age from a kink or a narrow peak, which needs shrinking
    cells. A ringing, or the front that the horizon sends along the ages, needs even ones."""
    peaks, widths, masses = (each[:, None] for each in jax.tree.leaves(survey.peaks))
    distance = peaks - on.middle[None]
    length = abs(distance) + widths + 1e-100
    # A kink has an edge of its own, so nothing shorter than the plant's time constant matters.
    share = masses * jnp.minimum(survey.fast * length, 1) ** jnp.where(widths > 0, 1, 4)
    share *= jnp.exp(-survey.slow * abs(distance) / 2) / (1 + survey.slow * widths) * (distance > 0)
    strongest = (jnp.cbrt(share) / length).argmax(axis=0)[None]
    share, length = (jnp.take_along_axis(each, strongest, axis=0)[0] for each in (share, length))

    ahead = (peaks < 1.02 * horizon) & (distance > 0)
    extent, mass = (jnp.where(ahead, each, 0).max(axis=0) for each in (peaks, masses))
    front = mass * jnp.where(jnp.isfinite(horizon), 1, 0.3) * jnp.minimum(survey.fast * extent, 1)
    even = 0.1 * front**2 * jnp.minimum(extent, 1 / survey.slow), 0.7 * extent + 1e-100
    return (10 * length * share**2, length), even


def _at_left(values: ByInterval, first: Scalar | float) -> ByInterval:
    return jnp.append(first, values[:-1])
