"""A process whose stays are all PH or ME."""

import functools
from typing import Any, TypeVar

import jax
import numpy as np

from ..distributions.base import HoldingTime, Scalar
from ..distributions.phase_type import Phased
from ..distributions.rules import check_order
from ..errors import InputError
from ..model.process import Process
from ..numerics.arrays import compiled, is_traced, map_alike, require_x64, take
from .certified import certified_fit, trimmed
from .forms import Signed
from .table import Table, tabulate, without_order
from .variable_projection import Fitted, best_fit, padded_size

AnyProcess = TypeVar("AnyProcess", bound=Process)

_ADEQUATE = 0.025  # the relative L2 error that settles an order
_MOST_PHASES = 8  # when no order is given


def markovianize(process: AnyProcess, order: int | None = None) -> AnyProcess:
    """The process with a certified ME fit in place of each stay that is not already PH or ME.

    The number of phases is `order`, or else the holding time's own `order`, or else the smallest,
    up to 8, with a relative L2 error under 2.5 percent. It is 8 where `jit` or `vmap` hides the
    parameters. The fits are differentiable in the parameters.
    """
    require_x64()
    if not isinstance(process, Process):
        raise InputError(f"process: expected a SemiMarkov process, got {type(process).__name__}")
    order, holdings = check_order(order), process.holding_times()
    waiting: dict[int, list[tuple[int, int]]] = {}
    for index, holding in enumerate(holdings):
        if holding.phase_count is not None:
            continue
        own, holdings[index] = order or holding.order, without_order(holding)
        if is_traced(holding):
            own = own or _traced_order(holdings[index])
            waiting.setdefault(padded_size(own), []).append((index, own))
        else:
            holdings[index] = _fit_now(holdings[index], own)
    for members in waiting.values():
        indices, orders = zip(*members, strict=True)
        fits = _fit_together([holdings[index] for index in indices], orders=orders)
        for index, fitted in zip(indices, fits, strict=True):
            holdings[index] = fitted
    replacements = iter(holdings)
    return process.map_holding(lambda _: next(replacements))


def _control_table(holding: HoldingTime, size: int) -> tuple[Table, Scalar]:
    """A controller gains nothing from the last 0.3 percent of a fit, so tame poles are worth more:
    they make the chain less stiff, and its derivatives steadier."""
    table, unit = tabulate(holding, size=size)
    return table._replace(ridge=1e-6), unit


def _starts_for(order: Any) -> Any:
    """Low orders have few local minima. Past 12 phases they are all good, and each is costly."""
    return (order <= 12) * (3 * order // 2 + 2 * (order > 1)) + (order > 12) * 8


def _fit_now(holding: HoldingTime, order: int | None) -> Phased:
    """Fit concrete parameters at once, even inside someone's `jit`."""

    @functools.cache
    def at(order: int) -> tuple[Phased, Fitted]:
        table = _control_table(holding, padded_size(order))
        return certified_fit(*table, order, _starts_for(order), "me")

    def adequate(order: int) -> bool:
        return float(at(order)[1].loss) < _ADEQUATE**2

    with jax.core.eval_context():
        if order is None:
            # Each group of four orders is one program, and its highest tells whether any will do.
            top = next(filter(adequate, (4, _MOST_PHASES)), None)
            order = next(filter(adequate, range(top - 3, top + 1))) if top else _MOST_PHASES
        return at(order)[0]


def _traced_order(holding: HoldingTime) -> int:
    """Under `grad` alone the values are known, so the order can be that of a plain call."""
    values = jax.lax.stop_gradient(holding)
    return _MOST_PHASES if is_traced(values) else _fit_now(values, None).phase_count


@compiled
def _fit_together(holdings: list[HoldingTime], *, orders: tuple[int, ...]) -> list[HoldingTime]:
    size = padded_size(max(orders))

    def search(row: tuple) -> Fitted:
        table, unit, order = row
        return best_fit(table, unit, order, _starts_for(order), form=Signed, size=size)

    tables = map_alike(lambda holding: _control_table(holding, size), holdings)
    fits = jax.lax.map(search, (*tables, np.array(orders)))
    return [trimmed(take(fits, index), order) for index, order in enumerate(orders)]
