"""Host-side checks of shapes, values, clocks and names. Imports no JAX."""

import difflib
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ..distributions.rules import numbers
from ..errors import InputError
from ..limits import MAX_PROBLEM_BYTES, check_limit
from .fields import ALL_FIELDS, Shape
from .fields import WEIGHTS as WEIGHTS
from .weights import as_weight
from .weights import check_weight as check_weight

STEP_ROUNDING = 1e-6  # a time this close to a whole number of steps counts as that number


def in_shape(value: Any, name: str, shape: Shape, where: str) -> Any:
    """One mode's value of a field, from a number, a vector or a matrix."""
    field, known = ALL_FIELDS[name], [size for size in shape if size is not None]
    smallest = tuple(size or 1 for size in shape)
    if value.ndim == 0:
        if isinstance(value, np.ndarray | np.floating) and value == 0:
            return np.zeros(smallest)
        if (field.symmetric or field.identity) and len(set(known)) == 1:
            return value * np.eye(known[0])
        if max(smallest, default=1) == 1:
            return value.reshape(smallest)
    elif len(shape) == 1 and value.size == shape[0] == max(value.shape):
        return value.reshape(shape)
    elif len(shape) == 2 and value.size:
        for matrix in (value[:, None], value[None]) if value.ndim == 1 else (value,):
            if fits(matrix.shape, shape):
                return matrix
    sizes = [str(size or axis) for size, axis in zip(shape, field.axes, strict=True)]
    expected = f"shape ({', '.join(sizes)}{',' * (len(sizes) == 1)})" if sizes else "one number"
    given = f"shape {value.shape}" if value.ndim else "a number"
    raise InputError(f"{where}: expected {expected}{' to match A' * (name == 'x0')}, got {given}")


def fits(actual: tuple[int, ...], shape: Shape) -> bool:
    """Whether an array's shape is the one asked for."""
    return len(actual) == len(shape) and all(
        size in (None, each) for each, size in zip(actual, shape, strict=True)
    )


def checked_value(value: np.ndarray, name: str, where: str) -> np.ndarray:
    """One mode's value under its field's rule. A weight that was rounded comes back repaired."""
    field, value = ALL_FIELDS[name], numbers(value, where)
    if field.rule == "non-negative" and (value < 0).any():
        raise InputError(f"{where}: cannot be negative, got {value.min():g}")
    return as_weight(value, where, definite=field.rule == "definite") if field.symmetric else value


def check_together(given: Collection[str]) -> None:
    """Refuse a set of fields in which one lacks its partner, or contradicts another."""
    if ("x0" in given) == ("X0" in given):
        raise InputError("x0: give the initial state x0 or its second moment X0, and not both")
    if "X0" in given and "P0" in given:
        raise InputError("P0: is the covariance about x0; X0 is already that of a mean of zero")
    if "C" in given and "V" not in given:
        raise InputError("V: is missing; with C, give the noise of the measurements too")
    for name in ("V", "observer_gain"):
        if name in given and "C" not in given:
            raise InputError(f"{name}: goes with C, which says what is measured")


def check_varying(name: str, where: str, *, stationary: bool) -> None:
    """Refuse a field that depends on time where it cannot."""
    if not ALL_FIELDS[name].varies:
        reason = "weighs the state at the horizon, so it " if name == "S" else ""
        raise InputError(f"{where}: {reason}cannot vary with time")
    if stationary:
        raise InputError(
            f"{where}: a time-varying plant has no stationary solution, so it needs a finite "
            "horizon"
        )


def check_dt(dt: Any) -> float | None:
    """The step of discrete time, or None in continuous time."""
    if dt is None:
        return None
    try:
        value = np.asarray(dt)
    except TypeError:
        raise InputError("dt: sets the number of steps, so it cannot be traced") from None
    if value.ndim or value.dtype.kind not in "iuf" or not 0 < value < np.inf:
        raise InputError(f"dt: must be a positive number, got {dt!r}")
    return float(value)


def is_whole_steps(time: Any, dt: float) -> Any:
    """Plain arithmetic, so that it serves host checks and compiled ones alike."""
    steps = time / dt
    return abs((steps + 0.5) % 1 - 0.5) <= STEP_ROUNDING * steps.clip(max=1) + 1e-12 * steps


def check_whole_steps(time: Any, dt: float | None, where: str) -> None:
    """In discrete time, refuse a finite time that falls between two steps."""
    if dt is not None and time < np.inf and not is_whole_steps(np.float64(time), dt):
        raise InputError(
            f"{where}: must be a whole number of steps of dt = {dt:g}, but {time:.12g} is "
            f"{time / dt:.12g} steps"
        )


def check_same_clock(controller: float | None, problem: float | None) -> None:
    """Refuse a controller that was made for another `dt` than the problem's."""
    if not np.isclose(controller or 0, problem or 0, rtol=1e-9, atol=0):
        ours, theirs = (
            "in continuous time" if dt is None else f"in steps of dt = {dt:.12g}"
            for dt in (controller, problem)
        )
        raise InputError(f"controller: its clock runs {ours}, but the problem's runs {theirs}")


def checked_labels(given: Mapping[str, Any], states: int, inputs: int) -> dict[str, Any]:
    """`state_names`, `input_names` and `time_unit`, each None if it is not given."""
    unit = given.get("time_unit")
    if unit is not None and not (isinstance(unit, str) and unit.strip()):
        raise InputError(f"time_unit: expected text such as 'h', got {unit!r}")
    labels: dict[str, Any] = {"time_unit": unit}
    for kind, count in {"state": states, "input": inputs}.items():
        key = f"{kind}_names"
        names = [given[key]] if isinstance(given.get(key), str) else given.get(key)
        if names is not None and (
            np.ndim(np.array(names, object)) != 1
            or not all(isinstance(name, str) and name.strip() for name in names)
        ):
            raise InputError(f"{key}: expected a list of names, one for each {kind}")
        labels[key] = None if names is None else _distinct(names, count, key, kind)
    return labels


def check_horizon(horizon: Any) -> float:
    """A positive number, or infinity."""
    value = np.asarray(horizon)
    if value.ndim or value.dtype.kind not in "iuf" or not value > 0:
        raise InputError(f"horizon: must be a positive number or inf, got {horizon!r}")
    return float(value)


def working_bytes(phases: int, states: int) -> int:
    """The co-states, with the copies that an integrator or a linear solver keeps."""
    return 8 * 40 * phases * states**2


def check_size(modes: int, phases: int, states: int) -> None:
    """Refuse a problem that would not fit in memory."""
    size = working_bytes(phases, states) + 8 * modes**2
    what = f"the memory for {phases:,} phases of {states:,} states"
    check_limit(what, size / 2**20, MAX_PROBLEM_BYTES / 2**20, "MiB")


def mode_names(names: Sequence[Any] | None, count: int) -> tuple[str, ...]:
    """Distinct names, "0", "1", ... by default."""
    return _distinct(range(count) if names is None else names, count, "names", "mode")


def _distinct(names: Sequence[Any], count: int, where: str, kind: str) -> tuple[str, ...]:
    labels = tuple(map(str, names))
    if len(labels) != count:
        raise InputError(f"{where}: expected {count}, one for each {kind}, got {len(labels)}")
    if len(set(labels)) != count:
        twice = next(label for label in labels if labels.count(label) > 1)
        raise InputError(f"{where}: {twice!r} is used twice")
    return labels


def mode_index(mode: Any, names: Sequence[str], where: str) -> int:
    """The position of a mode given by name or by number."""
    if isinstance(mode, str):
        if mode in names:
            return names.index(mode)
        close = difflib.get_close_matches(mode, names, n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"the modes are {list(names)[:12]}"
        raise InputError(f"{where}: unknown mode {mode!r}; {hint}")
    number = np.asarray(mode)
    if number.ndim or number.dtype.kind not in "iu" or not 0 <= number < len(names):
        last = len(names) - 1
        raise InputError(f"{where}: unknown mode {mode!r}; give a name, or an index 0 to {last}")
    return int(number)


def mode_order(own: Sequence[str], wanted: Sequence[str]) -> list[int] | None:
    """Where each wanted mode stands among as many `own` ones, or None if the names differ.

    Modes that were never named are matched by position.
    """
    if set(own) == set(wanted):
        return [own.index(name) for name in wanted]
    return list(range(len(own))) if mode_names(None, len(own)) in (own, wanted) else None


def by_mode(table: Mapping, names: Sequence[str], where: str, missing: Any) -> list:
    """The entries of a table by mode, in the order of the modes."""
    entries = {mode_index(mode, names, where): value for mode, value in table.items()}
    return [entries.get(mode, missing) for mode in range(len(names))]
