"""A checked copy of a problem with some fields or parameters changed."""

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..distributions.parametric import Parametric
from ..distributions.phase_type import Phased
from ..distributions.rules import FAMILIES, check_parameters, check_phases, numbers, probabilities
from ..errors import InputError
from ..numerics.arrays import is_traced, replaced
from . import paths
from .arguments import ARGUMENTS, read_arguments, warn_of_idle_weight
from .checks import checked_value, mode_order
from .curves import reordered
from .detection import Detection
from .fields import BY_MODE, WEIGHTS
from .jumps import check_generator
from .process import Process
from .slots import Kind, Problem, Slot, read

_OF_PROCESS = ("initial", "initial_age")


def checked_copy(problem: Problem, changes: Mapping[str, Any], fields: dict[str, Any]) -> Problem:
    """Whole fields are set first, so that a path inside one of them wins."""
    if not isinstance(changes, Mapping):
        raise InputError("replace: expected a dict by parameter path, such as {'R[0,0]': 2}")
    known = (*ARGUMENTS, *_OF_PROCESS)
    for name in fields:
        if name in changes:
            raise InputError(f"{name}: is given twice")
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"the fields are {', '.join(known)}"
            raise InputError(f"{name}: unknown field; {hint}")
    fields = fields | {name: value for name, value in changes.items() if name in known}
    problem = _with_fields(problem, fields)
    if "S" in fields:
        warn_of_idle_weight(problem)
    by_path = {path: value for path, value in changes.items() if path not in known}
    if not by_path:
        return problem
    located = {path: paths.locate(problem, path) for path in by_path}
    values = {path: _checked(by_path[path], slots[0], path) for path, slots in located.items()}
    problem = paths.replace(problem, values)
    for path, slots in located.items():
        if slots[0].address[0] == "process":
            _check_process(problem, slots[0], path)
    problem.process.check_start()
    return _with_fields(problem, {})


def _with_fields(problem: Problem, fields: Mapping[str, Any]) -> Problem:
    if isinstance(process := fields.get("process"), Process):
        problem = _in_order_of(problem, process)
    arguments = {name: getattr(problem, name) for name in ARGUMENTS}
    if problem.stationary:  # Under jit its horizon is traced, and would count as finite.
        arguments["horizon"] = np.inf
    if not is_traced(problem.S) and not np.asarray(problem.S).any():  # Zero suits any new size.
        arguments["S"] = 0
    # Each of these displaces the fields that cannot stand beside it.
    if fields.get("x0") is not None:
        arguments["X0"] = None
    if fields.get("X0") is not None:
        arguments |= {"x0": None, "P0": None}
    if "C" in fields and fields["C"] is None:
        arguments["V"] = None
    arguments |= {name: value for name, value in fields.items() if name in ARGUMENTS}
    start = {name: fields[name] for name in _OF_PROCESS if name in fields}
    if start and isinstance(arguments["process"], Process):
        arguments["process"] = arguments["process"].with_start(start)
    return replaced(problem, **read_arguments(arguments))


def _in_order_of(problem: Problem, process: Process) -> Problem:
    """A new process may list the same modes in another order, as one estimated from a log does."""
    own = problem.process.names
    if len(own) != len(process.names):
        return problem
    if (order := mode_order(own, process.names)) is None:
        raise InputError(f"process: its modes are {process.names}, but the problem's are {own}")
    if order == sorted(order):
        return problem
    fields = reordered({name: getattr(problem, name) for name in BY_MODE}, order)
    if (old := problem.detection) is not None:
        confusion = None if old.confusion is None else old.confusion[np.ix_(order, order)]
        fields["detection"] = Detection(old.delay[np.array(order)], confusion)
    return replaced(problem, **fields)


def _checked(value: Any, slot: Slot, path: str) -> Any:
    """A whole weight is checked here, since setting it would keep only its symmetric part."""
    if is_traced(value):
        return value
    array = numbers(value, path)
    if slot.matrix in WEIGHTS and array.ndim == 2 and array.shape == slot.positions.shape[1:]:
        return checked_value(array, str(slot.matrix), path)
    return value


def _check_process(problem: Problem, slot: Slot, path: str) -> None:
    """The constructors' checks of the one part of the process that `path` has changed."""
    owner, array = read(problem, slot.address[:-1]), read(problem, slot.address)
    if isinstance(owner, Parametric):
        values = {name: getattr(owner, name) for name in FAMILIES[owner.family]}
        known = {name: value for name, value in values.items() if not is_traced(value)}
        check_parameters(owner.family, known, path.rpartition(".")[0])
    elif isinstance(owner, Phased):
        if not is_traced(owner):
            check_phases(owner.generator, owner.start, path.rpartition(".")[0], signed=owner.signed)
    elif is_traced(array):
        return
    elif slot.kind is Kind.RATE:
        check_generator(np.asarray(array), problem.process.names)
    elif slot.kind is Kind.PROBABILITY:
        row = np.atleast_2d(array)[slot.positions.flat[0] // array.shape[-1]]
        if abs(row.sum() - 1) > 1e-9:
            raise InputError(f"{path}: probabilities must sum to one, but sum to {row.sum():.9g}")
        probabilities(row, path)
