"""A holding time written as a call, such as `weibull(shape=4, scale=1)`. Nothing is evaluated."""

import ast
import re
from pathlib import Path
from typing import Any

from ...distributions.rules import FAMILIES
from ...errors import InputError
from .holding_entries import HoldingEntry, family_named, read_holding

CALL = re.compile(r"\s*[A-Za-z][\w -]*\((?!.*\.[A-Za-z]{3,4}$)")  # not a file: stays (2).csv

_HYPHEN_IN_NAME = re.compile(r"(?<=[A-Za-z])-(?=[A-Za-z]+\s*\()")


def parse_holding(text: str) -> HoldingEntry:
    """The families and parameters are those of problem files."""
    try:
        table = _value(ast.parse(_HYPHEN_IN_NAME.sub("_", text.strip()), mode="eval").body)
    except InputError:
        raise
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        example = "weibull(shape=4, scale=1)"
        raise InputError(f"cannot read {text[:80]!r}; write it like {example}") from None
    return read_holding(table, table["family"] if isinstance(table, dict) else "target", Path())


def _value(node: ast.expr) -> Any:
    if isinstance(node, ast.List):
        return list(map(_value, node.elts))
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        return ast.literal_eval(node)
    family = family_named(node.func.id, "target")
    by_position = list(FAMILIES.get(family, ()))[: len(node.args)]
    names = [*by_position, *(str(keyword.arg) for keyword in node.keywords)]
    values = [*node.args, *(keyword.value for keyword in node.keywords)]
    if len(set(names)) != len(values):
        raise InputError(f"{family}: give each parameter once, by name")
    return {**dict(zip(names, map(_value, values), strict=True)), "family": family}
