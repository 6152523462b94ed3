"""Tables for people, in which users' text stays text."""

import dataclasses
import numbers
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, TextIO

_WIDER_THAN_ANY_TABLE = 10_000
_FIGURE = re.compile(r"[-+]?\d[\d,.e+-]*%?")
_REORDERING = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of numbers and text. Without a `header`, each row is a label and its value."""

    rows: Sequence[Sequence[Any]]
    header: Sequence[str] = ()
    title: str = ""

    def is_numeric(self, column: int) -> bool:
        """Whether to align a column on the right."""
        cells = (cell_text(row[column]) for row in self.rows)
        return bool(self.header) and any(map(_FIGURE.fullmatch, cells))


def printable(text: str) -> str:
    """`text` with every character that would steer a terminal spelt out, as in `\\x1b`."""

    def steers(character: str) -> bool:
        category = unicodedata.category(character)
        return category in ("Cc", "Cs", "Zl", "Zp") or character in _REORDERING

    return "".join(ascii(each)[1:-1] if steers(each) else each for each in text)


def cell_text(value: Any) -> str:
    """A number to six digits, or printable text."""
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if isinstance(value, numbers.Real):
        return f"{float(value) + 0.0:.6g}"
    return printable(str(value))


def print_table(table: Table, stream: TextIO) -> None:
    """Print `table` whole: a narrow terminal may wrap a line, but no digit is cut."""
    import rich.console
    import rich.table
    from rich.text import Text

    console = rich.console.Console(file=stream, width=_WIDER_THAN_ANY_TABLE)
    if table.title:
        console.print(Text(printable(table.title), style="bold"))
    if not table.rows:
        return
    grid = rich.table.Table(box=None, pad_edge=False, show_header=bool(table.header))
    for column, heading in enumerate(table.header):
        justify: Any = "right" if table.is_numeric(column) else "left"
        grid.add_column(Text(printable(heading)), justify=justify)
    for row in table.rows:
        grid.add_row(*(Text(cell_text(cell)) for cell in row))
    with console.capture() as captured:
        console.print(grid)
    stream.writelines(f"{line.rstrip()}\n" for line in captured.get().splitlines())
