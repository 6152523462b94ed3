"""Dates and times of day as people write them, as wall-clock microseconds."""

import calendar
import contextlib
import dataclasses
import re
from datetime import datetime, timedelta

import numpy as np

from ..tables.columns import Column
from ..tables.shapes import Alike, by_shape

DATE_ORDERS = {"day-first": "dmy", "month-first": "mdy", "year-first": "ymd"}
SECOND = 10**6
DAY = 86400 * SECOND
EPOCH = datetime(1970, 1, 1)

_SET_ORDER = "set the option `date_order` (--date-order) to"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

# These patterns are matched against shapes, in which every digit is a zero.
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}"
_WEEKDAY = r"(?:[^\W\d_]{2,10}\.?,?\s+)??"
_DATE = (
    rf"(?P<a>0{{1,4}}|{_MONTH})(?:st|nd|rd|th)?[-/.\s]\s*"
    rf"(?P<b>00?|{_MONTH})(?:st|nd|rd|th)?[-/.,\s]+(?P<c>0{{1,4}})"
)
_FRACTION = r"(?P<fraction>0{1,6})0*"
_TIME = (
    rf"(?P<hour>00?)[:.](?P<minute>00)(?:[:.](?P<second>00)(?:[.,:]{_FRACTION})?)?"
    r"(?:\s*(?P<half>[ap])\.?m\.?)?"
)
_ZONE = (
    r"\s*(?P<zone>[a-z]{1,5})?\s*"
    r"(?:(?P<sign>[-+])(?P<hours_ahead>00?)(?::?(?P<minutes_ahead>00))?(?: [a-z]+| ?[(\[].*)?)?"
)
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"{_WEEKDAY}{_DATE}(?:(?:[-T_,\s]+|\sat\s){_TIME}{_ZONE})?",
        r"(?P<a>0000)-?(?P<b>00)-?(?P<c>00)(?:[-T_\s]?(?P<hour>00)"
        rf"(?::?(?P<minute>00)(?::?(?P<second>00)(?:[.,]?{_FRACTION})?)?)?{_ZONE})?",
        rf"(?P<a>0000)(?P<b>00)(?P<c>00)\s+{_TIME}{_ZONE}",
        rf"{_WEEKDAY}(?P<a>{_MONTH})\s+(?P<b>00?)\s+{_TIME}{_ZONE}\s(?P<c>0000)",
    )
]
# What a cell's own spelling says of the order of its fields.
_UNREAD, _OPEN, _YEAR_FIRST, _MONTH_FIRST, _MONTH_BETWEEN = range(5)


@dataclasses.dataclass(frozen=True)
class Stamps:
    wall: np.ndarray  # microseconds since 1970, on the clock that wrote them
    ahead: np.ndarray  # that clock's UTC offset in seconds, or NaN if the cell gives none
    zones: dict[str, np.ndarray]  # the rows that give each abbreviation and no offset
    order: str | None = None  # of day, month and year, if some cell left it open


class _Fields:
    """The numbers in each cell, before it is known which is the day."""

    def __init__(self, cells: list[str]):
        self.date = np.zeros((3, len(cells)), dtype=np.int32)
        self.spelling = np.full(len(cells), _UNREAD, dtype=np.int8)
        self.time = np.zeros(len(cells), dtype=np.int64)
        self.ahead = np.full(len(cells), np.nan, dtype=np.float32)
        self.zones: dict[str, list[np.ndarray]] = {}
        for alike in by_shape(cells):
            if match := _match(alike.shape):
                self._read_date(alike, match)
                self._read_time(alike, match)
            elif alike.shape.startswith("0000"):
                self._read_rare_iso(cells, alike.rows)

    def _read_date(self, alike: Alike, match: re.Match[str]) -> None:
        for field, group in zip(self.date, "abc", strict=True):
            name = match[group][:3].lower()
            field[alike.rows] = (
                _MONTHS.index(name) + 1 if name in _MONTHS else alike.whole(match, group)
            )
        spelling = _MONTH_BETWEEN if match["b"].isalpha() else _OPEN
        if match["a"] == "0000" or match["a"].isalpha():
            spelling = _MONTH_FIRST if match["a"].isalpha() else _YEAR_FIRST
        self.spelling[alike.rows] = spelling

    def _read_time(self, alike: Alike, match: re.Match[str]) -> None:
        hour, minute, second = (alike.whole(match, part) for part in ("hour", "minute", "second"))
        if half := match.groupdict().get("half"):
            hour = hour % 12 + 12 * (half.lower() == "p")
        fraction = alike.whole(match, "fraction") * 10 ** (6 - len(match["fraction"] or ""))
        time = ((hour * 60 + minute) * 60 + second) * SECOND + fraction
        # A day may end at 24:00, and a minute with a leap second.
        self.spelling[alike.rows[(time > DAY) | (minute > 59) | (second > 60)]] = _UNREAD
        self.time[alike.rows] = time
        if match["sign"]:
            minutes = 60 * alike.whole(match, "hours_ahead") + alike.whole(match, "minutes_ahead")
            self.ahead[alike.rows] = (-60 if match["sign"] == "-" else 60) * minutes
        elif match["zone"]:
            self.zones.setdefault(match["zone"].upper(), []).append(alike.rows)

    def _read_rare_iso(self, cells: list[str], rows: np.ndarray) -> None:
        """Such as 2024-W03-1, up to the first cell that is not ISO 8601."""
        with contextlib.suppress(ValueError):
            for row in rows.tolist():
                stamp = datetime.fromisoformat(cells[row])
                self.date[:, row], self.spelling[row] = stamp.timetuple()[:3], _YEAR_FIRST
                self.time[row] = (stamp.replace(tzinfo=None) - EPOCH) // timedelta(0, 0, 1) % DAY
                if (ahead := stamp.utcoffset()) is not None:
                    self.ahead[row] = ahead.total_seconds()

    def wall(self, order: str) -> tuple[np.ndarray, int]:
        """The times if open cells are in `order`, and how many are valid before one is not."""
        year, month, day = self.date[[order.index(part) for part in "ymd"]]
        forced = {_YEAR_FIRST: "ymd", _MONTH_FIRST: "mdy"}
        forced[_MONTH_BETWEEN] = "ymd" if order == "ymd" else "dmy"
        for spelling, own in forced.items():
            if own != order and (rows := self.spelling == spelling).any():
                year[rows], month[rows], day[rows] = self.date[[own.index(p) for p in "ymd"]][
                    :, rows
                ]
        year += np.where(year < 69, 2000, np.where(year < 100, 1900, 0))  # as POSIX does
        months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
        days = months.astype("datetime64[D]") + (day - 1)
        valid = (self.spelling != _UNREAD) & (month >= 1) & (month <= 12) & (year >= 1000)
        valid &= days.astype("datetime64[M]") == months
        return days.view(np.int64) * DAY + self.time, len(valid) if valid.all() else int(
            valid.argmin()
        )


def is_stamp(cell: str) -> bool:
    """Whether a cell is laid out like a date."""
    return _match(re.sub("[0-9]", "0", cell)) is not None


def read_stamps(column: Column, date_order: str | None, continues: np.ndarray) -> Stamps:
    """`continues` marks the rows of the same unit as the row before."""
    fields = _Fields(column.cells)
    is_open = np.isin(fields.spelling, (_OPEN, _MONTH_BETWEEN)).any()
    orders = [DATE_ORDERS[date_order]] if date_order else _usual_orders(column, is_open)
    readings = {order: fields.wall(order) for order in orders}
    count = max(valid for _, valid in readings.values())
    walls = {order: wall for order, (wall, valid) in readings.items() if valid == count}
    (order, wall), other = next(iter(walls.items())), list(walls.values())[-1]
    if is_open and not date_order:
        _refuse_if_year_first(column, fields, wall if count == len(wall) else None, continues)
    if count < len(column.cells):
        like = "a date like those above" if count else "a number or a date"
        cause = f"is not a {date_order} date" if date_order else f"is not {like}"
        raise column.refusal(count, f"{cause}; the form 2024-01-31 08:00:00 is always read")
    if (wall != other).any():
        index = int(np.argmax(wall != other))
        both = " or ".join(_day_and_month(each[index]) for each in (wall, other))
        remedy = f"{_SET_ORDER} day-first or month-first"
        raise column.refusal(index, f"is ambiguous: it may be {both}; {remedy}")
    zones = {name: np.concatenate(rows) for name, rows in fields.zones.items()}
    named = next(name for name, letters in DATE_ORDERS.items() if letters == order)
    return Stamps(wall, fields.ahead, zones, named if is_open else None)


def as_datetime(wall: int) -> datetime:
    return EPOCH + timedelta(microseconds=int(wall))


def _match(shape: str) -> re.Match[str] | None:
    return next(filter(None, (form.fullmatch(shape) for form in _FORMS)), None)


def _usual_orders(column: Column, is_open: bool | np.bool_) -> list[str]:
    if not is_open:
        return ["ymd"]
    first = re.sub(r"^\D+", "", column.cells[0])
    if re.match(r"\d\d?-\d\d?-\d\d\b", first):
        raise column.refusal(0, f"has no clear year; {_SET_ORDER} {' or '.join(DATE_ORDERS)}")
    # Nobody writes the month first with points between.
    return ["dmy"] if re.match(r"\d\d?\.", first) else ["dmy", "mdy"]


def _refuse_if_year_first(
    column: Column, fields: _Fields, usual: np.ndarray | None, continues: np.ndarray
) -> None:
    """24/03/01 may start with its year. Days taken for years stretch a log over decades."""
    rival, valid = fields.wall("ymd")
    if valid < len(rival):
        return

    def is_ordered(wall: np.ndarray) -> bool:
        changes = np.diff(wall)[continues[1:]]
        return bool((changes >= 0).all() or (changes <= 0).all())

    if usual is not None and is_ordered(usual) != is_ordered(rival):
        is_likely = is_ordered(rival) and np.ptp(rival) < 10 * np.ptp(usual)
    else:
        is_likely = usual is None or np.ptp(rival) < np.ptp(usual)
    if is_likely:
        cause = (
            f"may start with its year, as {_day_and_month(rival[0])} {as_datetime(rival[0]).year}"
        )
        raise column.refusal(0, f"{cause}; {_SET_ORDER} {' or '.join(DATE_ORDERS)}")


def _day_and_month(wall: int) -> str:
    stamp = as_datetime(wall)
    return f"{stamp.day} {calendar.month_name[stamp.month]}"
