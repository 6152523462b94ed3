"""The stays seen in a log, and the resolution at which they were seen. Imports no JAX."""

import dataclasses

import numpy as np

Bands = tuple[tuple[float, float], ...]  # the range of values in each mode of a signal

NO_MODE = -1

_ENOUGH_FOR_A_PATTERN = 30  # rows or stays: fewer can look regular by chance
_JITTER = 0.25  # of a step
_COARSE = 1 / 20  # of a mode's median stay: finer rounding moves no estimate


@dataclasses.dataclass(frozen=True)
class Reading:
    """What was read from a log, before anything was fitted. Times are in the estimate's unit."""

    form: str
    rows: int  # all but the header
    dropped: tuple[tuple[str, int], ...]  # each reason for leaving rows out, and how many
    units: int
    observed: float  # the time in all stays together
    span: tuple[str, str] | None = None  # the first and last time, if the log has a clock
    unrecorded: float = 0.0  # the time in gaps
    bridged: int = 0  # short gaps that were taken to hide no jump

    @property
    def used(self) -> int:
        return self.rows - sum(count for _, count in self.dropped)


@dataclasses.dataclass(frozen=True)
class Stays:
    """One entry a stay, in the order of the record."""

    names: tuple[str, ...]
    mode: np.ndarray
    next: np.ndarray  # NO_MODE where the end was not seen
    duration: np.ndarray
    entered: np.ndarray  # whether the start was seen
    follows: np.ndarray  # whether it starts as the entry before it ends
    step: float = 0.0  # durations are whole multiples of this, or exact if it is zero
    blurred: bool = False  # whether both ends were rounded, and not the duration itself
    gaps: int = 0
    time_unit: str | None = None
    bands: Bands = ()
    starts: np.ndarray | None = None  # the first mode of each unit
    reading: Reading | None = None
    notes: tuple[str, ...] = ()  # doubts about the log itself


def sampling_step(
    times: np.ndarray, modes: np.ndarray, continues: np.ndarray, *, is_signal: bool
) -> tuple[float, float]:
    """The time between samples, zero for a log of events, and the longest wait that is no gap."""
    waits = np.diff(times)
    counted = continues[1:] & (waits > 0)
    waits, jumps = waits[counted], np.diff(modes)[counted] != 0
    if not waits.size:
        return 0.0, np.inf
    usual = np.quantile(waits, 0.5, method="lower")
    on_time = np.abs(waits - usual) <= _JITTER * usual
    regular = on_time.mean() >= 0.75
    if not is_signal:
        # A heartbeat between exact events is regular too, but its jumps are off the beat.
        polled = regular and jumps.any() and jumps.mean() < 0.9 and on_time[jumps].mean() >= 0.75
        if not polled or len(waits) < _ENOUGH_FOR_A_PATTERN:
            return 0.0, np.inf
    step = float(f"{waits[on_time].mean():.12g}")
    return step, step * (1.5 if regular else 10)


def merge_rows(
    names: tuple[str, ...],
    modes: np.ndarray,
    times: np.ndarray,
    continues: np.ndarray,
    *,
    step: float,
    unbroken: np.ndarray,
    at_entry: np.ndarray,
) -> Stays:
    """Join successive rows of one mode. A row with no mode is a gap.

    `continues` marks rows of the same unit as the row before, and `unbroken` those of them with
    no gap since. `at_entry` marks other rows that are known to be the start of a stay.
    """
    first = np.flatnonzero(~unbroken | (modes != np.roll(modes, 1)))
    after = np.roll(first, -1)
    mode, cut_short = modes[first], ~unbroken[after]
    # The last sample of a record stands for one whole step.
    duration = np.where(cut_short, times[after - 1] + step, times[after]) - times[first]
    next_mode = np.where(cut_short, NO_MODE, modes[after])
    follows = unbroken[first] & (modes[first - 1] != NO_MODE)
    entered = follows | at_entry[first]
    seen = mode != NO_MODE
    gaps = int((seen & continues[first] & ~follows).sum())
    columns = (column[seen] for column in (mode, next_mode, duration, entered, follows))
    return Stays(names, *columns, gaps=gaps, starts=modes[~continues])  # type: ignore[misc]


def with_rounding(stays: Stays, step: float | None, *, blurred: bool) -> Stays:
    """`stays` in whole multiples of `step` or, if that is None, of any coarse step they show."""
    step = _coarse_step(stays) if step is None else float(step)
    if not step:
        return stays
    duration = step * np.floor(stays.duration / step + 0.5)
    return dataclasses.replace(stays, duration=duration, step=step, blurred=blurred)


def _coarse_step(stays: Stays) -> float:
    ended = stays.next != NO_MODE
    durations, modes = stays.duration[ended], stays.mode[ended]
    spacing = np.diff(np.unique(durations), prepend=0)
    spacing = spacing[spacing > 1e-6 * durations.max(initial=0)]
    if len(durations) < _ENOUGH_FOR_A_PATTERN or not 4 <= len(spacing) <= len(durations) / 2:
        return 0.0
    multiples = np.rint(durations / spacing.min())
    step = float(f"{durations.sum() / multiples.sum():.12g}")
    shortest = min(np.median(durations[modes == mode]) for mode in np.unique(modes))
    whole = np.abs(durations / step - multiples).max() < 0.01
    return step if whole and (step > _COARSE * shortest or multiples.min() == 0) else 0.0
