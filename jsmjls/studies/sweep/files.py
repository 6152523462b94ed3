"""A sweep on disk: its finished table, and the journal from which it resumes. Imports no JAX."""

import csv
import json
import os
import re
import urllib.parse
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...files import atomic_path

if TYPE_CHECKING:
    import xarray

FORMAT = 1
_NETCDF_SAFE = " !\"#$&'()*+,:;<=>?@[\\]^`{|}"  # in a name; the rest is percent-encoded
_LONGEST_HEADER = 1000


def check_table_path(path: Path) -> None:
    """Refuse a hopeless path before the work, not after it."""
    if path.suffix.lower() not in (".csv", ".nc"):
        raise InputError(f"{path}: a sweep's table is written as .csv, or as .nc for NetCDF")
    if path.is_dir():
        raise InputError(f"{path}: cannot be written: it is a folder")


def write_table(dataset: "xarray.Dataset", path: Path) -> None:
    """CSV with a row for each point, or NetCDF, by the suffix."""
    with atomic_path(path) as scratch:
        (_write_csv if path.suffix.lower() == ".csv" else _write_netcdf)(dataset, scratch)


def _write_csv(dataset: "xarray.Dataset", path: Path) -> None:
    def plain(text: Any) -> str:
        return re.sub("[\x00-\x1f\x7f-\x9f]", lambda match: f"\\x{ord(match[0]):02x}", text)

    names = [*dataset.coords, *dataset.data_vars]
    columns = [dataset[name].variable.set_dims(dataset.cost.sizes).values for name in names]
    with path.open("w", encoding="utf-8", newline="") as file:
        # No text begins with a mode's name, and all is quoted, so none can become a formula.
        writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(["format", *map(plain, names)])
        for row in zip(*(column.flat for column in columns), strict=True):
            cells = (plain(cell) if isinstance(cell, str) else cell.item() for cell in row)
            writer.writerow([FORMAT, *cells])


def _write_netcdf(dataset: "xarray.Dataset", path: Path) -> None:
    def encoded(name: Any) -> str:
        return re.sub(" $", "%20", urllib.parse.quote(name, safe=_NETCDF_SAFE))

    names = {name: encoded(name) for name in (*dataset.dims, *dataset.variables)}
    changed = {old: new for old, new in names.items() if old != new}
    # A space would split a name in the list of a variable's coordinates.
    changed |= {
        name: names[name].replace(" ", "%20")
        for name in dataset.coords
        if name not in dataset.dims and " " in str(name)
    }
    dataset.rename(changed).to_netcdf(path, engine="scipy")


class Journal:
    """Finished points, a line of JSON for each chunk, after a line that identifies the sweep."""

    def __init__(self, table: Path, fingerprint: str):
        self.path = table.with_name(f"{table.name}.partial")
        self._header = {"format": FORMAT, "sweep": fingerprint}

    def resume(self, count: int, width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The points and rows on record, out of `count` points with rows of this width."""
        if not self.path.exists():
            with atomic_path(self.path) as scratch:
                scratch.write_text(json.dumps(self._header))
        try:
            with self.path.open("rb") as file:
                self._check(file.readline(_LONGEST_HEADER))
                yield from filter(None, (_chunk(line, count, width) for line in file))
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read: {error.strerror}") from error

    def record(self, points: np.ndarray, rows: np.ndarray) -> None:
        # The line break comes first, so that a line cut short by a crash spoils no later one.
        line = "\n" + json.dumps({"points": points.tolist(), "rows": rows.tolist()})
        try:
            with os.fdopen(os.open(self.path, os.O_WRONLY | os.O_APPEND), "w") as file:
                file.write(line)
        except OSError as error:
            raise InputError(f"{self.path}: cannot be written: {error.strerror}") from error

    def _check(self, line: bytes) -> None:
        try:
            header = json.loads(line)
            version, _ = header["format"], header["sweep"]
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError(f"{self.path}: is not a sweep's journal; move it away") from None
        if version != FORMAT:
            raise InputError(f"{self.path}: has format {version!r}; this version reads {FORMAT}")
        if header["sweep"] != self._header["sweep"]:
            raise InputError(
                f"{self.path}: cannot resume, since the problem, the values or the options have "
                "changed; delete this file to start again, or write to another table"
            )


def _chunk(line: bytes, count: int, width: int) -> tuple[np.ndarray, np.ndarray] | None:
    """None for a damaged line, whose points are then solved again."""
    try:
        chunk = json.loads(line)
        points, rows = np.array(chunk["points"], dtype=int), np.array(chunk["rows"], dtype=float)
        whole = points.ndim == 1 and rows.shape == (len(points), width)
        return (points, rows) if whole and 0 <= points.min() <= points.max() < count else None
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        return None
