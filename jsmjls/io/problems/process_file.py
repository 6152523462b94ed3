"""The jump process in a problem or process file, checked. Imports no JAX."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...distributions.rules import numbers, probabilities
from ...errors import InputError
from ...limits import MAX_FILE_MODES, check_limit
from ...model.checks import check_dt
from ...model.jumps import check_long_run, checked_initial_age, geometric_stay, jump_row
from . import schema
from .covariance_entries import CovarianceEntry, read_covariance
from .documents import Document, located, read_document
from .holding_entries import HoldingEntry, read_holding
from .matrix_files import beside
from .schema import described, find_mode, label, number_array


@dataclasses.dataclass(frozen=True)
class Exit:
    """How a mode is left. `kind` is the key that says so, or "" for a mode never left."""

    kind: str
    row: np.ndarray  # of probabilities for `next`, of rates for `rates`, and otherwise of zeros
    holding: HoldingEntry | dict[int, HoldingEntry] | None = None


@dataclasses.dataclass(frozen=True)
class CheckedProcess:
    names: tuple[str, ...]
    exits: list[Exit]
    clusters: list[str | None]
    initial: np.ndarray
    initial_age: float | str | None = None
    covariance: tuple[CovarianceEntry, ...] = ()

    @property
    def is_markov(self) -> bool:
        kinds = {each.kind for each in self.exits} - {""}
        return kinds == {"rates"} or (not kinds and set(self.clusters) != {None})

    def links(self) -> np.ndarray:
        """Which jumps can happen."""
        links = np.stack([each.row > 0 for each in self.exits])
        for mode, each in enumerate(self.exits):
            if each.kind == "race" and isinstance(each.holding, dict):
                links[mode, list(each.holding)] = True
        return links


def read_tables(document: Document) -> tuple[schema.Top, dict[str, schema.Mode]]:
    """The top of a file and its modes, with every key known."""
    if document.get("kind") == "controller":
        raise InputError("this is a controller file, not a problem or a process")
    top = schema.Top.check(document, "")
    check_limit("modes", len(top.modes), MAX_FILE_MODES)
    if any(not name.strip() for name in top.modes):
        raise InputError("modes: a mode's name cannot be empty")
    return top, {name: schema.Mode.check(each, f"modes.{name}") for name, each in top.modes.items()}


def read_process(top: schema.Top, modes: dict[str, schema.Mode], folder: Path) -> CheckedProcess:
    """The process that the modes describe, or the one in the file that `process` names."""
    dt = check_dt(top.dt)
    if top.process is None:
        process = _own_process(top, modes, folder, dt)
    else:
        process = _named_process(top, modes, folder, dt)
    if process.initial_age == "steady":
        check_long_run(process.links(), process.names)
    return process


def _named_process(
    top: schema.Top, modes: dict[str, schema.Mode], folder: Path, dt: float | None
) -> CheckedProcess:
    for name, mode in modes.items():
        if keys := [key for key in schema.Jumps.model_fields if getattr(mode, key) is not None]:
            raise InputError(f"modes.{name}.{keys[0]}: the jumps already come from `process`")
    with located("process"):
        path = beside(folder, str(top.process))
        document = read_document(path)
        with located(path):
            if "process" in document:
                raise InputError("names a process file in its turn; name that one directly")
            its_top, its_modes = read_tables(document)
            if its_top.dt not in (None, dt) and any(each.steps for each in its_modes.values()):
                raise InputError(f"its `steps` are for dt = {its_top.dt:g}; give the same dt here")
            process = _own_process(its_top, its_modes, path.parent, dt)
    if top.initial is not None:
        process = dataclasses.replace(process, initial=_initial(top.initial, process.names))
    if top.initial_age is not None:
        process = dataclasses.replace(process, initial_age=_initial_age(top.initial_age))
    return process


def _own_process(
    top: schema.Top, modes: dict[str, schema.Mode], folder: Path, dt: float | None
) -> CheckedProcess:
    if not modes:
        raise InputError("modes: is missing; add a table such as [modes.running] for each mode")
    names = tuple(modes)
    exits = [_exit(mode, name, names, folder, dt) for name, mode in modes.items()]
    clusters = [
        None if mode.cluster is None else label(mode.cluster, f"modes.{name}.cluster")
        for name, mode in modes.items()
    ]
    initial = _initial(names[0] if top.initial is None else top.initial, names)
    covariance = tuple(
        read_covariance(mode.covariance, name)
        for name, mode in modes.items()
        if mode.covariance is not None
    )
    age = _initial_age(top.initial_age)
    return CheckedProcess(names, exits, clusters, initial, age, covariance)


def _exit(
    mode: schema.Mode, name: str, names: Sequence[str], folder: Path, dt: float | None
) -> Exit:
    where, own = f"modes.{name}", names.index(name)
    kinds = [key for key in ("next", "race", "rates", "steps") if getattr(mode, key) is not None]
    timings = [key for key in ("holding", "holding_to") if getattr(mode, key) is not None]
    if len(both := kinds if len(kinds) > 1 else timings) > 1:
        raise InputError(f"{where}: has both `{both[0]}` and `{both[1]}`; keep one")
    if timings and mode.next is None:
        raise InputError(f"{where}.{timings[0]}: goes with `next`, the next mode's probabilities")
    if mode.covariance and mode.next is None:
        raise InputError(f"{where}.covariance: describes `next` and its holding times; remove it")

    def clocks(key: str) -> dict[int, HoldingEntry]:
        entries = {}
        for other, value in getattr(mode, key).items():
            if (target := find_mode(other, names, f"{where}.{key}")) == own:
                raise InputError(f"{where}.{key}.{other}: a mode cannot jump to itself")
            entries[target] = read_holding(value, f"{where}.{key}.{other}", folder)
        return entries

    if mode.steps is not None:
        return _steps(_row(mode.steps, names, f"{where}.steps"), own, dt, f"{where}.steps")
    if mode.race:
        return Exit("race", np.zeros(len(names)), clocks("race"))
    if mode.rates:
        return Exit("rates", _rates(mode.rates, own, names, f"{where}.rates"))
    if mode.next is None:
        return Exit("", np.zeros(len(names)))
    row = jump_row(_row(mode.next, names, f"{where}.next"), own, f"{where}.next")
    if not timings:
        raise InputError(f"{where}.holding: is missing; `next` needs `holding` or `holding_to`")
    if mode.holding is not None:
        return Exit("next", row, read_holding(mode.holding, f"{where}.holding", folder))
    entries = clocks("holding_to")
    listed = {find_mode(other, names, where) for other in mode.next}
    for target, other in enumerate(names):
        if row[target] and target not in entries:
            raise InputError(f"{where}.holding_to.{other}: is missing, but `next` leads there")
        if target in entries and target not in listed:
            raise InputError(f"{where}.holding_to.{other}: `next` does not lead there")
    return Exit("next", row, entries)


def _steps(chances: np.ndarray, own: int, dt: float | None, where: str) -> Exit:
    if dt is None:
        raise InputError(f"{where}: needs `dt`, the length of a step, at the top of the file")
    row, rate = geometric_stay(chances, own, dt, where)
    if rate == np.inf:
        return Exit("next", row, HoldingEntry("deterministic", {"value": dt}))
    return Exit("next", row, HoldingEntry("exponential", {"rate": rate})) if rate else Exit("", row)


def _rates(table: dict[str, float], own: int, names: Sequence[str], where: str) -> np.ndarray:
    row = _row(table, names, where)
    if row[own]:
        raise InputError(f"{where}: a mode cannot jump to itself; list only the other modes")
    for name, rate in table.items():
        if rate < 0:
            raise InputError(f"{where}.{name}: cannot be negative, got {rate:g}")
    with np.errstate(over="ignore"):
        numbers(row.sum(), where)
    return row


def _row(table: dict[str, Any], names: Sequence[str], where: str) -> np.ndarray:
    row = np.zeros(len(names))
    for name, value in table.items():
        if (number := number_array(value, f"{where}.{name}")).ndim:
            raise InputError(f"{where}.{name}: expected a number, got a list")
        row[find_mode(name, names, where)] += number
    return row


def _initial_age(value: Any) -> float | str | None:
    if isinstance(value, list | dict):
        raise InputError(f'initial_age: expected a number or "steady", got {described(value)}')
    age, steady = checked_initial_age(value)
    return "steady" if steady else age


def _initial(value: Any, names: Sequence[str]) -> np.ndarray:
    if isinstance(value, list):
        raise InputError("initial: expected a mode's name, or a table of probabilities by name")
    table = value if isinstance(value, dict) else {label(value, "initial"): 1}
    return probabilities(_row(table, names, "initial"), "initial")
