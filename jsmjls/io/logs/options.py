"""Which columns of a log hold what, and the form of log that they make."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...distributions.rules import RULES, numbers
from ...errors import InputError
from ..tables.frames import cell_text
from .times import Clock

COLUMNS = ("time", "start", "end", "mode", "unit", "from_", "to", "duration", "status", "signal")

_ON_A_CLOCK = {"since", "until", "epoch", "sort"}
_OF_INTERVALS = {"mode", "otherwise", "names", "max_gap", *_ON_A_CLOCK}
# Each form, with the options that it needs and those that it also takes.
_FORMS = [
    ("events", {"mode", "time"}, {"max_gap", *_ON_A_CLOCK}),
    ("events", {"mode"}, {"max_gap"}),
    ("a signal", {"signal", "edges", "time"}, {"names", "max_gap", *_ON_A_CLOCK}),
    ("a signal", {"signal", "edges"}, {"names", "max_gap"}),
    ("intervals", {"start", "end"}, _OF_INTERVALS),
    ("intervals", {"start", "duration"}, _OF_INTERVALS),
    ("bouts", {"mode", "duration"}, set()),
    ("stays", {"from_", "to", "duration"}, {"status"}),
    ("stays", {"from_", "to", "start", "end"}, {"status", "epoch"}),
]
_CHOICES = (
    "name the columns of one form of log: `time` and `mode` for events; `start` and `end` for "
    "intervals; `mode` and `duration` for bouts; `from`, `to` and `duration` for a table of "
    "stays; or `signal` and `edges` for a sampled signal"
)


class UnnamedColumnsError(InputError):
    """The options make no form of log."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class LogFormat:
    """Which columns hold what, and how to read them. `estimate` describes the fields."""

    time: str | Sequence[str] | None = None
    start: str | Sequence[str] | None = None
    end: str | Sequence[str] | None = None
    mode: str | None = None
    otherwise: str | None = None
    unit: str | None = None
    from_: str | None = None
    to: str | None = None
    duration: str | None = None
    status: str | None = None
    signal: str | None = None
    edges: Sequence[float] | Sequence[str] | None = None
    names: Sequence[str] | None = None
    since: Any = None
    until: Any = None
    sort: bool = False
    missing: Sequence[Any] | None = None
    step: float | None = None
    max_gap: float | None = None
    starts_at_entry: bool = False
    clock: Clock = dataclasses.field(default_factory=Clock)
    decimal: str | None = None
    sheet: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for option, rule in (("step", "non-negative"), ("max_gap", "positive")):
            value = getattr(self, option)
            if value is None or (option == "max_gap" and np.array_equal(value, np.inf)):
                continue
            if np.ndim(value) or not RULES[rule](numbers(value, option)):
                raise InputError(f"{option}: must be a {rule} number, got {value!r}")
        for option in "edges", "names", "missing":
            if isinstance(value := getattr(self, option), str):
                object.__setattr__(self, option, split_list([value]))
        if self.missing is not None:
            words = self.missing if np.iterable(self.missing) else [self.missing]
            object.__setattr__(self, "missing", tuple(map(cell_text, words)))
        if self.otherwise is not None and not str(self.otherwise).strip():
            raise InputError("otherwise: must be the name of a mode, such as running")

    @classmethod
    def of(cls, **options: Any) -> "LogFormat":
        """From the arguments of `estimate`, in which those of the clock stand beside the others."""
        clock = Clock(**{each.name: options.pop(each.name) for each in dataclasses.fields(Clock)})
        return cls(**options, clock=clock)

    @property
    def form(self) -> str:
        """The name of the form that the options make."""
        values = vars(self) | {"epoch": self.clock.epoch, "sort": self.sort or None}
        options = set().union(*(needed | allowed for _, needed, allowed in _FORMS))
        given = {option for option in options if values[option] is not None}
        for name, needed, allowed in _FORMS:
            if needed <= given <= needed | allowed:
                return name
        for name, needed, allowed in _FORMS:
            if needed <= given and not (idle := given - needed - allowed) & {*COLUMNS, "edges"}:
                without = " with no `time`" if ("time" not in given and name == "events") else ""
                raise InputError(f"{min(idle)}: does not apply to a log of {name}{without}")
        got = ", ".join(sorted(option.rstrip("_") for option in given))
        raise UnnamedColumnsError(f"{_CHOICES}; got {got or 'none'}")


def split_list(words: Sequence[str]) -> list[str]:
    """A list typed with commas, as separate words, or both."""
    return [item.strip() for word in words for item in word.split(",") if item.strip()]
