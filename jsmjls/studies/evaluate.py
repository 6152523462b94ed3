"""The true cost of any gains."""

import warnings
from typing import Any

import numpy as np

from ..control.pricing import control_cost, price
from ..errors import InputError, JsmjlsWarning
from ..model.controller import Controller, as_controller
from ..model.curves import Piecewise, curves_in
from ..model.problem import Problem
from ..numerics.arrays import as_array, is_traced
from .checks import checked_options, raise_on_failure
from .features import require
from .results import Evaluation


def evaluate(
    problem: Problem,
    controller: Any,
    *,
    observer: Any = None,
    rtol: float | None = None,
    throw: bool = True,
    solver: Any = None,
    max_steps: int | None = None,
    cells: int | None = None,
) -> Evaluation:
    """The expected cost of a controller on the problem's own distributions, with no fit.

    Parameters
    ----------
    problem : Problem
        The process, the plants and the weights.
    controller : Controller, Solution or array_like
        One from `solve`, or gains K for u = K x: a matrix of shape (inputs, states), a stack of
        them by mode, or a function of time. With one more column they are [K k], for u = K x + k.
    observer : array_like, optional
        For a problem with `C`, the observer's gains H: a matrix of shape (states, outputs), a stack
        of them by mode, or a function of time. They run on the problem's own model. By default it
        is the controller's observer, with the model that it was designed for.
    rtol, throw, solver, max_steps, cells
        As for `solve`.

    Returns
    -------
    Evaluation
        Over an infinite horizon, a controller that is not mean-square stable has infinite cost
        and the status `UNSTABLE`.

    Raises
    ------
    InputError
        If the gains do not fit the problem's modes, sizes or horizon, or there is a `C` and no
        observer.
    SolveError
        If the computation fails. The message names the remedy.

    Examples
    --------
    With u = -3 x the plant dx = (x + u) dt costs (1 + 9) / 4.

    >>> problem = sm.Problem(sm.Markov([[0]]), A=1, B=1, Q=1, R=1, horizon=np.inf, x0=1)
    >>> print(f"{sm.evaluate(problem, -3).cost:.6f}")
    2.500000
    """
    options = checked_options(problem, rtol=rtol, solver=solver, max_steps=max_steps, cells=cells)
    require(problem, "evaluate")
    controller = controller_for(problem, controller, observer)
    found, _ = price(problem, controller, options)
    if throw:
        raise_on_failure(found.status)
    measured = control_cost(problem, controller, options)
    return Evaluation(found.cost, as_array(found.error), found.status, _control_cost=measured)


def controller_for(problem: Problem, value: Any, observer: Any = None) -> Controller:
    """`value` as a controller that fits the problem's modes and horizon."""
    if observer is not None and problem.C is None:
        raise InputError("observer: goes with C, which says what is measured")
    controller = as_controller(problem, value, observer)
    if problem.C is not None and controller.observer is None:
        raise InputError(
            "controller: the problem has C, so the gains need an observer; give `evaluate` its "
            "gains as observer=H, give each mode of the file an `observer_gain`, or use a "
            "controller that `solve` designed with C"
        )
    if problem.stationary and problem.C is not None and curves_in(controller.observer):
        raise InputError("observer: an infinite horizon needs one that does not vary with time")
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
