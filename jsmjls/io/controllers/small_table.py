"""The smallest gain table found whose true cost is within a given share of its controller's.

A quadratic model of the cost proposes tables, and `evaluate` decides. Each true price corrects the
scale of the model, so a handful are enough.
"""

import dataclasses
import math
import warnings
from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from ...control.exposure import exposure
from ...errors import InputError, JsmjlsWarning
from ...model.controller import Controller
from ...model.problem import Problem
from ...progress import progress
from ...studies.evaluate import evaluate
from ...studies.results import Evaluation
from ..build import build_controller
from .gain_arrays import GainArrays
from .gain_table import AXES, GainTable
from .knots import Fit, Fitter, Target
from .sampling import padded, schedules_of, table_within
from .targets import weighted_table

_MOST_PRICES = 12
_TINY = 1e-100  # stands for no error, so that errors have ratios
_LONGEST_STRIDE = 30  # the most by which one price may change the error allowed in the model
_SHARED_KNOTS = 16  # tables are padded to this or a doubling of it, to share a compiled price


def smallest_table(
    problem: Problem, controller: Controller, arrays: GainArrays, excess: float
) -> tuple[GainTable, Evaluation, Evaluation]:
    """The table, its price and the controller's."""
    rtol = excess / 20 if excess < 2e-4 else None
    own = evaluate(problem, controller, rtol=rtol)
    if not math.isfinite(own.cost):
        raise InputError("excess: the controller has no finite cost on this problem")
    room = (1 + excess) * float(own.cost - own.cost_error) - float(own.cost)

    def priced(table: GainTable) -> tuple[Evaluation, float]:
        """The table's price, and the share of the room that it may use up."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JsmjlsWarning)  # Its error is counted against it.
            found = evaluate(problem, _stand_in(table, arrays), rtol=rtol, throw=False)
        over = np.nan_to_num(float(found.cost + found.cost_error - own.cost), nan=np.inf)
        return found, 0.0 if over <= 0 else over / room if room > 0 else np.inf

    if not any(_axes(arrays)):
        return table_within(arrays, 0.1), own, own
    best = None
    # The fits are many and small, and BLAS threads would spend their time waiting for each other.
    with threadpool_limits(1, "blas"), progress("Choosing the knots"):
        weights = exposure(problem, controller)
        # A law that is not optimal feels its gain at first order, even where the state is small.
        # If the weights miss such a place, the second search spreads them more evenly.
        for floor in () if weights is None else (excess / 10, 0.1):
            assert weights is not None
            search = _Search(*weighted_table(problem, arrays, weights, excess, floor), 2 * excess)
            for table in search:
                found, used = priced(table)
                search.report(used)
                if used <= 1 and (best is None or table.rows <= best[0].rows):
                    best = table, found, own
            if best is not None:
                return best
    for share in (1, 0.1, 0.01):  # The model has failed, so follow the shape of the gains.
        table = table_within(arrays, float(np.clip(share * math.sqrt(excess), 1e-6, 0.1)))
        found, used = priced(table)
        if used <= 1:
            return table, found, own
    raise InputError(f"excess: no table could be shown to cost within {excess:g}; allow more")


class _Search:
    """Bisection on the error allowed in the model, guided by the true prices."""

    def __init__(self, dense: GainTable, targets: dict[str, Target], allowed: float) -> None:
        self.dense, self.names, self.allowed = dense, list(targets), allowed
        self.fitter = Fitter(dense.times, dense.ages, list(targets.values()))
        self.passed, self.failed, self.error = 0.0, math.inf, math.nan

    def __iter__(self) -> Iterator[GainTable]:
        for _ in range(_MOST_PRICES):
            fit = self.fitter.smallest(self.allowed)
            if fit is not None and fit.error <= self.passed:  # Nothing new, so be bolder once.
                fit = self.fitter.smallest(min(2 * self.allowed, 0.99 * self.failed))
            if fit is None or not self.passed < max(fit.error, _TINY) < self.failed:
                return
            self.error = max(fit.error, _TINY)
            yield _table(self.dense, fit, self.names)

    def report(self, used: float) -> None:
        """Take the share of the room that the last table used."""
        if used <= 1:
            self.passed = self.error
        else:
            self.failed = self.error
        self.allowed = self.error / np.clip(used, 1 / _LONGEST_STRIDE, _LONGEST_STRIDE)
        if not self.passed <= self.allowed < self.failed:
            self.allowed = math.sqrt(self.passed * self.failed)


def _table(dense: GainTable, fit: Fit, names: list[str]) -> GainTable:
    """The fitted gains, with the observer's model at the same times."""
    values = {
        name: array[:, fit.times] if "times" in AXES[name] else array
        for name, array in dense.values.items()
    }
    for name, fitted in zip(names, fit.values, strict=True):
        if "ages" in AXES[name]:
            values[name] = np.broadcast_to(fitted, (len(fitted), *fit.shape, *fitted.shape[3:]))
    if "feedforward" in values:
        values["K"], values["feedforward"] = values["K"][..., :-1], values["K"][..., -1]
    times = dense.times[fit.times] if len(fit.times) > 1 else np.zeros(1)
    ages = np.take_along_axis(dense.ages, fit.ages, axis=1)
    return dataclasses.replace(dense, times=times, ages=ages, values=values)


def _axes(arrays: GainArrays) -> tuple[bool, bool]:
    """Whether anything varies with time, and with age."""
    schedules = schedules_of(arrays)
    return any(s.knots is not None for s in schedules), any(
        s.age_edges is not None for s in schedules
    )


def _stand_in(table: GainTable, arrays: GainArrays) -> Controller:
    """The table's own gains, with idle knots added to bring it to one of a few shapes."""
    sizes = {"times": len(table.times), "ages": table.ages.shape[1]}
    wanted = {
        axis: _SHARED_KNOTS * 2 ** max(0, math.ceil(math.log2(size / _SHARED_KNOTS))) if used else 1
        for (axis, size), used in zip(sizes.items(), _axes(arrays), strict=True)
    }
    values = {
        name: np.pad(array, [(0, wanted.get(x, 0) - sizes.get(x, 0)) for x in AXES[name]], "edge")
        for name, array in table.values.items()
    }
    times = padded(table.times, wanted["times"])
    ages = np.stack([padded(row, wanted["ages"]) for row in table.ages])
    return build_controller(
        dataclasses.replace(table, times=times, ages=ages, values=values).arrays()
    )
