"""What a controller costs on problems near its own.

Its gains are held fixed, so nothing is designed again. Each nearby problem has the same shape, and
runs in the one compiled program that prices them all, where a gradient would need a far larger one.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..control.refinement import Options
from ..distributions.base import HoldingTime
from ..distributions.empirical import Empirical
from ..distributions.mixture import Mixture
from ..distributions.parametric import LogNormal
from ..errors import InputError, SolveError
from ..model.paths import replace, value_at
from ..model.problem import Problem
from ..model.process import Markov, SemiMarkov
from ..model.slots import slots
from ..numerics.arrays import as_array, replaced
from ..studies.checks import raise_on_failure
from ..studies.results import Solution
from ..studies.slopes import true_cost

STEP = 0.1  # the relative size of each change that the report tries
_RTOL = 1e-3  # a bound; the errors are far smaller, and mostly cancel between nearby problems
_PROBE = 0.25  # standard deviations
_MOST_MODES, _MOST_ESTIMATES = 24, 80
_COST_WEIGHTS = ("Q", "R", "N", "S", "overhead")
_DURATIONS, _RATES = ("scale", "mu", "sigma", "low", "high", "value"), ("rate", "generator")
_WHOLE_FIELDS = {
    "W": "the noise on the plant is {} more intense",
    "V": "the sensor noise is {} more intense",
    "drift": "the drift is {} larger",
    "A": "the plant's own dynamics are {} faster",
}


class Effect(NamedTuple):
    change: str  # a clause that follows "if"
    share: float  # the relative change in the cost


class SamplingError(NamedTuple):
    """To first order, with the gains fixed."""

    relative: float
    by_mode: dict[str, float]  # shares of the variance


@dataclasses.dataclass(frozen=True)
class Nearby:
    problem: Problem
    solution: Solution
    cost: float

    @classmethod
    def of(cls, problem: Problem, solution: Solution) -> "Nearby":
        if not 0 < float(solution.cost) < math.inf:
            raise SolveError("the cost is zero or infinite")
        if len(problem.process.names) > _MOST_MODES:
            raise InputError(f"there are over {_MOST_MODES} modes; use `jsmjls sensitivity`")
        return cls(problem, solution, _price(problem, solution))

    def change(self, changed: Problem) -> float:
        """The relative change in the cost."""
        return _price(changed, self.solution) / self.cost - 1

    def effects(self) -> list[Effect]:
        """Of each fact about the plant being off by `STEP`, the largest first."""
        found = [Effect(text, self.change(changed)) for text, changed in _changes(self.problem)]
        return sorted(found, key=lambda effect: -abs(effect.share))

    def shares(self) -> dict[str, float]:
        """Of the cost, by the mode in which it is paid.

        The cost is linear in the weights, so doubling those of one mode adds that mode's share.
        """
        *first, last = self.problem.process.names
        found = {
            name: self.change(_scaled(self.problem, _COST_WEIGHTS, [name], 2)) for name in first
        }
        return found | {last: 1 - sum(found.values())}

    def sampling_error(self) -> SamplingError | None:
        """None unless the process is an estimate."""
        blocks = getattr(self.problem.process, "covariance", None) or ()
        if (count := sum(len(block.mean) for block in blocks)) > _MOST_ESTIMATES:
            raise InputError(f"there are {count} estimated parameters; use `jsmjls uncertainty`")
        variances = {}
        for block in blocks if count else ():
            values, axes = np.linalg.eigh(block.matrix)
            probes = block.mean + _PROBE * (axes * np.sqrt(np.maximum(values, 0))).T
            moves = [self.change(replace(self.problem, block.parameters(at))) for at in probes]
            variances[block.mode] = float(np.square(np.log1p(moves) / _PROBE).sum())
        if not count:
            return None
        if not math.isfinite(total := sum(variances.values())):
            raise SolveError("a change well within the sampling error makes the loop unstable")
        by_mode = {mode: variance / (total or 1) for mode, variance in variances.items()}
        return SamplingError(math.sqrt(total), by_mode)


def _price(problem: Problem, solution: Solution) -> float:
    found = true_cost(problem, solution.controller, solution.law, Options(_RTOL))
    raise_on_failure(found.status)
    return float(found.cost)


def _changes(problem: Problem) -> Iterator[tuple[str, Problem]]:
    process, step, names = problem.process, f"{STEP:.0%}", problem.process.names
    for mode in np.flatnonzero(process.links().any(axis=1)).tolist():
        if (slower := _with_longer_stays(process, mode)) is not None:
            yield f"stays in {names[mode]} last {step} longer", problem.with_process(slower)
    driven = [name for name in names if any(map(np.any, _values(problem, ["B"], [name]).values()))]
    for group in [[name] for name in driven] if 1 < len(driven) <= 4 else [driven] * bool(driven):
        where = "" if group == driven else f" in {group[0]}"
        yield f"the input acts {step} more weakly{where}", _scaled(problem, ["B"], group, 1 - STEP)
    for field, text in _WHOLE_FIELDS.items():
        given = any(map(np.any, _values(problem, [field], names).values()))
        if given and not (field == "A" and problem.dt):
            yield text.format(step), _scaled(problem, [field], names, 1 + STEP)
    if problem.detection is not None and (delay := np.asarray(problem.detection.delay)).any():
        later = replace(problem, {"detection.delay": (1 + STEP) * delay})
        yield f"modes are reported {step} later", later


def _values(problem: Problem, fields: Sequence[str], modes: Sequence[str]) -> Mapping[str, Any]:
    """By path, whether the fields are constant or tables over time."""
    paths = [f"modes.{m}.{f}{end}" for m in modes for f in fields for end in ("", ".values")]
    known = slots(problem)
    return {path: value_at(problem, path) for path in paths if path in known}


def _scaled(problem: Problem, fields: Sequence[str], modes: Sequence[str], by: float) -> Problem:
    values = _values(problem, fields, modes)
    return replace(problem, {path: by * value for path, value in values.items()})


def _with_longer_stays(process: Any, mode: int) -> Any:
    """None if a stay has no parameter for its time scale."""
    if isinstance(process, Markov):
        generator = np.array(process.generator)
        generator[mode] /= 1 + STEP
        return replaced(process, generator=as_array(generator))
    assert isinstance(process, SemiMarkov)
    clocks, shape = jax.tree.flatten(process.holding[mode], lambda x: isinstance(x, HoldingTime))
    stretched = list(map(_stretched, clocks))
    if any(clock is None for clock in stretched):
        return None
    own = jax.tree.unflatten(shape, stretched)
    holding = (*process.holding[:mode], own, *process.holding[mode + 1 :])
    return replaced(process, holding=holding)


def _stretched(clock: HoldingTime) -> HoldingTime | None:
    """The distribution of (1 + STEP) T."""
    if isinstance(clock, Mixture):
        parts = tuple(map(_stretched, clock.components))
        return None if any(part is None for part in parts) else replaced(clock, components=parts)
    if isinstance(clock, LogNormal):
        return replaced(clock, mu=as_array(float(clock.mu) + math.log1p(STEP)))
    if not (hasattr(clock, "family") or isinstance(clock, Empirical) or clock.phase_count):
        return None
    powers = dict.fromkeys((*_DURATIONS, "times"), 1) | dict.fromkeys(_RATES, -1)
    own = {name: np.asarray(value) for name, value in vars(clock).items() if name in powers}
    return replaced(
        clock, **{name: as_array(value * (1 + STEP) ** powers[name]) for name, value in own.items()}
    )
