"""A delimited text file or a workbook, as numbered rows of text."""

import csv
import dataclasses
import datetime
import functools
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

from ...errors import InputError
from ...limits import MAX_WORKBOOK_BYTES, check_limit
from .text import PathLike, decode, read_bytes

Row = tuple[int, list[str]]

HEAD_ROWS = 200  # the layout of a table is judged from this many rows
NO_SEPARATOR = "\x00"  # never found in text, so each line is one cell
_SEPARATORS = "\t;|,"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


@dataclasses.dataclass(frozen=True)
class Sheet:
    """One worksheet, or one way to split a text file into cells."""

    source: str
    read: Callable[[], Iterator[Row]]
    separator: str | None = None  # None in a workbook

    def rows(self) -> Iterator[Row]:
        """The rows that hold anything, without stray spaces or empty cells at the end."""
        for number, cells in self.read():
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not cells[0].startswith("```"):
                yield number, cells

    @functools.cached_property
    def head(self) -> list[Row]:
        return list(itertools.islice(self.rows(), HEAD_ROWS))


def open_sheets(path: PathLike, name: str | None = None) -> list[Sheet]:
    """The worksheets that hold anything, or the ways to split a text file, likeliest first."""
    data, source = read_bytes(path), str(path)
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{source}: an .xls or encrypted workbook; save it as plain .xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        sheets = _worksheets(data, source, name)
    elif name is not None:
        raise InputError(f"{source}: is not a workbook, so it has no sheet {name!r}")
    else:
        text = decode(data, source)
        sheets = [
            Sheet(source, functools.partial(_split, text, separator, source), separator)
            for separator in _separators(text)
        ]
    sheets = [sheet for sheet in sheets if next(sheet.rows(), None)]
    if not sheets:
        raise InputError(f"{source}: is empty")
    return sheets


def cell_text(value: Any) -> str:
    """A typed cell as text that reads back exactly."""
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value)


def _separators(text: str) -> list[str]:
    if declared := re.match(r'"?sep=(.)', text):
        return [declared[1]]
    head = itertools.islice(filter(str.strip, _lines(text)), HEAD_ROWS)
    lines = [re.sub(r'"[^"]*"', "", line).strip(" \n") for line in head]
    counts = {mark: sum(mark in line for line in lines) for mark in _SEPARATORS}
    # A comma also occurs in numbers and titles, so it goes after any other common mark.
    found = sorted(filter(counts.get, counts), key=lambda m: 2 * counts[m] < max(counts.values()))
    return [*found, NO_SEPARATOR, " "]


def _lines(text: str) -> Iterator[str]:
    """Like `splitlines`, without a second copy of a large file."""
    return (line[0] for line in re.finditer(r".*\n|.+", text))


def _split(text: str, separator: str, source: str) -> Iterator[Row]:
    # The added empty line comes out as an empty row, unless an open quote swallows it.
    lines = itertools.chain(_lines(text), ["\n"])
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number, last = 1, text.count("\n") + 1 + (not text.endswith("\n"))
    try:
        for cells in reader:
            if cells and reader.line_num == last:
                raise csv.Error("the file ends inside it")
            if number > 1 or not (cells and cells[0].startswith("sep=")):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, row {number}: a quote is not closed: {error}") from None


def _worksheets(data: bytes, source: str, name: str | None) -> list[Sheet]:
    try:
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
    except zipfile.BadZipFile as error:
        raise _damaged(source, error) from None
    check_limit(f"{source}: the workbook's unpacked size", size, MAX_WORKBOOK_BYTES, "bytes")
    book = functools.cache(functools.partial(_open_workbook, data, source))
    titles = [sheet.title for sheet in book(False).worksheets]
    wanted = [t for t in titles if name is None or t.strip().casefold() == name.strip().casefold()]
    if not wanted:
        raise InputError(f"{source}: has no sheet {name!r}; its sheets are {titles}")
    return [
        Sheet(f"{source}, sheet {title!r}", functools.partial(_cells, book, title, source))
        for title in wanted
    ]


def _open_workbook(data: bytes, source: str, computed: bool) -> Any:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
    except Exception as error:  # openpyxl has no error class of its own for a bad file
        raise _damaged(source, error) from None


def _cells(book: Callable[[bool], Any], title: str, source: str) -> Iterator[Row]:
    """A formula gives the value saved with it or, if it was never computed, its own text."""

    def values(computed: bool) -> Iterator[tuple[int, tuple]]:
        sheet = book(computed)[title]
        sheet.reset_dimensions()  # many writers record a wrong extent
        yield from enumerate(sheet.iter_rows(values_only=True), start=1)

    results = values(True)  # not opened until a formula is met
    try:
        for number, row in values(False):
            if any(hasattr(cell, "ref") or str(cell).startswith("=") for cell in row):
                saved = next(cells for at, cells in results if at == number)
                row = tuple(a if b is None else b for a, b in zip(row, saved, strict=True))
            yield number, [cell_text(cell) for cell in row]
    except Exception as error:
        raise _damaged(source, error) from None


def _damaged(source: str, error: Exception) -> InputError:
    return InputError(f"{source}: not a readable .xlsx workbook: {error}")
