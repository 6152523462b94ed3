"""From the search's padded arrays to a distribution that is known to be one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..distributions.certificate import certify
from ..distributions.phase_type import MatrixExponential, Phased, PhaseType
from ..errors import InputError, SolveError
from ..numerics.arrays import is_traced
from ..progress import progress
from .forms import Coxian, Growable, Signed
from .variable_projection import Fitted

KINDS: dict[str, tuple[Growable, type[Phased]]] = {
    "me": (Signed, MatrixExponential),
    "ph": (Coxian, PhaseType),
}
_MOST_LIFT = 0.01


def checked_kind(kind: Any) -> str:
    """A key of `KINDS`, from that word in any letter case."""
    if not isinstance(kind, str) or kind.strip().lower() not in KINDS:
        raise InputError(f"kind: expected 'me' or 'ph', got {kind!r}")
    return kind.strip().lower()


def certified_fit(
    fitter: Callable[[Growable], Fitted], order: int, kind: str
) -> tuple[Phased, Fitted]:
    """The distribution, and the search's own record of it.

    A compiled bound proves every fit non-negative. Where values are known, the general certificate
    checks that too, and a PH fit stands in if the ME one is in doubt.
    """
    form, family = KINDS[kind]
    with progress(f"Fitting {order} phases"):
        for attempt in (form, Coxian):
            fitted = fitter(attempt)
            if is_traced(fitted) or is_sound(fitted, order):
                return trimmed(fitted, order, family), fitted
    raise SolveError(f"no fit of order {order} was found; try another order")


def is_sound(fitted: Fitted, order: int) -> bool:
    if not fitted.nonnegative or float(fitted.lift) > _MOST_LIFT:
        return False
    start, generator = np.asarray(fitted.start), np.asarray(fitted.generator)[:order, :order]
    # In the fit's own unit of time, no power of a rate overflows.
    return certify(start[:order], generator / -generator[0, 0]).nonnegative


def trimmed(fitted: Fitted, order: int, family: type[Phased] = MatrixExponential) -> Phased:
    """The distribution without its padding."""
    pair: Any = fitted.start, fitted.generator
    start, generator = pair if is_traced(pair) else map(np.asarray, pair)
    return family.unchecked(generator[:order, :order], start[:order])
