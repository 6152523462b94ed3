"""JSON records and JSON lines, as rows of text."""

import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

from ...errors import InputError

_START = re.compile(r'\s*(\[\s*)?(?=\{\s*")')
_BETWEEN = re.compile(r"\s*,?\s*")
_END = re.compile(r"\s*\]\s*\Z")
_KEYED_FROM = 1000  # records: the headings are the keys of this many
_SPELT = {None: "", True: "true", False: "false"}
# Numbers stay as they were written, so that no digit of a long timestamp is lost.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def is_json(text: str) -> bool:
    return _START.match(text) is not None


def json_headings(text: str, source: str) -> list[str]:
    """The keys of the records. Those of an inner object are joined, as in `tags.pump`."""
    head = itertools.islice(_records(text, source), _KEYED_FROM)
    return list(dict.fromkeys(key for record in head for key in _flat(record)))


def json_rows(text: str, source: str, headings: list[str]) -> Iterator[tuple[int, list[str]]]:
    """The headings as row 0, then a row for each record."""
    yield 0, headings
    is_nested = any("." in heading for heading in headings)
    for number, record in enumerate(_records(text, source), start=1):
        values = map((_flat(record) if is_nested else record).get, headings)
        yield number, [value if type(value) is str else _text(value) for value in values]


def _records(text: str, source: str) -> Iterator[dict[str, Any]]:
    """One record at a time: a million dicts at once would take ten times the file's size."""
    start: Any = _START.match(text)
    place, in_list = start.end(), bool(start[1])
    try:
        while place < len(text) and text[place] != "]":
            record, end = _DECODER.raw_decode(text, place)
            if not isinstance(record, dict):
                raise json.JSONDecodeError("Expecting a record in braces", text, place)
            is_first, place = place == start.end(), _BETWEEN.match(text, end).end()  # type: ignore[union-attr]
            if is_first and not in_list and place == len(text):
                yield from _unwrapped(record, source)
            else:
                yield record
        if not (_END.match(text, place) if in_list else place == len(text)):
            raise json.JSONDecodeError("Expecting the end of one list of records", text, place)
    except json.JSONDecodeError as error:
        raise InputError(f"{source}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(f"{source}: the JSON is nested too deeply to be records") from None


def _unwrapped(document: dict[str, Any], source: str) -> Iterator[dict[str, Any]]:
    """The records in a file that is one object: a list under some key, or a table by columns."""
    values = list(document.values())
    lists = [value for value in values if isinstance(value, list) and value]
    tables = [value for value in lists if isinstance(value[0], dict)]
    names, rows = document.get("columns"), document.get("data")
    try:
        if isinstance(names, list) and isinstance(rows, list) and not tables:
            yield from (dict(zip(map(str, names), row, strict=True)) for row in rows)
        elif len(tables) == 1:
            yield from map(dict, tables[0])
        elif len(lists) == len(values) and not tables:
            yield from (dict(zip(document, row, strict=True)) for row in zip(*lists, strict=True))
        elif all(isinstance(value, dict) for value in values):
            if all(key.isdigit() for key in document):
                yield from values
            else:
                keys = dict.fromkeys(key for column in values for key in column)
                yield from ({name: each.get(k) for name, each in document.items()} for k in keys)
        else:
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"{source}: is JSON, but not one table; expected a list of records, a record on each "
            "line, or columns of equal length"
        ) from None


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in record.items():
        flat |= _flat(value, f"{prefix}{key}.") if type(value) is dict else {prefix + key: value}
    return flat


def _text(value: Any) -> str:
    return json.dumps(value) if isinstance(value, list | dict) else _SPELT[value]
