"""From checked files to the objects of the model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..distributions import parametric
from ..distributions.base import HoldingTime
from ..distributions.mixture import Mixture
from ..distributions.phase_type import MatrixExponential, PhaseType
from ..model.controller import Ages, Controller
from ..model.covariance import Coordinate, ModeCovariance, Observed
from ..model.curves import Piecewise, Varying
from ..model.detection import Detection
from ..model.fields import LABELS
from ..model.observer import Observer
from ..model.problem import Problem
from ..model.process import Markov, Process, Racing, SemiMarkov
from ..numerics.arrays import as_array
from .controllers.gain_arrays import MODEL, GainArrays, ObserverArrays
from .problems.covariance_entries import CovarianceEntry
from .problems.entries import Entry
from .problems.holding_entries import HoldingEntry
from .problems.problem_file import CheckedProblem
from .problems.process_file import CheckedProcess, Exit
from .samples import Samples

_CLASSES: dict[str, Callable[..., HoldingTime]] = {
    **parametric.BY_FAMILY,
    "mixture": Mixture,
    "phase-type": PhaseType,
    "matrix-exponential": MatrixExponential,
    "samples": Samples,
}


def build_problem(checked: CheckedProblem) -> Problem:
    fields = {name: _by_mode(entries) for name, entries in checked.matrices.items()}
    fields |= checked.shared
    if not any(np.any(entry.values) for entry in checked.matrices.get("W", ())):
        fields["W"] = 0
    return Problem(
        build_process(checked.process),
        **fields,
        **checked.labels,
        horizon=checked.horizon,
        dt=checked.dt,
        detection=None if checked.detection is None else Detection(**checked.detection),
    )


def build_process(checked: CheckedProcess) -> Process:
    rows = np.stack([each.row for each in checked.exits])
    shared = ("initial", "names", "clusters", "initial_age")
    options = {name: getattr(checked, name) for name in shared}
    if checked.is_markov:
        return Markov(rows - np.diag(rows.sum(axis=1)), **options)
    rows[[each.kind == "rates" for each in checked.exits]] = 0
    process = SemiMarkov(rows, list(map(_holding, checked.exits)), **options)
    return process.with_covariance(list(map(_covariance, checked.covariance)))


def _covariance(entry: CovarianceEntry) -> ModeCovariance:
    return ModeCovariance(
        mode=entry.mode,
        coordinates=tuple(Coordinate(*each) for each in entry.coordinates),
        mean=entry.mean,
        matrix=entry.matrix,
        reference=entry.reference,
        exact=tuple((path, "the estimate took it as exact") for path in entry.exact),
        unknown=tuple((path, "the log did not determine it") for path in entry.unknown),
        exact_values=tuple(entry.exact.values()),
        observed=tuple(Observed(*each) for each in entry.observed),
    )


def build_holding(entry: HoldingEntry) -> HoldingTime:
    parameters = dict(entry.parameters)
    if entry.family == "mixture":
        parameters["components"] = list(map(build_holding, parameters["components"]))
    return _CLASSES[entry.family](**parameters, order=entry.order)


def build_controller(arrays: GainArrays) -> Controller:
    return Controller(
        *_schedule(arrays),
        arrays.names,
        arrays.law,
        arrays.labels,
        affine=arrays.affine,
        observer=None if arrays.observer is None else _observer(arrays.observer),
        dt=arrays.dt,
        **{name: getattr(arrays, name) for name in LABELS},
    )


def _observer(arrays: ObserverArrays) -> Observer:
    model: dict[str, Any] = dict.fromkeys(MODEL)
    model |= {name: _varying(*table) for name, table in arrays.model.items()}
    return Observer(*_schedule(arrays.schedule), **model, start=as_array(arrays.start))


def _schedule(arrays: GainArrays) -> tuple[Varying, Ages | None]:
    ages = None
    if arrays.age_edges is not None:
        ages = Ages(as_array(arrays.age_edges), as_array(arrays.age_nodes))
    return _varying(arrays.gains, arrays.knots), ages


def _varying(values: np.ndarray, knots: np.ndarray | None) -> Varying:
    return as_array(values) if knots is None else Piecewise(as_array(knots), as_array(values))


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
