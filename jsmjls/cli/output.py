"""A command's result on standard output, and the warnings on the way to it."""

import contextlib
import json
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from ..report.tables import Table, print_table, printable

# JSON has no word for infinity, but 1e999 is a number, and rounds to it when read.
_NOT_FINITE = {"Infinity": "1e999", "NaN": "null"}
_STRING_OR_WORD = re.compile(r'"(?:[^"\\]|\\.)*"|Infinity|NaN')


def show(record: Mapping[str, Any], *blocks: Table | str, json: bool) -> None:
    """Print `record` as one JSON object, or else the tables and sentences in `blocks`."""
    if json:
        print(_strict_json(record))
        return
    for place, block in enumerate(filter(None, blocks)):
        if place:
            print()
        if isinstance(block, Table):
            print_table(block, sys.stdout)
        else:
            print(printable(block))


@contextlib.contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Keep the text of each warning, from any thread, and still show it."""
    texts: list[str] = []
    shown = warnings.showwarning

    def note(message: Warning | str, *args: Any, **keywords: Any) -> None:
        texts.append(" ".join(str(message).split()))
        shown(message, *args, **keywords)

    warnings.showwarning = note
    try:
        yield texts
    finally:
        warnings.showwarning = shown


def _strict_json(record: Mapping[str, Any]) -> str:
    text = json.dumps(record, default=lambda array: array.tolist())
    return _STRING_OR_WORD.sub(lambda token: _NOT_FINITE.get(token[0], token[0]), text)
