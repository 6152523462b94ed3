"""A process whose stays are all PH or ME."""

import dataclasses
import functools
from typing import Any, TypeVar

import jax
import numpy as np

from ..distributions.base import HoldingTime, Scalar
from ..distributions.phase_type import Phased
from ..distributions.rules import check_order
from ..errors import InputError
from ..model.problem import Problem
from ..model.process import Process
from ..numerics.arrays import (
    compiled,
    is_traced,
    make_room_for_programs,
    map_alike,
    require_x64,
    take,
)
from ..numerics.internals import outside_transformations
from .certified import certified_fit, trimmed
from .forms import Signed
from .grid import grid_for
from .table import Table, is_wide, tabulate_for_control, without_order
from .variable_projection import Fitted, Space, best_fit, padded_size

AnyProcess = TypeVar("AnyProcess", bound=Process)

_ADEQUATE = 0.025  # the relative L2 error that settles an order
_MOST_PHASES = 8  # when no order is given
_ENDLESS: Any = np.array(np.inf)


def markovianize(process: AnyProcess, order: int | None = None) -> AnyProcess:
    """Replace each stay that is not already PH or ME by a certified ME fit.

    The result is a finite chain of phases, as the paper's theorems need. The fits are
    differentiable in the stays' parameters.

    Parameters
    ----------
    process : SemiMarkov or Markov
        Its holding times, or its racing clocks, are fitted one by one.
    order : int, optional
        The number of phases of every fit. By default it is the holding time's own `order`, or
        else the smallest, up to 8, with a relative L2 error under 2.5 percent. It is 8 where
        `jit` or `vmap` hides the parameters.

    Returns
    -------
    SemiMarkov or Markov
        The same modes and jumps, with PH or ME stays.

    Raises
    ------
    InputError
        If `process` is not a process, or `order` is not a whole number from 1 to 64.
    SolveError
        If no certified fit is found.

    Examples
    --------
    >>> process = sm.SemiMarkov([[0, 1], [1, 0]], [sm.Weibull(2, 10), sm.Erlang(2, 1)])
    >>> [stay.phase_count for stay in sm.markovianize(process).holding_times()]
    [3, 2]
    """
    require_x64()
    make_room_for_programs()
    if not isinstance(process, Process):
        raise InputError(f"process: expected a SemiMarkov process, got {type(process).__name__}")
    return _fitted(process, order, _ENDLESS)


def design_model(problem: Problem, order: int | None = None) -> Process:
    """The process on which the occupancy law is designed: that of `markovianize`, except that a
    stay which spans many decades is fitted over the ages that the problem can reach."""
    process = problem.process
    oldest = _ENDLESS if process.steady else problem.horizon
    if process.initial_age is not None:
        oldest = oldest + process.initial_age
    return _fitted(process, order, jax.lax.stop_gradient(oldest) if is_traced(oldest) else oldest)


def _fitted(process: AnyProcess, order: int | None, horizon: Scalar) -> AnyProcess:
    order, holdings = check_order(order), process.holding_times()
    waiting: dict[int, list[tuple[int, int]]] = {}
    for index, holding in enumerate(holdings):
        if holding.phase_count is not None:
            continue
        own, holdings[index] = order or holding.order, without_order(holding)
        if is_traced(holding) or (is_traced(horizon) and _needs_horizon(holding)):
            own = own or _traced_order(holdings[index], horizon)
            waiting.setdefault(padded_size(own), []).append((index, own))
        else:
            holdings[index] = _fit_now(
                holdings[index], _ENDLESS if is_traced(horizon) else horizon, own
            )
    for members in waiting.values():
        indices, orders = zip(*members, strict=True)
        fits = _fit_together([holdings[index] for index in indices], horizon, orders=orders)
        for index, fitted in zip(indices, fits, strict=True):
            holdings[index] = fitted
    replacements = iter(holdings)
    return process.map_holding(lambda _: next(replacements))


def _needs_horizon(holding: HoldingTime) -> bool:
    with outside_transformations():
        return bool(is_wide(holding))


def _starts_for(order: Any) -> Any:
    """Low orders have few local minima. Past 12 phases they are all good, and each is costly."""
    return (order <= 12) * (3 * order // 2 + 2 * (order > 1)) + (order > 12) * 8


@dataclasses.dataclass(frozen=True)
class _Tabulated:
    """A table and its unit of time, compared by their bytes."""

    contents: bytes
    table: Table = dataclasses.field(compare=False)
    unit: Scalar = dataclasses.field(compare=False)

    @classmethod
    def of(cls, holding: HoldingTime, horizon: Scalar, size: int) -> "_Tabulated":
        pair = tabulate_for_control(holding, horizon, grid=grid_for(size))
        return cls(b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(pair)), *pair)


@functools.lru_cache(maxsize=256)
def _fit_table(target: _Tabulated, order: int) -> tuple[Phased, Fitted]:
    """Remembered, since two laws, a report and every step of a study ask for the same fits."""
    inputs, size = (target.table, target.unit, order, _starts_for(order)), padded_size(order)
    return certified_fit(lambda form: best_fit(*inputs, Space(form, size)), order, "me")


def _fit_now(holding: HoldingTime, horizon: Scalar, order: int | None) -> Phased:
    """Fit concrete parameters at once, even inside someone's `jit`."""

    def at(order: int) -> tuple[Phased, Fitted]:
        return _fit_table(_Tabulated.of(holding, horizon, padded_size(order)), order)

    def adequate(order: int) -> bool:
        return float(at(order)[1].loss) < _ADEQUATE**2

    with outside_transformations():
        if order is None:
            # Each group of four orders is one program, and its highest tells whether any will do.
            top = next(filter(adequate, (4, _MOST_PHASES)), None)
            order = next(filter(adequate, range(top - 3, top + 1))) if top else _MOST_PHASES
        return at(order)[0]


def _traced_order(holding: HoldingTime, horizon: Scalar) -> int:
    """Under `grad` alone the values are known, so the order can be that of a plain call."""
    values = jax.lax.stop_gradient((holding, horizon))
    return _MOST_PHASES if is_traced(values) else _fit_now(*values, None).phase_count


@compiled
def _fit_together(
    holdings: list[HoldingTime], horizon: Scalar, *, orders: tuple[int, ...]
) -> list[HoldingTime]:
    space = Space(Signed, padded_size(max(orders)))

    def search(row: tuple) -> Fitted:
        table, unit, order = row
        return best_fit(table, unit, order, _starts_for(order), space)

    tables = map_alike(
        lambda holding: tabulate_for_control(holding, horizon, grid=space.grid), holdings
    )
    fits = jax.lax.map(search, (*tables, np.array(orders)))
    return [trimmed(take(fits, index), order) for index, order in enumerate(orders)]
