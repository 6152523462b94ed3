"""Gains from any file that holds them, checked. Imports no JAX."""

import re

import numpy as np

from ...errors import InputError
from ...limits import MAX_FILE_BYTES
from ..problems.documents import located, read_document
from ..problems.matrix_files import MATLAB_START, ZIP_START, numpy_arrays
from ..problems.problem_file import CheckedProblem, Entry, read_problem
from ..tables.text import PathLike, decode, read_bytes
from .gain_arrays import GainArrays
from .gain_table import GainTable

_TABLE_HEADING = re.compile(r"^[^=#{\n]*\bK_0_0\b", re.IGNORECASE | re.MULTILINE)


def read_controller(path: PathLike) -> GainArrays:
    """A controller file, a gain table or a problem's `gain`s, told apart by their contents."""
    data = read_bytes(path)
    if data.startswith(ZIP_START):
        with located(path):
            return _from_archive(numpy_arrays(data))
    if data.startswith(MATLAB_START):
        with located(path):
            return GainTable.from_matlab(data).arrays()
    if _TABLE_HEADING.search(decode(data, str(path))[:4096]):
        return GainTable.from_csv(path).arrays()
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
    """The `gain` of each mode, at all the times that any of them names."""
    names, entries = problem.process.names, list(filter(None, problem.gains))
    if len(entries) < len(names):
        raise InputError(f"modes.{names[problem.gains.index(None)]}.gain: is missing")
    times = np.unique(np.concatenate([[], *(e.times for e in entries if e.times is not None)]))
    if not times.size:
        return GainArrays(names, np.stack([entry.values[0] for entry in entries]))
    values = np.stack([_at(entry, times) for entry in entries], axis=1)
    return GainArrays(names, np.stack([values[:-1], values[1:]], axis=1), times)


def _at(entry: Entry, times: np.ndarray) -> np.ndarray:
    known = [0.0] if entry.times is None else entry.times
    return np.apply_along_axis(lambda line: np.interp(times, known, line), 0, entry.values)


def _from_archive(members: dict[str, np.ndarray]) -> GainArrays:
    contents = {
        name: member if member.ndim and member.dtype.kind != "U" else member.tolist()
        for name, member in members.items()
    }
    if str(contents.get("kind")) != "controller":
        raise InputError("is not a controller file")
    return GainArrays.from_contents(contents)
