"""Reading and setting a problem's parameters by path, such as `modes.up.A[1,0]` or `horizon`."""

import dataclasses
import difflib
import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..distributions.rules import check_parameters
from ..errors import InputError
from ..numerics.arrays import as_array, is_traced, replaced
from .checks import in_shape
from .detection import Detection
from .fields import BY_MODE, FIELDS, WEIGHTS
from .slots import Address, Kind, Problem, Slot, read, slots

_INDEXED = re.compile(r"(.+?)\s*\[\s*(\d{1,9}(?:\s*,\s*\d{1,9})*)\s*\]", re.DOTALL)


def parameters(problem: Problem) -> dict[str, Array]:
    """Every differentiable parameter, once.

    Left out: counts, jumps that cannot happen, probabilities of one, and with an infinite horizon
    that horizon and `S`, and with a steady start `initial`.
    """
    found = {}
    for path, slot in slots(problem).items():
        if slot.kind is Kind.WHOLE or _is_unused(problem, slot):
            continue
        value = _value(problem, slot)
        if is_traced(value) or not _pinned(value, slot.kind):
            found[path] = as_array(value)
    return found


def replace(problem: Problem, changes: Mapping[str, Any]) -> Problem:
    """The problem with new values at the given paths. Paths and shapes are checked; values are not.

    Probabilities that are not given are rescaled to fill their row. Where a whole row is given,
    each entry has the derivative that it would have if set alone. An entry of a weight moves its
    mirror image, and a Markov generator's diagonal follows its rates. Of two paths that overlap,
    such as `A` and `modes.up.A[0,1]`, the narrower wins.
    """
    problem = _with_room_for(problem, changes)
    known, edits = slots(problem), []
    for path, value in changes.items():
        for slot in (located := _locate(problem, known, path)):
            edits.append(((-len(located), -slot.positions[0].size), slot, _fit(value, slot, path)))
    arrays: dict[Address, list[tuple[Slot, Any]]] = {}
    for _, slot, value in sorted(edits, key=lambda edit: edit[0]):
        arrays.setdefault(slot.address, []).append((slot, value))
    for address, own in arrays.items():
        problem = _write(problem, address, _edited(read(problem, address), own))
    if "horizon" in changes:
        stationary = not is_traced(problem.horizon) and float(problem.horizon) == np.inf
        if stationary and problem.time_varying:
            raise InputError("horizon: a time-varying plant needs a finite horizon")
        problem = _write(problem, ("stationary",), stationary)
    return problem


def locate(problem: Problem, path: str) -> list[Slot]:
    """Where `path` points: one slot, or one a mode for a shorthand such as `A`."""
    problem = _with_room_for(problem, [path])
    return _locate(problem, slots(problem), path)


def value_at(problem: Problem, path: str) -> Any:
    """The value of one parameter, or of one entry."""
    slot, *others = locate(problem, path)
    if others:
        raise InputError(f"{path}: has a value in each mode; name one, as in 'modes.NAME.{path}'")
    return _value(_with_room_for(problem, [path]), slot)


def _value(problem: Problem, slot: Slot) -> Any:
    array = read(problem, slot.address)
    return (array if is_traced(array) else np.asarray(array)).ravel()[slot.positions[0]]


def _is_unused(problem: Problem, slot: Slot) -> bool:
    if slot.address == ("process", "initial"):
        return problem.process.steady
    return problem.stationary and slot.address[0] in ("horizon", "S")


def _pinned(value: np.ndarray, kind: Kind) -> bool:
    if kind is Kind.RATE:
        return not value
    return kind is not Kind.FREE and bool(np.isin(value, (0, 1)).all())


def _with_room_for(problem: Problem, paths: Any) -> Problem:
    """The same problem, with a neutral value in each absent field that a path asks for."""
    heads, names = {_split(path)[0] for path in paths}, problem.process.names
    for name, field in FIELDS.items():
        if field.omitted is None or getattr(problem, name) is not None:
            continue
        if heads & {name, *(f"modes.{mode}.{name}" for mode in names)}:
            value = in_shape(np.float64(field.omitted), name, field.shape(problem.sizes), name)
            stacked = [value] * len(names) if field.by_mode else value
            problem = replaced(problem, **{name: as_array(stacked)})
    if problem.X0 is None and "X0" in heads:
        problem = replaced(problem, X0=problem.second_moment(), x0=None, P0=None)
    if problem.P0 is None and problem.X0 is None and "P0" in heads:
        problem = replaced(problem, P0=as_array(np.zeros(problem.S.shape[1:])))
    if "initial_age" in heads and problem.process.initial_age is None:
        process = replaced(problem.process, initial_age=as_array(0), steady=False)
        problem = replaced(problem, process=process)
    if problem.detection is None and any(head.startswith("detection.") for head in heads):
        problem = replaced(problem, detection=Detection(0).for_modes(names))
    confused = any(head.startswith("detection.confusion") for head in heads)
    if confused and problem.detection.confusion is None:
        problem = _write(problem, ("detection", "confusion"), as_array(np.eye(len(names))))
    return problem


def _split(path: Any) -> tuple[str, tuple[int, ...]]:
    if not isinstance(path, str):
        raise InputError(f"a parameter path is text, such as 'modes.up.A[1,0]', got {path!r}")
    match = _INDEXED.fullmatch(path)
    return (match[1], tuple(map(int, match[2].split(",")))) if match else (path, ())


def _locate(problem: Problem, known: Mapping[str, Slot], path: str) -> list[Slot]:
    names = problem.process.names
    if path in known:
        return [known[path]]
    if path in (delays := [f"detection.delay.{name}" for name in names]):
        return [_entry(known["detection.delay"], (delays.index(path),), path)]
    head, index = _split(path)
    heads = [f"modes.{name}.{head}" for name in names] if head in BY_MODE else [head]
    for each in heads:
        if each not in known:
            raise InputError(f"{path}: {_advice(problem, each)}")
    return [_entry(known[each], index, path) if index else known[each] for each in heads]


def _advice(problem: Problem, head: str) -> str:
    known, names = slots(problem), problem.process.names
    fields = {f"modes.{name}.{field}": field for name in names for field in BY_MODE}
    if head in fields and getattr(problem, fields[head]) is None:
        return f"the problem has no {fields[head]}"
    if head in fields:
        table = f"{head}.values"
        return "it varies with time" + (f"; its table is {table!r}" if table in known else "")
    if head == "dt":
        return "sets the number of steps, so it is no parameter; use problem.replace(dt=...)"
    choices = [*known, *BY_MODE]
    inside = [path for path in choices if path.startswith(f"{head}.")][:1]
    alike = [path for path in choices if path.lower() == head.lower()]
    if close := inside or alike or difflib.get_close_matches(head, choices, n=1):
        return f"unknown parameter; did you mean {close[0]!r}?"
    return f"unknown parameter; paths look like 'horizon' or 'modes.{names[0]}.A[0,0]'"


def _entry(slot: Slot, index: tuple[int, ...], path: str) -> Slot:
    shape = slot.positions.shape[1:]
    if len(index) != len(shape) or any(np.greater_equal(index, shape)):
        what = f"has shape {shape}, and indices start at 0" if shape else "is one number"
        raise InputError(f"{path}: no such entry: the parameter {what}")
    entry: Any = (slice(None), *index)
    positions = slot.positions[entry]
    if slot.matrix in WEIGHTS:
        positions = np.append(positions, slot.positions.swapaxes(-1, -2)[entry])
    return dataclasses.replace(slot, positions=positions, matrix=None)


def _fit(value: Any, slot: Slot, path: str) -> Any:
    """`value` in the shape of the slot."""
    shape = slot.positions.shape[1:]
    if slot.kind is Kind.WHOLE:
        if is_traced(value):
            raise InputError(f"{path}: counts phases, so it has no derivative; use a gamma stay")
        check_parameters("erlang", {"shape": value}, path.removesuffix(".shape"))
        return int(value)
    try:
        value = as_array(value) if is_traced(value) else np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{path}: expected real numbers, got {repr(value)[:60]}") from None
    if value.size == np.prod(shape) == 1:
        return value.reshape(shape)
    if slot.address == ("detection", "delay") and not value.ndim:
        value = value * np.ones(shape)
    if slot.matrix and len(shape) == len(FIELDS[slot.matrix].axes):
        value = in_shape(value, slot.matrix, shape, path)
    if value.shape != shape:
        raise InputError(f"{path}: expected shape {shape}, got {value.shape}")
    # Only the symmetric part of a weight counts, which makes its gradient symmetric.
    return (value + value.swapaxes(-1, -2)) / 2 if slot.matrix in WEIGHTS else value


def _edited(old: Any, edits: list[tuple[Slot, Any]]) -> Any:
    """One array with all its edits, as a single gather however many there are."""
    kind = edits[0][0].kind
    if kind is Kind.WHOLE:
        return edits[-1][1]
    xp = jnp if is_traced(old, [value for _, value in edits]) else np
    old = xp.asarray(old)
    source, count = np.arange(old.size), old.size
    for slot, value in edits:
        source[slot.positions] = count + np.arange(value.size).reshape(value.shape)
        count += value.size
    pool = xp.concatenate([old.ravel(), *(value.ravel() for _, value in edits)])
    new, given = pool[source].reshape(old.shape), (source >= old.size).reshape(old.shape)
    if kind is Kind.RATE:
        diagonal = np.eye(len(new), dtype=bool)
        new = xp.where(diagonal, -xp.where(diagonal, 0, new).sum(axis=1, keepdims=True), new)
    elif kind is not Kind.FREE:
        new = _summing_to_one(new, given, kind)
    return as_array(new)


def _summing_to_one(
    rows: Float[Array, "*rows n"], given: Bool[np.ndarray, "*rows n"], kind: Kind
) -> Float[Array, "*rows n"]:
    """Move the entries that were not given, in proportion to their size, to fill each row."""
    xp = jnp if is_traced(rows) else np

    def total(entries: Any) -> Any:
        return entries.sum(axis=-1, keepdims=True)

    def ratio(top: Any, bottom: Any) -> Any:
        return top / xp.where(bottom > 0, bottom, 1)

    frozen = jax.lax.stop_gradient(rows) if xp is jnp else rows
    is_jumps, signed = rows.ndim == 2 and kind is not Kind.REPORT, kind is Kind.SIGNED
    others = ~given & (~np.eye(len(rows), dtype=bool) if is_jumps else True)
    sizes = xp.where(others, abs(rows), 0)
    # With only two entries the other one takes the rest, even from zero.
    sizes = xp.where((total(given) == 1) & (total(others) == 1), others, sizes)
    shares, rest = ratio(sizes, total(sizes)), 1 - total(rows * given)
    rounding = 1 - total(frozen * given)
    rest = rest - xp.where(abs(rounding) < 1e-12, rounding, 0)
    filled = shares * rest + (rows - shares * total(rows * others) if signed else 0)
    # A step of value zero gives each entry of a full row the derivative that it has alone.
    elsewhere = total(abs(frozen)) - abs(frozen)
    step = (rows - frozen) * given
    pull = ratio(step, elsewhere) * (elsewhere > 0)
    full = frozen + step * (elsewhere > 0) - abs(frozen) * (total(pull) - pull)
    moved = xp.where(total(sizes) > 0, xp.where(given, rows, filled), full)
    return xp.where(total(given) > 0, moved, rows)


def _write(tree: Any, address: Address, value: Any) -> Any:
    """A copy of `tree` with `value` at `address`, made without running any constructor."""
    if not address:
        return value
    step, inner = address[0], _write(read(tree, address[:1]), address[1:], value)
    if isinstance(step, int):
        return (*tree[:step], inner, *tree[step + 1 :])
    return replaced(tree, **{step: inner})
