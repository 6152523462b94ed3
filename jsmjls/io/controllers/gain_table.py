"""Gains on a grid of times and ages, for other software: CSV and MATLAB files. Imports no JAX."""

import csv
import dataclasses
import re
from pathlib import Path
from typing import Self

import numpy as np

from ...distributions.rules import numbers
from ...errors import InputError
from ...files import atomic_path
from ...model.checks import mode_names
from ..problems.documents import check_format, located
from ..problems.matrix_files import matlab_variables
from ..tables.text import PathLike
from .gain_arrays import GainArrays

FORMAT = 1
SUFFIXES = (".csv", ".mat")

_GAIN_HEADING = re.compile(r"K_(\d{1,4})_(\d{1,4})", re.IGNORECASE)
_FORMULA_START = re.compile(r"\s*[-=+@']")
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f]")
_VARIABLES = ("format", "modes", "t", "age", "K")


@dataclasses.dataclass(frozen=True)
class GainTable:
    """Linear between the points of the grid, and constant outside it."""

    names: tuple[str, ...]
    times: np.ndarray  # (times,)
    ages: np.ndarray  # (modes, ages)
    gains: np.ndarray  # (modes, times, ages, inputs, states)

    def __post_init__(self) -> None:
        modes = len(mode_names(self.names, len(self.names)))
        if self.ages.ndim != 2 or len(self.ages) != modes:
            raise InputError(f"age: expected a row for each of {modes} modes")
        grid = (modes, len(self.times), self.ages.shape[1])
        if self.gains.ndim != 5 or self.gains.shape[:3] != grid or not self.gains.size:
            raise InputError(f"K: expected a gain at each point of a grid of shape {grid}")
        if (np.diff(self.times) <= 0).any() or (np.diff(self.ages) <= 0).any():
            raise InputError("t and age: must increase")
        if self.ages[:, 0].any():
            raise InputError("age: must start at zero")

    def arrays(self) -> GainArrays:
        """The same gains exactly, as a controller with two nodes in each piece and cell."""
        gains, edges, nodes = self.gains[:, :, 0], None, None
        if self.ages.shape[1] > 1:
            edges = self.ages
            nodes = np.stack([edges, np.hstack([edges[:, 1:], 2 * edges[:, -1:]])], axis=-1)
            following = np.concatenate([self.gains[:, :, 1:], self.gains[:, :, -1:]], axis=2)
            gains = np.stack([self.gains, following], axis=3)
        gains = gains.swapaxes(0, 1)
        if len(self.times) == 1:
            return GainArrays(self.names, gains[0], None, edges, nodes)
        pieces = np.stack([gains[:-1], gains[1:]], axis=1)
        return GainArrays(self.names, pieces, self.times, edges, nodes)

    def write(self, path: PathLike) -> None:
        """For MATLAB if the name ends in .mat, and as CSV otherwise."""
        with atomic_path(path) as scratch:
            (self._to_matlab if Path(path).suffix.lower() == ".mat" else self._to_csv)(scratch)

    def _to_matlab(self, path: Path) -> None:
        import scipy.io

        values = (float(FORMAT), np.array(self.names, object), self.times, self.ages, self.gains)
        with path.open("wb") as file:
            scipy.io.savemat(file, dict(zip(_VARIABLES, values, strict=True)), do_compression=True)

    def _to_csv(self, path: Path) -> None:
        headings = [f"K_{i}_{j}" for i, j in np.ndindex(self.gains.shape[3:])]
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(["format", "mode", "t", "age", *headings])
            for name, ages, gains in zip(self.names, self.ages, self.gains, strict=True):
                for t, block in zip(self.times.tolist(), gains, strict=True):
                    rows = np.column_stack([ages, block.reshape(len(ages), -1)]).tolist()
                    writer.writerows([FORMAT, _as_cell(name), t, *row] for row in rows)

    @classmethod
    def from_matlab(cls, data: bytes) -> Self:
        found = matlab_variables(data, _VARIABLES)
        if missing := [name for name in _VARIABLES if name not in found]:
            raise InputError(f"is not a gain table: it has no variable {missing[0]!r}")
        check_format(numbers(found["format"], "format").max(initial=0))
        names = tuple("".join(map(str, np.ravel(name))) for name in found["modes"].ravel())
        times, ages, gains = (numbers(found[key], key) for key in ("t", "age", "K"))
        # MATLAB drops the last axes when they have length one.
        return cls(names, times.ravel(), ages, gains.reshape(gains.shape + (1,) * (5 - gains.ndim)))

    @classmethod
    def from_csv(cls, path: PathLike) -> Self:
        from ..tables.reading import read_columns
        from ..tables.sheets import open_sheets

        cells = [cell for _, row in open_sheets(path)[0].head for cell in row]
        places = [each.groups() for each in map(_GAIN_HEADING.fullmatch, cells) if each]
        shape = np.array([(0, 0), *places], dtype=int).max(axis=0) + 1
        if shape.prod() > len(places):
            raise InputError(f"{path}: some of the columns K_0_0, K_0_1, ... are missing")
        headings = [f"K_{i}_{j}" for i, j in np.ndindex(*shape)]
        mode, *columns = read_columns(path, ["mode", "format", "t", "age", *headings])
        versions, t, age, *gains = (column.numbers() for column in columns)
        index = {cell: place for place, cell in enumerate(dict.fromkeys(mode.cells))}
        modes = np.array([index[cell] for cell in mode.cells])
        names = tuple(map(_from_cell, index))
        with located(path):
            check_format(versions.max())
            times, ages = _grid(names, modes, t, age)
            stacked = np.column_stack(gains)[np.lexsort((age, t, modes))]
            stacked = stacked.reshape(len(index), len(times), -1, *shape)
            return cls(names, times, ages, stacked)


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
