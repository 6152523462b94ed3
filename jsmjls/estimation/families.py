"""The families that a log can be fitted with, in coordinates that suit an optimiser. No JAX.

Each is placed by two numbers: a, near the log of the mean, and b, near the log of the standard
deviation over the mean.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError
from ..limits import MAX_PHASES


def _exp(x: Any) -> Any:
    return np.e**x  # for floats, complex numbers and tracers alike


def _gamma(a: Any, b: Any) -> dict[str, Any]:
    return {"shape": _exp(-2 * b), "rate": _exp(-2 * b - a)}


@dataclasses.dataclass(frozen=True)
class Family:
    parameters: Callable[[Any, Any], dict[str, Any]]
    size: int = 2  # the number of parameters
    moves: tuple[bool, bool] = (True, True)  # whether the optimiser may change a and b
    narrowest: float = 1e-7  # the least exp(b)
    log_mean: Callable[[float, float], float] = lambda a, b: a


FAMILIES = {
    "exponential": Family(lambda a, b: {"rate": _exp(-a)}, 1, (True, False)),
    "weibull": Family(
        lambda a, b: {"shape": _exp(-b), "scale": _exp(a)},
        log_mean=lambda a, b: a + math.lgamma(1 + _exp(b)),
    ),
    "gamma": Family(_gamma, narrowest=MAX_PHASES**-0.5),
    "lognormal": Family(
        lambda a, b: {"mu": a, "sigma": _exp(b)}, log_mean=lambda a, b: a + _exp(2 * b) / 2
    ),
    "erlang": Family(_gamma, moves=(True, False), narrowest=MAX_PHASES**-0.5),
    "truncated-normal": Family(
        lambda a, b: {"mu": _exp(a) * (1 - _exp(2 * b)), "sigma": _exp(a + b)}
    ),
    "deterministic": Family(lambda a, b: {"value": _exp(a)}, 1, (False, False)),
}
CANDIDATES = ("weibull", "exponential", "gamma", "lognormal")  # for the choice by AIC


def check_family(family: str | None) -> str | None:
    """The usual spelling of a family's name."""
    if family is None:
        return None
    spellings = {name.replace("-", ""): name for name in FAMILIES}
    letters = "".join(filter(str.isalpha, str(family))).lower()
    if letters not in spellings:
        raise InputError(f"family: must be one of {', '.join(FAMILIES)}, got {family!r}")
    return spellings[letters]
