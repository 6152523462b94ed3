"""Units of time, and lengths of time written as 36:05:00, 1:30, 1h 30m or PT90M."""

import re
from typing import Any

import numpy as np

from ...errors import InputError
from .columns import Column
from .shapes import by_shape

SECONDS = {
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": 3600.0,
    "d": 86400.0,
    "w": 7 * 86400.0,
    "y": 365.25 * 86400,
}

_SPELLINGS = {
    "ms": "ms|msecs?|milliseconds?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
    "w": "w|wks?|weeks?",
    "y": "y|yrs?|years?",
}
_PARTS = ("d", "h", "min", "s")
_AMOUNT = r"\d+(?:\.\d+|,\d\d?)?"
_FORMS = [
    re.compile(form, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?:(?P<d>\d+)(?: days?,? |d |[.:](?=\d+:\d\d:)))?"
        r"(?P<h>\d+):(?P<min>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?",
        rf"(?=\d)(?:(?P<d>{_AMOUNT}) ?(?:d|days?),? ?)?(?:(?P<h>{_AMOUNT}) ?(?:h|hrs?|hours?),? ?)?"
        rf"(?:(?P<min>{_AMOUNT}) ?(?:m|mins?|minutes?),? ?)?"
        rf"(?:(?P<s>{_AMOUNT}) ?(?:s|secs?|seconds?))?",
        rf"P(?=T?\d)(?:(?P<d>{_AMOUNT})D)?"
        rf"(?:T(?:(?P<h>{_AMOUNT})H)?(?:(?P<min>{_AMOUNT})M)?(?:(?P<s>{_AMOUNT})S)?)?",
    )
]


def check_time_unit(name: Any) -> str | None:
    """The short spelling of a unit: "Hours" is "h"."""
    unit = None if name is None else _unit(str(name).strip().rstrip("."))
    if name is not None and unit is None:
        raise InputError(f"time_unit: must be one of {', '.join(SECONDS)}, got {name!r}")
    return unit


def unit_in(heading: str) -> str | None:
    """The unit that a heading such as "Downtime (min)" ends with."""
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", heading)
    is_clear = words and (len(words) > 1 or len(words[0]) > 1)
    return _unit(words[-1]) if is_clear else None


def is_elapsed(cell: str) -> bool:
    return _match(cell) is not None


def elapsed_seconds(column: Column) -> np.ndarray:
    """Each cell in seconds. Two fields, as in 1:30, are hours and minutes."""
    seconds = np.full(len(column.cells), np.nan)
    for alike in by_shape(column.cells):
        if match := _match(alike.shape):
            days, hours, minutes, rest = (alike.number(match, part) for part in _PARTS)
            total = ((days * 24 + hours) * 60 + minutes) * 60 + rest
            overflows = (np.maximum(minutes, rest) >= 60) & (":" in alike.shape)
            seconds[alike.rows] = np.where(overflows, np.nan, total)
    if np.isnan(seconds).any():
        index = int(np.isnan(seconds).argmax())
        raise column.refusal(index, "is not in the form hours:minutes:seconds, or like 1h 30min")
    return seconds


def read_lengths(column: Column, time_unit: str | None) -> tuple[np.ndarray, str | None]:
    """Lengths of time, and their unit if it is known.

    Plain numbers have the unit that their heading names, if `time_unit` asks for one.
    """
    if is_elapsed(column.cells[0]):
        return elapsed_seconds(column) / SECONDS[time_unit or "s"], time_unit or "s"
    numbers = column.numbers()
    if time_unit is None:
        return numbers, None
    if (own := unit_in(column.name)) is None:
        raise column.refusal(
            0,
            "is a plain number under a heading that names no unit, so `time_unit` cannot convert "
            "it; leave the option out or, if such numbers are instants, give `epoch` (--epoch)",
        )
    return numbers * (SECONDS[own] / SECONDS[time_unit]), time_unit


def _unit(word: str) -> str | None:
    fits = (unit for unit, names in _SPELLINGS.items() if re.fullmatch(names, word.lower()))
    return next(fits, None)


def _match(cell: str) -> re.Match[str] | None:
    return next(filter(None, (form.fullmatch(cell) for form in _FORMS)), None)
