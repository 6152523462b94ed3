"""A column of text, and its meaning as numbers, names or flags."""

import collections
import contextlib
import dataclasses
import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence

import numpy as np

from ...errors import InputError, JsmjlsWarning

MISSING = frozenset({"", "-", "na", "n/a", "#n/a", "nan", "none", "null"})
# A duration that is known only as a range: <1, >500, 500+ or 10-20.
BOUND = re.compile(
    r"(?:<=?|≤) ?(?P<below>{0})|(?:>=?|≥) ?(?P<above>{0})|(?P<past>{0}) ?\+"
    r"|(?P<low>{0}) ?(?:-|\u2013|to) ?(?P<high>{0})".format(r"\d[\d.,:]*")
)

_NOT_PLAIN = re.compile(r"[^-+.0-9eE]")
_ZERO_DECIMALS = re.compile(r"(?<=\d)[.,]0+$")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_PLAIN = {
    ".": str.maketrans("", "", ", '"),
    ",": str.maketrans(",", ".", ". '"),
}
_FLAGS = dict.fromkeys(["1", "1.0", "1,0", "true", "t", "yes", "y"], True) | dict.fromkeys(
    ["0", "0.0", "0,0", "false", "f", "no", "n"], False
)
# The words of life data, in which F is a failure and S a suspension.
_FAILED = dict.fromkeys(["f", "fail", "failed", "failure", "event"], True) | dict.fromkeys(
    ["s", "suspended", "suspension", "c", "censored", "right censored", "survived"], False
)


@dataclasses.dataclass(frozen=True)
class Column:
    """The cells under one heading. `rows` holds their row numbers in the source.

    `decimal` is the mark that the user gave. `likely_marks` are those to assume where the cells
    allow both: none, if the file gives no hint. A `typed` source holds real numbers, which
    reach `cells` with a decimal point whatever the user's mark.
    """

    source: str
    name: str
    cells: list[str]
    rows: Sequence[int] | np.ndarray
    decimal: str | None = None
    likely_marks: str = "."
    typed: bool = False

    def refusal(self, index: int, cause: str) -> InputError:
        """An error that names a cell and its value, to be completed by `cause`."""
        value = repr(self.cells[index][:60]) if self.cells[index] else "an empty cell"
        return InputError(
            f"{self.source}, row {self.rows[index]}, column {self.name!r}: {value} {cause}"
        )

    def take(self, order: np.ndarray) -> "Column":
        """The column with its cells in another order."""
        cells = [self.cells[index] for index in order.tolist()]
        return dataclasses.replace(self, cells=cells, rows=np.asarray(self.rows)[order])

    def numbers(self, *, allow_missing: bool = False) -> np.ndarray:
        """Finite numbers, with NaN for missing ones if those are allowed."""
        cells = self.cells if all(map(str.isascii, self.cells)) else list(map(_ascii, self.cells))
        points_only = self.typed and not any("," in cell for cell in cells)
        mark = "." if points_only else self.decimal or self._decimal_mark(cells)
        if mark == "." and not _NOT_PLAIN.search("".join(cells)):
            with contextlib.suppress(ValueError):
                if np.isfinite(values := np.fromiter(map(float, cells), float)).all():
                    return values
        matches, plain = _NUMBER[mark].fullmatch, _PLAIN[mark]
        values = np.fromiter(
            (float(cell.translate(plain)) if matches(cell) else math.nan for cell in cells), float
        )
        for index in np.flatnonzero(~np.isfinite(values)).tolist():
            if is_number(cells[index]) and np.isnan(values[index]):
                raise self.refusal(index, f"is not a number with the decimal mark {mark!r}")
            if not (allow_missing and cells[index].casefold() in MISSING):
                remedy = "; if it means no reading, list it in `missing` (--missing)"
                raise self.refusal(index, "is not a finite number" + remedy * allow_missing)
        return values

    def _decimal_mark(self, cells: list[str]) -> str:
        doubtful = None
        for index, cell in enumerate(cells):
            if "." in cell or "," in cell:
                marks = decimal_marks(cell)
                if len(marks) == 1:
                    return marks
                if marks and doubtful is None:
                    doubtful = index
        if doubtful is None:
            return "."
        mark = "." if "." in cells[doubtful] else ","
        if mark not in self.likely_marks:
            raise self.refusal(
                doubtful,
                f"is ambiguous: {mark!r} may mark decimals or thousands; give the decimal mark "
                "with the option `decimal`, or save the file with commas and decimal points",
            )
        return mark

    def flags(self, *, of_failure: bool = True) -> np.ndarray:
        """True or false for each cell. `of_failure` is the value of F in a column of F and S."""
        spellings = set(self.cells)
        meaning = {word: failed == of_failure for word, failed in _FAILED.items()}
        known = max(meaning, _FLAGS, key=lambda words: sum(folded(s) in words for s in spellings))
        value = {spelling: known.get(folded(spelling)) for spelling in spellings}
        values = [value[cell] for cell in self.cells]
        if None in values:
            cause = "is not 1 or 0, true or false, yes or no, or F or S for failed or suspended"
            raise self.refusal(values.index(None), cause)
        return np.array(values, dtype=bool)

    def without(self, words: Iterable[str]) -> "Column":
        """The column with an empty cell in place of each of `words`: -999 also matches -999.0."""
        unwanted = set(map(_without_zeros, words))
        if not unwanted:
            return self
        found = {cell for cell in set(self.cells) if _without_zeros(cell) in unwanted}
        return dataclasses.replace(self, cells=["" if c in found else c for c in self.cells])

    def labels(self) -> tuple[np.ndarray, list[str]]:
        """An index for each cell, -1 if it is empty, and the names in natural order.

        Spellings that differ only as typing slips do are one name, with a warning.
        """
        counts = collections.Counter(filter(None, self.cells))
        usual: dict[str, str] = {}
        name_of, slips = {}, []
        for cell, _ in counts.most_common():
            name = " ".join(unicodedata.normalize("NFC", cell).split())
            name_of[cell] = usual.setdefault(_without_slips(name), name)
            if name_of[cell] != name:
                slips.append(f"{name!r} as {name_of[cell]!r}")
        if slips:
            message = f"{self.source}, column {self.name!r}: read {', '.join(slips[:5])}"
            warnings.warn(message, JsmjlsWarning, stacklevel=2)
        names = sorted(usual.values(), key=_natural_order)
        place = {name: index for index, name in enumerate(names)}
        code = {cell: place[name] for cell, name in name_of.items()} | {"": -1}
        return np.fromiter(map(code.__getitem__, self.cells), int), names


def decimal_marks(cell: str) -> str:
    """The decimal marks under which `cell` is a number: none, one or both."""
    cell = _ascii(cell)
    return "".join(mark for mark, number in _NUMBER.items() if number.fullmatch(cell))


def is_number(cell: str) -> bool:
    return bool(decimal_marks(cell))


def folded(name: str) -> str:
    """`name` without differences of letter case, letter width or spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _ascii(cell: str) -> str:
    """Wide digits, no-break spaces and the typographic minus, in their plain forms."""
    if cell.isascii():
        return cell
    # Superscripts stay: 10² is not 102.
    wide = "".join(c if c.isdigit() else unicodedata.normalize("NFKC", c) for c in cell)
    return wide.replace("\u2212", "-").replace("\u2019", "'")


def _without_zeros(cell: str) -> str:
    return _ZERO_DECIMALS.sub("", folded(cell)).replace(",", ".")


def _without_slips(name: str) -> str:
    # Single letters keep their case: a and A are natural names for two modes.
    return name if len(name) == 1 else re.sub(r"(?<=\w)\.$|(?<=\d)\.0$", "", folded(name))


def _natural_order(name: str) -> tuple:
    """Sorts pump2 before pump10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold()), name
