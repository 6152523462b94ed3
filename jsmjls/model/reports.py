"""The delays and the confusion of a detector, by mode and checked. Imports no JAX.

Each reader takes the modes' names, or None while they are unknown. For traced values `xp` is
jax.numpy, and only the shapes are checked.
"""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from ..distributions.rules import numbers, probabilities
from ..errors import InputError
from .checks import by_mode, mode_names


def delay_by_mode(value: Any, names: Sequence[str] | None, *, xp: ModuleType = np) -> Any:
    """Delays of shape (modes,), from one number, a list or a table by mode."""
    where = "detection.delay"
    if isinstance(value, Mapping):
        value = by_mode(value, names or (), where, 0.0)
    delay = numbers(value, where) if xp is np else xp.asarray(value)
    if delay.ndim > 1 or (names and delay.shape not in ((), (len(names),))):
        raise InputError(f"{where}: expected a number, or one a mode, got shape {delay.shape}")
    if xp is np and (delay < 0).any():
        mode = f", mode {mode_names(names, len(delay))[delay.argmin()]!r}" if delay.ndim else ""
        raise InputError(f"{where}{mode}: cannot be negative, got {delay.min():g}")
    return delay * np.ones(len(names)) if names else delay


def confusion_by_mode(value: Any, names: Sequence[str] | None, *, xp: ModuleType = np) -> Any:
    """Probabilities of shape (modes, reports), from a matrix or a table of tables by mode."""
    where = "detection.confusion"
    if isinstance(value, Mapping) and names:
        rows = zip(by_mode(value, names, where, None), np.eye(len(names)).tolist(), strict=True)
        value = [
            by_mode(row, names, where, 0.0) if isinstance(row, Mapping) else row
            for row in (right if given is None else given for given, right in rows)
        ]
    matrix = numbers(value, where) if xp is np else xp.asarray(value)
    count = len(names) if names else max(matrix.shape, default=1)
    if matrix.shape != (count, count):
        raise InputError(f"{where}: expected shape ({count}, {count}), got {matrix.shape}")
    if xp is not np:
        return matrix
    named = zip(mode_names(names, count), matrix, strict=True)
    return np.stack([probabilities(row, f"{where}, mode {name!r}") for name, row in named])
