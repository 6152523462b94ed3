"""The true cost of any gains."""

import warnings
from typing import Any

import numpy as np

from ..control import laws
from ..control.outcome import Outcome
from ..control.pricing import needs_grid
from ..errors import InputError, JsmjlsWarning
from ..model.controller import Controller, as_controller
from ..model.curves import Piecewise
from ..model.problem import Problem
from ..numerics.arrays import is_traced
from ..ode.effort import Effort
from .attempts import Tolerance, attempt, check_call, raise_on_failure
from .results import Evaluation


def evaluate(
    problem: Problem, controller: Any, *, rtol: float | None = None, throw: bool = True
) -> Evaluation:
    """The expected cost of `controller` on the problem's own distributions, with no fit.

    `controller` is one from `solve`, or gains K for u = K x: one matrix, a stack by mode, or a
    function of time. `rtol` and `throw` are as for `solve`. Over an infinite horizon a controller
    that is not mean-square stable has infinite cost and the status `UNSTABLE`.
    """
    check_call(problem, rtol)
    found = true_cost(problem, controller_for(problem, controller), rtol)
    if throw:
        raise_on_failure(found.status)
    return Evaluation(found.cost, found.error, found.status)


def true_cost(
    problem: Problem, controller: Controller, rtol: Tolerance, effort: Effort | None = None
) -> Outcome:
    on_grid = needs_grid(problem, controller)
    return attempt(laws.price, problem, controller, rtol=rtol, on_grid=on_grid, effort=effort)


def controller_for(problem: Problem, value: Any) -> Controller:
    """`value` as a controller that fits the problem's modes and horizon."""
    controller = as_controller(problem, value)
    if problem.stationary and not controller.stationary:
        raise InputError("controller: an infinite horizon needs gains that do not vary with time")
    gains = controller.gains
    if controller.law and isinstance(gains, Piecewise) and not is_traced(gains, problem.horizon):
        last = np.asarray(gains.knots)[-1]
        if float(problem.horizon) > 1.01 * last:
            message = (
                f"controller: it was designed up to t = {last:g}, and holds its gain after that"
            )
            warnings.warn(message, JsmjlsWarning, stacklevel=3)
    return controller
