"""Gains from any file that holds them, checked. Imports no JAX."""

import re

import numpy as np

from ...errors import InputError
from ...limits import MAX_FILE_BYTES
from ..problems.documents import located, read_document
from ..problems.entries import Entry, shared_times
from ..problems.matrix_files import MATLAB_START, ZIP_START, numpy_arrays
from ..problems.problem_file import CheckedProblem, read_problem
from ..tables.text import PathLike, decode, read_bytes
from .gain_arrays import MODEL, GainArrays, ObserverArrays, Table
from .table_csv import read_csv
from .table_matlab import read_matlab

_TABLE_HEADING = re.compile(r"^[^=#{\n]*\bK_0_0\b", re.IGNORECASE | re.MULTILINE)


def read_controller(path: PathLike) -> GainArrays:
    """A controller file, a gain table or a problem's `gain`s, told apart by their contents."""
    data = read_bytes(path)
    if data.startswith(ZIP_START):
        with located(path):
            return _from_archive(numpy_arrays(data))
    if data.startswith(MATLAB_START):
        with located(path):
            return read_matlab(data).arrays()
    if _TABLE_HEADING.search(decode(data, str(path))[:4096]):
        table = read_csv(path)
        with located(path):
            return table.arrays()
    document = read_document(path, limit=MAX_FILE_BYTES)
    if document.get("kind") == "controller":
        with located(path):
            return GainArrays.from_contents(document)
    if "horizon" not in document:
        raise InputError(f"{path}: is neither a controller file nor a problem file with gains")
    problem = read_problem(path, document)
    with located(path):
        return written_gains(problem)


def written_gains(problem: CheckedProblem) -> GainArrays:
    """The controller that a problem file gives in its modes."""
    names, affine, observer = problem.process.names, "feedforward" in problem.gains, None

    def entries(field: str) -> list[Entry]:
        given = problem.gains.get(field, [None])
        if None in given:
            raise InputError(f"modes.{names[given.index(None)]}.{field}: is missing")
        return list(filter(None, given))

    gains = stacked_table(entries("gain"), *([entries("feedforward")] if affine else []))
    if "observer_gain" in problem.gains:
        model = {
            name: stacked_table(problem.matrices[name])
            for name in MODEL
            if name in problem.matrices
        }
        start = problem.shared.get("x0", np.zeros(problem.sizes["states"]))
        schedule = GainArrays(names, *stacked_table(entries("observer_gain")))
        observer = ObserverArrays(schedule, model, start)
    return GainArrays(
        names, *gains, affine=affine, observer=observer, dt=problem.dt, **problem.labels
    )


def stacked_table(entries: list[Entry], last_column: list[Entry] | None = None) -> Table:
    """Entries by mode, at all the times that any of them names."""
    times = shared_times(entries + (last_column or []))
    values = np.stack([entry.at(times) for entry in entries], axis=1)
    if last_column:
        column = np.stack([entry.at(times) for entry in last_column], axis=1)
        values = np.concatenate([values, column[..., None]], axis=-1)
    if len(times) == 1:
        return values[0], None
    return np.stack([values[:-1], values[1:]], axis=1), times


def _from_archive(members: dict[str, np.ndarray]) -> GainArrays:
    contents = {
        name: member if member.ndim and member.dtype.kind != "U" else member.tolist()
        for name, member in members.items()
    }
    if str(contents.get("kind")) != "controller":
        raise InputError("is not a controller file")
    return GainArrays.from_contents(contents)
