"""What every jump process offers, and how it starts."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..distributions.base import HoldingTime, Scalar
from ..distributions.mixture import on_simplex
from ..distributions.rules import probabilities
from ..errors import InputError
from ..numerics.arrays import as_array, compiled, is_traced, map_alike, replaced
from .checks import by_mode, mode_index
from .jumps import (
    check_long_run,
    checked_initial_age,
)
from .stays import Stay


class Process(eqx.Module):
    """What the library needs of any jump process."""

    initial: eqx.AbstractVar[Float[Array, "modes"]]
    names: eqx.AbstractVar[tuple[str, ...]]
    labels: eqx.AbstractVar[tuple[str | None, ...]]  # of the modes' clusters
    initial_age: eqx.AbstractVar[Scalar | None]  # None for a fresh stay, and for a steady start
    steady: eqx.AbstractVar[bool]  # whether the first mode and age are drawn from the long run

    @property
    def clusters(self) -> tuple[int, ...]:
        """The number of each mode's cluster."""
        keys = [mode if label is None else label for mode, label in enumerate(self.labels)]
        return tuple(map(list(dict.fromkeys(keys)).index, keys))

    @abc.abstractmethod
    def links(self) -> Bool[np.ndarray, "modes modes"]:
        """Which jumps can happen. Not for use under a JAX transformation."""

    @abc.abstractmethod
    def stays(self) -> list[Stay]:
        """One for each mode."""

    @abc.abstractmethod
    def memoryless(self) -> Self:
        """The process with each stay replaced by an exponential one of the mode's mean."""

    @property
    def hidden(self) -> bool:
        """Whether some modes cannot be told apart."""
        return len(set(self.clusters)) < len(self.names)

    @property
    def most_phases(self) -> int | None:
        """Of any one stay, or None if some stay is neither PH nor ME. Touches no array."""
        return 1

    def holding_times(self) -> list[HoldingTime]:
        """Every holding time and racing clock, in the order `map_holding` visits them."""
        return list(filter(_is_holding_time, jax.tree.leaves(self, is_leaf=_is_holding_time)))

    def map_holding(self, function: Callable[[HoldingTime], HoldingTime]) -> Self:
        """The process with `function` applied to every holding time and racing clock."""
        return jax.tree.map(
            lambda leaf: function(leaf) if _is_holding_time(leaf) else leaf,
            self,
            is_leaf=_is_holding_time,
        )

    def tails(self) -> tuple[Float[Array, "modes"], Bool[Array, "modes"]]:
        """Each stay's tail rate, and whether the mode is ever left."""
        stays = jax.lax.stop_gradient(self).stays()
        return map_alike(lambda stay: (stay.tail_rate(), jnp.isfinite(stay.time_scale())), stays)

    def is_valid(self) -> Bool[Array, ""]:
        """The constructor's checks again, compiled, for values that it could not see."""
        valid = on_simplex(self.initial) & map_alike(lambda s: s.is_valid(), self.stays()).all()
        if self.initial_age is None:
            return valid
        reached = (self.initial_age < _longest_stays(self)) | (self.initial == 0)
        return valid & (self.initial_age >= 0) & reached.all()

    def with_start(self, start: Mapping[str, Any]) -> Self:
        """A checked copy with another `initial`, another `initial_age`, or both."""
        process = self
        if "initial" in start:
            process = replaced(process, initial=read_initial(start["initial"], self.names))
        if "initial_age" in start:
            age, steady = read_initial_age(start["initial_age"])
            process = replaced(process, initial_age=age, steady=steady)
        process.check_start()
        return process

    def check_start(self) -> None:
        """Refuse an initial age that no stay reaches, or a steady start with no long run."""
        if is_traced(self):
            return
        if self.steady:
            check_long_run(self.links(), self.names)
        if self.initial_age is None or is_traced(longest := _longest_stays(self)):
            return
        age, ends = float(self.initial_age), np.asarray(longest)
        for mode in np.flatnonzero((np.asarray(self.initial) > 0) & (age >= ends)):
            raise InputError(
                f"initial_age, mode {self.names[mode]!r}: a stay there is over by the age "
                f"{ends[mode]:g}, so it cannot have lasted {age:g}"
            )


@compiled
def _longest_stays(process: Process) -> Float[Array, "modes"]:
    return map_alike(lambda stay: stay.support_end(), jax.lax.stop_gradient(process).stays())


def read_initial_age(value: Any) -> tuple[Scalar | None, bool]:
    """The fields `initial_age` and `steady` of a process."""
    if is_traced(value):
        return as_array(value).reshape(()), False
    age, steady = checked_initial_age(value)
    return None if age is None else as_array(age), steady


def _is_holding_time(value: Any) -> bool:
    return isinstance(value, HoldingTime)


def read_initial(initial: Any, names: Sequence[str]) -> Float[Array, "modes"]:
    """The probabilities of the first mode, from a mode, a list or a dict."""
    if isinstance(initial, Mapping):
        initial = by_mode(initial, names, "initial", 0.0)
    if is_traced(initial):
        vector = as_array(initial)
        vector = vector if vector.ndim else as_array(jnp.arange(len(names)) == initial)
    elif np.ndim(initial):
        vector = as_array(probabilities(initial, "initial"))
    else:
        vector = as_array(np.arange(len(names)) == mode_index(initial, names, "initial"))
    if vector.shape != (len(names),):
        raise InputError(f"initial: expected shape ({len(names)},), got {vector.shape}")
    return vector
