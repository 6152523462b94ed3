"""Finding the table in a sheet: past titles, details of the export, units and totals."""

import re
import statistics
from collections.abc import Callable, Sequence

from ...errors import InputError
from .columns import MISSING, decimal_marks, folded, is_number
from .sheets import NO_SEPARATOR, Row, Sheet

_HEAD_CHARACTERS = 100_000
_TOTAL = re.compile(r"(grand )?totals?:?|sum(me)?:?|gesamt:?", re.IGNORECASE)
_UNIT = re.compile(r"[(\[][^\d]*[)\]]|-|s|sec|min|h|hrs?|d|(second|minute|hour|day|year)s?")


def find_header(sheets: list[Sheet], names: Sequence[str]) -> tuple[Sheet, Row]:
    """The sheet and the row that hold all of `names` or, failing that, come closest."""
    if sheets[0].headings is not None:
        return sheets[0], (0, sheets[0].headings)
    wanted = [folded(name) for name in names]

    def shared(row: Row) -> int:
        return sum(map(set(map(folded, row[1])).__contains__, wanted))

    best = [(sheet, max(sheet.head, key=lambda r: (shared(r), len(r[1])))) for sheet in sheets]
    most = max(shared(row) for _, row in best)
    if not most:
        return likely_header(sheets)
    best = [(sheet, row) for sheet, row in best if shared(row) == most]
    sheet, header = only_one([sheet for sheet, _ in best]), best[0][1]
    return unsplit(sheets) if has_lone_heading(sheet, header) else sheet, header


def likely_header(sheets: list[Sheet]) -> tuple[Sheet, Row]:
    """With no names to go by: the first row of words that is as wide as most of the table."""
    if sheets[0].headings is not None:
        return sheets[0], (0, sheets[0].headings)
    sheet = sheets[0]
    if sheet.separator is None:
        sheet = max(sheets, key=lambda each: len(each.head))
    width = statistics.mode(len(cells) for _, cells in sheet.head)
    wide = (row for row in sheet.head if len(row[1]) >= width)
    first = next(wide)
    if all(is_label(cell) or not cell for cell in first[1]) and not re.match(r"\d", first[1][0]):
        return sheet, first
    return sheet, find_data(sheet)[0] or sheet.head[0]


def with_row_names(sheet: Sheet, header: Row) -> list[str]:
    """The headings, with an empty one in front where R has written row names under none."""
    body = [cells for number, cells in sheet.head if number > header[0]]
    labels, widths = [cells[0] for cells in body], [len(cells) - len(header[1]) for cells in body]
    if sheet.separator is None or len(body) < 2 or len(set(labels)) < len(labels):
        return header[1]
    # A decimal comma also gives each row one cell too many, so there must be other signs.
    quoted = all(f'\n"{label}"' in sheet.text[:_HEAD_CHARACTERS] for label in labels[:2])
    counted = labels == [str(number + 1) for number in range(len(labels))]
    if sheet.separator == ",":
        named = quoted and all(map(str.isdigit, labels))
        named |= counted and len(labels) > 3 and len(header[1]) > 1
    else:
        named = quoted or counted
    return ["", *header[1]] if named and max(widths) == statistics.mode(widths) == 1 else header[1]


def has_lone_heading(sheet: Sheet, header: Row | None) -> bool:
    """Whether commas split the rows under a single heading, and so are part of the values."""
    if sheet.separator != "," or header is None or len(with_row_names(sheet, header)) > 1:
        return False
    return any(len(cells) > 1 for number, cells in sheet.head if number > header[0])


def unsplit(sheets: list[Sheet]) -> Sheet:
    """The reading of a text file in which each line is one cell."""
    return next(sheet for sheet in sheets if sheet.separator == NO_SEPARATOR)


def find_data(
    sheet: Sheet, is_words: Callable[[str], bool] | None = None
) -> tuple[Row | None, int]:
    """The header of a table of numbers, if it has one, and the number of its first row of data."""
    head, is_words = sheet.head, is_words or is_label
    has_data = [not all(is_words(cell) or not cell for cell in cells) for _, cells in head]
    if not any(has_data):
        return None, head[-1][0]
    first = has_data.index(True)
    # Details of an export, such as "Rows,120", end at an empty row followed by the header.
    for index in range(first, len(head) - 1):
        if all(map(is_number, head[index][1])):
            break
        if head[index + 1][0] > head[index][0] + 1 and not has_data[index + 1]:
            first = next((i for i in range(index + 1, len(head)) if has_data[i]), first)
            break
    above = [row for row in head[:first] if not is_units(row[1])] or head[:first]
    return (above[-1] if above else None), head[first][0]


def only_one(sheets: list[Sheet]) -> Sheet:
    if len(sheets) > 1 and sheets[0].separator is None:
        raise InputError(
            f"{sheets[0].source} and {sheets[1].source} could both hold the table; "
            "choose with the option `sheet`"
        )
    return sheets[0]


def place_of(header: list[str], name: str, source: str) -> int:
    alike = [place for place, cell in enumerate(header) if folded(cell) == folded(name)]
    places = [place for place in alike if header[place] == name] or alike
    if not places:
        raise InputError(f"{source}: has no column {name!r}; its columns are {listed(header)}")
    if len(places) > 1:
        raise InputError(f"{source}: has {len(places)} columns named {name!r}; rename the others")
    return places[0]


def likely_marks(sheet: Sheet) -> str:
    """How to read 1.234 or 1,234: as the file's other numbers, or else as its separator implies."""
    if sheet.frame is not None:
        return "."
    seen = {decimal_marks(cell) for _, cells in sheet.head for cell in cells} & {".", ","}
    if seen:
        return seen.pop() if len(seen) == 1 else ""
    return "," if sheet.separator == ";" else "."


def is_label(cell: str) -> bool:
    """Whether a cell is words, and not a number or an attempt at one."""
    spoilt = re.search(r"(^|\s)[-+]?\d+[.,]\d+\W*\w{0,4}$|^#[A-Z/0]+[!?]$|^-?inf(inity)?$", cell)
    return not (is_number(cell) or cell.casefold() in MISSING or spoilt)


def is_units(cells: list[str]) -> bool:
    if len(cells) == 1 and len(cells[0]) == 1:  # likelier a mode, or a missing value
        return False
    return all(not cell or _UNIT.fullmatch(cell) for cell in cells)


def is_total(row: list[str], columns: list[list[str]]) -> bool:
    words = [cell for cell in row if cell and not is_number(cell)]
    if len(words) != 1 or not _TOTAL.fullmatch(words[0]):
        return False
    return all(column.count(words[0]) <= 1 for column in columns)  # or else it names a mode


def has_split_decimals(sheet: Sheet) -> bool:
    """Whether a file of lines like 0,05 is one column: nobody writes five as 05."""
    rows = [cells for _, cells in sheet.head if is_number(cells[0])]
    pairs = all(len(cells) <= 2 and "." not in "".join(cells) for cells in rows)
    return pairs and any(re.match(r"0\d", cell) for cells in rows for cell in cells[1:])


def listed(names: list[str]) -> str:
    return ", ".join(repr(name[:40]) for name in names[:20]) + (", ..." if len(names) > 20 else "")
