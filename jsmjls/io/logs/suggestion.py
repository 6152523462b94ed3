"""A likely reading of a log whose columns were not named. It is offered, and never acted on."""

import dataclasses
import itertools
import re
import shlex
from typing import Any

import numpy as np

from ...errors import InputError
from ..tables.columns import MISSING, Column, folded, is_number
from ..tables.elapsed import is_elapsed
from ..tables.layout import likely_header, listed, with_row_names
from ..tables.sheets import open_sheets
from .options import LogFormat
from .stamps import is_stamp
from .times import SERIAL_DAYS, Clock, holds_dates

_WORDS = {
    "from_": "from|old|previous|prev|h",
    "to": "to|new|next|j",
    "start": "start|started|begin|from|since|tstart",
    "end": "end|ended|stop|finish|to|until|tstop",
    "status": "status|event|happened|observed",
    "duration": "duration|length|downtime|elapsed|sojourn|dwell",
    "time": "time|timestamp|datetime|date|t|ts|stamp|day|hour|minute|second",
    "mode": "mode|state|status|reason|cause|regime|event|code|fault",
    "unit": "unit|id|machine|asset|device|equipment|line|serial|pump|turbine|engine|level 0",
}
_EPOCH_RANGES = {"excel": SERIAL_DAYS} | {
    epoch: (6e8 * scale, 2.3e9 * scale)
    for epoch, scale in {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}.items()
}
_FEW_VALUES = 8


@dataclasses.dataclass(frozen=True, eq=False)
class _Seen:
    """The first cells of a column, and whether they are dates, clock times, numbers or words."""

    column: Column
    kind: str

    @classmethod
    def of(cls, heading: str, cells: list[str]) -> "_Seen":
        cells = [cell for cell in cells if cell.casefold() not in MISSING] or [""]
        column = Column("", heading, cells, range(len(cells)), likely_marks=".,")
        for kind, fits in ("number", is_number), ("clock", is_elapsed), ("date", is_stamp):
            if sum(map(fits, cells)) >= 0.75 * len(cells):
                column = dataclasses.replace(column, cells=list(filter(fits, cells)))
                return cls(column, "date" if kind == "number" and holds_dates(column) else kind)
        return cls(column, "word")

    @property
    def name(self) -> str:
        return self.column.name

    @property
    def distinct(self) -> int:
        return len(set(self.column.cells))

    def is_called(self, role: str) -> bool:
        words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", self.name).lower()
        return re.search(rf"\b({_WORDS[role]})\b", words) is not None

    def times(self) -> np.ndarray:
        """Numbers in the order of the cells' times, or none if they cannot be read."""
        try:
            if self.kind == "number":
                return self.column.numbers()
            return Clock().instants(self.column, np.arange(len(self.column.cells)) > 0)[0]
        except InputError:
            return np.zeros(0)


def suggestion(log: Any, form: LogFormat, *, shell: bool) -> str:
    """The columns found, and a command or a call that is likely to read them."""
    sheet, header = likely_header(open_sheets(log, form.sheet, form.encoding))
    headings = with_row_names(sheet, header)
    rows = [cells for number, cells in sheet.head if number > header[0]]
    cells = itertools.zip_longest(*rows, fillvalue="")
    seen = [_Seen.of(name, list(own)) for name, own in zip(headings, cells, strict=False) if name]
    if sheet.frame is not None and headings[-1] == "index" and seen and seen[-1].kind == "number":
        del seen[-1]  # a DataFrame's own count of its rows
    found = f"The columns of {sheet.source} are {listed([name for name in headings if name])}"
    options: dict[str, Any] = _guess(_Unclaimed(seen), form)
    if not options:
        return found
    options |= {name: value for name in ("sheet", "encoding") if (value := getattr(form, name))}
    if not shell:
        keywords = ", ".join(f"{name}={value!r}" for name, value in options.items())
        return f"{found}. Try: estimate(log, {keywords})"
    words = ["jsmjls", "estimate", str(log)]
    for name, value in options.items():
        words += [f"--{name.rstrip('_').replace('_', '-')}", *([] if value is True else [value])]
    return f"{found}. Try: {shlex.join(words)}"


class _Unclaimed(list[_Seen]):
    """The columns that have no role yet."""

    def take(self, kinds: str, role: str | None = None) -> _Seen | None:
        """The first of any of `kinds` whose heading suits `role`."""
        fits = [c for c in self if c.kind in kinds and (role is None or c.is_called(role))]
        return self.pop(self.index(fits[0])) if fits else None

    def take_named(self, name: str | None) -> _Seen | None:
        fits = [c for c in self if name is not None and folded(c.name) == folded(str(name))]
        return self.pop(self.index(fits[0])) if fits else None

    def take_both(self, kinds: str, *roles: str | None) -> list[_Seen]:
        found = list(filter(None, (self.take(kinds, role) for role in roles)))
        if len(found) < len(roles):
            self[:0], found = found, []
        return found


def _guess(free: _Unclaimed, form: LogFormat) -> dict[str, Any]:
    """A column that the user has named as the mode or the signal keeps that role."""
    mode, signal = free.take_named(form.mode), free.take_named(form.signal)
    unit = free.take("word number", "unit")
    shared = {"unit": unit.name} if unit and 1 < unit.distinct < len(unit.column.cells) else {}
    if signal:
        return _as_rows(free, None, signal, is_shared=bool(shared)) | shared
    jumps = free.take_both("word", "from_", "to")
    if not jumps and sum(c.kind == "number" for c in free) > 2:
        codes = _Unclaimed(c for c in free if c.distinct <= _FEW_VALUES)
        jumps = codes.take_both("number", "from_", "to")
        free = _Unclaimed(c for c in free if c not in jumps)
    if jumps and (options := _as_stays(free, *jumps)):
        return options | shared
    mode = mode or (jumps[1] if jumps else free.take("word number", "mode") or free.take("word"))
    options = _as_intervals(free, mode) or _as_rows(free, mode, None, is_shared=bool(shared))
    return options and options | shared


def _as_stays(free: _Unclaimed, origin: _Seen, target: _Seen) -> dict[str, Any]:
    status = free.take("number word", "status")
    lengths = (free.take("number clock", role) for role in ("duration", "time", None))
    if (length := next(filter(None, lengths), None)) is None:
        return {}
    options = {"from_": origin.name, "to": target.name, "duration": length.name}
    return options | ({"status": status.name} if status else {})


def _as_intervals(free: _Unclaimed, mode: _Seen | None) -> dict[str, Any]:
    named = {"mode": mode.name} if mode else {}
    ends = free.take_both("date number", "start", "end") or free.take_both("date", None, None)
    if ends:
        start, end = ends
        shared = set(end.column.cells) & set(start.column.cells)
        times = {
            role: _with_time_of_day(each, free.take("clock", role))
            for role, each in (("start", start), ("end", end))
        }
        abut = mode and "," not in times["end"] and 2 * len(shared) >= end.distinct - 1
        return times | named | ({} if abut else {"otherwise": "running"}) | _clock(start)
    if any(c.kind == "date" for c in free) and (ends := free.take_both("clock", "start", "end")):
        date = next(c for c in free if c.kind == "date")
        times = {"start": _with_time_of_day(date, ends[0]), "end": ends[1].name}
        return times | named | {"otherwise": "running"} | _clock(date)
    if ends := free.take_both("date number clock", "start", "duration"):
        times = {"start": ends[0].name, "duration": ends[1].name}
        return times | named | {"otherwise": "running"} | _clock(ends[0])
    return {}


def _as_rows(
    free: _Unclaimed, mode: _Seen | None, signal: _Seen | None, *, is_shared: bool
) -> dict[str, Any]:
    """Bouts, events or a signal."""
    time = free.take("date") or free.take("number clock", "time")
    if time and time.kind == "number" and not is_shared and 2 * time.distinct < len(time.times()):
        time = None  # such as the day of the month
    if (
        mode
        and not time
        and (other := free.take("number clock", "duration") or free.take("number clock"))
    ):
        falls = (np.diff(other.times()) < 0).mean() if len(other.times()) > 1 else 0
        if other.is_called("duration") or falls > 0.3 * is_shared:
            return {"mode": mode.name, "duration": other.name}
        time = other
    options: dict[str, Any] = {}
    if time:
        options["time"] = _with_time_of_day(
            time, free.take("clock") if time.kind == "date" else None
        )
    if mode:
        options["mode"] = mode.name
    elif (value := signal or _likely_signal(free)) and len(values := value.times()):
        middle = np.quantile(values, [0.02, 0.98]).mean()
        is_code = not signal and value.distinct <= 3 and (np.abs(values) < 10).all()
        options |= (
            {"mode": value.name} if is_code else {"signal": value.name, "edges": f"{middle:.3g}"}
        )
    else:
        return {}
    if time and not is_shared and len(set(np.sign(np.diff(time.times()))) - {0}) > 1:
        options["sort"] = True
    return options | (_clock(time) if time else {})


def _likely_signal(free: _Unclaimed) -> _Seen | None:
    return max((c for c in free if c.kind == "number"), key=lambda c: c.distinct, default=None)


def _with_time_of_day(date: _Seen, time: _Seen | None) -> str:
    return date.name if time is None else f"{date.name},{time.name}"


def _clock(time: _Seen) -> dict[str, str]:
    if time.kind == "date":
        return {"time_unit": "h"}
    values = time.times() if time.kind == "number" else np.zeros(0)
    for epoch, (low, high) in _EPOCH_RANGES.items():
        if len(values) and low < values.min() <= values.max() < high:
            return {"epoch": epoch, "time_unit": "h"}
    return {}
