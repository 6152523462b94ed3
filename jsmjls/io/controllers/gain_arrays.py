"""A controller as plain NumPy arrays, and as the contents of a controller file."""

import dataclasses
from typing import Any, Self

import numpy as np

from ...distributions.rules import numbers
from ...errors import InputError
from ...model.checks import check_dt, checked_labels, mode_names
from ...model.fields import FIELDS, LABELS
from ..problems.documents import Document, check_format
from ..problems.schema import with_keys

Table = tuple[np.ndarray, np.ndarray | None]  # values, and their knots if they vary with time

MODEL = ("A", "B", "C", "drift", "reset")  # the fields of a problem that an observer keeps

_SCHEDULE = ("gains", "knots", "age_edges", "age_nodes")
_VARYING = tuple(f"{name}_knots" for name in MODEL if FIELDS[name].varies)
_OBSERVER = tuple(f"observer_{key}" for key in (*_SCHEDULE, *MODEL, *_VARYING, "start"))


class _Contents(with_keys(*_SCHEDULE, *_OBSERVER, *LABELS)):  # type: ignore[misc]
    format: Any
    kind: str
    names: list[str]
    law: str | None = None
    clusters: list[str] | None = None
    affine: bool = False
    dt: float | None = None


@dataclasses.dataclass(frozen=True)
class GainArrays:
    """The fields of a `Controller`.

    `gains` has the axes ([pieces, nodes,] modes, [cells, nodes,] inputs, states): the first pair
    if there are `knots`, and the second if there are `age_edges`. If `affine`, it has one more
    column, the feedforward.
    """

    names: tuple[str, ...]
    gains: np.ndarray
    knots: np.ndarray | None = None
    age_edges: np.ndarray | None = None
    age_nodes: np.ndarray | None = None
    law: str | None = None
    labels: tuple[str | None, ...] = ()
    affine: bool = False
    observer: "ObserverArrays | None" = None
    dt: float | None = None
    state_names: tuple[str, ...] | None = None
    input_names: tuple[str, ...] | None = None
    time_unit: str | None = None

    @property
    def states(self) -> int:
        return self.gains.shape[-1] - self.affine

    @property
    def inputs(self) -> int:
        return self.gains.shape[-2]

    @classmethod
    def from_contents(cls, contents: Document) -> Self:
        """Checked, so that a damaged file never gives a gain."""
        check_format(contents.get("format"))
        given = _Contents.check(contents, "")
        arrays = {
            key: numbers(value, key)
            for key in (*_SCHEDULE, *_OBSERVER)
            if (value := getattr(given, key)) is not None
        }
        self = cls._from_schedule(mode_names(given.names, len(given.names)), arrays, "")
        labels = tuple(cluster or None for cluster in given.clusters or ())
        if len(labels) not in (0, len(self.names)):
            raise InputError(f"clusters: expected {len(self.names)} labels, got {len(labels)}")
        self = dataclasses.replace(self, law=given.law, labels=labels, affine=given.affine)
        if not self.states:
            raise InputError("gains: expected a column for each state before the feedforward")
        return dataclasses.replace(
            self,
            observer=_observer(self, arrays) if arrays.keys() & _OBSERVER else None,
            dt=check_dt(given.dt),
            **checked_labels(vars(given), self.states, self.inputs),
        )

    def contents(self) -> Document:
        """What `from_contents` reads, in the oldest format that holds it."""
        first = {
            "kind": "controller",
            "names": list(self.names),
            "law": self.law,
            "clusters": [label or "" for label in self.labels] or None,
            **{key: getattr(self, key) for key in _SCHEDULE},
        }
        second: Document = {"affine": self.affine or None, "dt": self.dt}
        for key in LABELS:
            label = getattr(self, key)
            second[key] = list(label) if isinstance(label, tuple) else label
        second |= self.observer.contents() if self.observer else {}
        version = 2 if any(value is not None for value in second.values()) else 1
        contents = {"format": version, **first, **second}
        return {key: value for key, value in contents.items() if value is not None}

    @classmethod
    def _from_schedule(cls, names: tuple[str, ...], arrays: Document, prefix: str) -> Self:
        if f"{prefix}gains" not in arrays:
            raise InputError(f"{prefix}gains: is missing")
        self = cls(names, **{key: arrays.get(prefix + key) for key in _SCHEDULE})  # type: ignore[arg-type]
        try:
            self._check()
        except InputError as error:
            raise InputError(f"{prefix}{error}") from None
        return self

    def _check(self) -> None:
        modes, knots, edges, nodes = len(self.names), self.knots, self.age_edges, self.age_nodes
        leading: tuple[int, ...] = (modes,)
        if edges is not None or nodes is not None:
            if edges is None or nodes is None or nodes.ndim != 3 or not nodes.size:
                raise InputError("age_nodes: expected shape (modes, cells, nodes), with age_edges")
            if edges.shape != (modes, nodes.shape[1]) or (np.diff(edges) < 0).any():
                raise InputError("age_edges: expected shape (modes, cells), never decreasing")
            if len(nodes) != modes or (np.diff(nodes) <= 0).any():
                raise InputError("age_nodes: expected increasing ages in each cell of each mode")
            leading = nodes.shape
        if knots is not None:
            leading = (*_pieces(self.gains, knots, "knots"), *leading)
        if self.gains.shape[:-2] != leading or not self.gains.size:
            expected = f"({', '.join(map(str, leading))}, rows, columns)"
            raise InputError(f"gains: expected shape {expected}, got {self.gains.shape}")


@dataclasses.dataclass(frozen=True)
class ObserverArrays:
    """The fields of an `Observer`. The gains of `schedule` are H, and `model` has keys of MODEL."""

    schedule: GainArrays
    model: dict[str, Table]
    start: np.ndarray

    def contents(self) -> Document:
        """Its keys in a controller file."""
        own = {key: getattr(self.schedule, key) for key in _SCHEDULE} | {"start": self.start}
        for name, (values, knots) in self.model.items():
            own |= {name: values, f"{name}_knots": knots}
        return {f"observer_{key}": value for key, value in own.items() if value is not None}


def _observer(controller: GainArrays, arrays: Document) -> ObserverArrays:
    schedule = GainArrays._from_schedule(controller.names, arrays, "observer_")
    outputs = schedule.gains.shape[-1]
    sizes = {"states": controller.states, "inputs": controller.inputs, "outputs": outputs}

    def checked(name: str, *shape: int | None) -> np.ndarray:
        if (key := f"observer_{name}") not in arrays:
            raise InputError(f"{key}: is missing")
        if arrays[key].shape != shape or not arrays[key].size:
            raise InputError(f"{key}: expected shape {shape}, got {arrays[key].shape}")
        return arrays[key]

    checked("gains", *schedule.gains.shape[:-2], controller.states, outputs)
    model = {}
    for name in MODEL:
        key = f"observer_{name}"
        if key in arrays or FIELDS[name].omitted is None:
            knots, values = arrays.get(f"{key}_knots"), arrays.get(key, np.zeros(()))
            pieces = () if knots is None else _pieces(values, knots, f"{key}_knots")
            shape = (*pieces, len(controller.names), *FIELDS[name].shape(sizes))
            model[name] = checked(name, *shape), knots
    return ObserverArrays(schedule, model, checked("start", controller.states))


def _pieces(values: np.ndarray, knots: np.ndarray, where: str) -> tuple[int, ...]:
    """The first two axes of values that vary with time."""
    if knots.ndim != 1 or len(knots) < 2 or (np.diff(knots) < 0).any():
        raise InputError(f"{where}: expected two times or more, never decreasing")
    return (len(knots) - 1, *values.shape[1:2])
