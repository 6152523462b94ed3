"""From rows in order of time to stays: the ends of the record, its gaps, and doubts about them."""

import dataclasses
from collections import Counter

import numpy as np

from ...errors import InputError
from ...estimation.stays import NO_MODE, Stays, merge_rows
from .options import LogFormat
from .times import Axis

_UNSEEN_SHARE = 0.02  # of the time in stays: with more after the units' last rows, the end matters
_BRIDGED_SHARE = 0.1  # of a mean stay
_BRIDGED_STEPS = 3
_HABITUAL_BLANKS = 5
_HABIT_FROM = 10  # waits
_OVER_NEXT, _OVER_MEDIAN = 10, 30  # the multiples of other waits that make a silence


@dataclasses.dataclass
class Account:
    """What a reader has to say of the log, beside its stays."""

    dropped: Counter[str]
    notes: list[str] = dataclasses.field(default_factory=list)
    span: tuple[str, str] | None = None
    unrecorded: float = 0.0
    bridged: int = 0


@dataclasses.dataclass(frozen=True)
class Record:
    """From each of `times` on, a unit is in that one of `modes`. Units come one after another."""

    times: np.ndarray
    modes: np.ndarray
    continues: np.ndarray  # whether the row before is of the same unit
    at_entry: np.ndarray  # whether a unit's first row is the start of a stay

    @property
    def is_last(self) -> np.ndarray:
        return ~np.roll(self.continues, -1)

    def take(self, rows: np.ndarray) -> "Record":
        """Increasing `rows`, which may repeat."""
        units = np.cumsum(~self.continues)[rows]
        continues = np.diff(units, prepend=0) == 0
        return Record(
            self.times[rows], self.modes[rows], continues, self.at_entry[rows] & ~continues
        )


def window(form: LogFormat, axis: Axis) -> tuple[float, float]:
    """`since` and `until` on the axis, infinite if they are not given."""
    since = -np.inf if form.since is None else axis.place(form.since, "since")
    until = np.inf if form.until is None else axis.place(form.until, "until")
    if since >= until:
        raise InputError(f"until: {axis.text(until)} is not after `since`, {axis.text(since)}")
    return since, until


def clipped(record: Record, since: float, until: float, step: float, max_gap: float) -> Record:
    """The record between two times. A row before either end holds up to it, unless a gap does."""
    if (since, until) == (-np.inf, np.inf):
        return record
    times, following = record.times, np.where(record.is_last, np.inf, np.roll(record.times, -1))
    reach = np.where(record.is_last & (until == np.inf), times, np.minimum(following, until))
    holds = np.where(record.is_last, reach, following) - times <= max_gap
    kept = ((times >= since) | (holds & (reach > since))) & (times <= until)
    if not kept.any():
        raise InputError("since, until: no row of the log lies between them")
    closes = kept & holds & (following > until) & (times < until - step)
    changes = record.continues & (record.modes != np.roll(record.modes, 1)) & np.roll(holds, 1)
    changes &= np.roll(record.modes, 1) != NO_MODE
    at_entry = (record.at_entry | changes) & (times >= since)
    rows = np.repeat(np.arange(len(times)), kept.astype(int) + closes)
    inside = dataclasses.replace(record, at_entry=at_entry).take(rows)
    inside.times[np.diff(rows, prepend=-1) == 0] = until - step
    return dataclasses.replace(inside, times=np.maximum(inside.times, since))


def stays_in(
    record: Record,
    names: tuple[str, ...],
    account: Account,
    *,
    step: float = 0.0,
    max_gap: float = np.inf,
    bridge: bool = False,
) -> Stays:
    """The stays of a record, and only the modes that occur in it."""

    def merged(modes: np.ndarray, unbroken: np.ndarray) -> Stays:
        options = {"step": step, "unbroken": unbroken, "at_entry": record.at_entry}
        return merge_rows(names, modes, record.times, record.continues, **options)  # type: ignore[arg-type]

    unbroken = record.continues & (np.diff(record.times, prepend=record.times[0]) <= max_gap)
    stays = merged(record.modes, unbroken)
    if bridge and stays.gaps:
        before, after = _short_gaps(record, unbroken, stays, step)
        marks = np.bincount(before + 1, minlength=len(unbroken) + 1)
        marks[after + 1] -= 1
        inside = np.cumsum(marks[:-1]) > 0
        source = np.maximum.accumulate(np.where(inside, 0, np.arange(len(inside))))
        stays, account.bridged = merged(record.modes[source], unbroken | inside), len(before)
    whole = (record.times[record.is_last] + step - record.times[~record.continues]).sum()
    unrecorded = float(whole - stays.duration.sum())
    account.unrecorded = unrecorded if unrecorded > 1e-9 * whole else 0.0
    return stays


def _short_gaps(
    record: Record, unbroken: np.ndarray, stays: Stays, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """The rows on either side of each gap that is unlikely to hide a jump.

    Such a gap has one mode on both sides, and is short beside a stay. Left as a gap, it would
    discard the rest of that stay, and long stays would hardly ever be seen to end.
    """
    known = np.flatnonzero(record.modes != NO_MODE)
    before, after = known[:-1], known[1:]
    units, blank = np.cumsum(~record.continues), after > before + 1
    is_gap = (blank | ~unbroken[after]) & (units[before] == units[after])
    is_gap &= record.modes[before] == record.modes[after]
    before, after, blank = before[is_gap], after[is_gap], blank[is_gap]
    size = len(stays.names)
    exits = np.bincount(stays.mode[stays.next != NO_MODE], minlength=size)
    means = np.bincount(stays.mode, stays.duration, size) / np.maximum(exits, 1)
    lost = record.times[after] - record.times[before] - step
    short = lost <= _BRIDGED_SHARE * means[record.modes[before]]
    short &= lost <= max((_BRIDGED_STEPS + 0.5) * step, _BRIDGED_SHARE * means[means > 0].min())
    # A blank that was written on purpose is believed, unless the logger makes a habit of it.
    short &= ~blank | ((short & blank).sum() >= _HABITUAL_BLANKS)
    return before[short], after[short]


def open_ends(record: Record, stays: Stays, axis: Axis) -> list[str]:
    """A doubt, if units fall silent well before the log ends and nothing closes their records."""
    is_left = np.isin(record.modes, stays.mode[stays.next != NO_MODE])
    is_change = ~record.continues | (record.modes != np.roll(record.modes, 1))
    unseen = record.times.max() - record.times[record.is_last & is_change & is_left]
    starts, ends = np.sort(record.times[~record.continues]), np.sort(record.times[record.is_last])
    # Long records that take turns are batches or campaigns, and each has its own end.
    in_turn = (starts[1:] >= ends[:-1]).all() and len(stays.mode) >= _HABIT_FROM * len(starts)
    if in_turn or unseen.sum() <= _UNSEEN_SHARE * stays.duration.sum():
        return []
    return [
        f"the records of {np.count_nonzero(unseen):,} units stop at their last change of mode, "
        f"before the log ends at {axis.text(record.times.max())}. If they were watched until then, "
        f"a time of {unseen.sum():g} is missing beside the {stays.duration.sum():g} on record, and "
        "stays come out too short; give the end of the record with `until` (--until)"
    ]


def silences(record: Record, names: tuple[str, ...], axis: Axis, modes: np.ndarray) -> list[str]:
    """A doubt for each of `modes` with a few waits between rows that dwarf all its others."""
    waits = np.diff(record.times)
    counted = np.flatnonzero(record.continues[1:] & (waits > 0))
    doubts = []
    for mode in modes.tolist():
        rows = counted[record.modes[counted] == mode]
        if len(rows) < _HABIT_FROM:
            continue
        own = np.sort(waits[rows])[::-1]
        top = own[: len(own) // 20 + 2]
        apart = (top[:-1] > _OVER_NEXT * top[1:]) & (top[:-1] > _OVER_MEDIAN * np.median(own))
        if apart.any():
            count = int(np.flatnonzero(apart)[-1]) + 1
            when = axis.text(record.times[rows[waits[rows].argmax()]])
            others = f", and {count - 1} more times for at least {own[count - 1]:g}" * (count > 1)
            doubts.append(
                f"mode {names[mode]!r}: the log is silent for {own[0]:g} from {when}{others}, "
                f"where no other wait is over {own[count]:g}. That counts as time in the mode; if "
                "recording had stopped, give `max_gap` (--max-gap) between the two"
            )
    return doubts


def logged_on_change(record: Record, stays: Stays, max_gap: float) -> list[str]:
    """A doubt, if the gaps of a sampled log come so regularly that they are no accident."""
    waits = np.diff(record.times)
    silent = record.continues[1:] & (waits > max_gap) & (record.modes[:-1] != NO_MODE)
    size = len(stays.names)
    cut = np.bincount(record.modes[:-1][silent], minlength=size)
    moved = np.bincount(record.modes[:-1][silent & (np.diff(record.modes) != 0)], minlength=size)
    exits = np.bincount(stays.mode[stays.next != NO_MODE], minlength=size)
    if not (hidden := (moved > exits) | ((cut >= _HABIT_FROM) & (cut > 2 * exits))).any():
        return []
    mode = int(np.argmax(hidden * cut))
    return [
        f"mode {stays.names[mode]!r} is followed {cut[mode]:,} times by a silence of over "
        f"{max_gap:g}, which counts as a gap, and is seen to end {exits[mode]:,} times. If rows "
        "are written only when the value changes, give `max_gap` (--max-gap) above "
        f"{waits[silent].max():g}, or inf"
    ]
