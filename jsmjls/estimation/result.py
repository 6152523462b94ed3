"""What `estimate` returns."""

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ..distributions.base import HoldingTime
from ..model.process import SemiMarkov
from .covariance import ModeCovariance
from .stays import Bands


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
    """A process fitted to a log, with the evidence for it.

    `counts[i, j]` is the number of jumps seen from mode i to mode j, and `censored[i]` the number
    of stays in mode i whose end was not seen. `step` is zero where times are taken as exact.
    `bands` gives the range of each mode of a signal. `notes` repeats the warnings.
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

    @property
    def modes(self) -> tuple[str, ...]:
        return self.process.names

    def __repr__(self) -> str:
        head = (
            f"Estimate of {len(self.modes)} modes from {self.counts.sum():,} jumps, "
            f"log-likelihood {self.log_likelihood:.3f}"
        )
        return "\n  ".join([head, *map(repr, self.holding)])
