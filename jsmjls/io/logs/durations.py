"""Logs in which a row gives a length of time: bouts in order, or stays with their next mode."""

import dataclasses

import numpy as np

from ...estimation.stays import NO_MODE, Stays, with_rounding
from ..tables.columns import Column
from ..tables.elapsed import read_lengths
from .intervals import interval_ends
from .modes import filled, modes_of
from .options import LogFormat
from .record import Account

_NEARLY_ALL = 0.9


def read_bouts(
    columns: dict[str, Column], continues: np.ndarray, form: LogFormat, account: Account
) -> Stays:
    """Each bout ends as the next begins. A unit's last has no next, and so is censored."""
    modes, names = modes_of(columns["mode"], form.missing, account.notes)
    lengths, time_unit = _lengths(columns, continues, form, needed=modes != NO_MODE)
    modes[np.isnan(lengths)] = NO_MODE
    account.dropped["with no reading"] += int((modes == NO_MODE).sum())
    first = np.flatnonzero(~continues | (modes != np.roll(modes, 1)))
    mode, opens = modes[first], ~continues[first]
    durations = np.add.reduceat(np.nan_to_num(lengths), first)
    after = np.where(np.roll(opens, -1), NO_MODE, np.roll(mode, -1))
    follows, seen = ~opens & (np.roll(mode, 1) != NO_MODE), mode != NO_MODE
    account.unrecorded = float(durations[~seen].sum())
    stays = Stays(
        names,
        *(each[seen] for each in (mode, after, durations, follows | opens, follows)),  # type: ignore[misc]
        gaps=int((seen & ~opens & ~follows).sum()),
        time_unit=time_unit,
        starts=mode[opens],
    )
    return with_rounding(stays, form.step, blurred=False)


def read_stays(
    columns: dict[str, Column], continues: np.ndarray, form: LogFormat, account: Account
) -> Stays:
    origin, target = filled(columns["from_"], "names no mode"), columns["to"]
    both = dataclasses.replace(origin, cells=origin.cells + target.cells)
    codes, names = modes_of(both, form.missing, account.notes)
    mode, after = np.split(codes, 2)
    after = np.where(after == mode, NO_MODE, after)
    durations, time_unit = _lengths(columns, continues, form, needed=mode != NO_MODE)
    units = np.cumsum(~continues)
    kept = (mode != NO_MODE) & ~np.isnan(durations)
    account.dropped["with no reading"] += int((~kept).sum())
    if "status" in columns:
        happened = columns["status"].flags() & (after != NO_MODE)
        stays = _one_row_a_stay(units, mode, after, durations, happened)
        account.dropped["a jump that did not happen"] += int((kept & ~stays).sum())
        kept, after = kept & stays, np.where(happened, after, NO_MODE)
    elif _lists_possible_jumps(mode, after, durations):
        account.notes.append(
            "each stay seems to have a row for every jump that was possible, and all are counted "
            "as jumps; name the column that says which one happened with `status` (--status)"
        )
    units, mode, after, durations = (each[kept] for each in (units, mode, after, durations))
    continues = np.diff(units, prepend=0) == 0
    expected = continues & (np.roll(after, 1) != NO_MODE)
    follows = expected & (np.roll(after, 1) == mode)
    # In a table that is not in order of time, rows link up only by chance.
    is_ordered = follows.sum() >= _NEARLY_ALL * expected.sum()
    if is_ordered and (follows.any() or form.unit is not None):
        account.notes += _split_stays(continues & ~expected, mode, columns, form)
    entered = np.ones(len(mode), dtype=bool)
    found = Stays(names, mode, after, durations, entered, follows & is_ordered, time_unit=time_unit)
    found = dataclasses.replace(found, starts=mode[~continues])
    return with_rounding(found, form.step, blurred="start" in columns)


def _lengths(
    columns: dict[str, Column], continues: np.ndarray, form: LogFormat, *, needed: np.ndarray
) -> tuple[np.ndarray, str | None]:
    """NaN where the cell is one of `missing`, or is empty in a row that is not `needed`."""
    if "start" in columns:
        starts, ends, axis = interval_ends(columns, continues, form)
        filled(columns["end"], "gives no end; a censored stay ends where its record does")
        return ends - starts, axis.unit
    column = columns["duration"]
    cells = zip(
        column.cells, column.without(form.missing or ()).cells, needed.tolist(), strict=True
    )
    rows = np.flatnonzero([bool(kept) or (need and not cell) for cell, kept, need in cells])
    lengths, time_unit = np.full(len(needed), np.nan), None
    if len(rows):
        given = column if len(rows) == len(needed) else column.take(rows)
        lengths[rows], time_unit = read_lengths(given, form.clock.time_unit)
    if (lengths < 0).any():
        raise column.refusal(int(np.argmax(lengths < 0)), "is a negative duration")
    return lengths, time_unit


def _one_row_a_stay(
    units: np.ndarray,
    mode: np.ndarray,
    after: np.ndarray,
    durations: np.ndarray,
    happened: np.ndarray,
) -> np.ndarray:
    """Which rows to keep: those whose jump happened, and one for each stay that made none.

    Rows that agree in unit, mode and length describe as many stays as any one next mode has rows
    among them. That holds in whatever order the rows come.
    """

    def numbered(*keys: np.ndarray) -> np.ndarray:
        return np.cumsum(np.any([key[order] != np.roll(key[order], 1) for key in keys], axis=0))

    order = np.lexsort((after, durations, mode, units))
    group = np.empty(len(order), dtype=int)
    group[order] = numbered(units, mode, durations)
    pairs = numbered(group, after)
    stays = np.zeros(group.max() + 1, dtype=int)
    np.maximum.at(stays, group[order], np.bincount(pairs)[pairs])
    # Within a group the rows that happened come first, and the rest fill its number of stays.
    order = np.lexsort((~happened, group))
    place = np.empty_like(group)
    place[order] = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    return happened | (place < stays[group])


def _lists_possible_jumps(mode: np.ndarray, after: np.ndarray, durations: np.ndarray) -> bool:
    """Whether nearly every length in a mode comes equally often with each of its next modes."""
    balanced = total = 0
    for each in np.unique(mode).tolist():
        own = (mode == each) & (after != NO_MODE)
        targets, target = np.unique(after[own], return_inverse=True)
        if len(targets) > 1:
            length = np.unique(durations[own], return_inverse=True)[1]
            pairs, counts = np.unique(length * len(targets) + target, return_counts=True)
            rows = np.bincount(length)[pairs // len(targets)]
            balanced += counts[counts * len(targets) == rows].sum()
            total += own.sum()
    return total > 2 and balanced >= _NEARLY_ALL * total


def _split_stays(
    after_censored: np.ndarray, mode: np.ndarray, columns: dict[str, Column], form: LogFormat
) -> list[str]:
    """A doubt, if censored stays go straight on in the next row, as when a shift ends."""
    goes_on = after_censored & (mode == np.roll(mode, 1))
    if goes_on.sum() < max(2, _NEARLY_ALL * after_censored.sum()):
        return []
    way = "`mode` and `duration`" if form.duration else "`mode`, `start` and `end`"
    if form.duration:
        way += f" (--mode {columns['from_'].name} --duration {columns['duration'].name})"
    machines = "" if form.unit else "; if they are other machines, name their column with `unit`"
    return [
        f"{goes_on.sum():,} censored stays are followed by a row of the same mode, and each row "
        "counts as a stay of its own. If they are pieces of one stay, as when a log is cut at each "
        f"shift, join them by giving {way} in place of `from` and `to`{machines}"
    ]
