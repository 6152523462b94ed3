"""A gain table as C source and its header, filled in from templates/. Imports no JAX.

In a template `jsm_` and `JSM_` stand for the user's prefix, and `$name` for a piece of text. Lines
between `//if word`, `//else` and `//end` are kept or dropped by whether the word holds.
"""

import importlib.resources
import re
import string
import textwrap
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ...files import atomic_path
from ...model.checks import STEP_ROUNDING
from ..tables.text import PathLike
from .gain_table import AXES, GainTable

_INCLUDABLE = re.compile(r"[A-Za-z0-9_ .+-]+")
_LONGEST_NAME = 32  # C99 may ignore all but the first 63 characters of an identifier


def write_c(table: GainTable, path: PathLike, note: str = "") -> None:
    """Write `path` and the header beside it, both or neither. `note` goes in the header."""
    header_path = Path(path).with_suffix(".h")
    source, header = _sources(table, header_path, note)
    with atomic_path(header_path) as header_scratch:
        header_scratch.write_text(header, encoding="ascii", newline="\n")
        with atomic_path(path) as scratch:
            scratch.write_text(source, encoding="ascii", newline="\n")


def _sources(table: GainTable, header_path: Path, note: str) -> tuple[str, str]:
    prefix = _identifier(header_path.stem).lower()
    prefix = prefix if prefix[:1].isalpha() else f"gains_{prefix}".rstrip("_")
    observer, (inputs, states) = "H" in table.values, table.values["K"].shape[-2:]
    words = {*table.values, *table.labels, "discrete" if table.dt else "continuous"}
    words |= {"observer"} if observer else set()
    unit, counts = table.labels.get("time_unit"), (*table.values["K"].shape[:3], table.rows)
    summary = "Modes x times x ages = {} x {} x {} = {} rows.".format(*counts)
    slots = {
        "title": f"{_quoted(header_path.stem)}: a controller for a jump linear system.",
        "version": __version__,
        "summary": "\n *     ".join(textwrap.wrap(f"{summary} {note}", 92)),
        "unit": "the problem's unit" if unit is None else f"units of {_quoted(unit)}",
        "modes": len(table.names),
        "times": len(table.times),
        "ages": table.ages.shape[1],
        "states": states,
        "inputs": inputs,
        "outputs": table.values["H"].shape[-1] if observer else 0,
        "dt": repr(float(table.dt or 0)),
        "rounding": repr(STEP_ROUNDING),
        "reading": "y" if observer else "x",
        "reading_size": f"{prefix.upper()}_{'OUTPUTS' if observer else 'STATES'}",
        "step_indent": " " * len(f"int {prefix}_step"),
        "gain_indent": " " * len(f"int {prefix}_gain"),
        "tables": _tables(table),
    }
    for kind in ("mode", "state", "input"):
        names = table.labels.get(f"{kind}_names", table.names if kind == "mode" else ())
        slots[f"{kind}_names"] = _enumerators(f"{prefix}_{kind}".upper(), names)
    header = _filled("controller.h", prefix, words, slots)
    # C has no escapes in an #include, so a header with an awkward name is repeated in the source.
    name = header_path.name
    slots["include"] = f'#include "{name}"' if _INCLUDABLE.fullmatch(name) else header
    return _filled("controller.c", prefix, words, slots), header


def _filled(name: str, prefix: str, words: Collection[str], slots: Mapping[str, Any]) -> str:
    """The slots are filled last and in one pass, so nothing in them is taken for the template's."""
    template = importlib.resources.files(__package__) / "templates" / name
    kept, holds = [], []
    for line in template.read_text(encoding="ascii").splitlines(keepends=True):
        match line.split():
            case ["//if", word]:
                holds.append(word in words)
            case ["//else"]:
                holds[-1] = not holds[-1]
            case ["//end"]:
                holds.pop()
            case _ if all(holds):
                kept.append(line)
    prefixes = {"jsm_": f"{prefix}_", "JSM_": f"{prefix.upper()}_"}
    text = re.sub(r"\b(jsm|JSM)_", lambda found: prefixes[found[0]], "".join(kept))
    return string.Template(text).substitute(slots)


def _tables(table: GainTable) -> str:
    blocks = [_array("times", table.times[None]), _array("ages", table.ages, table.names)]
    for name, values in table.values.items():
        if "modes" not in AXES[name]:
            blocks.append(_array(name, values[None]))
            continue
        values = values if "ages" in AXES[name] else values[:, :, None]
        values = values[:, :1] if (values == values[:, :1]).all() else values
        times, ages, size = *values.shape[1:3], values[0, 0, 0].size
        array = _array(f"values_{name}", values.reshape(len(values), -1, size), table.names)
        fields = f"values_{name}, {times}, {ages}, {size}"
        blocks.append(f"{array}\nstatic const Table table_{name} = {{{fields}}};")
    return "\n\n".join(blocks)


def _array(name: str, groups: np.ndarray, titles: Sequence[str] = ()) -> str:
    """A flat array. Each row starts a line, and each number reads back exactly."""
    lines = [f"static const double {name}[] = {{"]
    for index, group in enumerate(groups):
        lines += [f"    /* {_quoted(titles[index])} */"] if titles else []
        for row in np.atleast_2d(group).astype(float).tolist():
            for first in range(0, len(row), 4):
                lines.append("    " + " ".join(f"{x!r}," for x in row[first : first + 4]))
    return "\n".join([*lines, "};"])


def _enumerators(stem: str, names: Sequence[str]) -> str:
    """Names that would be the same identifier are told apart by their indices."""
    taken: set[str] = set()
    lines = []
    for index, name in enumerate(names):
        word = _identifier(name).upper()[:_LONGEST_NAME] or str(index)
        while word in taken:
            word += f"_{index}"
        taken.add(word)
        lines.append(f"    {stem}_{word} = {index}, /* {_quoted(name)} */")
    return "\n".join(lines)


def _identifier(name: str) -> str:
    """Its letters and digits without accents, joined by underscores. It may be empty."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return "_".join(re.findall("[A-Za-z0-9]+", plain))


def _quoted(name: str) -> str:
    """Text that cannot end a comment, start one, continue a line or form a trigraph."""
    escaped = name.encode("unicode_escape").decode()
    return '"' + re.sub(r'[*?"]', lambda found: f"\\x{ord(found[0]):02x}", escaped) + '"'
