"""Tables of durations: single or grouped, complete, censored, or known only as a range."""

import dataclasses
import re
import warnings
from typing import Any

import numpy as np

from ...errors import InputError, JsmjlsWarning
from .body import Table, check_decimal, read_body, read_table
from .columns import BOUND, Column, folded, is_number
from .elapsed import check_time_unit, is_elapsed, read_lengths
from .layout import (
    find_data,
    has_lone_heading,
    is_label,
    listed,
    only_one,
    place_of,
    unsplit,
    with_row_names,
)
from .sheets import Row, Sheet, open_sheets

_COUNT_HEADINGS = re.compile(r"counts?|quantity|qty|frequency|freq|number in state")


@dataclasses.dataclass(frozen=True)
class Lifetimes:
    """`counts` stays ended between `low` and `high`. `high` is infinite for censored ones."""

    source: str
    low: np.ndarray
    high: np.ndarray
    counts: np.ndarray
    time_unit: str | None
    dropped: dict[str, int]  # the number of rows left out for each reason

    @property
    def censored(self) -> np.ndarray:
        return np.isinf(self.high)

    @property
    def ranged(self) -> np.ndarray:
        return (self.high > self.low) & ~self.censored

    def as_points(self) -> np.ndarray:
        """One duration a row, for an estimate that cannot take a range."""
        if self.ranged.any():
            message = (
                f"{self.source}: {self.ranged.sum()} rows give only a range for the duration, and "
                "are placed at its middle; `jsmjls fit` takes the range itself"
            )
            warnings.warn(message, JsmjlsWarning, stacklevel=3)
        return np.where(self.ranged, (self.low + self.high) / 2, self.low)


def read_lifetimes(
    path: Any,
    column: str | None = None,
    *,
    censored: str | None = None,
    failed: str | None = None,
    count: str | None = None,
    time_unit: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Lifetimes:
    """The durations in `column`, which may be left out where only one column holds any."""
    if censored is not None and failed is not None:
        raise InputError("censored, failed: each is the opposite of the other, so give only one")
    time_unit = check_time_unit(time_unit)
    roles = {"censored": censored, "failed": failed, "count": count}
    named = {role: name for role, name in roles.items() if name is not None}
    if column is None:
        check_decimal(decimal)
        table = _only_durations(open_sheets(path, sheet, encoding), list(named.values()), decimal)
    else:
        names = [column, *named.values()]
        table = read_table(path, names, sheet=sheet, decimal=decimal, encoding=encoding)
    dropped = table.dropped.copy()
    while len(table.columns[0].cells) > 1 and not any(c.cells[-1] for c in table.columns):
        dropped["empty"] += 1
        for shorter in table.columns:  # than the columns beside it
            shorter.cells.pop()
    values, others = table.columns[0], dict(zip(named, table.columns[1:], strict=True))
    low, high, time_unit = _bounds(values, time_unit)
    if censored is not None:
        high[others["censored"].flags(of_failure=False)] = np.inf
    if failed is not None:
        high[~others["failed"].flags(of_failure=True)] = np.inf
    counts = _counts(others.get("count"), table, len(low))
    if (instant := high == 0).any():
        if not high[np.isfinite(high)].any() and not low.any():
            raise InputError(f"{values.source}: every duration is zero")
        high[instant] = min(each[each > 0].min(initial=np.inf) for each in (low, high)) / 2
        cause = (
            f"is shorter than the table can show; the {instant.sum()} durations of zero count as "
            f"below {high[instant][0]:g}, half the shortest other"
        )
        warnings.warn(str(values.refusal(int(instant.argmax()), cause)), JsmjlsWarning, 2)
    used = (counts > 0) & ((low > 0) | np.isfinite(high))
    dropped["with a count of zero, or censored at once"] += int((~used).sum())
    if not np.isfinite(high[used]).any():
        raise InputError(f"{values.source}: every stay is censored, so none was seen to end")
    return Lifetimes(values.source, low[used], high[used], counts[used], time_unit, dict(+dropped))


def _bounds(column: Column, time_unit: str | None) -> tuple[np.ndarray, np.ndarray, str | None]:
    """The least and the most that each duration may be: `<1` is 0 to 1, and `500+` has no end."""
    ranges = {i: match for i, cell in enumerate(column.cells) if (match := BOUND.fullmatch(cell))}
    size, places = len(column.cells), np.array(list(ranges), dtype=int)
    # Upper ends go after the column, so that one decimal mark and one unit serve both.
    both = column.take(np.append(np.arange(size), places))
    for extra, (index, match) in enumerate(ranges.items(), start=size):
        both.cells[index] = match["low"] or match["above"] or match["past"] or match["below"]
        both.cells[extra] = match["high"] or both.cells[index]
    lengths, time_unit = read_lengths(both, time_unit)
    low, high = lengths[:size].copy(), lengths[:size].copy()
    high[places] = lengths[size:]
    low[[index for index, match in ranges.items() if match["below"]]] = 0
    high[[index for index, match in ranges.items() if match["above"] or match["past"]]] = np.inf
    if (wrong := (low < 0) | (high < low)).any():
        raise column.refusal(int(wrong.argmax()), "is not a positive duration")
    return low, high, time_unit


def _counts(column: Column | None, table: Table, size: int) -> np.ndarray:
    if column is None:
        own = table.columns[0]
        likely = [h for h in table.headings if _COUNT_HEADINGS.fullmatch(folded(h))]
        if likely and likely[0] != own.name:
            message = (
                f"{own.source}: each row counts as one stay; if the column {likely[0]!r} says how "
                "many it stands for, name it with `count` (--count)"
            )
            warnings.warn(message, JsmjlsWarning, stacklevel=3)
        return np.ones(size)
    counts = column.numbers()
    if counts.min() < 0:
        raise column.refusal(int(counts.argmin()), "is a negative count")
    return counts


def _only_durations(sheets: list[Sheet], others: list[str], decimal: str | None) -> Table:
    """The one column of durations, followed by the columns named in `others`."""
    chosen = only_one(sheets)
    header, start = _find_durations(chosen)
    if has_lone_heading(chosen, header) or (chosen.separator == decimal == "," and not header):
        chosen = unsplit(sheets)
        header, start = _find_durations(chosen)
    first = next((cells for number, cells in chosen.head if number == start), [])
    names = with_row_names(chosen, header) if header else [str(p + 1) for p in range(len(first))]
    taken = [place_of(names, name, chosen.source) for name in others]
    free = [place for place, name in enumerate(names) if name and place not in taken]
    cells = {place: first[place] for place in free if place < len(first)}
    numeric = [p for p, cell in cells.items() if is_number(cell)]
    spelt = [p for p, cell in cells.items() if is_elapsed(cell) or BOUND.fullmatch(cell)]
    places = numeric or spelt or free
    if len(places) != 1:
        remedy = (
            f"choose one of {listed([names[place] for place in places])} with the option `column`"
            if header
            else "add a header row and choose with the option `column`; "
            "if the commas mark decimals, say so with the option `decimal`"
        )
        raise InputError(f"{chosen.source}: several columns could hold the durations: {remedy}")
    if numeric and spelt:
        message = (
            f"{chosen.source}: took the durations from {names[places[0]]!r}, and not from "
            f"{names[spelt[0]]!r}; the option `column` chooses"
        )
        warnings.warn(message, JsmjlsWarning, stacklevel=3)
    if header:
        _warn_of_lost_rows(chosen, header)
    return read_body(chosen, start, names, [*places, *taken], decimal)


def _find_durations(sheet: Sheet) -> tuple[Row | None, int]:
    if sheet.headings is not None:
        return (0, sheet.headings), sheet.head[:2][-1][0] or 1
    # A title may hold 08:00 or 2023-2024, so those are data only where the last row has no other.
    spelt = all(is_label(cell) or not cell for cell in sheet.head[-1][1])

    def is_words(cell: str) -> bool:
        if bound := BOUND.fullmatch(cell):
            return bool(bound["low"]) and not spelt
        return is_label(cell) and not (spelt and is_elapsed(cell))

    return find_data(sheet, is_words)


def _warn_of_lost_rows(sheet: Sheet, header: Row) -> None:
    """Words in the first rows of a table would otherwise pass for a title and a heading."""
    by_number, first = dict(sheet.head), header[0]
    while len(by_number.get(first - 1, ())) == len(header[1]):
        first -= 1
    if first < header[0]:
        message = (
            f"{sheet.source}: rows {first} to {header[0]} hold no duration, and were left out as a "
            f"title and the heading {listed(header[1])}; the option `column` names the heading"
        )
        warnings.warn(message, JsmjlsWarning, stacklevel=4)
