"""Tables as people save them: named columns, matrices and durations."""

import array
import dataclasses
import functools
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import InputError, JsmjlsWarning
from .columns import Column, is_number
from .layout import (
    find_data,
    find_header,
    has_lone_heading,
    has_split_decimals,
    is_label,
    is_total,
    is_units,
    likely_marks,
    listed,
    only_one,
    place_of,
    unsplit,
)
from .sheets import NO_SEPARATOR, Sheet, cell_text, open_sheets
from .text import PathLike


def read_columns(
    table: Any, names: Sequence[str], *, sheet: str | None = None, decimal: str | None = None
) -> list[Column]:
    """The named columns of a CSV, TSV or xlsx file, a DataFrame or a dict of columns."""
    _check_decimal(decimal)
    if not isinstance(table, str) and not hasattr(table, "__fspath__"):
        return _frame_columns(table, names, decimal)
    chosen, (number, header_cells) = find_header(open_sheets(table, sheet), names)
    places = [place_of(header_cells, name, chosen.source) for name in names]
    return _body(chosen, number + 1, header_cells, places, decimal)


def read_durations(
    path: PathLike,
    column: str | None = None,
    censored: str | None = None,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Positive durations and, if `censored` names a column, which of them were cut short.

    `column` may be left out where only one column holds numbers.
    """
    flag_names = [] if censored is None else [censored]
    if column is None:
        values, *flags = _only_numbers(path, flag_names, sheet, decimal)
    else:
        values, *flags = read_columns(path, [column, *flag_names], sheet=sheet, decimal=decimal)
    while len(values.cells) > 1 and not any(c.cells[-1] for c in (values, *flags)):
        for shorter in (values, *flags):  # than the columns beside it
            shorter.cells.pop()
    durations = values.numbers()
    if durations.min() <= 0:
        raise values.refusal(int(np.argmax(durations <= 0)), "is not a positive duration")
    return durations, flags[0].flags() if flags else None


def read_matrix(
    path: PathLike, *, sheet: str | None = None, decimal: str | None = None
) -> np.ndarray:
    """A two-dimensional array. A title, and labels for rows or columns, are skipped."""
    _check_decimal(decimal)
    sheets = open_sheets(path, sheet)
    chosen = only_one(sheets)
    if chosen.separator == "," and (decimal == "," or has_split_decimals(chosen)):
        chosen = unsplit(sheets)
    if chosen.separator == NO_SEPARATOR:
        chosen = sheets[-1]  # split at spaces, as MATLAB and NumPy write
    start = find_data(chosen)[1]
    rows = [row for row in chosen.rows() if row[0] >= start]
    width = len(rows[0][1])
    for number, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"{chosen.source}, row {number}: has {len(cells)} cells, "
                f"but row {start} has {width}"
            )
    blank = _blank_column(chosen, [number for number, _ in rows], decimal)
    columns = [
        dataclasses.replace(blank, name=str(place + 1), cells=list(cells))
        for place, cells in enumerate(zip(*(cells for _, cells in rows), strict=True))
    ]
    if len(rows) > 1 and _is_numbered(columns[0].cells) and _is_numbered(rows[0][1]):
        columns = [column.take(np.arange(1, len(rows))) for column in columns[1:]]
    columns = list(itertools.dropwhile(lambda c: not any(c.cells), columns))
    if len(columns) > 1 and all(map(is_label, columns[0].cells)):
        del columns[0]
    return np.column_stack([column.numbers() for column in columns])


def _is_numbered(cells: list[str]) -> bool:
    """Whether these are the labels that pandas gives a matrix: an empty corner, then 0, 1, ..."""
    return cells == ["", *map(str, range(len(cells) - 1))]


def _only_numbers(
    path: PathLike, others: list[str], sheet: str | None, decimal: str | None
) -> list[Column]:
    """The one column of numbers, followed by the columns named in `others`."""
    _check_decimal(decimal)
    sheets = open_sheets(path, sheet)
    chosen = only_one(sheets)
    header, start = find_data(chosen)
    if has_lone_heading(chosen, header) or (chosen.separator == decimal == "," and not header):
        chosen = unsplit(sheets)
        header, start = find_data(chosen)
    first = next(cells for number, cells in chosen.head if number == start)
    names = header[1] if header else [str(place + 1) for place in range(len(first))]
    taken = [place_of(names, name, chosen.source) for name in others]
    free = [place for place, name in enumerate(names) if name and place not in taken]
    numeric = [p for p in free if p < len(first) and is_number(first[p])] or free
    if len(numeric) != 1:
        remedy = (
            f"choose one of {listed([names[place] for place in numeric])} with the option `column`"
            if header
            else "add a header row and choose with the option `column`; "
            "if the commas mark decimals, say so with the option `decimal`"
        )
        raise InputError(f"{chosen.source}: several columns could hold the durations: {remedy}")
    return _body(chosen, start, names, [*numeric, *taken], decimal)


def _body(
    sheet: Sheet, start: int, header: list[str], places: list[int], decimal: str | None
) -> list[Column]:
    """The cells at `places`, in one pass that keeps no other column."""
    numbers = array.array("q")
    kept: list[list[str]] = [[] for _ in places]
    last: list[str] = []
    shared = functools.lru_cache(1024)(str)  # one copy of a name that fills a million cells
    for number, cells in sheet.rows():
        # Files joined end to end repeat their header.
        if number < start or cells == header or (not numbers and is_units(cells)):
            continue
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
        kept = [column[:-1] for column in kept]
    if not numbers:
        raise InputError(f"{sheet.source}: has no rows under its header")
    blank = _blank_column(sheet, numbers, decimal)
    return [
        dataclasses.replace(blank, name=header[place], cells=cells)
        for place, cells in zip(places, kept, strict=True)
    ]


def _blank_column(sheet: Sheet, rows: Sequence[int], decimal: str | None) -> Column:
    typed = sheet.separator is None
    return Column(sheet.source, "", [], rows, decimal, likely_marks(sheet), typed)


def _frame_columns(table: Any, names: Sequence[str], decimal: str | None) -> list[Column]:
    import pandas as pd

    try:
        frame = pd.DataFrame(table)
    except (TypeError, ValueError) as error:
        raise InputError(f"expected a path, a DataFrame or a dict of columns: {error}") from None
    if frame.empty:
        raise InputError("the table: has no rows")
    series = [frame.iloc[:, place] for place in range(frame.shape[1])]
    series += [frame.index.get_level_values(n) for n in frame.index.names if n not in frame.columns]
    header = ["index" if values.name is None else str(values.name).strip() for values in series]
    filled = frame.notna().any(axis=1).to_numpy() | (frame.shape[1] == 1)
    blank = Column("the table", "", [], range(0), decimal, typed=True)
    columns = []
    for name in names:
        place = place_of(header, name, blank.source)
        values = series[place][filled]
        cells = [
            "" if absent else cell_text(value).strip()
            for value, absent in zip(values, values.isna(), strict=True)
        ]
        rows = np.flatnonzero(filled) + 1
        columns.append(dataclasses.replace(blank, name=header[place], cells=cells, rows=rows))
    return columns


def _check_decimal(decimal: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal: must be '.' or ',', got {decimal!r}")
