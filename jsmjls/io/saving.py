"""Writing controller files and process files."""

from pathlib import Path
from typing import Any

import numpy as np

from ..distributions.base import HoldingTime
from ..distributions.empirical import Empirical
from ..distributions.mixture import Mixture
from ..distributions.parametric import Parametric
from ..distributions.phase_type import Phased
from ..distributions.rules import FAMILIES
from ..errors import InputError
from ..files import atomic_path
from ..limits import MAX_FILE_BYTES, check_limit
from ..model.controller import Controller
from ..model.problem import Problem
from ..model.process import Markov, Process, SemiMarkov
from ..numerics.arrays import is_traced
from .controllers.export import export_gains, gain_arrays
from .controllers.gain_arrays import GainArrays
from .controllers.gain_table import SUFFIXES
from .problems.documents import Document, located, write_document
from .tables.text import PathLike


def save(value: Any, path: PathLike) -> None:
    """Write a controller or a process, or the one in a result, under exactly the name given.

    A controller is a NumPy archive, unless the name ends in .json or .toml; a name that ends in
    .csv or .mat gets the table of `export_gains`. A process is TOML, or JSON if the name says so.
    """
    if not isinstance(value, Problem):
        value = getattr(value, "controller", getattr(value, "process", value))
    if not isinstance(value, Controller | Process):
        raise InputError(f"save: expected a controller or a process, got {type(value).__name__}")
    if is_traced(value):
        raise InputError("save: call it outside jit, vmap and grad")
    suffix = Path(path).suffix.lower()
    if isinstance(value, Process):
        write_document(_process_document(value), path)
    elif suffix in SUFFIXES:
        export_gains(value, path)
    else:
        _write_controller(gain_arrays(value), path, as_text=suffix in (".json", ".toml"))


def _write_controller(arrays: GainArrays, path: PathLike, *, as_text: bool) -> None:
    contents = arrays.contents()
    check_limit(f"{path}: the size of the gains", arrays.gains.nbytes, MAX_FILE_BYTES, "bytes")
    if as_text:
        document = {key: np.asarray(each).tolist() for key, each in contents.items()}
        write_document(document, path, limit=MAX_FILE_BYTES)
        return
    # Given a name and not a file, NumPy would add a suffix of its own.
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(file, allow_pickle=False, **contents)


def _process_document(process: Process) -> Document:
    names = process.names
    if process.initial.ndim > 1:
        raise InputError("save: this is a batch of processes; save one at a time")
    modes = {}
    for mode, name in enumerate(names):
        with located(f"mode {name!r}"):
            modes[name] = _mode_table(process, mode)
    initial = _by_name(np.asarray(process.initial), names)
    start = initial if len(initial) > 1 else next(iter(initial))
    return {"format": 1, "initial": start, "modes": modes}


def _mode_table(process: Process, mode: int) -> Document:
    names = process.names
    if isinstance(process, Markov):
        rates, cluster = _by_name(np.asarray(process.generator)[mode], names), process.labels[mode]
        return {"rates": rates} | ({} if cluster is None else {"cluster": cluster})
    assert isinstance(process, SemiMarkov)
    holding, row = process.holding[mode], np.asarray(process.jumps)[mode]
    if holding is None:
        return {}
    if isinstance(holding, HoldingTime):
        return {"next": _by_name(row, names), "holding": holding_table(holding)}
    clocks = {names[j]: holding_table(each) for j, each in enumerate(holding) if each is not None}
    if process.racing[mode]:
        return {"race": clocks}
    return {"next": {name: float(row[names.index(name)]) for name in clocks}, "holding_to": clocks}


def _by_name(row: np.ndarray, names: tuple[str, ...]) -> dict[str, float]:
    return {name: value for name, value in zip(names, row.tolist(), strict=True) if value > 0}


def holding_table(holding: HoldingTime) -> Document:
    """A holding time as a file gives it."""

    def fields(*names: str) -> Document:
        return {name: np.asarray(getattr(holding, name)).tolist() for name in names}

    if isinstance(holding, Parametric):
        table = {"family": holding.family, **fields(*FAMILIES[holding.family])}
    elif isinstance(holding, Phased):
        family = "matrix-exponential" if holding.signed else "phase-type"
        table = {"family": family, **fields("start", "generator")}
    elif isinstance(holding, Mixture):
        components = list(map(holding_table, holding.components))
        table = {"family": "mixture", **fields("weights"), "components": components}
    elif isinstance(holding, Empirical):
        weights = np.stack([holding.ended, holding.censored])
        censored, place = np.nonzero(weights)
        table = {
            "family": "samples",
            "durations": np.asarray(holding.times)[place].tolist(),
            "weights": weights[censored, place].tolist(),
            "censored": censored.tolist(),
        }
    else:
        raise InputError("its holding time is in no family that a file can name; `fit` it first")
    return table if holding.order is None else table | {"order": holding.order}
