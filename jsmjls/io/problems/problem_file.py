"""A problem file, read and checked in full. Imports no JAX, so a refusal comes at once."""

import collections
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.checks import WEIGHTS, check_horizon, check_size, check_weight, matrix_shape
from ..tables.text import PathLike
from . import schema
from .documents import Document, located, read_document
from .holding_entries import read_array
from .process_file import CheckedProcess, read_process, read_tables
from .schema import MATRICES, described, find_mode, number_array


@dataclasses.dataclass(frozen=True)
class Entry:
    """A matrix: its one value, or its `values` at `times`. `where` is its path in the file."""

    where: str
    values: list[np.ndarray]
    times: np.ndarray | None = None


@dataclasses.dataclass(frozen=True)
class CheckedProblem:
    """`matrices` and `gains` hold one entry for each mode; `start` holds `x0` or `X0`."""

    process: CheckedProcess
    matrices: dict[str, list[Entry]]
    gains: list[Entry | None]
    horizon: float
    start: dict[str, np.ndarray]

    @property
    def gain_shape(self) -> tuple[int, ...]:
        return self.matrices["B"][0].values[0].shape[::-1]


def read_problem(path: PathLike, document: Document | None = None) -> CheckedProblem:
    """The problem in a file, from its `document` if that has been read already."""
    document = document or read_document(path)
    with located(path):
        return _problem(document, Path(path).parent)


def _problem(document: Document, folder: Path) -> CheckedProblem:
    top, modes = read_tables(document)
    process = read_process(top, modes, folder)
    names, horizon = process.names, _horizon(top.horizon)
    if (top.x0 is None) == (top.X0 is None):
        raise InputError("x0: give the initial state x0 or its second moment X0, and not both")
    key = "x0" if top.X0 is None else "X0"
    start = read_array(getattr(top, key), key, folder)

    # By field, and then by mode; None stands for the top of the file.
    given: dict[str, dict[int | None, Entry]] = {field: {} for field in (*MATRICES, "gain")}
    tables = [(find_mode(n, names, "modes"), f"modes.{n}.", mode) for n, mode in modes.items()]
    for index, prefix, table in [(None, "", top), *tables]:
        for field, entries in given.items():
            if (value := getattr(table, field, None)) is not None:
                entries[index] = _entry(value, prefix + field, folder)
                _check_varying(entries[index], field, horizon)

    states = _count_states(given, start)
    inputs = _count_inputs(given, states)
    check_size(len(names), len(names), max(states, inputs))
    shapes = {"B": (states, inputs), "R": (inputs, inputs), "gain": (inputs, states)}
    by_mode: dict[str, Any] = {}
    for field, entries in given.items():
        if field in ("S", "W"):
            entries.setdefault(None, Entry(field, [np.zeros(())]))
        shape = shapes.get(field, (states, states))
        shaped = {index: _shaped(entry, field, *shape) for index, entry in entries.items()}
        by_mode[field] = [shaped.get(index, shaped.get(None)) for index in range(len(names))]
        if field != "gain" and None in by_mode[field]:
            where = f"modes.{names[by_mode[field].index(None)]}.{field}"
            raise InputError(f"{where}: is missing; give it there, or for all modes at the top")
    gains = by_mode.pop("gain")
    return CheckedProblem(process, by_mode, gains, horizon, {key: _start(start, key, states)})


def _horizon(value: Any) -> float:
    if value is None:
        raise InputError("horizon: is missing; give a positive number, or inf")
    if isinstance(value, str) and value.strip().lower() in ("inf", "infinity"):  # JSON has no inf
        return np.inf
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"horizon: must be a positive number or inf, got {described(value)}")
    return check_horizon(
        value if isinstance(value, float) else float(number_array(value, "horizon"))
    )


def _entry(value: Any, where: str, folder: Path) -> Entry:
    if not isinstance(value, dict) or not value.keys() & schema.TimeTable.model_fields:
        return Entry(where, [read_array(value, where, folder)])
    table = schema.TimeTable.check(value, where)
    times = number_array(table.times, f"{where}.times")
    if times.ndim != 1 or not times.size or (np.diff(times) <= 0).any():
        raise InputError(f"{where}.times: expected a list of times, each later than the last")
    if len(table.values) != len(times):
        counts = f"expected {len(times)}, one for each time, got {len(table.values)}"
        raise InputError(f"{where}.values: {counts}")
    values = [read_array(v, f"{where}.values[{i}]", folder) for i, v in enumerate(table.values)]
    return Entry(where, values, times if len(times) > 1 else None)


def _check_varying(entry: Entry, field: str, horizon: float) -> None:
    if entry.times is not None and field == "S":
        raise InputError(f"{entry.where}: weighs the state at the horizon, so it cannot vary")
    if entry.times is not None and horizon == np.inf:
        raise InputError(
            f"{entry.where}: a time-varying problem has no stationary solution, so it needs a "
            "finite horizon"
        )


def _first_values(entries: dict[int | None, Entry]) -> list[np.ndarray]:
    """But for a bare zero, which takes any shape."""
    return [e.values[0] for e in entries.values() if e.values[0].ndim or e.values[0] != 0]


def _most_common(sizes: list[int]) -> int:
    """By vote, so that the odd one out takes the blame. A tie goes to the first."""
    return collections.Counter([*filter(None, sizes)] or [1]).most_common(1)[0][0]


def _count_states(given: dict[str, dict[int | None, Entry]], start: np.ndarray) -> int:
    sizes = [max(A.shape, default=1) for A in _first_values(given["A"])]
    sizes += [max(start.shape)] if start.ndim else []
    sizes += [len(each) for f in "BQSW" for each in _first_values(given[f]) if each.ndim == 2]
    return _most_common(sizes)


def _count_inputs(given: dict[str, dict[int | None, Entry]], states: int) -> int:
    def width(B: np.ndarray) -> int:
        return B.shape[-1] if B.ndim > 1 else B.size if states == 1 else 1

    sizes = [width(B) for B in _first_values(given["B"]) if B.ndim < 2 or len(B) == states]
    return _most_common(sizes + [len(R) for R in _first_values(given["R"]) if R.ndim == 2])


def _shaped(entry: Entry, field: str, rows: int, columns: int) -> Entry:
    """Weights need checking only at the given times: a mean of definite matrices is definite."""
    values = []
    for place, value in enumerate(entry.values):
        where = entry.where if entry.times is None else f"{entry.where}.values[{place}]"
        values.append(matrix_shape(value, field, rows, columns, where))
        if field in WEIGHTS:
            check_weight(values[-1], where, definite=field == "R")
    return dataclasses.replace(entry, values=values)


def _start(value: np.ndarray, key: str, states: int) -> np.ndarray:
    if key == "X0":
        return _shaped(Entry(key, [value]), key, states, states).values[0]
    if not value.ndim and value == 0:
        return np.zeros(states)
    if value.size != states or max(value.shape, default=1) != states:
        given = f"shape {value.shape}" if value.ndim else "a number"
        raise InputError(f"x0: expected shape ({states},) to match A, got {given}")
    return value.reshape(states)
