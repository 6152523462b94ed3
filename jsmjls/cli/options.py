"""Arguments that several commands share."""

import decimal
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter, Token

from ..errors import InputError
from ..limits import MAX_FIT_ORDER

_LISTS = ("--edges", "--missing")
_NEGATIVE_LIST = re.compile(r"-(\.?\d|inf\b).*,.*|-inf")


def attach_negative_values(arguments: Sequence[str]) -> list[str]:
    """Spell `--edges -5,6` as `--edges=-5,6`, or the parser would take -5,6 for an option."""
    words: list[str] = []
    option = None
    for word in arguments:
        if word.startswith("--"):
            option = word.partition("=")[0] if word != "--" else None
        elif option and (_NEGATIVE_LIST.fullmatch(word) or words[-1].startswith(f"{option}=-")):
            if words[-1] == option:
                words[-1] += f"={word}"
                continue
            if option in _LISTS and not re.match(r"-[a-z]$", word):
                word = f"{option}={word}"
        words.append(word)
    return words


def _whole(_: Any, tokens: Sequence[Token]) -> int:
    """Takes 1e5, but not 1.5, which cyclopts would round."""
    try:
        number = decimal.Decimal(tokens[0].value)
        if number == number.to_integral_value() and abs(number) < 2**63:
            return int(number)
    except decimal.DecimalException:
        pass
    raise ValueError("Expected a whole number.")


def _kind(_: Any, tokens: Sequence[Token]) -> str:
    if (kind := tokens[0].value.strip().lower()) not in ("me", "ph"):
        raise ValueError('Choose from: "me", "ph".')
    return kind


def _order(_: Any, order: int | None) -> None:
    if order is not None and not 1 <= order <= MAX_FIT_ORDER:
        raise ValueError(f"Expected 1 phase or more, up to the limit of {MAX_FIT_ORDER}.")


def _writable(_: Any, path: Path | None) -> None:
    """Refuse a hopeless output path before the work, not after it."""
    if path is not None and path.is_dir():
        raise ValueError("It is a folder.")
    if path is not None and not path.parent.is_dir():
        raise ValueError(f"There is no folder {path.parent}.")


def refuse_overwriting(output: Path | None, *inputs: Path | None) -> None:
    """Keep a slip of the keyboard from replacing a command's input with its output."""
    for given in inputs:
        if output and given and output.exists() and given.exists() and output.samefile(given):
            raise InputError(f"{output}: is also an input; choose another name for the output")


ProblemFile = Annotated[Path, Parameter(help="A problem file, in TOML or JSON.")]
ControllerFile = Annotated[
    Path | None, Parameter(help="A file from `jsmjls solve --out`, or a problem file with gains.")
]
Whole = Annotated[int, Parameter(converter=_whole)]
Order = Annotated[Whole, Parameter(validator=_order)]
Kind = Annotated[Literal["me", "ph"], Parameter(converter=_kind)]
OutputPath = Annotated[Path, Parameter(validator=_writable)]
Json = Annotated[
    bool, Parameter(help="Print one JSON object in place of the table.", show_default=False)
]
Law = Annotated[
    Literal["age", "covariance", "occupancy", "exponential"] | None,
    Parameter(help="The control law. By default `age`, or `covariance` where modes are hidden."),
]
