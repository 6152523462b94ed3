"""The shape of a stay, as the choice of edges needs it.

This and `moments.py` are the only parts of the grid that are traced once for each family of
distributions. The rest works on their results, whose shapes are fixed.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..distributions.base import Landmarks, Scalar, landmarks_of
from ..distributions.landmarks import HAZARDS, MEDIAN
from ..model.stays import Stay
from ..numerics.arrays import take
from .chain import pad_to

NODES = 4  # in each cell
SHORTEST, LONGEST = 1e-130, 1e100  # ages whose squares and reciprocal squares are still finite
MOST_KINKS = 256  # more than this are the atoms of a sample, which are data and never move
FLANKS = MEDIAN - 7, MEDIAN + 7  # the landmarks between which a peak has nearly all its mass

_PEAKS = 4  # the heaviest kinks and narrow peaks are approached by shrinking cells
_BY_STAY, _BY_PLANT, _BY_PEAK = 96, 64, 16  # counts of probes


class Pace(eqx.Module):
    """The fastest rate at which x x' changes in a mode, and the fastest at which it can grow.

    The growth is negative if every state decays.
    """

    rate: Scalar
    growth: Scalar


class Peaks(eqx.Module):
    """The kinks and narrow parts of a stay at which it is likeliest to end."""

    ages: Float[Array, "peaks"]
    widths: Float[Array, "peaks"]  # zero for a kink
    masses: Float[Array, "peaks"]  # the probability of ending there, given that it is reached


class Survey(eqx.Module):
    """A stay at probe ages, and where it is not smooth."""

    ages: Float[Array, "probes"]  # rising
    log_survivals: Float[Array, "probes"]
    log_hazards: Float[Array, "probes"]
    log_start: Scalar  # the log survival at the initial age
    kinks: Float[Array, "kinks"]  # with the flanks of very narrow peaks; padded with zeros
    kink_masses: Float[Array, "kinks"]  # the probability of an atom, and zero at a corner
    peaks: Peaks
    last: Scalar  # the end of the support
    tail_rate: Scalar
    slow: Scalar  # the range of the rates that matter
    fast: Scalar


def survey(
    stay: Stay, pace: Pace, horizon: Scalar, start: Scalar | None, most_kinks: int
) -> Survey:
    """Probe a stay on its own time scales and on the plant's, also from the age `start`."""
    marks, kinks = landmarks(stay), jnp.nan_to_num(stay.kinks(), posinf=0)
    slow, fast = _rates(pace, horizon, marks[:, MEDIAN].max())
    peaks, masses, spikes = _peaks(stay, kinks, marks, slow)
    if len(marks) > 1:  # a very narrow peak gets a cell of its own, unless it is the whole stay
        kinks = jnp.append(kinks, (spikes > 1e-9)[:, None] * marks[:, FLANKS])
        masses = jnp.append(masses, jnp.repeat(spikes, 2))
    if len(kinks) > most_kinks:  # corners count for more than atoms, and heavy atoms than light
        _, chosen = jax.lax.top_k(jnp.where(masses > 0, masses, kinks > 0), most_kinks)
        kinks, masses = kinks[chosen], masses[chosen]

    ages = _probes(marks, peaks, slow, fast, horizon)
    if start is not None:
        onward = onward_marks(stay, start, slow)[::2], np.append(0, 2.0 ** np.arange(-3, 20)) / fast
        ages = jnp.append(ages, start + jnp.concatenate(onward))
    ages = jnp.sort(jnp.clip(ages, SHORTEST, LONGEST))
    log_survivals = stay.log_survival(ages)
    log_hazards = jax.nn.logsumexp(stay.log_flows(ages), axis=0) - log_survivals
    if len(stay.kinks()) > _PEAKS:  # many light atoms act as a density
        mean_hazards = -jnp.diff(log_survivals, prepend=0) / jnp.diff(ages, prepend=0)
        log_hazards = jnp.fmax(log_hazards, jnp.log(jnp.minimum(mean_hazards, 1e3 / ages)))
    at_start = 0.0 if start is None else log_survivals[jnp.maximum((ages <= start).sum() - 1, 0)]
    return Survey(
        ages,
        log_survivals,
        jnp.where(jnp.isfinite(log_hazards), log_hazards, -jnp.inf),
        jnp.nan_to_num(at_start, neginf=0),
        pad_to(kinks, most_kinks),
        pad_to(masses, most_kinks),
        peaks,
        stay.support_end(),
        stay.tail_rate(),
        slow,
        fast,
    )


def _peaks(
    stay: Stay, kinks: Float[Array, "kinks"], marks: Landmarks, slow: Scalar
) -> tuple[Peaks, Float[Array, "kinks"], Float[Array, "parts"]]:
    """Also the probability of an atom at each kink, and of each part that is nearly an atom."""
    medians, widths = marks[:, MEDIAN], (marks[:, MEDIAN + 2] - marks[:, MEDIAN - 2]) / 1.6
    centres = jnp.concatenate([kinks, kinks, medians])
    windows = jnp.concatenate([1e-12 * kinks, jnp.minimum(0.05 * kinks, 1 / slow), 2 * widths])
    before, after = stay.log_survival(jnp.stack([centres - windows, centres + windows]))
    ending, count = jnp.nan_to_num(-jnp.expm1(after - before)), len(kinks)
    atoms, near, parts = jnp.split(ending, [count, 2 * count])
    atoms, reached = jnp.where(atoms > 1e-9, atoms, 0), jnp.exp(before[count:])
    spikes = parts * reached[count:] * (widths < 0.02 * medians)

    ending = jnp.append(jnp.where(atoms > 0, atoms, near), parts * (widths < 0.2 * medians))
    every = Peaks(centres[count:] * (ending > 0), jnp.append(0 * kinks, widths), ending)
    if len(ending) > _PEAKS:  # of equal atoms, the last make the largest jumps in the co-state
        every = take(every, jax.lax.top_k(ending**2 * reached, _PEAKS)[1])
    peaks = jax.tree.map(lambda each: pad_to(each, _PEAKS), every)
    return peaks, atoms * jnp.exp(before[:count]), spikes


def landmarks(stay: Stay) -> Landmarks:
    """Ages between which the stay's densities are smooth in log age."""
    if stay.clocks:
        return jnp.clip(landmarks_of(stay.clocks), SHORTEST, LONGEST)
    rate = stay.tail_rate()
    return jnp.asarray(HAZARDS[None]) / jnp.where(rate > 0, rate, 1)


def onward_marks(stay: Stay, start: Scalar, slow: Scalar) -> Float[Array, "marks"]:
    """Times past the age `start` that span the rest of the stay, even beyond its last landmark."""
    hazard = jnp.exp(jax.nn.logsumexp(stay.log_flows(start)) - stay.log_survival(start))
    hazard = jnp.where(jnp.isfinite(hazard), hazard, 0)
    return jnp.asarray(np.geomspace(1e-4, 1e3, 64)) / jnp.maximum(hazard, 1 / (start + 1 / slow))


def _rates(pace: Pace, horizon: Scalar, typical_stay: Scalar) -> tuple[Scalar, Scalar]:
    """The slowest and the fastest rate. A plant that may not decay could be far slower than it
    is fast, but nothing is slower than the horizon."""
    fast = jnp.maximum(pace.rate, 1 / horizon)
    fast = jnp.where(fast > 1e-100, fast, 1 / typical_stay)
    slow = jnp.maximum(jnp.maximum(abs(pace.growth), 1e-4 * fast), 1 / horizon)
    return jnp.minimum(slow, fast), fast


def _probes(
    marks: Landmarks,
    peaks: Peaks,
    slow: Scalar,
    fast: Scalar,
    horizon: Scalar,
) -> Float[Array, "probes"]:
    logs = jnp.log(marks[0] if len(marks) == 1 else jnp.sort(marks.ravel()))
    index, share = np.divmod(np.linspace(0, len(logs) - 1.000001, _BY_STAY), 1)
    by_stay = (1 - share) * logs[index.astype(int)] + share * logs[index.astype(int) + 1]

    typical, even = marks[:, MEDIAN].min(), np.linspace(0, 1, _BY_PLANT)
    earliest = jnp.log(1e-7 * jnp.minimum(1 / fast, jnp.maximum(typical, 1e-6 / fast)))
    latest = jnp.log(jnp.where(jnp.isfinite(horizon), 1.5 * horizon, 100 / slow))
    by_plant = earliest + (latest - earliest) * (1 - (1 - even) ** 1.5)

    at = peaks.ages[:, None]
    nearest = jnp.minimum(jnp.maximum(peaks.widths[:, None], 0.1 / fast), 0.05 * at + SHORTEST)
    graded = jnp.expm1(np.linspace(0, 0.97, _BY_PEAK)[None] * jnp.log1p(at / nearest))
    by_peak = at * (1 - 1e-12) - nearest * graded
    return jnp.concatenate([jnp.exp(jnp.append(by_stay, by_plant)), by_peak.ravel()])
