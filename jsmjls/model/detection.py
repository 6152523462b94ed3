"""How late, and how wrongly, the controller is told the mode."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..errors import InputError
from ..numerics.arrays import as_array, is_traced
from .reports import confusion_by_mode, delay_by_mode


class Detection(eqx.Module):
    """A fault detector that reports each mode late, and perhaps wrongly.

    Once a stay has lasted `delay`, the controller is told a mode. Until then it keeps the last
    report, so a shorter stay is never reported. At time zero it knows the mode. Gains go by the
    reported mode.

    Parameters
    ----------
    delay : float, array of shape (modes,), or dict by mode
        The time from entering a mode to its report. A mode left out of a dict has none.
    confusion : array of shape (modes, modes), or dict of dicts by mode, optional
        Row `i` gives the probability of each report in mode `i`. A mode left out of a dict is
        always reported rightly, as all are by default.

    Raises
    ------
    InputError
        If a delay is negative, or a row of `confusion` does not sum to one.

    Examples
    --------
    >>> process = sm.Markov([[-1, 1], [2, -2]], names=["up", "down"])
    >>> late = sm.Detection({"down": 0.2})
    >>> problem = sm.Problem(process, A=1, B=[1, 0], Q=1, R=1, horizon=5, x0=1, detection=late)
    >>> problem.detection.delay.tolist()
    [0.0, 0.2]
    """

    delay: Float[Array, "modes"]
    confusion: Float[Array, "modes modes"] | None

    def __init__(self, delay: Any = 0, confusion: Any = None):
        # Tables by name stay tables until a problem says what the modes are.
        self.delay = _read(delay_by_mode, delay, None)
        self.confusion = None if confusion is None else _read(confusion_by_mode, confusion, None)

    def for_modes(self, names: Sequence[str]) -> "Detection":
        """The same detector, with its arrays in the order of these modes."""
        delay = _read(delay_by_mode, self.delay, names)
        if self.confusion is None:
            return Detection(delay)
        return Detection(delay, _read(confusion_by_mode, self.confusion, names))

    def is_valid(self) -> Bool[Array, ""]:
        """The constructor's checks again, compiled, for values that it could not see."""
        valid = ((self.delay >= 0) & jnp.isfinite(self.delay)).all()
        if self.confusion is None:
            return valid
        return valid & (self.confusion >= 0).all() & (abs(self.confusion.sum(1) - 1) < 1e-8).all()


def as_detection(value: Any, names: Sequence[str]) -> Detection | None:
    """The `detection` of a problem with these modes."""
    if value is not None and not isinstance(value, Detection):
        raise InputError(f"detection: expected Detection(delay, confusion), got {value!r}")
    return None if value is None else value.for_modes(names)


def _read(reader: Callable[..., Any], value: Any, names: Sequence[str] | None) -> Any:
    if names is None and isinstance(value, Mapping):
        return dict(value)
    return as_array(reader(value, names, xp=jnp if is_traced(value) else np))
