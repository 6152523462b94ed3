"""Jump processes: semi-Markov, and Markov with modes that cannot be told apart."""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..distributions.base import HoldingTime, Scalar
from ..distributions.convert import as_holding_time
from ..distributions.mixture import on_simplex
from ..distributions.parametric import Deterministic, Exponential
from ..distributions.rules import numbers, probabilities
from ..errors import InputError
from ..numerics.arrays import as_array, compiled, is_traced, map_alike, replaced
from .checks import by_mode, check_dt, mode_index, mode_names
from .jumps import (
    check_generator,
    check_long_run,
    checked_initial_age,
    cluster_labels,
    geometric_stay,
    jump_row,
)
from .stays import Chosen, Memoryless, Race, Stay, count_phases

Holding = HoldingTime | tuple[HoldingTime | None, ...] | None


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
            process = replaced(process, initial=_initial(start["initial"], self.names))
        if "initial_age" in start:
            age, steady = _initial_age(start["initial_age"])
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


class SemiMarkov(Process):
    """Modes that last for random, not necessarily exponential, times.

    `transitions[i][j]` is the probability that mode j follows mode i. `holding[i]` is the
    distribution of a stay in mode i, or a list or dict with one for each next mode, or None if the
    mode is never left. `initial` is a mode, by index or name, or a list or dict of probabilities.
    """

    jumps: Float[Array, "modes modes"]  # `transitions`, but zero in the rows of racing modes
    holding: tuple[Holding, ...]
    initial: Float[Array, "modes"]
    names: tuple[str, ...] = eqx.field(static=True)
    racing: tuple[bool, ...] = eqx.field(static=True)
    labels: tuple[str | None, ...] = eqx.field(static=True)
    initial_age: Scalar | None
    steady: bool = eqx.field(static=True)

    def __init__(
        self,
        transitions: Any,
        holding: Sequence[Any],
        initial: Any = 0,
        names: Sequence[str] | None = None,
        *,
        clusters: Any = None,
        initial_age: Any = None,
    ):
        jumps = _square(transitions, "transitions")
        self.names = mode_names(names, len(jumps))
        if isinstance(holding, Mapping):
            holding = by_mode(holding, self.names, "holding", None)
        if not isinstance(holding, Sequence | np.ndarray) or len(holding) != len(jumps):
            raise InputError(f"holding: expected a list of {len(jumps)}, one entry for each mode")
        self.racing = tuple(isinstance(entry, Racing) for entry in holding)
        self.holding = tuple(_holding(entry, i, self.names) for i, entry in enumerate(holding))
        if not is_traced(jumps):
            jumps = np.stack([self._checked_row(row, mode) for mode, row in enumerate(jumps)])
        self.jumps = as_array(jumps)
        self.initial = _initial(initial, self.names)
        self.labels = cluster_labels(clusters, self.names)
        self.initial_age, self.steady = _initial_age(initial_age)

    def __check_init__(self) -> None:
        self.check_start()

    @classmethod
    def race(
        cls,
        clocks: Sequence[Any],
        initial: Any = 0,
        names: Sequence[str] | None = None,
        *,
        clusters: Any = None,
        initial_age: Any = None,
    ) -> Self:
        """Competing clocks: `clocks[i][j]` starts when mode i is entered, and the first one to ring
        picks the next mode. A row is a list with None for no clock, a dict, or None if never left.
        """
        if isinstance(clocks, Mapping):
            names = list(clocks) if names is None else names
            clocks = by_mode(clocks, mode_names(names, len(names)), "clocks", None)
        holding = [None if row is None else Racing(row) for row in clocks]
        jumps = np.zeros((len(holding), len(holding)))
        return cls(jumps, holding, initial, names, clusters=clusters, initial_age=initial_age)

    @classmethod
    def from_steps(
        cls,
        matrix: Any,
        dt: float,
        initial: Any = 0,
        names: Sequence[str] | None = None,
        *,
        clusters: Any = None,
        initial_age: Any = None,
    ) -> Self:
        """A discrete Markov chain."""
        matrix = _square(matrix, "matrix")
        names = mode_names(names, len(matrix))
        if (step := check_dt(dt)) is None:
            raise InputError("dt: must be a positive number, got None")
        jumps: list[Any] = []
        holding: list[Holding] = []
        for mode, row in enumerate(matrix):
            if is_traced(row):
                others = row.at[mode].set(0)
                following, rate = others / others.sum(), -jnp.log(row[mode] / row.sum()) / step
            else:
                following, rate = geometric_stay(row, mode, step, f"matrix, mode {names[mode]!r}")
            jumps.append(following)
            if is_traced(rate) or 0 < rate < np.inf:
                holding.append(Exponential(rate))
            else:
                holding.append(Deterministic(step) if rate else None)
        return cls(jumps, holding, initial, names, clusters=clusters, initial_age=initial_age)

    def links(self) -> Bool[np.ndarray, "modes modes"]:
        links = np.asarray(self.jumps) > 0
        for mode, entry in enumerate(self.holding):
            if self.racing[mode] and isinstance(entry, tuple):
                links[mode] = [clock is not None for clock in entry]
        return links

    @property
    def most_phases(self) -> int | None:
        counts = []
        for entry, racing in zip(self.holding, self.racing, strict=True):
            clocks = entry if isinstance(entry, tuple) else (entry,)
            counts.append(count_phases([c for c in clocks if c is not None], racing))
        return max(filter(None, counts)) if all(counts) else None

    @property
    def transitions(self) -> Float[Array, "modes modes"]:
        """The probabilities of the next mode, with a row of zeros for a mode never left."""
        return _summary(self)[0] if any(self.racing) else self.jumps

    def stays(self) -> list[Stay]:
        identity = np.eye(len(self.names))

        def stay(mode: int, entry: Holding) -> Stay:
            if entry is None:
                return Memoryless(jnp.zeros(len(identity)))
            if isinstance(entry, HoldingTime):
                return Chosen((entry,), self.jumps[mode], jnp.asarray(1 - identity[mode])[None])
            clocks = tuple(clock for clock in entry if clock is not None)
            targets = jnp.asarray(identity[[clock is not None for clock in entry]])
            if self.racing[mode]:
                return Race(clocks, targets)
            return Chosen(clocks, self.jumps[mode], targets)

        return [stay(mode, entry) for mode, entry in enumerate(self.holding)]

    def memoryless(self) -> Self:
        transitions, rates = _summary(self)
        rates = rates if is_traced(rates) else np.asarray(rates)
        pairs = zip(self.holding, rates, strict=True)
        holding = [None if entry is None else Exponential(rate) for entry, rate in pairs]
        plain = type(self)(transitions, holding, self.initial, self.names)
        return replaced(plain, labels=self.labels, initial_age=self.initial_age, steady=self.steady)

    def _checked_row(self, row: np.ndarray, mode: int) -> np.ndarray:
        entry, where = self.holding[mode], f"transitions, mode {self.names[mode]!r}"
        if entry is None or self.racing[mode]:
            if np.delete(numbers(row, where), mode).any():
                raise InputError(f"{where}: it leads to another mode, so it needs a holding time")
            return np.zeros_like(row)
        row = jump_row(row, mode, where)
        for target, clock in enumerate(entry if isinstance(entry, tuple) else ()):
            if clock is None and row[target]:
                pair = f"mode {self.names[mode]!r} to {self.names[target]!r}"
                raise InputError(f"holding, {pair}: this jump can happen, but has no holding time")
        return row


@dataclasses.dataclass(frozen=True)
class Racing:
    """An entry of `holding` whose clocks, one for each next mode, compete."""

    clocks: Any


class Markov(Process):
    """A Markov chain, whose modes may be hidden.

    Modes in one cluster cannot be told apart, so they share a gain. `clusters` gives each mode a
    label (None for a cluster of its own), or lists the members of each cluster.
    """

    generator: Float[Array, "modes modes"]
    initial: Float[Array, "modes"]
    names: tuple[str, ...] = eqx.field(static=True)
    labels: tuple[str | None, ...] = eqx.field(static=True)
    initial_age: Scalar | None
    steady: bool = eqx.field(static=True)

    def __init__(
        self,
        generator: Any,
        initial: Any = 0,
        clusters: Any = None,
        names: Sequence[str] | None = None,
        *,
        initial_age: Any = None,
    ):
        generator = _square(generator, "generator")
        self.names = mode_names(names, len(generator))
        if not is_traced(generator):
            check_generator(generator, self.names)
        self.generator = as_array(generator)
        self.initial = _initial(initial, self.names)
        self.labels = cluster_labels(clusters, self.names)
        self.initial_age, self.steady = _initial_age(initial_age)

    def __check_init__(self) -> None:
        self.check_start()

    def links(self) -> Bool[np.ndarray, "modes modes"]:
        return np.asarray(self.generator) > 0

    def stays(self) -> list[Stay]:
        return [Memoryless(row) for row in self.generator * (1 - np.eye(len(self.names)))]

    def memoryless(self) -> Self:
        return self


@compiled
def _summary(process: Process) -> tuple[Float[Array, "modes modes"], Float[Array, "modes"]]:
    """The jump probabilities, and the reciprocal of each mode's mean stay."""
    return map_alike(lambda stay: (stay.probabilities(), 1 / stay.mean()), process.stays())


@compiled
def _longest_stays(process: Process) -> Float[Array, "modes"]:
    return map_alike(lambda stay: stay.support_end(), jax.lax.stop_gradient(process).stays())


def _initial_age(value: Any) -> tuple[Scalar | None, bool]:
    """The fields `initial_age` and `steady` of a process."""
    if is_traced(value):
        return as_array(value).reshape(()), False
    age, steady = checked_initial_age(value)
    return None if age is None else as_array(age), steady


def _is_holding_time(value: Any) -> bool:
    return isinstance(value, HoldingTime)


def _square(value: Any, where: str) -> Any:
    try:
        matrix = as_array(value) if is_traced(value) else np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{where}: expected a square matrix of numbers") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"{where}: expected shape (modes, modes), got {matrix.shape}")
    return matrix


def _holding(entry: Any, mode: int, names: Sequence[str]) -> Holding:
    racing = isinstance(entry, Racing)
    where = f"{'clocks' if racing else 'holding'}, mode {names[mode]!r}"
    entry = entry.clocks if racing else entry
    if isinstance(entry, Mapping):
        entry = by_mode(entry, names, where, None)
    if not racing and not isinstance(entry, Sequence | np.ndarray):
        return None if entry is None else as_holding_time(entry, where)
    if not isinstance(entry, Sequence | np.ndarray) or len(entry) != len(names):
        raise InputError(f"{where}: expected {len(names)} entries, one for each next mode")
    if racing and entry[mode] is not None:
        raise InputError(f"{where}: a mode cannot jump to itself")
    clocks = tuple(
        None if clock is None or target == mode else as_holding_time(clock, where)
        for target, clock in enumerate(entry)
    )
    return clocks if any(clock is not None for clock in clocks) else None


def _initial(initial: Any, names: Sequence[str]) -> Float[Array, "modes"]:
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
