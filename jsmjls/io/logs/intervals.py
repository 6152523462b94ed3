"""Logs in which a row is an interval, as in a table of stops."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...estimation.stays import NO_MODE, Stays, with_rounding
from ..tables.columns import Column, folded
from ..tables.elapsed import is_elapsed, read_lengths, unit_in
from .modes import modes_of
from .options import LogFormat
from .record import Account, Record, clipped, open_ends, silences, stays_in, window
from .times import Axis

UNSPECIFIED = "unspecified"  # the mode of an interval whose own is left empty

_STILL_OPEN = ("na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", "ongoing", "open")


class _Intervals(NamedTuple):
    starts: np.ndarray
    ends: np.ndarray  # NaN for one that has not ended
    modes: np.ndarray
    units: np.ndarray
    rows: np.ndarray  # in the source

    def take(self, which: np.ndarray) -> "_Intervals":
        return _Intervals(*(each[which] for each in self))


def read_intervals(
    columns: dict[str, Column], continues: np.ndarray, form: LogFormat, account: Account
) -> Stays:
    starts, ends, axis = interval_ends(columns, continues, form)
    modes, names, between = _modes(columns.get("mode"), len(starts), form, account)
    units, rows = np.cumsum(~continues), np.asarray(columns["start"].rows)
    found = _Intervals(starts, ends, modes, units, rows).take(np.lexsort((-ends, starts, units)))
    since, until = window(form, axis)
    outside = (found.ends < since) | (found.starts > until)
    found = _without_overlaps(found, outside, account)
    account.dropped["outside `since` and `until`"] += int(outside.sum())
    pauses = (found.starts[1:] - found.ends[:-1])[np.diff(found.units) == 0]
    has_ends = form.since is not None or form.until is not None
    if len(pauses) and not (has_ends or pauses.any()):
        between = NO_MODE  # the table lists every mode, so its last row leads to no other
    record = clipped(_as_record(found, between, since, form, account), since, until, 0, np.inf)
    account.span = axis.text(record.times.min()), axis.text(record.times.max())
    stays = stays_in(record, names, account)
    if between != NO_MODE and form.max_gap is None:
        account.notes += silences(record, names, axis, np.array([between]))
    if form.until is None:
        account.notes += open_ends(record, stays, axis)
    if between == NO_MODE and stays.gaps > (stays.next != NO_MODE).sum():
        doubt = (
            f"{stays.gaps:,} stretches lie in no interval, and count as gaps in recording; name "
            "their mode with `otherwise` (--otherwise), or close short ones with `max_gap`"
        )
        if (stays.next == NO_MODE).all():
            raise InputError(f"{columns['start'].source}: shows no jump: {doubt}")
        account.notes.append(doubt)
    # A table of stops opens with a stop only because it lists nothing else.
    is_listed = between == NO_MODE or between in modes or between not in stays.mode
    first = stays.starts if is_listed or form.since is not None else np.array([between])
    stays = dataclasses.replace(stays, time_unit=axis.unit, starts=first)
    return with_rounding(stays, form.step, blurred=True)


def interval_ends(
    columns: dict[str, Column], continues: np.ndarray, form: LogFormat
) -> tuple[np.ndarray, np.ndarray, Axis]:
    """The start and the end of each row on one axis. An end is NaN where the row gives none."""
    start, last = columns["start"], columns["end" if "end" in columns else "duration"]
    if (
        "" in last.cells
        or form.missing
        or not set(map(str.lower, last.cells)).isdisjoint(_STILL_OPEN)
    ):
        last = last.without([*_STILL_OPEN, *(form.missing or ())])
    closed = np.array(list(map(bool, last.cells)))
    ends = np.full(len(closed), np.nan)
    if "end" in columns:
        # Taken in turn, the two columns share one order of day and month, and one clock change.
        present = np.column_stack([np.ones_like(closed), closed]).ravel()
        is_end = np.tile([False, True], len(closed))[present]
        pairs = zip(start.cells, last.cells, strict=True)
        cells = [cell for pair in pairs for cell in (pair if pair[1] else pair[:1])]
        name, rows = f"{start.name} or {last.name}", np.repeat(start.rows, 2)[present]
        both = dataclasses.replace(start, name=name, cells=cells, rows=rows)
        one_date = "," in last.name and last.name.split(",")[0] == start.name.split(",")[0]
        same_unit = np.repeat(continues, 2)[present] | is_end
        times, axis = form.clock.instants(both, same_unit, is_end if one_date else None)
        starts, ends[closed] = times[~is_end], times[is_end]
    else:
        starts, axis = form.clock.instants(start, continues)
        if closed.any():
            ends[closed] = starts[closed] + _lengths(last.take(np.flatnonzero(closed)), axis)
    if (ends < starts).any():
        index = int(np.argmax(ends < starts))
        cause = f"ends the interval before its start, {start.cells[index]!r}"
        if axis.origin is not None and not axis.offsets:
            cause += "; if the clocks changed, give the option `timezone`"
        raise last.refusal(index, cause)
    return starts, ends, axis


def _lengths(column: Column, axis: Axis) -> np.ndarray:
    """Durations in the unit of the starts."""
    if is_elapsed(column.cells[0]) or unit_in(column.name):
        if own := axis.unit or unit_in(axis.heading.name):
            return read_lengths(column, own)[0]
        if is_elapsed(column.cells[0]):
            raise column.refusal(
                0, f"has a unit, but the numbers in {axis.heading.name!r} have none"
            )
    elif axis.origin is not None or is_elapsed(axis.heading.cells[0]):
        cause = f"has no unit; end the heading with one, as in '{column.name} (min)'"
        raise column.refusal(0, cause)
    elif axis.unit:
        return read_lengths(dataclasses.replace(column, name=axis.heading.name), axis.unit)[0]
    return column.numbers()


def _modes(
    column: Column | None, size: int, form: LogFormat, account: Account
) -> tuple[np.ndarray, tuple[str, ...], int]:
    """The mode of each interval, the names, and the mode between intervals."""
    otherwise = None if form.otherwise is None else str(form.otherwise).strip()
    if form.names is not None and (column is not None or len(form.names) != 1):
        raise InputError("names: intervals take one name, for their mode, and only without `mode`")
    if column is None:
        name = form.names[0] if form.names else "run" if otherwise == "stop" else "stop"
        column = Column("the table", "mode", [str(name)] * size, range(size))
    elif otherwise is not None and (blanks := column.cells.count("")):
        # Whatever its reason, the stop happened: a gap would lose the failure that led to it.
        column = dataclasses.replace(column, cells=[cell or UNSPECIFIED for cell in column.cells])
        account.notes.append(
            f"column {column.name!r}: {blanks:,} intervals name no mode, and are in the mode "
            f"{UNSPECIFIED!r}; to make them gaps, list that word in `missing` (--missing)"
        )
    codes, names = modes_of(column, form.missing, account.notes)
    if otherwise is None:
        return codes, names, NO_MODE
    same = [name for name in names if folded(name) == folded(otherwise)]
    every = Column("", "", list({*names, *(same or [otherwise])}), range(0)).labels()[1]
    renumbered = np.array([*map(every.index, names), NO_MODE])
    return renumbered[codes], tuple(every), every.index(same[0] if same else otherwise)


def _without_overlaps(found: _Intervals, outside: np.ndarray, account: Account) -> _Intervals:
    """The interval that began first holds until it ends. Then any that is still open takes over."""
    ends = np.fmax(found.ends, found.starts)
    # Ranks let one running maximum serve all units, with no rounding.
    values, ranks = np.unique(ends, return_inverse=True)
    reach = values[np.maximum.accumulate(ranks + len(values) * found.units) % len(values)]
    covered = np.where(np.diff(found.units, prepend=0) == 0, np.roll(reach, 1), -np.inf)
    overlaps = found.starts < covered
    if not overlaps.any():
        return found
    nested = overlaps & (found.ends <= covered)
    account.dropped["inside another interval"] += int((nested & ~outside).sum())
    remedy = "; if several units share the log, name their column with `unit`"
    account.notes.append(
        f"{overlaps.sum():,} intervals start before an earlier one has ended, the first in row "
        f"{found.rows[overlaps].min()}. The earlier one holds until its end, which leaves nothing "
        f"of {nested.sum():,} of them{remedy if found.units.max() == 1 else ''}"
    )
    return found._replace(starts=np.maximum(found.starts, covered)).take(~nested)


def _as_record(
    found: _Intervals, between: int, since: float, form: LogFormat, account: Account
) -> Record:
    """Up to three rows an interval: one at `since`, one at its start and one at its end."""
    is_first = np.diff(found.units, prepend=0) != 0
    is_last, is_open = np.roll(is_first, -1), np.isnan(found.ends)
    ends = np.where(is_open, found.starts, found.ends)
    pause = np.where(is_last, np.nan, np.roll(found.starts, -1) - ends)
    if (lost := is_open & ~is_last).any():
        account.notes.append(
            f"{lost.sum():,} intervals have no end though others follow, the first in row "
            f"{found.rows[lost].min()}; the time up to the next one is a gap"
        )
    # An end that was summed from a duration may miss the next start by rounding alone.
    closes = pause <= 4 * np.spacing(np.abs(ends))
    filler = np.where(is_open | (pause > (form.max_gap or np.inf)), NO_MODE, between)
    if between == NO_MODE:
        closes |= ~is_open & (pause <= (form.max_gap or 0))
    leads = is_first & (found.starts > since) & (since > -np.inf) & (between != NO_MODE)
    present = [leads, np.ones_like(leads), ~closes & ~(is_open & is_last)]
    times = [np.full(len(ends), since), found.starts, ends]
    modes = [np.full(len(ends), between), found.modes, filler]
    kept = np.column_stack(present).ravel()
    continues = np.diff(np.repeat(found.units, 3)[kept], prepend=0) == 0
    mode = np.column_stack(modes).ravel()[kept]
    # Before its first interval a unit was in the mode between them, so that start was seen.
    at_entry = ~continues & (form.starts_at_entry | ((between != NO_MODE) & (mode != between)))
    return Record(np.column_stack(times).ravel()[kept], mode, continues, at_entry)
