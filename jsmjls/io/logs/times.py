"""Columns of instants and of durations, as numbers."""

import calendar
import contextlib
import dataclasses
import re
import warnings
import zoneinfo
from datetime import UTC, datetime

import numpy as np

from ...errors import InputError, JsmjlsWarning
from ..tables.columns import Column, is_number

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "y": 365.25 * 86400}
DATE_ORDERS = {"day-first": "dmy", "month-first": "mdy", "year-first": "ymd"}

_SERIAL_DAYS = (32874, 51136)  # 1990 to 2040, as spreadsheets count
_SET_ORDER = "set the option `date_order` (--date-order) to"
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "EST": -5}
_ZONES |= {"EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ELAPSED = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:\d{4}|\d{6})?")
_STAMP = re.compile(
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/. ]) ?(?P<b>\d{1,2}|[a-z]{3,9})[-/., ]+(?P<c>\d{1,4})"
    r"(?:[T ,]+(?P<hour>\d{1,2}):(?P<rest>\d\d(?::\d\d(?:[.,]\d+)?)?) ?(?P<half>[ap]m)?"
    r" ?(?P<zone>[a-z]{1,4})? ?(?P<offset>[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)


@dataclasses.dataclass(frozen=True)
class Clock:
    """How to read timestamps, and the unit in which to count the time between them."""

    time_unit: str | None = None
    timezone: str | None = None
    date_order: str | None = None

    def __post_init__(self) -> None:
        for option, choices in (("time_unit", SECONDS), ("date_order", DATE_ORDERS)):
            if (value := getattr(self, option)) not in (None, *choices):
                raise InputError(f"{option}: must be one of {', '.join(choices)}, got {value!r}")

    def durations(self, column: Column) -> tuple[np.ndarray, str | None]:
        """Numbers, or times such as 36:05:00, with their unit if it is known."""
        if not _ELAPSED.fullmatch(column.cells[0]):
            numbers = column.numbers()
            if self.time_unit is not None:
                cause = "is a plain number, which `time_unit` cannot convert; leave the option out"
                raise column.refusal(0, cause)
            return numbers, None
        seconds = np.empty(len(column.cells))
        for index, cell in enumerate(column.cells):
            if not (match := _ELAPSED.fullmatch(cell)):
                raise column.refusal(index, "is not in the form hours:minutes:seconds")
            days, hours, minutes, rest = (float(x.replace(",", ".")) for x in match.groups("0"))
            seconds[index] = ((days * 24 + hours) * 60 + minutes) * 60 + rest
        return self._converted(seconds)

    def instants(self, column: Column, continues: np.ndarray) -> tuple[np.ndarray, str | None]:
        """Numbers or timestamps. `continues` marks rows of the same unit as the row before."""
        if not holds_dates(column):
            times, unit = self.durations(column)
            if unit is None and _SERIAL_DAYS[0] < times.min() <= times.max() < _SERIAL_DAYS[1]:
                cause = "may be a spreadsheet's number for a date; if so, the unit of time is a day"
                warnings.warn(str(column.refusal(0, cause)), JsmjlsWarning, stacklevel=2)
            return times, unit
        stamps = _timestamps(column, self.date_order)
        if self.timezone is not None:
            stamps = _localised(stamps, self.timezone, column, continues)
        for index, stamp in enumerate(stamps):
            if (stamp.tzinfo is None) != (stamps[0].tzinfo is None):
                cause = f"and {column.cells[0]!r} do not both have a UTC offset"
                raise column.refusal(index, f"{cause}; give the option `timezone`")
        # Python subtracts two times of one zone by the wall clock, so count from a time in UTC.
        origin = stamps[0].astimezone(UTC) if stamps[0].tzinfo else stamps[0]
        return self._converted(np.fromiter(((s - origin).total_seconds() for s in stamps), float))

    def _converted(self, seconds: np.ndarray) -> tuple[np.ndarray, str]:
        unit = self.time_unit or "s"
        return seconds / SECONDS[unit], unit


def holds_dates(column: Column) -> bool:
    """Whether a column of times holds dates, 20240131 included, and not numbers."""
    first = column.cells[0]
    if is_number(first):
        return all(map(_COMPACT.fullmatch, column.cells))
    return not _ELAPSED.fullmatch(first)


def _timestamps(column: Column, date_order: str | None) -> list[datetime]:
    orders = [DATE_ORDERS[date_order]] if date_order else _possible_orders(column)
    readings = [_parsed(column.cells, order) for order in orders]
    count = max(map(len, readings))
    if count < len(column.cells):
        like = "a date like those above" if count else "a number or a date"
        cause = f"is not a {date_order} date" if date_order else f"is not {like}"
        raise column.refusal(count, f"{cause}; the form 2024-01-31 08:00:00 is always read")
    readings = [reading for reading in readings if len(reading) == count]
    for index, (one, other) in enumerate(zip(readings[0], readings[-1], strict=True)):
        if one != other:
            both = " or ".join(f"{s.day} {calendar.month_name[s.month]}" for s in (one, other))
            remedy = f"{_SET_ORDER} day-first or month-first"
            raise column.refusal(index, f"is ambiguous: it may be {both}; {remedy}")
    return readings[0]


def _possible_orders(column: Column) -> list[str]:
    if all(cell[:4].isdigit() for cell in column.cells):
        return ["ymd"]
    if re.match(r"\d\d?-\d\d?-\d\d\b", column.cells[0]):
        raise column.refusal(0, f"has no clear year; {_SET_ORDER} {' or '.join(DATE_ORDERS)}")
    # Nobody writes the month first with points between.
    return ["dmy"] if re.match(r"\d\d?\.", column.cells[0]) else ["dmy", "mdy"]


def _parsed(cells: list[str], order: str) -> list[datetime]:
    """The timestamps up to the first cell that is not one."""
    stamps = []
    with contextlib.suppress(ValueError, KeyError):
        for cell in cells:
            stamps.append(_timestamp(cell, order))
    return stamps


def _timestamp(cell: str, order: str) -> datetime:
    """`order` applies only where neither a long year nor a month's name settles it."""
    if cell.isdigit() and len(cell) > 8:
        cell = f"{cell[:8]}T{cell[8:]}"
    try:
        return datetime.fromisoformat(cell)
    except ValueError:
        if not (match := _STAMP.fullmatch(" ".join(cell.split()))):
            raise
    if len(match["a"]) == 4 and match["a"].isdigit():
        order = "ymd"
    elif match["a"].isalpha():
        order = "mdy"
    elif match["b"].isalpha() and order == "mdy":
        order = "dmy"
    year, month, day = (match["abc"[order.index(part)]] for part in "ymd")
    if len(year) == 2:
        year = ("19" if year >= "69" else "20") + year  # as POSIX does
    if month.isalpha():
        month = str(_MONTHS.split().index(month[:3].lower()) + 1)
    hour = int(match["hour"] or 0)
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "pm")
    offset = match["offset"] or (f"{_ZONES[match['zone'].upper()]:+03}" if match["zone"] else "")
    time = f"{hour:02}:{match['rest'] or '00'}{offset}"
    return datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}T{time}")


def _localised(
    stamps: list[datetime], timezone: str, column: Column, continues: np.ndarray
) -> list[datetime]:
    """Place wall-clock times in a zone. A step back shows where a repeated hour starts again."""
    try:
        zone = zoneinfo.ZoneInfo(timezone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"timezone: {timezone!r} is not a name like 'Europe/Berlin'") from None
    local = [stamp if stamp.tzinfo else stamp.replace(tzinfo=zone) for stamp in stamps]
    repeated: list[list[int]] = []
    for index, stamp in enumerate(local):
        if stamps[index].tzinfo:
            continue
        before, after = stamp.utcoffset(), stamp.replace(fold=1).utcoffset()
        if before < after:  # type: ignore[operator]
            raise column.refusal(index, f"never happened in {timezone}: the clocks went forward")
        if before != after:
            same_night = continues[index] and local[index - 1].date() == stamp.date()
            if not (same_night and repeated and repeated[-1][-1] == index - 1):
                repeated.append([])
            repeated[-1].append(index)
    for run in repeated:
        turns = [i for i in run[1:] if stamps[i] < stamps[i - 1]]
        turns = turns or [i for i in run[1:] if stamps[i] == stamps[i - 1]]
        if len(turns) != 1:
            offsets = " or ".join(f"{local[run[0]].replace(fold=fold):%z}" for fold in (0, 1))
            cause = f"is ambiguous: it came twice in {timezone}, as the clocks went back"
            raise column.refusal(run[0], f"{cause}; add its UTC offset, {offsets}")
        for index in range(turns[0], run[-1] + 1):
            local[index] = local[index].replace(fold=1)
    return local
