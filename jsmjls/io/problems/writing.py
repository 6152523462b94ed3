"""Problems, processes and holding times as the documents that files hold."""

from typing import Any

import numpy as np

from ...distributions.base import HoldingTime
from ...distributions.empirical import Empirical
from ...distributions.mixture import Mixture
from ...distributions.parametric import Parametric
from ...distributions.phase_type import Phased
from ...distributions.rules import FAMILIES
from ...errors import InputError
from ...model.covariance import ModeCovariance
from ...model.curves import Curve, Piecewise, Stacked, Varying
from ...model.detection import Detection
from ...model.fields import FIELDS, LABELS
from ...model.problem import Problem
from ...model.process import Markov, Process, SemiMarkov
from .documents import Document, located
from .entries import Entry


def problem_document(problem: Problem) -> Document:
    """The problem in the oldest format that holds it. What all modes share stands at the top."""
    if problem.horizon.ndim:
        raise InputError("this is a batch of problems; save one at a time")
    names, process = problem.process.names, process_document(problem.process)
    top: Document = {"horizon": float(problem.horizon)}
    own: dict[str, Document] = {name: {} for name in names}
    versions = [process["format"]]
    for name, field in FIELDS.items():
        if (value := getattr(problem, name)) is None or (name == "S" and not np.any(value)):
            continue
        versions.append(field.format)
        values = _by_mode(value, name, names) if field.by_mode else [np.asarray(value).tolist()]
        if all(each == values[0] for each in values):
            top[name] = values[0]
        else:
            for mode, each in zip(names, values, strict=True):
                own[mode][name] = each
    extras: Document = {key: getattr(problem, key) for key in ("dt", *LABELS)}
    extras["detection"] = problem.detection and _detection_table(problem.detection, names)
    for key, value in extras.items():
        if value is not None:
            top[key] = list(value) if isinstance(value, tuple) else value
            versions.append(2)
    modes = {name: own[name] | process["modes"][name] for name in names}
    return {**process, **top, "format": max(versions), "modes": modes}


def as_entries(value: Varying, field: str, names: tuple[str, ...]) -> list[Entry]:
    """Each mode's value as a file gives it: constant, or linear between given times."""
    parts: Any
    if isinstance(value, Stacked):
        parts = value.entries
    elif isinstance(value, Piecewise):
        parts = [Piecewise(value.knots, value.values[:, :, mode]) for mode in range(len(names))]
    else:
        parts = [value] * len(names) if isinstance(value, Curve) else np.asarray(value)
    pairs = zip(parts, names, strict=True)
    return [_as_entry(part, f"{field}, mode {name!r}") for part, name in pairs]


def _as_entry(value: Any, where: str) -> Entry:
    if not isinstance(value, Curve):
        return Entry(where, [np.asarray(value)])
    if isinstance(value, Piecewise):
        knots, values = np.asarray(value.knots), np.asarray(value.values)
        joined = values.shape[1] == 2 and np.array_equal(values[1:, 0], values[:-1, 1])
        if joined and (np.diff(knots) > 0).all():
            return Entry(where, [*values[:, 0], values[-1, 1]], knots)
    raise InputError(
        f"{where}: a Python function of time cannot be stored; a file holds only values at given "
        "times, as in { times = [0, 5], values = [1, 2] }"
    )


def _by_mode(value: Varying, field: str, names: tuple[str, ...]) -> list[Any]:
    def written(entry: Entry) -> Any:
        values = np.asarray(entry.values).tolist()
        if entry.times is None:
            return values[0]
        return {"times": entry.times.tolist(), "values": values}

    return list(map(written, as_entries(value, field, names)))


def _detection_table(detection: Detection, names: tuple[str, ...]) -> Document:
    delays = np.asarray(detection.delay).tolist()
    table = {"delay": delays[0] if len(set(delays)) == 1 else dict(zip(names, delays, strict=True))}
    if detection.confusion is not None:
        rows = zip(names, np.asarray(detection.confusion), strict=True)
        table["confusion"] = {name: _by_name(row, names) for name, row in rows}
    return table


def process_document(process: Process) -> Document:
    """The process in the oldest format that holds it."""
    names = process.names
    if process.initial.ndim > 1:
        raise InputError("this is a batch of processes; save one at a time")
    modes = {}
    for mode, (name, cluster) in enumerate(zip(names, process.labels, strict=True)):
        with located(f"mode {name!r}"):
            modes[name] = _mode_table(process, mode)
        if cluster is not None:
            modes[name]["cluster"] = cluster
    initial = _by_name(np.asarray(process.initial), names)
    top: Document = {"format": 1, "initial": initial if len(initial) > 1 else next(iter(initial))}
    if process.steady or process.initial_age is not None:
        age = process.initial_age
        top |= {"format": 2, "initial_age": "steady" if age is None else float(age)}
    if isinstance(process, SemiMarkov) and set(process.labels) != {None}:
        top["format"] = 2
    for block in (isinstance(process, SemiMarkov) and process.covariance) or ():
        if table := _covariance_table(block):
            modes[block.mode]["covariance"], top["format"] = table, 2
    return top | {"modes": modes}


def _covariance_table(block: ModeCovariance) -> Document:
    def short(path: str) -> str:
        return path.removeprefix(f"modes.{block.mode}.")

    exact = zip(block.exact, block.exact_values, strict=True)
    table = {
        "coordinates": [
            {"paths": list(map(short, paths)), "link": link} for paths, link in block.coordinates
        ],
        "reference": block.reference and short(block.reference),
        "mean": block.mean.tolist(),
        "matrix": block.matrix.tolist(),
        "exact": {short(path): value for (path, _), value in exact},
        "unknown": [short(path) for path, _ in block.unknown],
        "observed": [
            {
                "paths": list(map(short, each.paths)),
                "stays": each.stays,
                "times": list(each.times),
                "survival": list(each.survival),
            }
            for each in block.observed
        ],
    }
    return {key: value for key, value in table.items() if value}


def _mode_table(process: Process, mode: int) -> Document:
    names = process.names
    if isinstance(process, Markov):
        return {"rates": _by_name(np.asarray(process.generator)[mode], names)}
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
