"""Columns of instants, as numbers on one axis of time."""

import dataclasses
import datetime
import re
import warnings
from typing import Any

import numpy as np

from ...errors import InputError, JsmjlsWarning
from ..tables.columns import Column, is_number
from ..tables.elapsed import SECONDS, check_time_unit, is_elapsed, read_lengths
from ..tables.frames import cell_text
from .stamps import DATE_ORDERS, DAY, SECOND, Stamps, as_datetime, read_stamps
from .zones import named_zone, utc_offsets

EPOCHS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3, "excel": float(DAY)}  # in microseconds
SERIAL_DAYS = (32874, 51136)  # 1990 to 2040, as spreadsheets count

_EXCEL_DAYS_TO_1970 = 25569
_LATEST = 200 * 365 * DAY
_EPOCH_SPELLINGS = {"unix": "s", "seconds": "s", "milliseconds": "ms", "µs": "us"}
_EPOCH_SPELLINGS |= {"microseconds": "us", "nanoseconds": "ns"}
_COMPACT = re.compile(
    r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
    r"(?:[01]\d|2[0-4]|\d{4}|\d{6}(?:[.,]?\d{1,9})?)?"
)
_MIDNIGHT = re.compile(r"[T ]00?:00(:00(\.0+)?)?( AM)?$")
_DAY_ZERO = re.compile(r"^(?:1899-12-3[01]|1900-01-01|1970-01-01)[T ]")


@dataclasses.dataclass(frozen=True)
class Clock:
    """How to read timestamps, and the unit in which to count the time between them."""

    time_unit: str | None = None
    timezone: str | None = None
    date_order: str | None = None
    epoch: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "time_unit", check_time_unit(self.time_unit))
        orders = {name.replace("-", ""): name for name in DATE_ORDERS}
        orders |= {letters: name for name, letters in DATE_ORDERS.items()}
        epochs = {name: name for name in EPOCHS} | _EPOCH_SPELLINGS
        for option, spellings in ("date_order", orders), ("epoch", epochs):
            if (value := getattr(self, option)) is None:
                continue
            if (usual := spellings.get(re.sub(r"[-_ ]", "", str(value).lower()))) is None:
                choices = ", ".join(dict.fromkeys(spellings.values()))
                raise InputError(f"{option}: must be one of {choices}, got {value!r}")
            object.__setattr__(self, option, usual)

    def instants(
        self, column: Column, continues: np.ndarray, overnight: np.ndarray | None = None
    ) -> tuple[np.ndarray, "Axis"]:
        """Numbers or timestamps. `continues` marks rows of the same unit as the row before.

        `overnight` marks cells that took their date from the cell before, and so may be a day on.
        """
        heading = dataclasses.replace(column, cells=column.cells[:1], rows=[0])
        if self.epoch is None and not holds_dates(column):
            times, unit = read_lengths(column, self.time_unit)
            if unit is None and SERIAL_DAYS[0] < times.min() <= times.max() < SERIAL_DAYS[1]:
                cause = (
                    "may be a spreadsheet's number for a date; if so, the unit of time is a day, "
                    "or give `epoch` as excel (--epoch excel)"
                )
                warnings.warn(str(column.refusal(0, cause)), JsmjlsWarning, stacklevel=2)
            return times, Axis(self, heading, unit)
        stamps = self.stamps(column, continues)
        if overnight is not None:
            stamps.wall[overnight & (stamps.wall < np.roll(stamps.wall, 1))] += DAY
        ahead = utc_offsets(stamps, self.timezone, column, continues)
        counted = stamps.wall if ahead is None else stamps.wall - ahead.astype(np.int64) * SECOND
        offsets = () if ahead is None else tuple(np.unique(ahead).tolist())
        clock = dataclasses.replace(self, date_order=stamps.order or self.date_order)
        axis = Axis(clock, heading, self.time_unit or "s", int(counted[0]), offsets)
        return axis.counted(counted), axis

    def stamps(self, column: Column, continues: np.ndarray) -> Stamps:
        if self.epoch is None or not is_number(column.cells[0]):
            return read_stamps(column, self.date_order, continues)
        is_serial = self.epoch == "excel"
        wall = (column.numbers() - is_serial * _EXCEL_DAYS_TO_1970) * EPOCHS[self.epoch]
        if (np.abs(wall) > _LATEST).any():
            cause = f"is centuries from now with `epoch` {self.epoch}; give a finer one"
            raise column.refusal(int(np.abs(wall).argmax()), cause)
        if 0 < wall.min() <= wall.max() < 30 * DAY and float(wall.min()) / EPOCHS[self.epoch] > 5e8:
            cause = f"is in January 1970 with `epoch` {self.epoch}; a coarser one is likelier"
            warnings.warn(str(column.refusal(0, cause)), JsmjlsWarning, stacklevel=2)
        # A spreadsheet keeps local time, to the millisecond. Other epochs count in UTC.
        wall = np.round(wall, -3 if is_serial else 0).astype(np.int64)
        return Stamps(wall, np.full(len(wall), np.nan if is_serial else 0.0), {})


@dataclasses.dataclass(frozen=True)
class _Option(Column):
    """The value of an option, to be read as a cell of the log would be."""

    def refusal(self, index: int, cause: str) -> InputError:
        return InputError(f"{self.source}: {self.cells[0]!r} {cause}")


@dataclasses.dataclass(frozen=True)
class Axis:
    """The link between a log's own times and the numbers that stand for them."""

    clock: Clock
    heading: Column  # with its first cell
    unit: str | None
    origin: int | None = None  # of dates, in microseconds since 1970
    offsets: tuple[float, ...] = ()  # the UTC offsets in the log, in seconds

    def counted(self, microseconds: np.ndarray) -> np.ndarray:
        return (microseconds - self.origin) / SECOND / SECONDS[self.unit or "s"]

    def place(self, value: Any, option: str) -> float:
        """Where a time that the user gives as `option` lies on the axis."""
        given = _Option(option, self.heading.name, [cell_text(value).strip()], [0], None, ".,")
        if self.origin is None:
            spelt = is_elapsed(given.cells[0]), is_elapsed(self.heading.cells[0])
            if not (is_number(given.cells[0]) or (spelt[0] and self.unit)):
                raise given.refusal(0, f"is not a time like {self.heading.cells[0]!r} in the log")
            unit = None if spelt == (False, True) else self.unit
            return float(read_lengths(given, unit)[0][0])
        if self.clock.epoch is None and not holds_dates(given):
            raise given.refusal(0, f"is not a date, like {self.heading.cells[0]!r} in the log")
        alone = np.zeros(1, dtype=bool)
        stamps = self.clock.stamps(given, alone)
        ahead = utc_offsets(stamps, self.clock.timezone, given, alone)
        if ahead is None and len(self.offsets) == 1:
            ahead = np.array(self.offsets)
        if (ahead is None) == bool(self.offsets):
            raise given.refusal(0, "and the log do not both have a UTC offset; give `timezone`")
        shift = 0 if ahead is None else int(ahead[0]) * SECOND
        return float(self.counted(stamps.wall - shift)[0])

    def text(self, time: float) -> str:
        if self.origin is None:
            return f"{time:.12g}"
        elapsed = round(time * SECONDS[self.unit or "s"] * SECOND)
        stamp = as_datetime(round(self.origin + elapsed, -3))
        if self.offsets:
            ahead = datetime.timedelta(seconds=self.offsets[0] * (len(self.offsets) == 1))
            zone = named_zone(self.clock.timezone) if self.clock.timezone else None
            stamp = stamp.replace(tzinfo=datetime.UTC).astimezone(zone or datetime.timezone(ahead))
        return stamp.isoformat(" ", "seconds")


def holds_dates(column: Column) -> bool:
    """Whether a column of times holds dates, 20240131 included, and not numbers."""
    first = column.cells[0]
    if not is_number(first):
        return not is_elapsed(first)
    if not _COMPACT.fullmatch(first):
        return False
    # A few broken stamps must not turn all the others into plain numbers.
    fitting = sum(1 for cell in column.cells if _COMPACT.fullmatch(cell))
    return fitting >= len(column.cells) * (0.75 if len(first) >= 12 else 1)


def joined(dates: Column, times: Column, clock: Clock) -> Column:
    """One column from a date and a time of day, which is empty where the time is."""
    cells, rows = [""] * len(times.cells), np.flatnonzero(list(map(bool, times.cells)))
    whole = dataclasses.replace(dates, name=f"{dates.name},{times.name}", cells=cells)
    if not len(rows):
        return whole
    if len(rows) < len(cells):
        dates, times = dates.take(rows), times.take(rows)
    if clock.epoch == "excel" and is_number(dates.cells[0]):
        days = dates.numbers() + read_lengths(times, "d" if is_elapsed(times.cells[0]) else None)[0]
        texts, whole = map(repr, days.tolist()), dataclasses.replace(whole, typed=True)
    elif is_number(dates.cells[0]) and not holds_dates(dates):
        raise dates.refusal(0, "is no date; if it is a spreadsheet's number, give `epoch` as excel")
    else:
        # A spreadsheet pads a date with midnight, and a time of day with its day zero.
        day = {cell: _MIDNIGHT.sub("", cell) for cell in set(dates.cells)}
        texts = map("{} {}".format, map(day.get, dates.cells), _times_of_day(times))
    for row, text in zip(rows.tolist(), texts, strict=True):
        cells[row] = text
    return whole


def _times_of_day(times: Column) -> list[str]:
    cells = times.cells
    if cells[0].isdigit():  # 60000 is 06:00:00 that has lost its zero
        width = max(map(len, cells))
        padded = (cell.zfill(width + width % 2).ljust(6, "0") for cell in cells)
        return [f"{cell[:2]}:{cell[2:4]}:{cell[4:]}" for cell in padded]
    if _DAY_ZERO.match(cells[0]):
        return [_DAY_ZERO.sub("", cell) for cell in cells]
    if is_elapsed(cells[0]) and re.search("[ds]", cells[0]):  # a span since midnight
        seconds = read_lengths(times, "s")[0].tolist()
        return [f"{s // 3600:02.0f}:{s // 60 % 60:02.0f}:{s % 60:09.6f}" for s in seconds]
    return cells
