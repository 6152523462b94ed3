"""Tables as people save them: named columns, matrices and durations."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import InputError
from .body import blank_column, check_decimal, read_table
from .columns import Column
from .layout import find_data, has_split_decimals, is_label, only_one, unsplit
from .lifetimes import read_lifetimes
from .sheets import NO_SEPARATOR, open_sheets
from .text import PathLike


def read_columns(table: Any, names: Sequence[str], **options: Any) -> list[Column]:
    """The named columns of a file, a DataFrame or a dict, with the options of `read_table`."""
    return read_table(table, names, **options).columns


def read_durations(
    path: Any, column: str | None = None, censored: str | None = None, **options: Any
) -> tuple[np.ndarray, np.ndarray | None]:
    """A duration for each row of an ungrouped table, and which of them were cut short."""
    found = read_lifetimes(path, column, censored=censored, **options)
    return found.as_points(), found.censored if censored or found.censored.any() else None


def read_matrix(
    path: PathLike, *, sheet: str | None = None, decimal: str | None = None
) -> np.ndarray:
    """A two-dimensional array. A title, and labels for rows or columns, are skipped."""
    check_decimal(decimal)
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
    blank = blank_column(chosen, [number for number, _ in rows], decimal)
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
