"""The user's own names and units, and plain words for parameters and numbers. Imports no JAX."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..model.fields import FIELDS

if TYPE_CHECKING:
    from ..model.problem import Problem

TIMES = " \N{MULTIPLICATION SIGN} "
MEANINGS = {
    "A": "dynamics",
    "B": "effect of the input",
    "Q": "weight on the state",
    "R": "weight on the input",
    "S": "weight on the final state",
    "W": "noise",
    "N": "cross weight",
    "drift": "drift",
    "x_ref": "set-point",
    "u_ref": "set-point of the input",
    "overhead": "fixed cost of a step",
    "reset": "reset on entry",
    "C": "what the sensors see",
    "V": "sensor noise",
    "x0": "start",
    "X0": "second moment of the start",
    "P0": "covariance of the start",
    "discount": "discount rate",
}
_ENTRIES = {
    "A": "effect of {1} on {0}",
    "B": "effect of {1} on {0}",
    "C": "response of {0} to {1}",
    "Q": "weight on {both}",
    "R": "weight on {both}",
    "N": "weight on {both}",
    "S": "final weight on {both}",
    "W": "noise in {both}",
    "V": "noise in {both}",
    "reset": "reset of {0} from {1}",
    "drift": "drift of {0}",
    "x_ref": "set-point of {0}",
    "u_ref": "set-point of {0}",
    "x0": "start of {0}",
    "X0": "second moment at the start of {both}",
    "P0": "covariance at the start of {both}",
}
_STAY_KEYS = {
    "holding": "the stay in {mode}",
    "holding_to": "the stay in {mode} before {target}",
    "race": "the clock from {mode} to {target}",
    "next": "odds of {target} after {mode}",
    "rates": "rate of jumps from {mode} to {target}",
}


@dataclasses.dataclass(frozen=True)
class Names:
    """What a problem, a controller or its moments call their states, inputs and time."""

    states: Sequence[str] | None = None
    inputs: Sequence[str] | None = None
    time_unit: str | None = None

    @classmethod
    def of(cls, owner: Any) -> "Names":
        keys = ("state_names", "input_names", "time_unit")
        return cls(*(getattr(owner, key, None) for key in keys))

    def along(self, axis: str, index: int) -> str:
        """The name of one of the "states", "inputs" or "outputs". Numbers count from 1."""
        if given := getattr(self, axis, None):
            return given[index]
        return f"{'sensor' if axis == 'outputs' else axis[:-1]} {index + 1}"

    def axis(self, label: str) -> str:
        """The label of a time axis, with its unit."""
        return f"{label} ({self.time_unit})" if self.time_unit else label

    def time(self, value: float) -> str:
        return f"{figure(value)} {self.time_unit}" if self.time_unit else figure(value)

    @property
    def per_time(self) -> str:
        return f"per {self.time_unit or 'unit time'}"


def cost_name(problem: "Problem") -> str:
    """With no end and no discount, a cost is an average if anything keeps it from dying away."""
    if problem.discount is not None and float(problem.discount):
        return "discounted cost"
    sources = problem.W, problem.C, problem.overhead
    if problem.stationary and (problem.affine or any(each is not None for each in sources)):
        return "cost per step" if problem.dt else f"cost {Names.of(problem).per_time}"
    return "cost"


def parameter_name(problem: "Problem", path: str) -> str:
    """A parameter path in words: `modes.up.B[1,0]` is "effect of valve on flow in up"."""
    modes, names = problem.process.names, Names.of(problem)
    if path.startswith("modes.") and (split := _named_first(path[6:], modes)):
        mode, rest = split
        key, _, rest_of_stay = rest.partition(".")
        if key not in _STAY_KEYS:
            return f"{_field_name(names, rest)} in {mode}"
        target, own = "", rest_of_stay
        if key != "holding":
            target, own = _named_first(rest_of_stay, modes) or ("", "")
        stay = _STAY_KEYS[key].format(mode=mode, target=target)
        return f"{own} of {stay}" if own else stay
    head, _, rest = path.partition(".")
    if head == "initial":
        return f"odds of starting in {rest}"
    if split := _named_first(path.removeprefix("detection.confusion."), modes):
        return path if head != "detection" else f"odds that {split[0]} is reported as {split[1]}"
    if path.startswith("detection.delay"):
        return f"delay in reporting {modes[(_indices(path) or [0])[0]]}"
    return _field_name(names, path)


def gain_name(names: Names, row: int, column: int, states: int) -> str:
    """Of an entry of [K k]."""
    if column == states:
        return f"Feedforward to {names.along('inputs', row)}"
    return f"Gain from {names.along('states', column)} to {names.along('inputs', row)}"


def observer_gain_name(names: Names, row: int, column: int) -> str:
    return f"Observer gain from {names.along('outputs', column)} to {names.along('states', row)}"


def figure(value: float, digits: int = 3) -> str:
    """A number for a sentence: 35.3, 1,250 or 2.5e+07."""
    if not math.isfinite(value):
        return "unknown" if math.isnan(value) else "infinite"
    rounded = float(f"{value:.{digits}g}") + 0.0
    return (
        f"{rounded:,.0f}"
        if 10 ** min(digits, 6) <= abs(rounded) < 1e7
        else f"{rounded:,.{digits}g}"
    )


def share(fraction: float) -> str:
    """A percentage to two digits, or to the nearest whole one if that is finer."""
    value = 100 * fraction
    digits = 3 if 99 < abs(value) < 1000 else 2
    return f"{figure(value, digits)}%" if abs(value) >= 0.005 or not value else "under 0.01%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _named_first(text: str, modes: Sequence[str]) -> tuple[str, str] | None:
    """The mode with which a path starts, and the rest. A name may itself hold dots."""
    fitting = [mode for mode in modes if text == mode or text.startswith(f"{mode}.")]
    return (mode := max(fitting, key=len), text[len(mode) + 1 :]) if fitting else None


def _indices(path: str) -> list[int]:
    return [int(each) for each in path.partition("[")[2].rstrip("]").split(",") if each]


def _field_name(names: Names, path: str) -> str:
    key, _, table = path.partition("[")[0].partition(".")
    if key not in _ENTRIES:
        return MEANINGS.get(key, key.replace("_", " "))
    axes, indices = FIELDS[key].axes, _indices(path)
    knot = f" at knot {indices.pop(0) + 1}" if table and indices else ""
    own = [names.along(*each) for each in zip(axes, indices or [0] * len(axes), strict=True)]
    return _ENTRIES[key].format(*own, both=TIMES.join(dict.fromkeys(own))) + knot
