"""Reading a million dates or clock times at once.

A column has few shapes, such as 00/00/0000 00:00. A pattern is matched once against each shape,
and NumPy then takes the digits of all its cells from the places that the match found.
"""

import dataclasses
import re
from collections.abc import Iterator

import numpy as np

_CHUNK = 50_000
_LONGEST = 80  # characters: no date or duration is longer
_ZEROS = str.maketrans("123456789", "0" * 9)


@dataclasses.dataclass(frozen=True)
class Alike:
    """The cells at `rows`, which differ only in their digits."""

    shape: str  # any of them, with a zero for each digit
    rows: np.ndarray
    digits: np.ndarray  # a row for each cell, and a column for each character

    def whole(self, match: re.Match[str], group: str) -> np.ndarray:
        """The whole number in a group of each cell, or zero if the group is absent."""
        start, end = match.span(group)
        return self.digits[:, start:end] @ 10 ** np.arange(end - start)[::-1]

    def number(self, match: re.Match[str], group: str) -> np.ndarray:
        """The same for a number that may have a decimal mark."""
        start, text = match.start(group), match[group] or ""
        places = [start + place for place, character in enumerate(text) if character == "0"]
        decimals = len(text.lstrip("0")[1:])
        return self.digits[:, places] @ 10.0 ** np.arange(len(places))[::-1] / 10.0**decimals


def by_shape(cells: list[str]) -> Iterator[Alike]:
    """Every cell once. Any that is too long comes with the shape "?"."""
    for start in range(0, len(cells), _CHUNK):
        chunk = [cell if len(cell) <= _LONGEST else "?" for cell in cells[start : start + _CHUNK]]
        shapes = "\n".join(chunk).translate(_ZEROS).split("\n")
        if len(shapes) != len(chunk):
            shapes = [cell.translate(_ZEROS) for cell in chunk]
        number = {shape: index for index, shape in enumerate(dict.fromkeys(shapes))}
        kinds = np.fromiter(map(number.__getitem__, shapes), int, len(chunk))
        groups = np.split(np.argsort(kinds, kind="stable"), np.bincount(kinds).cumsum()[:-1])
        characters = np.array(chunk).view(np.int32).reshape(len(chunk), -1)
        for shape, rows in zip(number, groups, strict=True):
            yield Alike(shape, start + rows, characters[rows] - ord("0"))
