"""Where in a `Problem` each parameter path points. Paths follow the keys of a problem file."""

import dataclasses
import enum
import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from ..distributions.base import HoldingTime
from ..distributions.mixture import Mixture
from ..distributions.parametric import Parametric
from ..distributions.phase_type import Phased
from ..distributions.rules import FAMILIES
from .curves import Curve, Piecewise, Stacked
from .fields import BY_MODE, FIELDS
from .process import Markov, SemiMarkov

Address = tuple[str | int, ...]  # attribute names and tuple indices, from the problem to an array
Problem = Any  # The class imports this module for its `replace`, so it cannot be named here.


class Kind(enum.Enum):
    """What else has to move when an entry of an array does."""

    FREE = enum.auto()
    WHOLE = enum.auto()  # a count, which is part of the structure
    PROBABILITY = enum.auto()  # its row sums to one
    REPORT = enum.auto()  # its row sums to one, and its diagonal is an entry like any other
    SIGNED = enum.auto()  # its row sums to one, and may hold negative entries
    RATE = enum.auto()  # its row sums to zero


@dataclasses.dataclass(frozen=True)
class Slot:
    """The flat positions that a parameter fills in one array. A table keeps inner knots twice."""

    address: Address
    positions: Int[np.ndarray, "copies *shape"]
    kind: Kind = Kind.FREE
    matrix: str | None = None  # the field's name, where the last axes are one value of it


Slots = Iterator[tuple[str, Slot]]


def read(tree: Any, address: Address) -> Any:
    """What is at `address`."""
    for step in address:
        tree = tree[step] if isinstance(step, int) else getattr(tree, step)
    return tree


def slots(problem: Problem) -> Mapping[str, Slot]:
    """Every path that names one parameter, without entry indices or the all-modes shorthands."""
    leaves, structure = jax.tree.flatten(problem)
    return _slots(structure, tuple(map(np.shape, leaves)))


@functools.lru_cache(maxsize=16)
def _slots(structure: Any, shapes: tuple) -> Mapping[str, Slot]:
    problem = structure.unflatten([np.broadcast_to(0.0, shape) for shape in shapes])
    process = problem.process
    found: dict[str, Slot] = {}
    for mode, name in enumerate(process.names):
        own = list(_matrices(problem, mode))
        if isinstance(process, Markov):
            targets = [target for target in range(len(process.names)) if target != mode]
            own += _row(problem, "rates", "generator", (mode,), targets, Kind.RATE)
        elif isinstance(process, SemiMarkov):
            own += _stay(problem, process, mode)
        found |= {f"modes.{name}.{key}": slot for key, slot in own}
    everyone = list(range(len(process.names)))
    found |= _row(problem, "initial", "initial", (), everyone, Kind.PROBABILITY)
    if process.initial_age is not None:
        found["initial_age"] = Slot(("process", "initial_age"), _flat(0))
    found["horizon"] = Slot(("horizon",), _flat(problem.horizon))
    for name, field in FIELDS.items():
        if not field.by_mode and (value := getattr(problem, name)) is not None:
            found[name] = Slot((name,), _flat(value), matrix=name)
    return found | dict(_detection(problem))


def _detection(problem: Problem) -> Slots:
    if (detection := problem.detection) is None:
        return
    yield "detection.delay", Slot(("detection", "delay"), _flat(detection.delay))
    if detection.confusion is not None:
        pairs = itertools.product(problem.process.names, repeat=2)
        for position, (mode, report) in enumerate(pairs):
            slot = Slot(("detection", "confusion"), np.array([position]), Kind.REPORT)
            yield f"detection.confusion.{mode}.{report}", slot


def holding_paths(problem: Problem) -> list[str]:
    """The path of each of `process.holding_times()`."""
    process = problem.process
    if not isinstance(process, SemiMarkov):
        return []
    names = enumerate(process.names)
    return [f"modes.{name}.{key}" for mode, name in names for key, _ in _clocks(process, mode)]


def _clocks(process: SemiMarkov, mode: int) -> Iterator[tuple[str, Address]]:
    entry, address = process.holding[mode], ("process", "holding", mode)
    if isinstance(entry, HoldingTime):
        yield "holding", address
    elif entry is not None:
        key = "race" if process.racing[mode] else "holding_to"
        for target, clock in enumerate(entry):
            if clock is not None:
                yield f"{key}.{process.names[target]}", (*address, target)


def _flat(array: Any) -> Int[np.ndarray, "1 *shape"]:
    return np.arange(np.size(array)).reshape(1, *np.shape(array))


def _matrices(problem: Problem, mode: int) -> Slots:
    for field in BY_MODE:
        value = getattr(problem, field)
        if isinstance(value, Stacked):
            entry, address = value.entries[mode], (field, "entries", mode)
            if isinstance(entry, Piecewise) and entry.values.shape[1] == 2:
                left, right = _flat(entry.values)[0].swapaxes(0, 1)
                knots = np.stack([[*left, right[-1]], [left[0], *right]])
                yield f"{field}.values", Slot((*address, "values"), knots, matrix=field)
            elif not isinstance(entry, Curve):
                yield field, Slot(address, _flat(entry), matrix=field)
        elif value is not None and not isinstance(value, Curve):
            own = _flat(np.empty(value.shape[1:]))
            yield field, Slot((field,), own + mode * own.size, matrix=field)


def _row(
    problem: Problem, key: str, field: str, row: tuple[int, ...], targets: list[int], kind: Kind
) -> Slots:
    names = problem.process.names
    first = sum(row) * len(names)
    for target in targets:
        yield f"{key}.{names[target]}", Slot(("process", field), np.array([first + target]), kind)


def _stay(problem: Problem, process: SemiMarkov, mode: int) -> Slots:
    for key, address in _clocks(process, mode):
        yield from _holding(read(problem, address), key, address)
    if (entry := process.holding[mode]) is not None and not process.racing[mode]:
        clocks = entry if isinstance(entry, tuple) else [entry] * len(process.names)
        targets = [j for j, clock in enumerate(clocks) if clock is not None and j != mode]
        yield from _row(problem, "next", "jumps", (mode,), targets, Kind.PROBABILITY)


def _holding(clock: HoldingTime | None, key: str, address: Address) -> Slots:
    kinds = {}
    if isinstance(clock, Parametric):
        for name in FAMILIES[clock.family]:
            kinds[name] = Kind.WHOLE if isinstance(getattr(clock, name), int) else Kind.FREE
    elif isinstance(clock, Phased):
        kinds = {"generator": Kind.FREE, "start": Kind.SIGNED if clock.signed else Kind.PROBABILITY}
    elif isinstance(clock, Mixture):
        kinds = {"weights": Kind.PROBABILITY}
        for index, part in enumerate(clock.components):
            yield from _holding(part, f"{key}.components[{index}]", (*address, "components", index))
    for name, kind in kinds.items():
        yield f"{key}.{name}", Slot((*address, name), _flat(getattr(clock, name)), kind)
