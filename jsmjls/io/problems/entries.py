"""The matrices and vectors in a problem file, constant or tabulated in time. Imports no JAX."""

import collections
import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.checks import checked_value, in_shape
from ...model.fields import ALL_FIELDS, FIELDS
from . import schema
from .holding_entries import read_array
from .schema import number_array

Entries = dict[int | None, "Entry"]  # by mode; None stands for the top of the file


@dataclasses.dataclass(frozen=True, eq=False)
class Entry:
    """One value of a field, or its `values` at `times`. `where` is its path in the file."""

    where: str
    values: list[np.ndarray]
    times: np.ndarray | None = None

    def at(self, times: np.ndarray) -> np.ndarray:
        """The values at other times: linear between its own, and constant outside them."""
        known = [0.0] if self.times is None else self.times
        return np.apply_along_axis(lambda line: np.interp(times, known, line), 0, self.values)

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Entry":
        """The entry with `function` applied to each value."""
        return dataclasses.replace(self, values=list(map(function, self.values)))

    def unstacked(self, names: Sequence[str]) -> Entries:
        """An entry for each mode, from values that are stacked by mode."""
        if any(value.ndim != 3 or len(value) != len(names) for value in self.values):
            raise InputError(
                f"{self.where}: expected one matrix, or {len(names)} stacked by mode, got a stack "
                f"of {len(self.values[0])}"
            )
        return {
            mode: Entry(f"{self.where}, mode {name!r}", [v[mode] for v in self.values], self.times)
            for mode, name in enumerate(names)
        }

    def checked(self, field: str, sizes: Mapping[str, int]) -> "Entry":
        """In the field's shape and under its rule, which then holds between the times too."""
        shape, values = ALL_FIELDS[field].shape(sizes), []
        for place, value in enumerate(self.values):
            where = self.where if self.times is None else f"{self.where}.values[{place}]"
            values.append(checked_value(in_shape(value, field, shape, where), field, where))
        return dataclasses.replace(self, values=values)


def read_entry(value: Any, where: str, folder: Path) -> Entry:
    """Numbers, `{ file, name }` or `{ times, values }`."""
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


def shared_times(entries: Iterable[Entry]) -> np.ndarray:
    """Every time that any entry names, or zero alone if all are constant."""
    given = [entry.times for entry in entries if entry.times is not None]
    return np.unique(np.concatenate(given)) if given else np.zeros(1)


def count_sizes(given: Mapping[str, Entries]) -> dict[str, int]:
    """The numbers of states, inputs and outputs, by vote, so that the odd one out is blamed."""

    def values(*fields: str) -> list[np.ndarray]:
        firsts = [entry.values[0] for field in fields for entry in given[field].values()]
        return [value for value in firsts if value.ndim or value != 0]  # Zero takes any shape.

    def heights(axis: str) -> list[int]:
        fields = [name for name, field in FIELDS.items() if field.axes[:1] == (axis,)]
        others = [name for name in fields if name not in ("A", "C") and FIELDS[name].by_mode]
        matrices = [name for name in others if len(FIELDS[name].axes) == 2]
        return [len(value) for value in values(*matrices) if value.ndim == 2]

    def width(B: np.ndarray) -> int:
        return B.shape[-1] if B.ndim > 1 else B.size if states == 1 else 1

    square = [max(A.shape, default=1) for A in values("A")]
    starts = [max(start.shape) for start in values("x0", "X0") if start.ndim]
    states = _most_common(square + starts + heights("states"))
    inputs = [width(B) for B in values("B") if B.ndim < 2 or len(B) == states]
    outputs = [width(C.T) if C.ndim else states for C in values("C")]
    return {
        "states": states,
        "inputs": _most_common(inputs + heights("inputs")),
        "outputs": _most_common(outputs + heights("outputs")),
    }


def _most_common(sizes: list[int]) -> int:
    """A tie goes to the first."""
    return collections.Counter([*filter(None, sizes)] or [1]).most_common(1)[0][0]
