"""The mode of each row: a name in a column, or the band that a measured value lies in."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import InputError, JsmjlsWarning
from ...estimation.stays import NO_MODE, Bands
from ...limits import MAX_LOG_MODES, check_limit
from ...model.checks import mode_names
from ..tables.columns import Column, folded, is_number

_NO_READING = {
    "nan",
    "null",
    "na",
    "n/a",
    "#n/a",
    "<na>",
    "nat",
    "\\n",
    "(null)",
    "#value!",
    "#ref!",
}


def modes_of(
    column: Column, missing: Sequence[str] | None, notes: list[str]
) -> tuple[np.ndarray, tuple[str, ...]]:
    """An index for each cell, NO_MODE where there is no reading, and the names."""
    what = f"{column.source}, column {column.name!r} (a measured value needs `signal` and `edges`)"
    spellings = set(column.cells) - {""}
    check_limit(what, len(spellings), MAX_LOG_MODES, "modes")
    if missing is None:
        doubtful = sorted(cell for cell in spellings if folded(cell) in _NO_READING)
        missing = doubtful if all(map(is_number, spellings.difference(doubtful))) else []
        if doubtful and not missing:
            notes.append(
                f"column {column.name!r}: {' and '.join(map(repr, doubtful))} is taken as a mode; "
                "if it means no reading, list it in `missing` (--missing)"
            )
    codes, names = column.without(missing).labels()
    return codes, tuple(names)


def bands_of(
    column: Column, edges: Any, names: Sequence[str] | None
) -> tuple[np.ndarray, tuple[str, ...], Bands]:
    """The band of each value, and the names and ranges of the bands that hold any."""
    try:
        cuts = np.array(edges, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"edges: expected a list of numbers, got {edges!r}") from None
    if cuts.ndim > 1 or not np.isfinite(cuts).any() or not (cuts[1:] > cuts[:-1]).all():
        raise InputError(f"edges: expected increasing numbers, got {cuts.tolist()}")
    check_limit("edges", len(cuts), MAX_LOG_MODES, "modes")
    values = column.numbers(allow_missing=True)
    known = ~np.isnan(values)
    if not known.any():
        raise InputError(f"{column.source}, column {column.name!r}: holds no number")
    limits = np.unique([-np.inf, *cuts, np.inf])
    band = np.searchsorted(limits, values[known], side="right") - 1
    used, codes = np.unique(band), np.full(len(values), NO_MODE)
    codes[known] = np.searchsorted(used, band)
    ranges = tuple((float(limits[index]), float(limits[index + 1])) for index in used)
    for index in set(range(1, len(limits) - 2)).difference(used):
        empty = f"[{limits[index]:g}, {limits[index + 1]:g})"
        warnings.warn(f"edges: no value is in {empty}, so it is no mode", JsmjlsWarning, 2)
    if names is None:
        names = [f"band{number + 1}" for number in range(len(used))]
    elif len(names) != len(used):
        listed = ", ".join(f"[{low:g}, {high:g})" for low, high in ranges)
        raise InputError(f"names: expected one for each band in use, {listed}; got {len(names)}")
    return codes, mode_names(names, len(used)), ranges


def filled(column: Column, cause: str) -> Column:
    if "" in column.cells:
        raise column.refusal(column.cells.index(""), cause)
    return column
