"""From a problem to a controller and its true cost: check, design on a chain, price, report."""

import dataclasses
import math
import warnings
from typing import Any

import jax.numpy as jnp

from ..control.chained import is_exact
from ..control.detection import without_detection
from ..control.discrete import output_feedback as discrete
from ..control.laws import LAWS, choose_law
from ..control.laws.covariance import at_stationary_point
from ..control.laws.design import Design
from ..control.outcome import Outcome, first_failure
from ..control.output_feedback.design import design_with_observer
from ..control.pricing import control_cost, price
from ..control.refinement import Options
from ..distributions.base import Scalar
from ..errors import JsmjlsWarning, SolveError, Status
from ..model.controller import labelled
from ..model.problem import Problem
from ..numerics.arrays import as_array, is_plain_call, is_traced, replaced
from ..ode.effort import Effort
from ..progress import progress
from .checks import checked_options, raise_on_failure
from .features import require
from .results import Solution
from .unweighted import unweighted_marginal_state


def solve(
    problem: Problem,
    *,
    law: str | None = None,
    order: int | None = None,
    tune: bool = False,
    rtol: float | None = None,
    throw: bool = True,
    solver: Any = None,
    max_steps: int | None = None,
    cells: int | None = None,
) -> Solution:
    """Design a controller, and find its expected cost on the problem's own distributions.

    Parameters
    ----------
    problem : Problem
        The process, the plants and the weights.
    law : {"age", "covariance", "occupancy", "exponential"}, optional
        What the gains may depend on, and how they are found. The default is "age", the optimum,
        or "covariance" where modes are hidden or detected late.
    order : int, optional
        The phases of each fit. The occupancy law needs PH or ME stays, and fits any other.
    tune : bool
        Adjust those fits to lower the true cost.
    rtol : float, optional
        The relative error allowed in `cost`: by default 1e-7 on an exact chain, and 1e-5 where an
        age grid is needed. A plain call refines until it is met. Under `jit` or `vmap` the
        resolution is fixed, and `cost_error` reports what it reached.
    throw : bool
        If False, or under a transformation, a failure gives NaN and a `status`.
    solver : diffrax.AbstractSolver, optional
        An explicit or implicit solver for `diffrax.diffeqsolve` to run over a finite horizon, in
        place of the one chosen from the problem.
    max_steps : int, optional
        The most steps of one integration. `stats["max_steps"]` of a plain call is enough.
    cells : int, optional
        The cells of the age grid, which is then not refined. See `stats["cells"]`.

    Returns
    -------
    Solution
        The controller, its cost, and a bound on the error of that cost.

    Raises
    ------
    InputError
        If an option is out of range, or the law does not take this problem.
    SolveError
        If the plant cannot be stabilised, or the computation fails. The message names the remedy.

    Examples
    --------
    An integrator's optimal cost over a horizon T is tanh T.

    >>> problem = sm.Problem(sm.Markov([[0]]), A=0, B=1, Q=1, R=1, horizon=2, x0=1)
    >>> print(f"{sm.solve(problem).cost:.6f} {np.tanh(2):.6f}")
    0.964028 0.964028
    """
    sizes = {"max_steps": max_steps, "cells": cells}
    options = checked_options(problem, rtol=rtol, order=order, tune=tune, solver=solver, **sizes)
    law = choose_law(problem, law)
    require(problem, "solve", law)
    if tune and not LAWS[law].uses_fits:
        warnings.warn(f"tune: the {law} law has no fit to tune", JsmjlsWarning, stacklevel=2)
    if throw:
        check_stabilising_gain_is_optimal(problem)

    solution = solved(problem, law, options)

    if throw:
        raise_on_failure(solution.status)
    if law == "covariance" and solution.status is Status.SUCCESS:
        solution.stats["lower_bound"] = lower_bound(problem, options)
    return solution


def solved(problem: Problem, law: str, options: Options) -> Solution:
    """`solve` without its checks."""
    design, priced, effort = designed_and_priced(problem, law, options)
    found = design.found
    assert found.gains is not None
    stats = {**design.stats, **_sizes(design, priced, effort)}
    predicted = found.cost if design.predicts else priced.cost
    controller = labelled(problem, found.gains, found.ages, law, observer=design.observer)
    measured = design.control_cost
    if not design.is_true:
        measured = control_cost(problem, controller, options)
    error = as_array(priced.error)
    return Solution(
        priced.cost, error, predicted, controller, priced.status, stats, law, _control_cost=measured
    )


def designed_and_priced(
    problem: Problem, law: str, options: Options
) -> tuple[Design, Outcome, Effort]:
    """A law's gains, their true cost, and the effort that the cost took."""
    with progress(f"Solving: {law} law"):
        in_view = not problem.process.hidden and problem.detection is None
        if in_view and is_exact(problem, by_age=True):
            # With exponential stays in plain view, the four laws are one.
            stats = {"residual": 0.0} if law == "covariance" else {}
            design = dataclasses.replace(_design(problem, "age", options), stats=stats)
        else:
            design = _design(problem, law, options)
    found = design.found
    failed = isinstance(found.status, Status) and found.status != Status.SUCCESS
    if design.is_true or failed:
        return design, found, design.effort

    gains = found.gains if design.predicts else at_stationary_point(found.gains)
    assert gains is not None
    controller = labelled(problem, gains, found.ages, observer=design.observer)
    priced, effort = price(problem, controller, options)
    if not is_plain_call(problem):
        cost = jnp.where(found.status == Status.SUCCESS, priced.cost, jnp.nan)
        priced = replaced(priced, cost=cost, status=first_failure(found.status, priced.status))
    return design, priced, effort


def lower_bound(problem: Problem, options: Options) -> Scalar:
    """The optimal cost with every mode and its age in view, which no law can beat."""
    return LAWS["age"].design(without_detection(problem), options).found.cost


def check_stabilising_gain_is_optimal(problem: Problem) -> None:
    if is_plain_call(problem) and (message := unweighted_marginal_state(problem)):
        raise SolveError(message)


def _design(problem: Problem, law: str, options: Options) -> Design:
    if problem.C is None:
        return LAWS[law].design(problem, options)
    if problem.dt is not None:
        return discrete.design_with_observer(problem, law, options)
    return design_with_observer(problem, law, options)


def _sizes(design: Design, priced: Outcome, effort: Effort) -> dict[str, Any]:
    """The steps taken, and the fixed sizes with which a transformed call would succeed."""
    sizes = {"steps": design.found.steps, "cells": max(design.effort.cells, effort.cells)}
    if is_traced(design.found.steps, priced.steps):
        return sizes | {"max_steps": effort.steps}
    # A derivative takes some more steps, and an explicit method may use half of them first.
    needed = 2.5 * max(int(design.found.steps), int(priced.steps)) + 32
    return sizes | {"max_steps": 2 ** math.ceil(math.log2(needed))}
