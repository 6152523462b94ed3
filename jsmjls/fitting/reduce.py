"""H2 reduction of a PH or ME distribution."""

from typing import Any

from ..distributions.phase_type import MatrixExponential, Phased, PhaseType
from ..distributions.rules import check_order, numbers
from ..errors import InputError
from ..limits import MAX_FIT_ORDER
from ..numerics.arrays import is_traced, require_x64
from .accuracy import phases_of
from .certified import checked_kind
from .fit import fit


def reduce(
    distribution: Any, order: int | None = None, *, error: float | None = None, kind: str = "me"
) -> Phased:
    """The closest distribution with `order` phases, or the smallest within `error`.

    Closeness is the H2 norm of the transfer functions, which is the L2 norm of the densities.

    Parameters
    ----------
    distribution : PhaseType, MatrixExponential, Erlang or Fit
        The distribution to reduce.
    order : int, optional
        The number of phases to keep. Give this or `error`.
    error : float, optional
        The largest error allowed, between 0 and 1, relative to the norm of `distribution`.
    kind : {"me", "ph"}
        "ph" makes the result a PH distribution.

    Returns
    -------
    MatrixExponential or PhaseType
        A certified distribution, which is the given one if nothing smaller will do.

    Raises
    ------
    InputError
        If `distribution` is not PH or ME, or no PH distribution of its size is within `error`.

    Examples
    --------
    >>> sm.reduce(sm.Erlang(4, 4), error=0.1).phase_count
    3
    """
    require_x64()
    kind = checked_kind(kind)
    if (order is None) == (error is None):
        raise InputError("reduce: give either an order or an error")
    start, generator = phases_of(distribution, "distribution")
    whole = MatrixExponential.unchecked(generator, start)
    if order is not None:
        if (check_order(order) or 0) >= len(start) and (same := _as_kind(whole, kind)):
            return same
        return fit(whole, order, kind=kind).distribution
    if is_traced(whole, error):
        raise InputError("error: the order cannot depend on traced values; give an order")
    if (limit := numbers(error, "error")).ndim or not 0 < limit < 1:
        raise InputError(f"error: must be a number between 0 and 1, got {error!r}")
    same = _as_kind(whole, kind)
    for order in range(1, min(len(start) - (same is not None), MAX_FIT_ORDER) + 1):
        if (found := fit(whole, order, kind=kind)).l2_error <= limit:
            return found.distribution
    if same is None:
        raise InputError(f"error: no PH distribution of up to {order} phases is within {limit:g}")
    return same


def _as_kind(whole: Phased, kind: str) -> Phased | None:
    """The distribution as it stands, unless it has to be PH and is not."""
    if kind == "me":
        return whole
    as_ph = PhaseType.unchecked(whole.generator, whole.start)
    return as_ph if not is_traced(valid := as_ph.is_valid()) and valid else None
