"""From the arguments of `Problem` to its fields, with every check that the host can make."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..distributions.rules import numbers
from ..errors import InputError, JsmjlsWarning
from ..numerics.arrays import as_array, is_traced
from .checks import (
    check_horizon,
    check_size,
    check_together,
    check_varying,
    check_whole_steps,
    checked_labels,
)
from .curves import Curve
from .detection import as_detection
from .fields import FIELDS, LABELS, Field
from .matrices import FieldReader
from .process import Process
from .systems import without_systems
from .validity import CHECKED_TIMES, sample_curve
from .weights import check_joint_weight, check_weight, with_joint_weight

ARGUMENTS = ("process", "horizon", *FIELDS, "detection", "dt", *LABELS)


def read_arguments(given: Mapping[str, Any]) -> dict[str, Any]:
    """The value of each attribute of the problem."""
    process, horizon = given["process"], given["horizon"]
    if not isinstance(process, Process):
        raise InputError(f"process: expected SemiMarkov or Markov, got {type(process).__name__}")
    check_together([name for name in FIELDS if given[name] is not None])
    stationary = not is_traced(horizon) and check_horizon(horizon) == np.inf
    given, dt = without_systems(given, given["dt"])
    for name, time in {"horizon": horizon, "initial_age": process.initial_age}.items():
        if time is not None and not is_traced(time):
            check_whole_steps(float(time), dt, name)
    fields, sizes = _read_fields(given, process.names)
    if fields["overhead"] is not None and dt is None:
        raise InputError("overhead: is the cost of a step, so it needs dt")
    for name, value in fields.items():
        if isinstance(value, Curve):
            check_varying(name, name, stationary=stationary)
            _check_curve(value, name, process.names, as_array(horizon))
    if fields["N"] is not None:
        fields["Q"] = _under_cross_weight(fields, process.names, as_array(horizon))
    return {
        **fields,
        **checked_labels(given, sizes["states"], sizes["inputs"]),
        "process": process,
        "horizon": as_array(horizon),
        "stationary": stationary,
        "dt": dt,
        "detection": as_detection(given["detection"], process.names),
    }


def warn_of_idle_weight(problem: Any) -> None:
    """Say so if `S` is given for a horizon that never comes."""
    if problem.stationary and not is_traced(problem.S) and np.asarray(problem.S).any():
        message = "S: weighs the state at the horizon, so with horizon = inf it has no effect"
        warnings.warn(message, JsmjlsWarning, stacklevel=5)


def _read_fields(
    given: Mapping[str, Any], names: tuple[str, ...]
) -> tuple[dict[str, Any], dict[str, int]]:
    start = given["x0"] if given["X0"] is None else given["X0"]
    sizes = {"states": _count_states(given["A"], start, len(names))}
    check_size(len(names), len(names), sizes["states"])
    fields: dict[str, Any] = dict.fromkeys(FIELDS)
    for name, field in FIELDS.items():
        value, reader = given[name], FieldReader(name, names, field.shape(sizes))
        if value is None and field.required:
            raise InputError(f"{name}: is missing")
        if value is None or _is_neutral(value, field):
            if name != "S":  # Every finite problem starts its co-state from S.
                continue
            value = 0
        read = reader.read(value) if field.by_mode else as_array(reader.read_one(value, name))
        fields[name] = read
        sizes |= zip(reversed(field.axes), reversed(read.shape), strict=False)
    return fields, sizes


def _is_neutral(value: Any, field: Field) -> bool:
    """Whether `value` is the plain number that leaves a field unused, so that it costs nothing."""
    if not field.axes and getattr(value, "shape", None) == () and not is_traced(value):
        value = value.item()
    return np.isscalar(value) and value == field.omitted


def _check_curve(curve: Curve, name: str, names: tuple[str, ...], horizon: Any) -> None:
    if is_traced(samples := sample_curve(curve, horizon)):
        return
    samples = np.asarray(samples)
    for moment, mode in np.ndindex(samples.shape[:2]):
        where = _at_time(name, names[mode], moment, horizon)
        numbers(samples[moment, mode], where)
        if FIELDS[name].symmetric:
            check_weight(samples[moment, mode], where, definite=FIELDS[name].rule == "definite")


def _under_cross_weight(fields: Mapping[str, Any], names: tuple[str, ...], horizon: Any) -> Any:
    """`Q`, once the joint weight has been checked. A constant one may be repaired."""
    parts = [fields[name] for name in "QNR"]
    varying = any(isinstance(part, Curve) for part in parts)
    if is_traced(parts := [sample_curve(part, horizon) for part in parts] if varying else parts):
        return fields["Q"]
    Q, N, R = map(np.asarray, parts)
    if not varying:
        wheres = [f"N, mode {name!r}" for name in names]
        return as_array(list(map(with_joint_weight, Q, N, R, wheres)))
    for index in np.ndindex(Q.shape[:2]):
        where = _at_time("N", names[index[1]], index[0], horizon)
        check_joint_weight(Q[index], N[index], R[index], where)
    return fields["Q"]


def _at_time(field: str, mode: str, moment: int, horizon: Any) -> str:
    return f"{field}, mode {mode!r}, at t = {CHECKED_TIMES[moment] * float(horizon):.6g}"


def _count_states(A: Any, start: Any, modes: int) -> int:
    """From `A` where it is plainly square, so that a start of the wrong length takes the blame."""
    shape = _shape(next(iter(A.values()), None) if isinstance(A, Mapping) else A)
    if len(shape) >= 2 and shape[-1] == shape[-2]:
        return shape[-1]
    if len(shape) == 3 and shape == (shape[0], shape[0], modes):  # as MATLAB stacks them
        return shape[0]
    return max((1, *_shape(start)))


def _shape(value: Any) -> tuple[int, ...]:
    """The shape of an array, or of nested lists by their first entries."""
    if isinstance(value, list | tuple) and value:
        return (len(value), *_shape(value[0]))
    return getattr(value, "shape", ())
