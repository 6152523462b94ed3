"""What `estimate` returns."""

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ..distributions.base import HoldingTime
from ..model.covariance import ModeCovariance
from ..model.process import SemiMarkov
from .stays import Bands, Reading


class HoldingEstimate(eqx.Module):
    """The holding time in `mode` before a jump to any of `next`, which lists a pool of pairs.

    `distance` is the Kolmogorov-Smirnov distance between the fit and the stays. `durations` holds
    the complete stays. `censored` holds the mode's censored stays, and `censored_shares` the
    probability that each was bound for one of `next`.
    """

    mode: str = eqx.field(static=True)
    next: tuple[str, ...] = eqx.field(static=True)
    family: str = eqx.field(static=True)
    distribution: HoldingTime
    parameters: dict[str, float]
    standard_errors: dict[str, float]
    distance: float
    durations: Float[np.ndarray, "complete"]
    censored: Float[np.ndarray, "censored"]
    censored_shares: Float[np.ndarray, "censored"]

    def __repr__(self) -> str:
        values = (
            f"{name}={value:.4g} ± {self.standard_errors[name]:.2g}"
            for name, value in self.parameters.items()
        )
        pair = f"{self.mode!r} to {', '.join(map(repr, self.next))}"
        return f"{pair}: {self.family}({', '.join(values)}) from {len(self.durations):,} stays"


class Estimate(eqx.Module):
    """A process fitted to a log, with the evidence for it. `estimate` returns one.

    Print it to see what was read and what was fitted. `process` is ready for a `Problem`, and
    the other attributes say how far to trust it.

    Attributes
    ----------
    process : SemiMarkov
        The likeliest process. It carries `covariance` with it, for `uncertainty`.
    modes : tuple of str
        The names of the modes, in the order of every array below.
    counts : array of int, shape (modes, modes)
        The jumps seen from the mode of each row to the mode of each column.
    censored : array of int, shape (modes,)
        The stays in each mode whose end was not seen.
    transitions, transition_errors : array, shape (modes, modes)
        The jump probabilities and their standard errors.
    holding : tuple of HoldingEstimate
        For each pair of modes, or pool of rare pairs: the family, its parameters with their
        standard errors, and the stays behind it.
    log_likelihood, aic : float
        Of the whole log. Between fits of one log, the lower `aic` is the better.
    step : float
        The step to which times are rounded, or zero where they are taken as exact.
    gaps : int
        The number of gaps in recording.
    time_unit : str or None
        The unit of every time and rate, or None if it is that of the log's plain numbers.
    bands : tuple of (low, high)
        For a signal, the range of values in each mode.
    notes : tuple of str
        The text of each warning about the stays and the fit.
    covariance : tuple of ModeCovariance
        For each mode, the joint sampling covariance of its holding-time parameters and jump
        probabilities, in logs and logits. Different modes are independent.
    reading : Reading
        The `form` of the log, its `rows`, how many were `used` and why others were `dropped`, its
        `units` and `span`, the time `observed` and `unrecorded`, and the gaps `bridged`.

    Examples
    --------
    Three failures in 60 hours of running, and a last run that is still going:

    >>> log = {"state": ["up", "down"] * 3 + ["up"], "hours": [10, 1, 20, 2, 25, 3, 5]}
    >>> result = sm.estimate(log, mode="state", duration="hours", family="exponential")
    >>> result.modes, result.counts.tolist(), result.censored.tolist()
    (('down', 'up'), [[0, 3], [3, 0]], [0, 1])
    >>> up = result.holding[1]
    >>> round(up.parameters["rate"], 3), round(up.standard_errors["rate"], 3)
    (0.05, 0.029)
    """

    process: SemiMarkov
    counts: Int[np.ndarray, "modes modes"]
    censored: Int[np.ndarray, "modes"]
    transitions: Float[np.ndarray, "modes modes"]
    transition_errors: Float[np.ndarray, "modes modes"]
    holding: tuple[HoldingEstimate, ...]
    log_likelihood: float
    aic: float
    step: float
    gaps: int
    time_unit: str | None = eqx.field(static=True)
    bands: Bands = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    covariance: tuple[ModeCovariance, ...] = ()
    reading: Reading | None = eqx.field(static=True, default=None)

    @property
    def modes(self) -> tuple[str, ...]:
        return self.process.names

    def __repr__(self) -> str:
        head = (
            f"Estimate of {len(self.modes)} modes from {self.counts.sum():,} jumps, "
            f"log-likelihood {self.log_likelihood:.3f}"
        )
        read = [] if self.reading is None else [_sentence(self.reading, self.gaps, self.time_unit)]
        stays = (
            f"{name!r} {jumps + censored:,} ({censored:,} censored)"
            for name, jumps, censored in zip(
                self.modes, self.counts.sum(axis=1), self.censored, strict=True
            )
        )
        return "\n  ".join([head, *read, f"stays: {', '.join(stays)}", *map(repr, self.holding)])


def _sentence(reading: Reading, gaps: int, time_unit: str | None) -> str:
    dropped = "; ".join(f"{count:,} {reason}" for reason, count in reading.dropped)
    parts = [
        f"read {reading.used:,} of {reading.rows:,} rows as {reading.form}"
        + (f" (left out: {dropped})" if dropped else ""),
        f"units {reading.units:,}",
        *(["from {} to {}".format(*reading.span)] if reading.span else []),
        f"time in stays {reading.observed:g} {time_unit or ''}".strip(),
        f"gaps {gaps:,}" + (f" and {reading.bridged:,} bridged" if reading.bridged else ""),
    ]
    return ", ".join(parts)
