"""A problem file, read and checked in full. Imports no JAX, so a refusal comes at once."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...model import checks
from ...model.fields import ALL_FIELDS, GAIN_FIELDS
from ...model.reports import confusion_by_mode, delay_by_mode
from ...model.weights import check_joint_weight
from ..tables.text import PathLike
from . import schema
from .documents import Document, located, read_document
from .entries import Entries, Entry, count_sizes, read_entry, shared_times
from .process_file import CheckedProcess, read_process, read_tables
from .schema import described, find_mode, number_array


@dataclasses.dataclass(frozen=True)
class CheckedProblem:
    """The fields that a file gives, in their final shapes."""

    process: CheckedProcess
    matrices: dict[str, list[Entry]]  # by field, and then by mode
    shared: dict[str, np.ndarray]  # the fields that do not go by mode
    gains: dict[str, list[Entry | None]]  # the fields of a controller, if it gives any
    horizon: float
    dt: float | None
    detection: dict[str, np.ndarray] | None
    labels: dict[str, Any]
    sizes: dict[str, int]


def read_problem(path: PathLike, document: Document | None = None) -> CheckedProblem:
    """The problem in a file, from its `document` if that has been read already."""
    document = document or read_document(path)
    with located(path):
        return check_problem(document, Path(path).parent)


def check_problem(document: Document, folder: Path) -> CheckedProblem:
    """The problem in a document, whose paths are relative to `folder`."""
    top, modes = read_tables(document)
    process = read_process(top, modes, folder)
    names, horizon, dt = process.names, _horizon(top.horizon), checks.check_dt(top.dt)
    checks.check_whole_steps(horizon, dt, "horizon")
    if isinstance(process.initial_age, float):
        checks.check_whole_steps(process.initial_age, dt, "initial_age")
    given = _read_entries(top, modes, names, folder, stationary=horizon == np.inf)
    checks.check_together([name for name, entries in given.items() if entries])
    sizes = count_sizes(given)
    checks.check_size(len(names), len(names), max(sizes.values()))
    _split_feedforward(given, sizes["states"])

    matrices: dict[str, Any] = {}
    shared, gains = {}, {}
    for name, field in ALL_FIELDS.items():
        if not given[name] and not field.required:
            continue
        if field.omitted is not None:
            given[name].setdefault(None, Entry(name, [np.array(float(field.omitted))]))
        shaped = {mode: entry.checked(name, sizes) for mode, entry in given[name].items()}
        by_mode = [shaped.get(mode, shaped.get(None)) for mode in range(len(names))]
        if not field.by_mode:
            shared[name] = shaped[None].values[0]
        elif name in GAIN_FIELDS:
            gains[name] = by_mode
        elif None in by_mode:
            where = f"modes.{names[by_mode.index(None)]}.{name}"
            raise InputError(f"{where}: is missing; give it there, or for all modes at the top")
        else:
            matrices[name] = by_mode
    if "N" in matrices:
        _check_cross_weight(matrices, names)
    labels = checks.checked_labels(vars(top), sizes["states"], sizes["inputs"])
    detection = None if top.detection is None else _detection(top.detection, names)
    return CheckedProblem(process, matrices, shared, gains, horizon, dt, detection, labels, sizes)


def _read_entries(
    top: schema.Top,
    modes: dict[str, schema.Mode],
    names: tuple[str, ...],
    folder: Path,
    *,
    stationary: bool,
) -> dict[str, Entries]:
    given: dict[str, Entries] = {name: {} for name in ALL_FIELDS}
    tables = [(find_mode(n, names, "modes"), f"modes.{n}.", mode) for n, mode in modes.items()]
    for mode, prefix, table in [(None, "", top), *tables]:
        for name, entries in given.items():
            if (value := getattr(table, name, None)) is None:
                continue
            entry = read_entry(value, prefix + name, folder)
            if entry.times is not None:
                checks.check_varying(name, entry.where, stationary=stationary)
            is_stack = entry.values[0].ndim == 3 and ALL_FIELDS[name].by_mode
            if is_stack and mode is not None:
                raise InputError(f"{entry.where}: is a stack of matrices; give it at the top")
            entries.update(entry.unstacked(names) if is_stack else {mode: entry})
    return given


def _split_feedforward(given: dict[str, Entries], states: int) -> None:
    """A `gain` with one more column is [K k]."""
    for mode, entry in given["gain"].items():
        wide = all(value.shape[1:] == (states + 1,) for value in entry.values)
        if wide and mode not in given["feedforward"]:
            given["gain"][mode] = entry.mapped(lambda value: value[..., :-1])
            given["feedforward"][mode] = entry.mapped(lambda value: value[..., -1])


def _check_cross_weight(matrices: dict[str, list[Entry]], names: tuple[str, ...]) -> None:
    for mode, name in enumerate(names):
        entries = [matrices[field][mode] for field in "QNR"]
        times = shared_times(entries)
        for Q, N, R in zip(*(entry.at(times) for entry in entries), strict=True):
            check_joint_weight(Q, N, R, f"modes.{name}.N", rounded=len(times) == 1)


def _detection(table: Document, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    def plain(value: Any, where: str) -> Any:
        if not isinstance(value, dict):
            return number_array(value, where)
        return {find_mode(k, names, where): plain(v, f"{where}.{k}") for k, v in value.items()}

    given = schema.Detection.check(table, "detection")
    arrays = {"delay": delay_by_mode(plain(given.delay, "detection.delay"), names)}
    if given.confusion is not None:
        rows = plain(given.confusion, "detection.confusion")
        arrays["confusion"] = confusion_by_mode(rows, names)
    return arrays


def _horizon(value: Any) -> float:
    if value is None:
        raise InputError("horizon: is missing; give a positive number, or inf")
    if isinstance(value, str) and value.strip().lower() in ("inf", "infinity"):  # JSON has no inf
        return np.inf
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"horizon: must be a positive number or inf, got {described(value)}")
    return checks.check_horizon(
        value if isinstance(value, float) else float(number_array(value, "horizon"))
    )
