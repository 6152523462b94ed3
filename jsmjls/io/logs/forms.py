"""A log of any form, read into stays with an account of the reading. Imports no JAX."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import InputError, JsmjlsWarning
from ...estimation.stays import NO_MODE, Reading, Stays
from ..tables.body import check_decimal, has_heading, named_columns
from ..tables.columns import Column
from ..tables.elapsed import is_elapsed
from ..tables.sheets import Sheet, open_sheets
from .durations import read_bouts, read_stays
from .events import read_events
from .intervals import read_intervals
from .modes import filled
from .options import COLUMNS, LogFormat, UnnamedColumnsError
from .record import Account
from .suggestion import suggestion
from .times import joined

_READERS: dict[str, Callable[[dict[str, Column], np.ndarray, LogFormat, Account], Stays]] = {
    "events": read_events,
    "a signal": read_events,
    "intervals": read_intervals,
    "bouts": read_bouts,
    "stays": read_stays,
}


def read_log(log: Any, form: LogFormat, *, shell: bool = False) -> Stays:
    """The stays in a file, a DataFrame or a dict of columns. `shell` spells advice as a command."""
    try:
        kind = form.form
    except UnnamedColumnsError as error:
        advice = suggestion(log, form, shell=shell)
        raise InputError(f"{error}. {advice}") from None
    columns, account = _columns(log, form)
    if kind in ("events", "a signal") and form.time is None:
        _warn_of_uneven_index(log)
    first = next(iter(columns.values()))
    source, size = first.source, len(first.cells)
    del first
    rows, continues = size + account.dropped.total(), np.arange(size) > 0
    if "unit" in columns:
        units = filled(columns.pop("unit"), "names no unit").labels()[0]
        order = np.argsort(units, kind="stable")
        columns = {role: column.take(order) for role, column in columns.items()}
        continues[1:] = np.diff(units[order]) == 0
    stays = _READERS[kind](columns, continues, form, account)
    if (stays.next == NO_MODE).all():
        raise InputError(
            "; ".join([f"{source}: shows no jump from one mode to another", *account.notes])
        )
    if not stays.duration.any():
        raise InputError(f"{source}: no time passes in it")
    reading = Reading(
        form=kind,
        rows=rows,
        dropped=tuple((+account.dropped).items()),
        units=int((~continues).sum()),
        observed=float(stays.duration.sum()),
        span=account.span,
        unrecorded=account.unrecorded,
        bridged=account.bridged,
    )
    stays = _without_absent_modes(stays)
    return dataclasses.replace(stays, reading=reading, notes=tuple(account.notes))


def _columns(log: Any, form: LogFormat) -> tuple[dict[str, Column], Account]:
    check_decimal(form.decimal)
    sheets = open_sheets(log, form.sheet, form.encoding)
    given = {role: value for role in COLUMNS if (value := getattr(form, role)) is not None}
    named = {role: _headings(role, value, sheets) for role, value in given.items()}
    table = named_columns(
        sheets, [name for names in named.values() for name in names], form.decimal
    )
    del sheets  # and with them the file's text
    found = iter(table.columns)
    parts = {role: [next(found) for _ in names] for role, names in named.items()}
    # A sheet of stops often has one date, and two times of day.
    start, end = parts.get("start", []), parts.get("end", [])
    if (len(start), len(end)) == (2, 1) and is_elapsed(next(filter(None, end[0].cells), "")):
        end.insert(0, start[0])
    columns = {
        role: joined(own[0], own[1], form.clock) if own[1:] else own[0]
        for role, own in parts.items()
    }
    return columns, Account(table.dropped)


def _headings(role: str, value: Any, sheets: list[Sheet]) -> list[str]:
    """One heading or, for an instant, those of its date and its time of day."""
    if role not in ("time", "start", "end") or has_heading(sheets, str(value)):
        return [str(value)]
    parts = value if isinstance(value, list | tuple) else str(value).split(",")
    if not 1 <= len(parts) <= 2:
        raise InputError(f"{role}: expected one column, or a date and a time of day, got {value!r}")
    return [str(part).strip() for part in parts]


def _without_absent_modes(stays: Stays) -> Stays:
    """A mode that occurs only in rows that were left out is no mode of the process."""
    used = np.union1d(stays.mode, stays.next[stays.next != NO_MODE])
    number = np.full(len(stays.names) + 1, NO_MODE)
    number[used] = np.arange(len(used))
    return dataclasses.replace(
        stays,
        names=tuple(stays.names[mode] for mode in used),
        bands=stays.bands and tuple(stays.bands[mode] for mode in used),
        mode=number[stays.mode],
        next=number[stays.next],
        starts=None if stays.starts is None else number[stays.starts],
    )


def _warn_of_uneven_index(log: Any) -> None:
    index: Any = getattr(log, "index", None)
    is_timed = hasattr(index, "dtype") and index.dtype.kind in "Mm"
    if is_timed and (index[1:] - index[:-1]).nunique() > 1:
        message = (
            "the table: each row counts as one step, but the times in its index are not evenly "
            f"spaced; to use them, give time={index.name or 'index'!r}"
        )
        warnings.warn(message, JsmjlsWarning, stacklevel=4)
