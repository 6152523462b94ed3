"""Gains on a grid of times and ages, for software that can only interpolate. Imports no JAX."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from ...distributions.rules import numbers
from ...errors import InputError
from ...model.checks import check_dt, checked_labels, mode_names
from ...model.fields import FIELDS
from .gain_arrays import MODEL, GainArrays, ObserverArrays, Table

SUFFIXES = (".csv", ".mat", ".c")

GRID = ("modes", "times", "ages")

# The arrays that a table may hold, under their names in a file, with their axes.
AXES = {
    "K": (*GRID, "inputs", "states"),
    "feedforward": (*GRID, "inputs"),
    "H": (*GRID, "states", "outputs"),
    **{name: ("modes", "times", *FIELDS[name].axes) for name in MODEL},
    "start": ("states",),
}
_OBSERVER = ("H", "A", "B", "C", "start")


@dataclasses.dataclass(frozen=True)
class GainTable:
    """Linear between the points of the grid, and constant outside it."""

    names: tuple[str, ...]
    times: np.ndarray  # (times,)
    ages: np.ndarray  # (modes, ages)
    values: Mapping[str, np.ndarray]  # by the keys of AXES
    dt: float | None = None
    labels: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # those that are given

    @classmethod
    def checked(cls, *fields: Any, dt: Any, labels: Mapping[str, Any]) -> Self:
        """The table that a file holds."""
        self = cls(*fields, dt=check_dt(dt))  # type: ignore[misc]
        inputs, states = self.values["K"].shape[-2:]
        labels = checked_labels(labels, states, inputs)
        return dataclasses.replace(self, labels={k: v for k, v in labels.items() if v is not None})

    def __post_init__(self) -> None:
        modes = len(mode_names(self.names, len(self.names)))
        if self.ages.ndim != 2 or len(self.ages) != modes:
            raise InputError(f"age: expected a row for each of {modes} modes")
        if (np.diff(self.times) <= 0).any() or (np.diff(self.ages) <= 0).any():
            raise InputError("t and age: must increase")
        if self.ages[:, :1].any():
            raise InputError("age: must start at zero")
        if self.values.keys() - {"K", "feedforward"}:
            for name in set(_OBSERVER) - self.values.keys():
                raise InputError(f"{name}: is missing, and an observer needs it")
        sizes = dict(zip(GRID, (modes, len(self.times), self.ages.shape[1]), strict=True))
        for name, array in self.values.items():
            sizes = dict(zip(AXES[name], array.shape, strict=False)) | sizes
            shape = tuple(sizes.get(axis, axis) for axis in AXES[name])
            if array.shape != shape or not array.size:
                raise InputError(f"{name}: expected shape {shape} on this grid, got {array.shape}")

    @property
    def rows(self) -> int:
        """The points of the grid, over all modes."""
        return len(self.times) * self.ages.size

    @property
    def format(self) -> int:
        """The oldest format that holds the table."""
        return 2 if len(self.values) > 1 or self.dt or self.labels else 1

    def arrays(self) -> GainArrays:
        """The same gains exactly, as a controller with two nodes in each piece and cell."""
        gains, observer = self.values["K"], None
        if affine := "feedforward" in self.values:
            gains = np.concatenate([gains, self.values["feedforward"][..., None]], axis=-1)
        if "H" in self.values:
            model = {name: self._model(name) for name in MODEL if name in self.values}
            schedule = self._schedule(_once_if_constant(self.values["H"]))
            observer = ObserverArrays(schedule, model, self.values["start"])
        return dataclasses.replace(
            self._schedule(gains), affine=affine, observer=observer, dt=self.dt, **self.labels
        )

    def _schedule(self, gains: np.ndarray) -> GainArrays:
        if self.ages.shape[1] == 1:
            return GainArrays(self.names, *self._in_time(gains[:, :, 0]))
        edges = self.ages
        nodes = np.stack([edges, np.hstack([edges[:, 1:], 2 * edges[:, -1:]])], axis=-1)
        following = np.concatenate([gains[:, :, 1:], gains[:, :, -1:]], axis=2)
        table = self._in_time(np.stack([gains, following], axis=3))
        return GainArrays(self.names, *table, edges, nodes)

    def _model(self, name: str) -> Table:
        values = _once_if_constant(self.values[name])
        if values.shape[1] > 1 and not FIELDS[name].varies:
            raise InputError(f"{name}: cannot vary with time")
        return self._in_time(values)

    def _in_time(self, values: np.ndarray) -> Table:
        values = values.swapaxes(0, 1)
        if len(values) == 1:
            return values[0], None
        return np.stack([values[:-1], values[1:]], axis=1), self.times


def checked_excess(excess: Any) -> float:
    """Below 1e-6 the error of a price would hide the answer."""
    value = numbers(excess, "excess")
    if value.ndim or value < 1e-6:
        raise InputError(f"excess: expected a share of the cost, 1e-6 or more, got {excess}")
    return float(value)


def _once_if_constant(values: np.ndarray) -> np.ndarray:
    """The first time alone, if the values are the same at every time but for rounding."""
    first = values[:, :1]
    return first if np.allclose(values, first, rtol=1e-14, atol=0) else values
