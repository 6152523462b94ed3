"""The points of a sweep: a grid or a list of values for some parameter paths."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ...distributions.parametric import Parametric
from ...distributions.rules import FAMILIES, check_parameters, check_phases, numbers, probabilities
from ...errors import InputError, Status
from ...limits import MAX_SWEEP_POINTS, check_limit
from ...model.checks import WEIGHTS, check_horizon, check_weight
from ...model.paths import locate, replace
from ...model.problem import Problem
from ...model.slots import Kind, Slot, read

Indices = Int[np.ndarray, "points"]
Columns = dict[str, Float[np.ndarray, "points ..."]]


@dataclasses.dataclass(frozen=True)
class Points:
    """Points are numbered with the last path changing fastest. A grid is never written out."""

    values: Columns
    grid: bool

    @classmethod
    def checked(cls, problem: Problem, values: Any, grid: bool) -> "Points":
        if not isinstance(values, Mapping) or not values:
            raise InputError("values: expected a dict from parameter paths to lists of values")
        points = cls({path: _column(problem, path, each) for path, each in values.items()}, grid)
        lengths = {path: len(column) for path, column in points.values.items()}
        if not grid and len(set(lengths.values())) > 1:
            raise InputError(f"values: a list of points needs equal lengths, got {lengths}")
        check_limit("values", points.count, MAX_SWEEP_POINTS, "points")
        places: dict[tuple, str] = {}
        for path in values:
            place = tuple((s.address, *np.unique(s.positions)) for s in locate(problem, path))
            if places.setdefault(place, path) != path:
                raise InputError(f"{path}: is the same parameter as {places[place]}")
        return points

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = tuple(map(len, self.values.values()))
        return lengths if self.grid else lengths[:1]

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def at(self, indices: Indices) -> Columns:
        places = np.unravel_index(indices, self.shape) * (1 if self.grid else len(self.values))
        pairs = zip(self.values.items(), places, strict=True)
        return {path: column[place] for (path, column), place in pairs}

    def by_effort(self, indices: Indices) -> Indices:
        """So that points which take about as many steps share a batch, where all wait for the
        slowest. The horizon counts most, and beyond it points with like values are alike."""
        if self.grid and "horizon" not in self.values:
            return indices
        columns = sorted(self.at(indices).items(), key=lambda item: item[0] == "horizon")
        return indices[
            np.lexsort([abs(each).reshape(len(indices), -1).max(1) for _, each in columns])
        ]

    def groups(self, problem: Problem) -> Iterator[tuple[Problem, tuple[str, ...], Indices]]:
        """The points that can share a program, with its problem and the paths that still vary.

        Only an Erlang shape, or a horizon that is sometimes infinite, makes more than one group.
        """
        keys = {p: column for p, column in self.values.items() if counts_phases(problem, p)}
        if "horizon" in self.values:
            # The longest finite horizon stands for them all, so that a shared fit covers each.
            horizons = self.values["horizon"]
            longest = horizons[np.isfinite(horizons) & (horizons > 0)].max(initial=0) or 1.0
            keys["horizon"] = np.where(horizons == np.inf, np.inf, longest)
        everything = np.arange(self.count)
        if not keys:
            yield problem, tuple(self.values), everything
            return
        columns = Points({**self.values, **keys}, self.grid).at(everything)
        table = np.column_stack([columns[path].ravel() for path in keys])
        distinct, group = np.unique(table, axis=0, return_inverse=True)
        for number, row in enumerate(distinct):
            base = replace(problem, dict(zip(keys, row, strict=True)))
            fixed = set(keys) - (set() if base.stationary else {"horizon"})
            yield base, tuple(p for p in self.values if p not in fixed), everything[group == number]


def counts_phases(problem: Problem, path: str) -> bool:
    """Whether the path is an Erlang shape."""
    return locate(problem, path)[0].kind is Kind.WHOLE


def entries(name: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each number in an array of this shape."""
    if math.prod(shape) == 1:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]


def why_invalid(problem: Problem, point: Mapping[str, Any]) -> str:
    """What the constructors would have said about this point."""
    try:
        changed = replace(problem, point)
        for path, value in point.items():
            if path == "horizon":
                check_horizon(value.item())
            else:
                numbers(value, path)
                _check(changed, locate(changed, path), path)
    except InputError as error:
        return str(error)
    return Status.INVALID_INPUT.message


def _check(problem: Problem, slots: list[Slot], path: str) -> None:
    for slot in slots:
        owner, field = read(problem, slot.address[:-1]), slot.address[0]
        array, position = np.asarray(read(problem, slot.address)), slot.positions.flat[0]
        if field in WEIGHTS:
            matrices = array.reshape(-1, *array.shape[-2:])
            check_weight(matrices[position // matrices[0].size], path, definite=field == "R")
        elif isinstance(owner, Parametric):
            values = {name: getattr(owner, name) for name in FAMILIES[owner.family]}
            check_parameters(owner.family, values, path.rpartition(".")[0])
        elif hasattr(owner, "signed"):
            check_phases(owner.generator, owner.start, path.rpartition(".")[0], signed=owner.signed)
        elif slot.kind is Kind.PROBABILITY:
            probabilities(np.atleast_2d(array)[position // array.shape[-1]], path)
        elif slot.kind is Kind.RATE and array.flat[position] < 0:
            raise InputError(f"{path}: a rate cannot be negative")


def _column(problem: Problem, path: str, values: Any) -> Float[np.ndarray, "values ..."]:
    slot = locate(problem, path)[0]
    if isinstance(values, Sequence):
        check_limit(path, len(values), MAX_SWEEP_POINTS, "points")
    try:
        column = np.asarray(values)
    except (TypeError, ValueError):
        column = np.asarray(None)
    if column.dtype.kind not in "iuf" or not column.ndim or not column.size:
        raise InputError(f"{path}: expected a list of one or more real values, all of one shape")
    column = column.astype(float)
    column = column.ravel() if column[0].size == 1 else column
    if column.ndim == 1 and slot.matrix in ("A", "B") and slot.positions[0].size > 1:
        raise InputError(
            f"{path}: is a matrix; give matrices, or vary an entry such as {path}[0,0]"
        )
    if slot.matrix in WEIGHTS and column.ndim > 2 and column.shape[-1] == column.shape[-2]:
        sizes = abs(column).max(axis=(-2, -1), keepdims=True)
        if (abs(column - column.swapaxes(-1, -2)) > 1e-8 * sizes).any():
            raise InputError(f"{path}: must be symmetric")
    replace(problem, {path: column[0]})  # refuses a wrong shape
    return column
