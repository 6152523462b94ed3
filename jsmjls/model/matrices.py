"""Matrices and vectors as users give them (shared, by mode, or varying), stacked by mode."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..distributions.rules import numbers
from ..errors import InputError, JsmjlsWarning
from ..numerics.arrays import as_array, is_traced
from .checks import by_mode, checked_value, fits, in_shape
from .curves import Curve, Function, Piecewise, Stacked, Varying
from .fields import ALL_FIELDS, Shape


@dataclasses.dataclass(frozen=True)
class FieldReader:
    """Reads one field for these modes. `shape` is that of one mode's value."""

    field: str
    names: tuple[str, ...]
    shape: Shape

    def read(self, value: Any) -> Varying:
        """An array or a curve of shape (modes, *shape)."""
        if isinstance(value, Mapping):
            return self._from_entries(by_mode(value, self.names, self.field, None))
        if isinstance(value, Stacked):
            return self._from_entries(value.entries)
        if isinstance(value, Curve) and fits(value.shape, (len(self.names), *self.shape)):
            return value
        if isinstance(value, Curve) and len(value.shape) <= len(self.shape):
            return self._from_entries([value] * len(self.names))
        if callable(value):
            return Function(value, self._from_function, self.field)
        if self._is_mixed(value):
            return self._from_entries(value)
        return as_array(self._stack(_array(value, self.field, finite=False)))

    def read_one(self, value: Any, where: str) -> Any:
        """One mode's value, or that of a field which the modes share."""
        return self._one(_array(value, where), where)

    def where(self, mode: int) -> str:
        return f"{self.field}, mode {self.names[mode]!r}"

    def _one(self, value: Any, where: str) -> Any:
        shaped = in_shape(value, self.field, self.shape, where)
        return shaped if is_traced(shaped) else checked_value(shaped, self.field, where)

    def _stack(self, value: Any) -> Any:
        xp = jnp if is_traced(value) else np
        value = self._with_modes_first(value)
        if not self._is_stacked(value):
            return xp.stack([self._one(value, f"{self.field}, every mode")] * len(self.names))
        self._check_count(len(value))
        return xp.stack([self._one(each, self.where(i)) for i, each in enumerate(value)])

    def _is_stacked(self, value: Any) -> bool:
        field, modes = ALL_FIELDS[self.field], len(self.names)
        if value.shape != (modes,):
            is_one_vector = len(self.shape) == 1 and value.size == self.shape[0] in value.shape
            return value.ndim > len(self.shape) and not is_one_vector
        takes_a_number = field.symmetric or bool(field.identity and field.omitted)
        if takes_a_number and modes == self.shape[0] and modes > 1:
            message = (
                f"{self.field}: its {modes} numbers were read as one for each mode; for a diagonal "
                f"matrix write np.diag([...]), and to keep this reading give a dict by mode"
            )
            warnings.warn(message, JsmjlsWarning, stacklevel=6)
        return takes_a_number or all(size in (1, None) for size in self.shape)

    def _with_modes_first(self, value: Any) -> Any:
        """MATLAB stacks matrices along the last axis. The first axis wins where both would do."""
        modes = len(self.names)
        if value.ndim != 3 or not fits(value.shape, (*self.shape, modes)):
            return value
        if not fits(value.shape, (modes, *self.shape)):
            return value.transpose(2, 0, 1)
        if isinstance(value, np.ndarray) and np.isfortran(value):
            message = (
                f"{self.field}: was read as (modes, rows, columns), but is laid out like a MATLAB "
                "array; if the modes are its last axis, give np.moveaxis(array, -1, 0)"
            )
            warnings.warn(message, JsmjlsWarning, stacklevel=6)
        return value

    def _from_function(self, value: Any) -> Any:
        if self._is_mixed(value):
            return self._from_entries(value)
        return jnp.asarray(self._stack(_array(value, self.field)), dtype=float)

    def _from_entries(self, values: Sequence[Any]) -> Varying:
        self._check_count(len(values))
        values = [ALL_FIELDS[self.field].omitted if each is None else each for each in values]
        entries = [self._entry(each, mode) for mode, each in enumerate(values)]
        # A bare zero takes its shape from the other modes.
        widest = max(entry.shape for entry in entries)
        for mode, entry in enumerate(entries):
            if np.isscalar(values[mode]) and values[mode] == 0:
                entries[mode] = np.zeros(widest)
            elif entry.shape != widest:
                raise InputError(f"{self.where(mode)}: expected shape {widest}, got {entry.shape}")
        if any(isinstance(entry, Curve) for entry in entries):
            return Stacked(tuple(e if isinstance(e, Curve) else as_array(e) for e in entries))
        return as_array(entries)

    def _entry(self, value: Any, mode: int) -> Any:
        where = self.where(mode)
        if value is None:
            raise InputError(f"{self.field}: mode {self.names[mode]!r} has no entry")
        if isinstance(value, Piecewise) and not is_traced(value):
            table = np.asarray(value.values)
            shaped = [[self._one(node, where) for node in piece] for piece in table]
            return Piecewise(value.knots, as_array(shaped))
        if isinstance(value, Curve) and fits(value.shape, self.shape):
            return value
        if callable(value):
            return Function(value, lambda out: as_array(self.read_one(out, where)), where)
        return self.read_one(value, where)

    def _check_count(self, count: int) -> None:
        if count != len(self.names):
            kind = "matrix" if len(self.shape) == 2 else f"vector of length {self.shape[0]}"
            raise InputError(
                f"{self.field}: expected one {kind}, or {len(self.names)} stacked by mode, "
                f"got {count}"
            )

    def _is_mixed(self, values: Any) -> bool:
        """Whether a list holds one entry a mode, rather than the rows or numbers of one array."""
        if not isinstance(values, Sequence) or isinstance(values, str):
            return False
        depths = set(map(_depth, values))
        return max(depths, default=0) >= 2 or (len(self.shape) == 1 and len(depths) > 1)


def _depth(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + (_depth(value[0]) if value else 0)
    return 2 if value is None or callable(value) else np.ndim(value)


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
