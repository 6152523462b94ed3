"""TOML and JSON files as plain dicts."""

import contextlib
import json
import math
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...files import atomic_path
from ...limits import MAX_DOCUMENT_BYTES, MAX_NESTING, check_limit
from ..tables.text import PathLike, read_text
from .schema import described

Document = dict[str, Any]

# Of problem, process and controller files and of gain tables. Each is written in the oldest
# format that holds it, so that as many releases as possible can read it.
NEWEST_FORMAT = 2

_JSON_START = re.compile(r'\s*(\{|\[\s*[\[{]\s*"[^"]*"\s*:|//|/\*)')
_ENDLESS_KEY = re.compile(r"""^[ \t\[]*(?:[\w "'-]++\.){200}""", re.MULTILINE)
_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)  # copied along from a web page
_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")
_TOO_DEEP = f"tables and lists are nested past the limit of {MAX_NESTING} levels"
# What a word processor, MATLAB or another locale leaves in a line that does not parse.
_SLIPS = {
    r"[\u2018\u2019\u201c\u201d\u201e]": "use straight quotes",
    r"[\u2212\u2013]": "use a plain minus sign",
    r"[\u00a0\u2000-\u200b\u202f\u3000\ufeff]": "it holds an invisible space; use a plain one",
    r"^\s*(//|/\*)": "comments are allowed only in TOML, where they start with #",
    r'"[^"]*\\[^"]*"': "write a file's path with / in place of \\",
    r'^[^"\']*[^\x00-\x7f]': "put quotes around a name with accents",
    r"^\s*\[[^\]\"']*\w \w": "put quotes around a name with spaces",
    r"=\s*-?\d+,\d+\s*($|[,}#])": "use a decimal point",
    r"\[[^\]]*(;|\d +-?\d)": "write a matrix as rows, as in [[1, 2], [3, 4]]",
    r"(?<![\w.])\.\d|\d\.(?!\d)": "put a digit on each side of a decimal point",
    r"=\s*[-+]?(Inf|INF|[Ii]nfinity)": "write infinity as inf",
    r"=\s*(?!(inf|nan|true|false)\b)[A-Za-z]": "put quotes around text",
}


@contextlib.contextmanager
def located(where: PathLike) -> Iterator[None]:
    """Put the name of a file or a field before any refusal from the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def read_document(path: PathLike, *, limit: int = MAX_DOCUMENT_BYTES) -> Document:
    """A file in TOML or JSON, whatever its name, of a format that this version knows."""
    text = _FENCE.sub("", read_text(path, limit=limit))
    with located(path):
        document = _parse(text)
        if not document:
            raise InputError("is empty")
        _check_nesting(document)
        check_format(document.get("format", 1))
    return document


def check_format(version: Any) -> None:
    """Comes before any other check: a newer file may hold keys that are unknown here."""
    if isinstance(version, bool) or not isinstance(version, int | float) or version % 1:
        raise InputError(f"format: must be a whole number, got {described(version)}")
    if version > NEWEST_FORMAT:
        raise InputError(
            f"format: {version} is newer than this version of jsmjls, which reads format "
            f"{NEWEST_FORMAT}; upgrade jsmjls"
        )
    if version < 1:
        raise InputError(f"format: there is no format {version}; the newest is {NEWEST_FORMAT}")


def write_document(document: Document, path: PathLike, *, limit: int = MAX_DOCUMENT_BYTES) -> None:
    """As JSON if the name ends in .json, and as TOML otherwise; never too large to be read."""
    if Path(path).suffix.lower() == ".json":
        if document.get("horizon") == math.inf:  # JSON has no infinity
            document = document | {"horizon": "inf"}
        text = json.dumps(document, ensure_ascii=False, allow_nan=False) + "\n"
    else:
        text = _assignments({key: value for key, value in document.items() if key != "modes"})
        for name, mode in document.get("modes", {}).items():
            text += f"\n[modes.{_key(name)}]\n{_assignments(mode)}"
    data = text.encode()
    check_limit(f"{path}: the file's size", len(data), limit, "bytes")
    with atomic_path(path) as scratch:
        scratch.write_bytes(data)


def _parse(text: str) -> Document:
    language = "JSON" if _JSON_START.match(text) else "TOML"
    try:
        if language == "JSON":
            document = json.loads(text, object_pairs_hook=_without_repeats)
        elif _ENDLESS_KEY.search(text):  # which would take quadratic time
            raise InputError(_TOO_DEEP)
        else:
            document = tomllib.loads(text)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"not valid {language}: {error}{_advice(text, str(error))}") from None
    if not isinstance(document, dict):
        raise InputError("expected one JSON object, got a list")
    return document


def _advice(text: str, message: str) -> str:
    """The line that a parser's message points at, and the likely slip in it."""
    number = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(number[1]) - 1].strip(" \t")[:200] if number else ""
    if not line:
        return ""
    code = line.partition("#")[0]
    remedies = [remedy for pattern, remedy in _SLIPS.items() if re.search(pattern, code)]
    return "; ".join([f", in `{line[:80]}`", *remedies[:1]])


def _without_repeats(pairs: list[tuple[str, Any]]) -> Document:
    table: Document = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"the key {key!r} is given twice")
        table[key] = value
    return table


def _check_nesting(document: Document) -> None:
    level: list[Any] = [document]
    for _ in range(MAX_NESTING):
        members = (each.values() if isinstance(each, dict) else each for each in level)
        level = [each for group in members for each in group if isinstance(each, dict | list)]
    if level:
        raise InputError(_TOO_DEEP)


def _assignments(table: Document) -> str:
    lines = []
    for key, value in table.items():
        if key in ("holding_to", "race", "covariance"):  # a line for each entry
            lines += [f"{key}.{_key(name)} = {toml_value(each)}\n" for name, each in value.items()]
        else:
            lines.append(f"{_key(key)} = {toml_value(value)}\n")
    return "".join(lines)


def _key(name: str) -> str:
    return name if _BARE_KEY.fullmatch(name) else toml_value(name)


def toml_value(value: Any) -> str:
    """`value` on one line."""
    if isinstance(value, dict):
        return (
            f"{{ {', '.join(f'{_key(key)} = {toml_value(each)}' for key, each in value.items())} }}"
        )
    if value == math.inf:
        return "inf"
    if isinstance(value, list) and any(isinstance(each, dict) for each in value):
        return f"[{', '.join(map(toml_value, value))}]"
    # Text, numbers and lists of them are spelt as in JSON, but for the control characters it keeps.
    text = json.dumps(value, ensure_ascii=False, allow_nan=False)
    return re.sub("[\x7f-\x9f]", lambda control: f"\\u{ord(control[0]):04x}", text)
