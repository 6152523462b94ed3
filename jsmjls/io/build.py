"""From checked files to the objects of the model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..distributions import parametric
from ..distributions.base import HoldingTime
from ..distributions.mixture import Mixture
from ..distributions.phase_type import MatrixExponential, PhaseType
from ..model.controller import Ages, Controller
from ..model.curves import Piecewise
from ..model.problem import Problem
from ..model.process import Markov, Process, Racing, SemiMarkov
from ..numerics.arrays import as_array
from .controllers.gain_arrays import GainArrays
from .problems.holding_entries import HoldingEntry
from .problems.problem_file import CheckedProblem, Entry
from .problems.process_file import CheckedProcess, Exit
from .samples import Samples

_CLASSES: dict[str, Callable[..., HoldingTime]] = {
    "exponential": parametric.Exponential,
    "erlang": parametric.Erlang,
    "gamma": parametric.Gamma,
    "weibull": parametric.Weibull,
    "lognormal": parametric.LogNormal,
    "truncated-normal": parametric.TruncatedNormal,
    "uniform": parametric.Uniform,
    "deterministic": parametric.Deterministic,
    "mixture": Mixture,
    "phase-type": PhaseType,
    "matrix-exponential": MatrixExponential,
    "samples": Samples,
}


def build_problem(checked: CheckedProblem) -> Problem:
    matrices = {field: _by_mode(entries) for field, entries in checked.matrices.items()}
    if not any(np.any(entry.values) for entry in checked.matrices["W"]):
        matrices["W"] = 0
    process = build_process(checked.process)
    return Problem(process, **matrices, horizon=checked.horizon, **checked.start)


def build_process(checked: CheckedProcess) -> Process:
    rows = np.stack([each.row for each in checked.exits])
    if checked.is_markov:
        generator = rows - np.diag(rows.sum(axis=1))
        return Markov(generator, checked.initial, checked.clusters, checked.names)
    rows[[each.kind == "rates" for each in checked.exits]] = 0
    return SemiMarkov(rows, list(map(_holding, checked.exits)), checked.initial, checked.names)


def build_holding(entry: HoldingEntry) -> HoldingTime:
    parameters = dict(entry.parameters)
    if entry.family == "mixture":
        parameters["components"] = list(map(build_holding, parameters["components"]))
    return _CLASSES[entry.family](**parameters, order=entry.order)


def build_controller(arrays: GainArrays) -> Controller:
    gains: Any = as_array(arrays.gains)
    if arrays.knots is not None:
        gains = Piecewise(as_array(arrays.knots), gains)
    ages = None
    if arrays.age_edges is not None:
        ages = Ages(as_array(arrays.age_edges), as_array(arrays.age_nodes))
    return Controller(gains, ages, arrays.names, arrays.law, arrays.labels)


def _by_mode(entries: list[Entry]) -> Any:
    if all(entry.times is None for entry in entries):
        return np.stack([entry.values[0] for entry in entries])
    return [
        e.values[0] if e.times is None else Piecewise.linear(e.times, e.values) for e in entries
    ]


def _holding(leaving: Exit) -> Any:
    if leaving.kind == "rates" and leaving.row.any():
        targets = np.flatnonzero(leaving.row).tolist()
        return Racing({target: parametric.Exponential(leaving.row[target]) for target in targets})
    if isinstance(leaving.holding, dict):
        clocks = {target: build_holding(entry) for target, entry in leaving.holding.items()}
        return Racing(clocks) if leaving.kind == "race" else clocks
    return leaving.holding and build_holding(leaving.holding)
