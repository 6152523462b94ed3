"""Writing problem, process and controller files."""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..files import atomic_path
from ..limits import MAX_FILE_BYTES, check_limit
from ..model.controller import Controller
from ..model.problem import Problem
from ..model.process import Process
from ..numerics.arrays import is_traced
from .controllers.export import export_gains
from .controllers.gain_arrays import GainArrays
from .controllers.gain_table import SUFFIXES
from .controllers.host import gain_arrays
from .problems.documents import located, write_document
from .problems.problem_file import check_problem
from .problems.writing import holding_table as holding_table
from .problems.writing import problem_document, process_document
from .tables.text import PathLike


def save(value: Any, path: PathLike) -> None:
    """Write a problem, a process or a controller to a file, under exactly the name given.

    The file is written whole or not at all, in the oldest format that can hold its contents.

    Parameters
    ----------
    value : Problem, SemiMarkov, Markov, Controller, Solution or Estimate
        Of a solution its controller is written, and of an estimate its process.
    path : str or path
        A problem or a process is TOML, or JSON if the name ends in .json. A controller is stored
        exactly, as a NumPy archive or, if the name ends in .json or .toml, as text. A name that
        ends in .csv, .mat or .c gets the table of `export_gains`.

    Raises
    ------
    InputError
        If the value holds a Python function of time or a holding time of no named family, if it
        is traced or a batch, or if the file cannot be written.

    Examples
    --------
    >>> problem = sm.load("examples/outage.toml")
    >>> sm.save(problem.replace(horizon=4), "shorter.toml")
    >>> float(sm.load("shorter.toml").horizon)
    4.0
    """
    if not isinstance(value, Problem):
        value = getattr(value, "controller", getattr(value, "process", value))
    if not isinstance(value, Controller | Process | Problem):
        kind = type(value).__name__
        raise InputError(f"save: expected a problem, a process or a controller, got {kind}")
    if is_traced(value):
        raise InputError("save: call it outside jit, vmap and grad")
    suffix = Path(path).suffix.lower()
    if isinstance(value, Problem):
        _write_problem(value, path)
    elif isinstance(value, Process):
        write_document(process_document(value), path)
    elif suffix in SUFFIXES:
        export_gains(value, path)
    else:
        _write_controller(gain_arrays(value), path, as_text=suffix in (".json", ".toml"))


def _write_problem(problem: Problem, path: PathLike) -> None:
    with located("save"):
        if (suffix := Path(path).suffix.lower()) in (*SUFFIXES, ".npz"):
            raise InputError(
                f"a {suffix} file is for a controller; a problem is written as .toml or .json"
            )
        document = problem_document(problem)
        check_problem(document, Path())  # Never write what cannot be read.
    write_document(document, path)


def _write_controller(arrays: GainArrays, path: PathLike, *, as_text: bool) -> None:
    contents = arrays.contents()
    check_limit(f"{path}: the size of the gains", arrays.gains.nbytes, MAX_FILE_BYTES, "bytes")
    if as_text:
        document = {key: np.asarray(each).tolist() for key, each in contents.items()}
        write_document(document, path, limit=MAX_FILE_BYTES)
        return
    # Given a name and not a file, NumPy would add a suffix of its own.
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **contents)
