"""Jump processes: semi-Markov, and Markov with modes that cannot be told apart."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..distributions.base import HoldingTime, Scalar
from ..distributions.convert import as_holding_time
from ..distributions.parametric import Deterministic, Exponential, Parametric
from ..distributions.rules import FAMILIES, numbers
from ..errors import InputError
from ..numerics.arrays import as_array, compiled, is_traced, map_alike, replaced
from .base import Process as Process
from .base import read_initial, read_initial_age
from .checks import by_mode, check_dt, mode_names
from .covariance import ModeCovariance, SamplingRecord
from .jumps import check_generator, cluster_labels, geometric_stay, jump_row
from .stays import Chosen, Memoryless, Race, Stay, count_phases

Holding = HoldingTime | tuple[HoldingTime | None, ...] | None


class SemiMarkov(Process):
    """Modes that last for random, not necessarily exponential, times.

    On entering a mode the next one is drawn, and then the length of the stay. For clocks that
    compete see `SemiMarkov.race`, and for a discrete chain `SemiMarkov.from_steps`.

    Parameters
    ----------
    transitions : array of shape (modes, modes)
        Entry ``[i, j]`` is the probability that mode j follows mode i. The diagonal is zero, and
        so is the row of a mode that is never left.
    holding : list or dict by mode
        For each mode the distribution of a stay, or a list or dict with one for each next mode,
        or None if it is never left. A frozen `scipy.stats` distribution serves too.
    initial : int, str, array of shape (modes,) or dict, optional
        The first mode, by index or name, or its probabilities.
    names : list of str, optional
        One for each mode: "0", "1", ... by default.
    clusters : list or dict, optional
        Modes in one cluster cannot be told apart, so they share a gain. Give each mode a label
        (None for a cluster of its own), or list the members of each cluster.
    initial_age : float or "steady", optional
        How long the first stay has lasted already; the controller knows it. "steady" draws both
        the mode and its age from the long run, and `initial` is not used.

    Raises
    ------
    InputError
        If a row does not sum to one, a jump has no holding time, the first stay cannot reach
        `initial_age`, or a steady start has no single long run.

    Examples
    --------
    >>> stays = [sm.Weibull(4, 1.5), sm.Erlang(6, 6)]
    >>> process = sm.SemiMarkov([[0, 1], [1, 0]], stays, names=["up", "down"], initial_age=1.2)
    >>> process.initial.tolist(), float(process.initial_age)
    ([1.0, 0.0], 1.2)
    """

    jumps: Float[Array, "modes modes"]  # `transitions`, but zero in the rows of racing modes
    holding: tuple[Holding, ...]
    initial: Float[Array, "modes"]
    names: tuple[str, ...] = eqx.field(static=True)
    racing: tuple[bool, ...] = eqx.field(static=True)
    labels: tuple[str | None, ...] = eqx.field(static=True)
    initial_age: Scalar | None
    steady: bool = eqx.field(static=True)
    sampling: SamplingRecord = eqx.field(static=True, compare=False, repr=False)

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
        self.initial = read_initial(initial, self.names)
        self.labels = cluster_labels(clusters, self.names)
        self.initial_age, self.steady = read_initial_age(initial_age)
        self.sampling = SamplingRecord()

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
        """Competing clocks: all of a mode's start on entry, and the first to ring ends the stay.

        Parameters
        ----------
        clocks : list or dict by mode
            ``clocks[i][j]`` is the holding time of the clock that leads from mode i to mode j. A
            row is a list with None for no clock, a dict, or None if the mode is never left.
        initial, names, clusters, initial_age
            As for `SemiMarkov`.

        Returns
        -------
        SemiMarkov

        Raises
        ------
        InputError
            If a clock leads to its own mode, or to one that is unknown.

        Examples
        --------
        >>> running = {"failed": sm.Exponential(1), "serviced": sm.Exponential(3)}
        >>> process = sm.SemiMarkov.race({"running": running, "failed": None, "serviced": None})
        >>> process.transitions[0].round(3).tolist()
        [0.0, 0.25, 0.75]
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
        """A discrete Markov chain, for a problem with the same `dt`.

        A mode that stays with the chance p gets an exponential stay of rate ``-log(p) / dt``,
        whose length in steps is exactly geometric.

        Parameters
        ----------
        matrix : array of shape (modes, modes)
            Entry ``[i, j]`` is the chance of being in mode j one step after mode i. The diagonal
            holds the chances of staying; if it is traced, they must lie strictly inside (0, 1).
        dt : float
            The length of a step.
        initial, names, clusters, initial_age
            As for `SemiMarkov`.

        Returns
        -------
        SemiMarkov

        Raises
        ------
        InputError
            If a row does not sum to one, or `dt` is not positive.

        Examples
        --------
        >>> link = sm.SemiMarkov.from_steps([[0.9, 0.1], [0.5, 0.5]], 0.1, names=["on", "lost"])
        >>> round(float(link.holding[0].survival(0.2)), 6)
        0.81
        """
        matrix = _square(matrix, "matrix")
        names = mode_names(names, len(matrix))
        if (step := check_dt(dt)) is None:
            raise InputError("dt: must be a positive number, got None")
        jumps: list[Any] = []
        holding: list[Holding] = []
        rate: Any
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

    @property
    def covariance(self) -> tuple[ModeCovariance, ...] | None:
        """The sampling error of each mode, if the process is an estimate and still unchanged."""
        if not self.sampling.modes or is_traced(self) or self.jumps.ndim > 2:
            return None
        return None if self.sampling.mismatch(self.stay_parameters()) else self.sampling.modes

    def with_covariance(self, modes: Sequence[ModeCovariance]) -> Self:
        """The same process, with a record of its sampling error."""
        return replaced(self, sampling=SamplingRecord(tuple(modes)))

    def stay_parameters(self) -> dict[str, float]:
        """What a log can estimate, by path: jump probabilities and the families' parameters."""
        values: dict[str, float] = {}
        for name, row, entry in zip(self.names, np.asarray(self.jumps), self.holding, strict=True):
            values |= {f"modes.{name}.next.{self.names[j]}": row[j] for j in np.flatnonzero(row)}
            clocks: dict[str, Any] = {"holding": entry}
            if isinstance(entry, tuple) and row.any():
                clocks = {f"holding_to.{to}": c for to, c in zip(self.names, entry, strict=True)}
            for key, clock in clocks.items():
                for field in FAMILIES[clock.family] if isinstance(clock, Parametric) else ():
                    values[f"modes.{name}.{key}.{field}"] = float(getattr(clock, field))
        return values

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
    """A Markov chain in continuous time, whose modes may be hidden.

    Parameters
    ----------
    generator : array of shape (modes, modes)
        Entry ``[i, j]`` is the rate from mode i to mode j. Each row sums to zero.
    initial : int, str, array of shape (modes,) or dict, optional
        The first mode, by index or name, or its probabilities.
    clusters : list or dict, optional
        Modes in one cluster cannot be told apart, so they share a gain. Give each mode a label
        (None for a cluster of its own), or list the members of each cluster.
    names : list of str, optional
        One for each mode: "0", "1", ... by default.
    initial_age : float or "steady", optional
        How long the first stay has lasted already; the controller knows it. "steady" draws both
        the mode and its age from the long run, and `initial` is not used.

    Raises
    ------
    InputError
        If a rate is negative, a row does not sum to zero, or a steady start has no single long
        run.

    Examples
    --------
    Wear that cannot be seen until the machine stops:

    >>> rates = [[-1, 1, 0], [0, -2, 2], [5, 0, -5]]
    >>> sm.Markov(rates, clusters=["running", "running", None]).clusters
    (0, 0, 1)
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
        self.initial = read_initial(initial, self.names)
        self.labels = cluster_labels(clusters, self.names)
        self.initial_age, self.steady = read_initial_age(initial_age)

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
