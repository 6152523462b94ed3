"""Any source of a table, as numbered rows of text."""

import csv
import dataclasses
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
from .archives import ZIP, unpack
from .frames import PARQUET, Frame, cell_text, from_data_frame, from_parquet
from .records import is_json, json_headings, json_rows
from .text import decode, read_bytes

Row = tuple[int, list[str]]

HEAD_ROWS = 200  # the layout of a table is judged from this many rows
NO_SEPARATOR = "\x00"  # never found in text, so each line is one cell
_SEPARATORS = "\t;|,"
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an .xls or encrypted workbook; save it as plain .xlsx or CSV",
    b"ARROW1\x00": "a Feather or Arrow file; save it as Parquet or CSV",
    b"\x89HDF": "an HDF5 file; save the table as Parquet or CSV",
    b"SQLite format": "an SQLite database; export the table as CSV",
}


@dataclasses.dataclass(frozen=True)
class Sheet:
    """One worksheet, or one way to split a text file into cells."""

    source: str
    read: Callable[[], Iterator[Row]]
    separator: str | None = None  # None where cells are typed, as in a workbook
    headings: list[str] | None = None  # where the format gives them; they are also row 0
    frame: Frame | None = None
    text: str = ""

    def rows(self, *, keep_empty: bool = False) -> Iterator[Row]:
        """The rows that hold anything, without stray spaces or empty cells at the end."""
        for number, cells in self.read():
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if not cells[0].startswith("```") if cells else keep_empty:
                yield number, cells

    @functools.cached_property
    def head(self) -> list[Row]:
        return list(itertools.islice(self.rows(), HEAD_ROWS))


def is_path(table: Any) -> bool:
    return isinstance(table, str) or hasattr(table, "__fspath__")


def open_sheets(table: Any, name: str | None = None, encoding: str | None = None) -> list[Sheet]:
    """The worksheets that hold anything, or the ways to split a text file, likeliest first.

    `table` is a path, a DataFrame or a dict of columns. `name` chooses a worksheet, or a file in
    an archive.
    """
    if not is_path(table):
        return [_frame_sheet(from_data_frame(table), "the table")]
    data, source, name = unpack(read_bytes(table), str(table), name)
    for mark, kind in _UNREAD.items():
        if data.startswith(mark):
            raise InputError(f"{source}: {kind}")
    if data.startswith(ZIP):
        sheets = _worksheets(data, source, name)
    elif name is not None:
        raise InputError(f"{source}: is not a workbook, so it has no sheet {name!r}")
    elif data.startswith(PARQUET) and b"\x00" in data[:1000]:  # PAR1 may also be a heading
        sheets = [_frame_sheet(from_parquet(data, source), source)]
    else:
        sheets = _text_sheets(decode(data, source, encoding), source)
    sheets = [sheet for sheet in sheets if next(sheet.rows(), None)]
    if not sheets:
        raise InputError(f"{source}: is empty")
    return sheets


def _frame_sheet(frame: Frame, source: str) -> Sheet:
    def read() -> Iterator[Row]:
        yield 0, frame.headings
        done = 0
        for count in HEAD_ROWS, None:  # most readers stop within the head
            columns = [frame.cells(place, count) for place in range(len(frame.headings))]
            rows = zip(frame.rows, map(list, zip(*columns, strict=True)), strict=False)
            yield from itertools.islice(rows, done, None)
            done = HEAD_ROWS

    return Sheet(source, read, headings=frame.headings, frame=frame)


def _text_sheets(text: str, source: str) -> list[Sheet]:
    if is_json(text):
        keys = json_headings(text, source)
        headings = [key.strip() for key in keys]
        return [Sheet(source, functools.partial(json_rows, text, source, keys), headings=headings)]
    return [
        Sheet(source, functools.partial(_split, text, separator, source), separator, text=text)
        for separator in _separators(text)
    ]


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
        yield from enumerate(sheet.iter_rows(values_only=not computed), start=1)

    results = values(True)  # not opened until a formula is met
    try:
        for number, row in values(False):
            if any(hasattr(cell, "ref") or str(cell).startswith("=") for cell in row):
                saved = next(cells for at, cells in results if at == number)
                row = tuple(map(_computed, row, saved))
            yield number, [cell_text(cell) for cell in row]
    except Exception as error:
        raise _damaged(source, error) from None


def _computed(formula: Any, saved: Any) -> Any:
    if saved.value is not None:
        return saved.value
    return "" if saved.data_type == "str" else formula  # a result of "" is saved as no value


def _damaged(source: str, error: Exception) -> InputError:
    return InputError(f"{source}: not a readable .xlsx workbook: {error}")
