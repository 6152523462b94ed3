"""A gain table as a MATLAB file. Imports no JAX."""

from pathlib import Path
from typing import Any

import numpy as np

from ...distributions.rules import numbers
from ...errors import InputError
from ...model.fields import LABELS
from ..problems.documents import check_format
from ..problems.matrix_files import matlab_variables
from .gain_table import AXES, GainTable

_REQUIRED = ("format", "modes", "t", "age", "K")


def write_matlab(table: GainTable, path: Path) -> None:
    """Lists of names become cell arrays."""
    import scipy.io

    variables: dict[str, Any] = {"format": float(table.format), "modes": table.names}
    variables |= {"t": table.times, "age": table.ages, **table.values, **table.labels}
    if table.dt is not None:
        variables["dt"] = table.dt
    cells = {k: np.array(v, object) for k, v in variables.items() if isinstance(v, tuple)}
    with path.open("wb") as file:
        scipy.io.savemat(file, variables | cells, do_compression=True)


def read_matlab(data: bytes) -> GainTable:
    """Other variables may stand beside the table's own."""
    found = matlab_variables(data, _REQUIRED)
    if missing := [name for name in _REQUIRED if name not in found]:
        raise InputError(f"is not a gain table: it has no variable {missing[0]!r}")
    check_format(version := numbers(found["format"], "format").max(initial=0))
    if version > 1:  # Beside a table of format 1, a variable such as A is the user's own.
        found |= matlab_variables(data, [*AXES, *LABELS, "dt"])
    values = {name: _with_axes(found[name], name) for name in AXES if name in found}
    labels: dict[str, Any] = {key: _texts(found[key]) for key in LABELS if key in found}
    if "time_unit" in labels:
        labels["time_unit"] = "".join(labels["time_unit"])
    times, ages = numbers(found["t"], "t").ravel(), numbers(found["age"], "age")
    dt = numbers(found["dt"], "dt").squeeze() if "dt" in found else None
    return GainTable.checked(_texts(found["modes"]), times, ages, values, dt=dt, labels=labels)


def _with_axes(value: Any, name: str) -> np.ndarray:
    """MATLAB gives a vector two axes, and drops the last axes when they have length one."""
    array, count = numbers(value, name), len(AXES[name])
    return array.ravel() if count == 1 else array.reshape(array.shape + (1,) * (count - array.ndim))


def _texts(cells: np.ndarray) -> tuple[str, ...]:
    return tuple("".join(map(str, np.ravel(cell))) for cell in cells.ravel())
