"""State-space objects of python-control and SciPy, given in place of matrices. Imports no JAX."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError, JsmjlsWarning
from .checks import check_dt


def without_systems(given: Mapping[str, Any], dt: Any) -> tuple[dict[str, Any], float | None]:
    """The arguments with each system replaced by its matrix, and the step that they all share."""
    clocks: list[tuple[str, Any]] = []

    def matrix(value: Any, name: str) -> Any:
        if not all(hasattr(value, letter) for letter in "ABCD"):
            return value
        if name == "C" and np.any(value.D):
            raise InputError("C: the system has a direct term D; subtract D u from the measurement")
        step = getattr(value, "dt", None)
        # No step means continuous time to SciPy, but either kind of time to python-control.
        if step is not None or not hasattr(value, "isctime"):
            clocks.append((name, step or None))
        return getattr(value, name)

    plain = dict(given)
    for name in "ABC":
        if isinstance(value := given[name], Mapping):
            plain[name] = {mode: matrix(each, name) for mode, each in value.items()}
        elif isinstance(value, list | tuple):
            plain[name] = [matrix(each, name) for each in value]
        else:
            plain[name] = matrix(value, name)
    return plain, _shared_step(clocks, check_dt(dt))


def _shared_step(clocks: list[tuple[str, Any]], dt: float | None) -> float | None:
    """A clock is None in continuous time, and True for a discrete system with no stated step."""
    for name, step in clocks:
        if step is None or step is True:
            continue
        if dt is not None and not math.isclose(step, dt, rel_tol=1e-9):
            raise InputError(f"{name}: the systems' dt differ: one has {step:g}, against {dt:g}")
        dt = dt or check_dt(step)
    if dt is None and any(step is True for _, step in clocks):
        message = "dt: the discrete systems state no step, so it was taken as 1; give dt"
        warnings.warn(message, JsmjlsWarning, stacklevel=4)
        dt = 1.0
    if dt is not None and (continuous := [name for name, step in clocks if step is None]):
        raise InputError(
            f"{continuous[0]}: a system is continuous in time, but the problem has dt = {dt:g}; "
            "build a continuous problem, and call its `sampled(dt)`"
        )
    return dt
