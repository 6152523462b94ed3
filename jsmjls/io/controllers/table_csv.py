"""A gain table as CSV, with a row for each mode, time and age. Imports no JAX.

A value is written once: the observer's model in the rows of age zero, and whatever holds for the
whole table in the first row.
"""

import csv
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ..problems.documents import check_format, located
from ..tables.text import PathLike
from .gain_table import AXES, GRID, GainTable

if TYPE_CHECKING:
    from ..tables.columns import Column

_FORMULA_START = re.compile(r"\s*[-=+@']")
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f]")
_NAMES = {"state_names": "state", "input_names": "input"}  # with the stem of their headings


def write_csv(table: GainTable, path: Path) -> None:
    """Names stay text in a spreadsheet."""
    on_grid = {name: array for name, array in table.values.items() if "ages" in AXES[name]}
    once = _whole_table(table)
    in_time = {k: v for k, v in table.values.items() if "times" in AXES[k] and k not in on_grid}
    headings = [
        heading
        for name, array in (on_grid | in_time).items()
        for heading in _headings(name, array.shape[-_own_axes(name) :])
    ]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["format", "mode", "t", "age", *headings, *once])
        for mode, place in np.ndindex(len(table.names), len(table.times)):
            ages = table.ages[mode]
            blocks = [array[mode, place].reshape(len(ages), -1) for array in on_grid.values()]
            rows = np.column_stack([ages, *blocks]).tolist()
            rows[0] += [
                x for array in in_time.values() for x in array[mode, place].ravel().tolist()
            ]
            rows[0] += [] if mode or place else once.values()
            lead = [table.format, _as_cell(table.names[mode]), float(table.times[place])]
            width = 1 + len(headings) + len(once)
            writer.writerows([*lead, *row, *[""] * (width - len(row))] for row in rows)


def _whole_table(table: GainTable) -> dict[str, Any]:
    start = table.values.get("start", np.zeros(0))
    cells = dict(zip(_headings("start", start.shape), start.tolist(), strict=True))
    if table.dt is not None:
        cells["dt"] = table.dt
    for key, label in table.labels.items():
        if key in _NAMES:
            cells |= {f"{_NAMES[key]}_{i}": _as_cell(name) for i, name in enumerate(label)}
        else:
            cells[key] = _as_cell(label)
    return cells


def read_csv(path: PathLike) -> GainTable:
    """The rows may come in any order."""
    from ..tables.reading import read_columns
    from ..tables.sheets import open_sheets

    head = [row for _, row in open_sheets(path)[0].head]
    header = [cell.lower() for row in head if "k_0_0" in map(str.lower, row) for cell in row]

    def read(*headings: str) -> dict[str, "Column"]:
        return dict(zip(headings, read_columns(path, headings), strict=True))

    version = read("mode", "format")["format"].numbers().max()
    with located(path):
        check_format(version)
        # Beside a table of format 1, any other column is the user's own.
        stems = {"K": 2}
        if version > 1:
            stems = {name: _own_axes(name) for name in AXES} | dict.fromkeys(_NAMES.values(), 1)
        found = {stem: _shape(header, stem, axes) for stem, axes in stems.items()}
    shapes = {stem: shape for stem, shape in found.items() if shape}
    singles = [key for key in ("dt", "time_unit") if version > 1 and key in header]
    indexed = [heading for stem, shape in shapes.items() for heading in _headings(stem, shape)]
    columns = read("mode", "t", "age", *indexed, *singles)

    index = {cell: place for place, cell in enumerate(dict.fromkeys(columns["mode"].cells))}
    modes = np.array([index[cell] for cell in columns["mode"].cells])
    names, t, age = tuple(map(_from_cell, index)), columns["t"].numbers(), columns["age"].numbers()
    with located(path):
        times, ages = _grid(names, modes, t, age)
    rows = np.lexsort((age, t, modes)).reshape(len(names), len(times), -1)
    values, first = {}, np.asarray(rows[0, 0, 0])
    for name in filter(shapes.get, AXES):
        own = rows if "ages" in AXES[name] else rows[..., 0] if "times" in AXES[name] else first
        cells = [
            columns[each].take(own.ravel()).numbers() for each in _headings(name, shapes[name])
        ]
        values[name] = np.column_stack(cells).reshape(*own.shape, *shapes[name])

    def texts(headings: Iterable[str]) -> list[str]:
        return [_from_cell(columns[heading].cells[first]) for heading in headings]

    labels: dict[str, Any] = {
        key: texts(_headings(stem, shapes[stem])) for key, stem in _NAMES.items() if stem in shapes
    }
    labels["time_unit"] = texts(["time_unit"])[0] if "time_unit" in columns else None
    dt = columns["dt"].take(first.ravel()).numbers()[0] if "dt" in columns else None
    with located(path):
        return GainTable.checked(names, times, ages, values, dt=dt, labels=labels)


def _own_axes(name: str) -> int:
    return sum(axis not in GRID for axis in AXES[name])


def _headings(stem: str, shape: tuple[int, ...]) -> list[str]:
    return ["_".join([stem, *map(str, index)]) for index in np.ndindex(*shape)]


def _shape(header: list[str], stem: str, axes: int) -> tuple[int, ...] | None:
    """The shape of the array in the columns such as K_0_0, K_0_1, ..., if there are any."""
    pattern = re.compile(stem.lower() + r"_(\d{1,4})" * axes)
    places = [match.groups() for match in map(pattern.fullmatch, header) if match]
    if not places and stem != "K":
        return None
    shape = np.array([(0,) * axes, *places], dtype=int).max(axis=0) + 1
    if shape.prod() > len(places):
        raise InputError(f"some of the columns {stem}{'_0' * axes}, ... are missing")
    return tuple(shape.tolist())


def _grid(
    names: tuple[str, ...], modes: np.ndarray, t: np.ndarray, age: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    times, ages = np.unique(t), [np.unique(age[modes == mode]) for mode in range(len(names))]
    count = max(map(len, ages))
    for mode, name in enumerate(names):
        points = np.column_stack([t, age])[modes == mode]
        distinct = len(np.unique(points, axis=0))
        if not len(points) == distinct == len(times) * count:
            raise InputError(
                f"mode {name!r}: expected one row for each of {len(times)} times at each of "
                f"{count} ages, but it has {len(points)} rows for {distinct} points"
            )
    return times, np.stack(ages)


def _as_cell(name: str) -> str:
    """A spreadsheet takes a cell that starts with an apostrophe as text, not as a formula."""
    if _FORMULA_START.match(name) or _CONTROL.search(name) or name != name.strip():
        return "'" + re.sub(r"[\x00-\x1f\x7f-\x9f\\]| $", lambda m: f"\\x{ord(m[0]):02x}", name)
    return name


def _from_cell(cell: str) -> str:
    if not cell.startswith("'"):
        return cell
    return re.sub(r"\\x([0-9a-f]{2})", lambda code: chr(int(code[1], 16)), cell[1:])
