"""A controller as plain NumPy arrays, and as the contents of a controller file."""

import dataclasses
from typing import Any, Self

import numpy as np

from ...distributions.rules import numbers
from ...errors import InputError
from ...model.checks import mode_names
from ..problems.documents import FORMAT, Document, check_format
from ..problems.schema import Schema

_ARRAYS = ("gains", "knots", "age_edges", "age_nodes")


class _Contents(Schema):
    format: Any
    kind: str
    names: list[str]
    law: str | None = None
    clusters: list[str] | None = None
    gains: Any
    knots: Any = None
    age_edges: Any = None
    age_nodes: Any = None


@dataclasses.dataclass(frozen=True)
class GainArrays:
    """The fields of a `Controller`.

    `gains` has the axes ([pieces, nodes,] modes, [cells, nodes,] inputs, states): the first pair
    if there are `knots`, and the second if there are `age_edges`.
    """

    names: tuple[str, ...]
    gains: np.ndarray
    knots: np.ndarray | None = None
    age_edges: np.ndarray | None = None
    age_nodes: np.ndarray | None = None
    law: str | None = None
    labels: tuple[str | None, ...] = ()

    @classmethod
    def from_contents(cls, contents: Document) -> Self:
        """Checked, so that a damaged file never gives a gain."""
        check_format(contents.get("format"))
        given = _Contents.check(contents, "")
        arrays: dict[str, Any] = {
            key: numbers(value, key)
            for key in _ARRAYS
            if (value := getattr(given, key)) is not None
        }
        if "gains" not in arrays:
            raise InputError("gains: is missing")
        labels = tuple(cluster or None for cluster in given.clusters or ())
        self = cls(
            mode_names(given.names, len(given.names)), **arrays, law=given.law, labels=labels
        )
        self._check()
        return self

    def contents(self) -> Document:
        """What `from_contents` reads."""
        contents = {
            "format": FORMAT,
            "kind": "controller",
            "names": list(self.names),
            "law": self.law,
            "clusters": [label or "" for label in self.labels] or None,
            **{key: getattr(self, key) for key in _ARRAYS},
        }
        return {key: value for key, value in contents.items() if value is not None}

    def _check(self) -> None:
        modes, knots, edges, nodes = len(self.names), self.knots, self.age_edges, self.age_nodes
        leading: tuple[int, ...] = (modes,)
        if len(self.labels) not in (0, modes):
            raise InputError(f"clusters: expected {modes} labels, got {len(self.labels)}")
        if edges is not None or nodes is not None:
            if edges is None or nodes is None or nodes.ndim != 3 or not nodes.size:
                raise InputError("age_nodes: expected shape (modes, cells, nodes), with age_edges")
            if edges.shape != (modes, nodes.shape[1]) or (np.diff(edges) < 0).any():
                raise InputError("age_edges: expected shape (modes, cells), never decreasing")
            if len(nodes) != modes or (np.diff(nodes) <= 0).any():
                raise InputError("age_nodes: expected increasing ages in each cell of each mode")
            leading = nodes.shape
        if knots is not None:
            if knots.ndim != 1 or len(knots) < 2 or (np.diff(knots) < 0).any():
                raise InputError("knots: expected two times or more, never decreasing")
            leading = (len(knots) - 1, *self.gains.shape[1:2], *leading)
        if self.gains.shape[:-2] != leading or not self.gains.size:
            expected = f"({', '.join(map(str, leading))}, inputs, states)"
            raise InputError(f"gains: expected shape {expected}, got {self.gains.shape}")
