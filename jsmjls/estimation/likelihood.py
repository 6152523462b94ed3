"""The likelihood of the stays in one mode, and its gradient.

A stay that ends in mode j after time t counts as p_j f_j(t), and a censored one as the sum of
p_j S_j(t).
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .terms import Rounding, ended_terms, lasting_terms

_BINS = 512


class Tally(NamedTuple):
    """Distinct durations in increasing order, and how often each occurs."""

    times: np.ndarray
    counts: np.ndarray

    def binned(self) -> "Tally":
        """Close durations merged at their mean, in bins that are narrow in rank and in ratio."""
        times, counts = self
        if len(times) <= 2 * _BINS:
            return self
        by_ratio = np.searchsorted(times, np.geomspace(times[1], times[-1], _BINS))
        by_rank = np.arange(_BINS) * len(times) // _BINS
        starts = np.union1d(by_ratio, by_rank)
        merged = np.add.reduceat(counts, starts)
        return Tally(np.add.reduceat(times * counts, starts) / merged, merged)


@dataclasses.dataclass(frozen=True)
class Branch:
    """The stays in a mode that share one holding time: those ending in any of `targets`."""

    targets: tuple[int, ...]
    jumps: int  # may include stays whose start was not seen
    ended: Tally
    rounding: Rounding

    @property
    def size(self) -> int:
        return int(self.ended.counts.sum())

    @property
    def is_instant(self) -> bool:
        """Whether every stay rounds to zero, which leaves the likelihood with no maximum."""
        return not self.ended.times.any()

    @property
    def mean(self) -> float:
        """Stays that all round to zero are taken to last a quarter of a step."""
        return float(self.ended.times @ self.ended.counts / self.size) or self.rounding.step / 4


class Likelihood:
    """A function of a point: one row (a, b, log odds) for each branch."""

    def __init__(self, branches: list[Branch], censored: Tally):
        self.branches, self.censored = branches, censored
        self.jumps = np.array([branch.jumps for branch in branches])
        # A search moves few branches at a time, so each keeps its latest terms.
        self._latest: dict[int, tuple[tuple, np.ndarray, np.ndarray]] = {}

    def __call__(self, families: tuple[str, ...], point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood, and its gradient in the shape of `point`."""
        ended, lasting = self._terms(families, point)
        log_shares, log_censored, expected = self._mix(point, lasting)
        value = ended[:, 0].sum() + self.jumps @ log_shares + self.censored.counts @ log_censored
        members = self.jumps + expected.sum(axis=1)
        slopes = ended[:, 1:] + np.einsum("bt,bpt->bp", expected, lasting[:, 1:])
        return value, np.column_stack([slopes, members - members.sum() * np.exp(log_shares)])

    def binned(self) -> "Likelihood":
        """A close stand-in whose cost does not grow with the log, for searching."""
        branches = [dataclasses.replace(b, ended=b.ended.binned()) for b in self.branches]
        return Likelihood(branches, self.censored.binned())

    def censored_by_branch(self, families: tuple[str, ...], point: np.ndarray) -> np.ndarray:
        """The expected number of the stays censored at each time that belong to each branch."""
        return self._mix(point, self._terms(families, point)[1])[2]

    def _mix(self, point: np.ndarray, lasting: np.ndarray) -> tuple[np.ndarray, ...]:
        log_shares = point[:, 2] - np.logaddexp.reduce(point[:, 2])
        logs = log_shares[:, None] + lasting[:, 0]
        total = np.logaddexp.reduce(logs, axis=0)
        return log_shares, total, self.censored.counts * np.exp(logs - total)

    def _terms(self, families: tuple[str, ...], point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        for index, (branch, family) in enumerate(zip(self.branches, families, strict=True)):
            place, rounding = point[index, :2], branch.rounding
            if self._latest.get(index, [None])[0] != (key := (family, *place)):
                ended = ended_terms(family, place, branch.ended.times, rounding)
                lasting = lasting_terms(family, place, self.censored.times, rounding)
                self._latest[index] = key, (ended * branch.ended.counts).sum(axis=1), lasting
        _, all_ended, all_lasting = zip(*self._latest.values(), strict=True)
        return np.stack(all_ended), np.stack(all_lasting)
