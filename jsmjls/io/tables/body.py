"""The cells under named headings, and an account of the rows left out."""

import array
import collections
import dataclasses
import functools
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

from ...errors import InputError, JsmjlsWarning
from .columns import Column, folded
from .layout import (
    find_header,
    is_total,
    is_units,
    likely_marks,
    place_of,
    with_row_names,
)
from .sheets import Sheet, open_sheets


@dataclasses.dataclass(frozen=True)
class Table:
    """The columns that were asked for, every heading, and the rows left out for each reason."""

    columns: list[Column]
    headings: list[str]
    dropped: collections.Counter[str]


def read_table(
    table: Any,
    names: Sequence[str],
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """The named columns of a file, a DataFrame or a dict of columns."""
    check_decimal(decimal)
    return named_columns(open_sheets(table, sheet, encoding), names, decimal)


def named_columns(sheets: list[Sheet], names: Sequence[str], decimal: str | None) -> Table:
    chosen, header = find_header(sheets, names)
    headings = with_row_names(chosen, header)
    places = [place_of(headings, name, chosen.source) for name in names]
    return read_body(chosen, header[0] + 1, headings, places, decimal)


def has_heading(sheets: list[Sheet], name: str) -> bool:
    """Whether `name` is a whole cell in the head of the table."""
    tables = sheets[:1] if sheets[0].separator else sheets
    cells = (sheet.headings or [c for _, row in sheet.head for c in row] for sheet in tables)
    return folded(name) in map(folded, itertools.chain.from_iterable(cells))


def read_body(
    sheet: Sheet, start: int, header: list[str], places: list[int], decimal: str | None
) -> Table:
    """The cells at `places` from row `start` on, in one pass that keeps no other column."""
    dropped: collections.Counter[str] = collections.Counter()
    numbers: Any
    if sheet.frame is None:
        numbers, kept = _scan(sheet, start, header, places, dropped)
    else:
        numbers, kept = sheet.frame.rows, [sheet.frame.cells(place, None) for place in places]
        dropped["empty"] = sheet.frame.size - len(numbers)
    if not len(numbers):
        raise InputError(f"{sheet.source}: has no rows under its header")
    blank = blank_column(sheet, numbers, decimal)
    columns = [
        dataclasses.replace(blank, name=header[place], cells=cells)
        for place, cells in zip(places, kept, strict=True)
    ]
    return Table(columns, header, +dropped)


def _scan(
    sheet: Sheet, start: int, header: list[str], places: list[int], dropped: dict[str, int]
) -> tuple[Sequence[int], list[list[str]]]:
    numbers = array.array("q")
    kept: list[list[str]] = [[] for _ in places]
    last: list[str] = []
    shared = functools.lru_cache(1024)(str)  # one copy of a name that fills a million cells
    headers, empty = (header, header[1:] if header[:1] == [""] else header), 0
    for number, cells in sheet.rows(keep_empty=True):
        if not cells:
            empty += bool(numbers)
            continue
        if number < start:
            dropped["above the data, as a title or units"] += cells not in headers
            continue
        if cells in headers:  # as in files joined end to end
            dropped["a repeated header"] += 1
            continue
        if not numbers and sheet.headings is None and is_units(cells):
            dropped["above the data, as a title or units"] += 1
            continue
        if empty:  # those after the last row do not count
            dropped["empty"] += empty
            empty = 0
        if len(cells) > len(header) and sheet.separator in (",", " "):
            raise InputError(
                f"{sheet.source}, row {number}: has {len(cells)} cells under {len(header)} "
                f"headings; put quotes around any value that holds {sheet.separator!r}"
            )
        last = cells + [""] * (len(header) - len(cells))
        numbers.append(number)
        for column, place in zip(kept, places, strict=True):
            column.append(shared(last[place]))
    if is_total(last, kept):
        message = f"{sheet.source}, row {numbers.pop()}: left out as a row of totals"
        warnings.warn(message, JsmjlsWarning, stacklevel=3)
        dropped["a total"] += 1
        kept = [column[:-1] for column in kept]
    return numbers, kept


def blank_column(sheet: Sheet, rows: Sequence[int], decimal: str | None) -> Column:
    typed = sheet.separator is None
    return Column(sheet.source, "", [], rows, decimal, likely_marks(sheet), typed)


def check_decimal(decimal: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal: must be '.' or ',', got {decimal!r}")
