"""Matrices as users give them (shared, by mode, or as functions of time), stacked by mode."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..distributions.rules import numbers
from ..errors import InputError
from ..numerics.arrays import as_array, is_traced
from .checks import WEIGHTS, check_weight, matrix_shape, mode_index
from .curves import Curve, Function, Piecewise, Stacked, Varying


@dataclasses.dataclass(frozen=True)
class MatrixField:
    """A field that holds a matrix for each mode. `columns=None` takes the width from the value."""

    field: str
    names: tuple[str, ...]
    rows: int
    columns: int | None

    def read(self, value: Any) -> Varying:
        """An array or a curve of shape (modes, rows, columns)."""
        value = self._unwrap(value)
        if isinstance(value, Mapping):
            given = {mode_index(key, self.names, self.field): each for key, each in value.items()}
            if missing := [name for mode, name in enumerate(self.names) if mode not in given]:
                raise InputError(f"{self.field}: mode {missing[0]!r} has no entry")
            return self._from_entries([given[mode] for mode in range(len(self.names))])
        if isinstance(value, Curve) and len(value.shape) == 3:
            self._stack(np.zeros(value.shape), check=False)
            return value
        if isinstance(value, Curve):
            return self._from_entries([value] * len(self.names))
        if callable(value):
            return Function(value, self._from_function, self.field)
        if isinstance(value, Sequence) and not isinstance(value, str) and _is_mixed(value):
            return self._from_entries(value)
        return as_array(self._stack(_array(value, self.field, finite=False)))

    def where(self, mode: int) -> str:
        return f"{self.field}, mode {self.names[mode]!r}"

    def check(self, matrix: np.ndarray, where: str) -> None:
        """The rules on the values of one matrix."""
        numbers(matrix, where)
        if self.field in WEIGHTS:
            check_weight(matrix, where, definite=self.field == "R")

    def _unwrap(self, value: Any) -> Any:
        """The matrix inside a state-space object, such as python-control's."""
        if self.field not in ("A", "B") or not all(hasattr(value, name) for name in "ABCD"):
            return value
        if getattr(value, "dt", None):
            raise InputError(f"{self.field}: the state-space system must be continuous in time")
        return getattr(value, self.field)

    def _one(self, value: Any, where: str, check: bool = True) -> Any:
        matrix = matrix_shape(value, self.field, self.rows, self.columns, where)
        if check and not is_traced(matrix):
            self.check(matrix, where)
        return matrix

    def _stack(self, value: Any, check: bool = True) -> Any:
        xp = jnp if is_traced(value) else np
        one_number_each = self.field in WEIGHTS or self.rows == (self.columns or 1) == 1
        if value.ndim == 3 or (value.shape == (len(self.names),) and one_number_each):
            self._check_count(len(value))
            return xp.stack([self._one(each, self.where(i), check) for i, each in enumerate(value)])
        return xp.stack([self._one(value, f"{self.field}, every mode", check)] * len(self.names))

    def _from_function(self, value: Any) -> Any:
        if isinstance(value, Sequence) and _is_mixed(value):
            return self._from_entries(value)
        return jnp.asarray(self._stack(_array(value, self.field)), dtype=float)

    def _from_entries(self, values: Sequence[Any]) -> Varying:
        self._check_count(len(values))
        entries = [self._entry(self._unwrap(each), self.where(i)) for i, each in enumerate(values)]
        # A bare zero takes its width from the other modes.
        widest = max((entry.shape for entry in entries), key=lambda shape: shape[1])
        for mode, entry in enumerate(entries):
            if np.isscalar(values[mode]) and values[mode] == 0:
                entries[mode] = np.zeros(widest)
            elif entry.shape != widest:
                raise InputError(f"{self.where(mode)}: expected shape {widest}, got {entry.shape}")
        if any(isinstance(entry, Curve) for entry in entries):
            return Stacked(tuple(e if isinstance(e, Curve) else as_array(e) for e in entries))
        return as_array(entries)

    def _entry(self, value: Any, where: str) -> Any:
        if isinstance(value, Piecewise) and not is_traced(value):
            table = np.asarray(value.values)
            shaped = [[self._one(node, where) for node in piece] for piece in table]
            return Piecewise(value.knots, as_array(shaped))
        if callable(value):
            return Function(
                value, lambda out: as_array(self._one(_array(out, where), where)), where
            )
        return self._one(_array(value, where), where)

    def _check_count(self, count: int) -> None:
        if count != len(self.names):
            raise InputError(
                f"{self.field}: expected one matrix, or {len(self.names)} stacked by mode, "
                f"got {count}"
            )


def _array(value: Any, where: str, finite: bool = True) -> Any:
    if is_traced(value):
        return as_array(value)
    # With `finite` off a NaN is left for the check that knows its mode.
    if not finite and not hasattr(value, "toarray"):
        try:
            if (array := np.asarray(value)).dtype.kind == "f":
                return array.astype(float)
        except ValueError:
            pass
    return numbers(value, where)


def _is_mixed(values: Sequence[Any]) -> bool:
    """Whether a list holds one entry a mode, rather than the rows or numbers of one array."""

    def depth(value: Any) -> int:
        if isinstance(value, list | tuple):
            return 1 + (depth(value[0]) if value else 0)
        return 2 if callable(value) or hasattr(value, "A") else np.ndim(value)

    return any(depth(value) >= 2 for value in values)
