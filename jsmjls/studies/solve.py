"""From a problem to a controller and its true cost."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp

from ..control import laws
from ..control.outcome import Outcome, first_failure
from ..control.pricing import is_exact
from ..distributions.base import Scalar
from ..distributions.rules import check_order
from ..errors import InputError, JsmjlsWarning, Status
from ..model.controller import Controller
from ..model.problem import Problem
from ..model.process import Process
from ..numerics.arrays import replaced
from ..ode.effort import Effort
from .attempts import Tolerance, attempt, check_call, raise_on_failure
from .evaluate import true_cost
from .results import Solution

LAWS = ("age", "covariance", "occupancy", "exponential")
_LOOSE_RESIDUAL = 0.03  # the next pass would still promise a thousandth of the cost


def solve(
    problem: Problem,
    *,
    law: str | None = None,
    order: int | None = None,
    tune: bool = False,
    rtol: float | None = None,
    throw: bool = True,
) -> Solution:
    """Design a controller, and find its expected cost on the problem's own distributions.

    `law` is "age" (the optimum), "covariance", "occupancy" or "exponential". The default is "age",
    or "covariance" where modes are hidden.

    The occupancy law, from which the covariance law starts, needs PH or ME stays, and fits any
    other. `order` sets the number of phases of every fit, and `tune=True` then adjusts the fits to
    lower the true cost.

    `rtol` is the relative error allowed in `cost`: by default 1e-7 on an exact chain, and 1e-5
    where an age grid is needed. A plain call refines until it is met. Under `jit`, `vmap` or `grad`
    the resolution is fixed, and `cost_error` reports what it reached.

    A failure raises `SolveError`. With `throw=False`, or under a transformation, it gives NaN and
    a `status`.
    """
    check_call(problem, rtol)
    law = choose_law(problem, law)
    if tune and law in ("age", "exponential"):
        warnings.warn(f"tune: the {law} law has no fit to tune", JsmjlsWarning, stacklevel=2)
    solution = Design(check_order(order), tune, rtol).solve(problem, law)
    if throw:
        raise_on_failure(solution.status)
    if law == "covariance" and solution.status is Status.SUCCESS:
        solution.stats["lower_bound"] = lower_bound(problem, rtol)
    return solution


def lower_bound(problem: Problem, rtol: float | None) -> Scalar:
    """The optimal cost with every mode and its age in view, which no law can beat."""
    design = Design(rtol=rtol)
    if is_exact(problem, by_age=True):
        return design.run(laws.exponential, problem).cost
    return design.age(problem).cost


def objection(problem: Problem, law: str) -> str | None:
    """Why a law does not apply to a problem, if it does not."""
    if problem.process.hidden and law != "covariance":
        return (
            f"the {law} law has to see the mode, and this process has hidden modes, which share a "
            "cluster; use the covariance law"
        )
    if problem.stationary and law == "occupancy":
        return (
            "the occupancy law weighs phases by their probability at each time, and has no "
            "stationary form; over an infinite horizon use the age or the covariance law"
        )
    return None


def choose_law(problem: Problem, law: str | None) -> str:
    if law is None:
        return "covariance" if problem.process.hidden else "age"
    if law not in LAWS:
        raise InputError(f"law: expected one of {', '.join(LAWS)}, got {law!r}")
    if reason := objection(problem, law):
        raise InputError(f"law: {reason}")
    return law


@dataclasses.dataclass(frozen=True)
class Design:
    """The four laws under one set of options. With an `effort`, nothing is retried."""

    order: int | None = None
    tune: bool = False
    rtol: Tolerance = None
    effort: Effort | None = None

    def solve(self, problem: Problem, law: str, start: Solution | None = None) -> Solution:
        """`start` is the occupancy law's solution, if it is at hand."""
        if not problem.process.hidden and is_exact(problem, by_age=True):
            # With exponential stays in plain view, the four laws are one.
            return _solution(problem, law, self.run(laws.exponential, problem), residual=0.0)
        return (
            self.covariance(problem, start) if law == "covariance" else getattr(self, law)(problem)
        )

    def age(self, problem: Problem) -> Solution:
        return _solution(problem, "age", self.run(laws.age, problem, on_grid=True))

    def exponential(self, problem: Problem) -> Solution:
        return self._priced(problem, "exponential", self.run(laws.exponential, problem))

    def occupancy(self, problem: Problem) -> Solution:
        if problem.process.most_phases:
            return _solution(problem, "occupancy", self.run(laws.occupancy, problem))
        model = self.model(problem)
        orders = tuple(each.phase_count for each in model.holding_times())
        designed = self.run(laws.occupancy, problem.with_process(model))
        return self._priced(problem, "occupancy", designed, orders=orders)

    def covariance(self, problem: Problem, start: Solution | None) -> Solution:
        fixed = jax.lax.stop_gradient(problem)
        gains = self._starting_gains(fixed) if start is None else start.controller.gains
        designed = self.run(laws.stationary_point, problem, gains)
        if isinstance(designed.status, Status) and designed.extra > _LOOSE_RESIDUAL:
            message = f"the covariance law stopped at a residual of {designed.extra:.1g}"
            warnings.warn(message, JsmjlsWarning, stacklevel=4)
        solution = self._priced(problem, "covariance", designed, residual=designed.extra)
        # It is designed on the process itself, so there is no other model to predict a cost.
        return dataclasses.replace(solution, model_cost=solution.cost)

    def with_orders(self, problem: Problem) -> Problem:
        """The problem with the fit orders of a plain call written in, for a transformed one."""
        if problem.process.most_phases or self.order:
            return problem
        fits = iter(self.model(problem).holding_times())

        def pinned(holding: Any) -> Any:
            return replaced(holding, order=next(fits).phase_count)

        return problem.with_process(problem.process.map_holding(pinned))

    def _starting_gains(self, problem: Problem) -> Any:
        """From the occupancy law where it applies, so that the result is never worse than that."""
        if not objection(problem, "occupancy"):
            model = problem.process if problem.process.most_phases else self.model(problem)
            found = self.run(laws.occupancy, problem.with_process(model))
            if not isinstance(found.status, Status) or found.status == Status.SUCCESS:
                return found.gains
        return self.run(laws.exponential, problem).gains

    def model(self, problem: Problem) -> Process:
        """The process with PH or ME stays on which the occupancy law is designed."""
        from ..fitting.markovianize import markovianize

        fitted = markovianize(problem.process, self.order)
        if not self.tune:
            return fitted
        from .tune import tuned_process

        return tuned_process(problem, fitted)

    def _priced(self, problem: Problem, law: str, designed: Outcome, **stats: Any) -> Solution:
        if isinstance(designed.status, Status) and designed.status != Status.SUCCESS:
            return _solution(problem, law, designed, **stats)
        gains = laws.held_fixed(designed.gains) if law == "covariance" else designed.gains
        controller = Controller(gains, None, problem.process.names)
        priced = true_cost(problem, controller, self.rtol, self.effort)
        status, cost = priced.status, priced.cost
        if not isinstance(status, Status):
            status = first_failure(designed.status, status)
            cost = jnp.where(designed.status == Status.SUCCESS, cost, jnp.nan)
        solution = _solution(problem, law, designed, **stats)
        return dataclasses.replace(solution, cost=cost, cost_error=priced.error, status=status)

    def run(self, stage: Any, problem: Problem, *args: Any, on_grid: bool = False) -> Outcome:
        return attempt(stage, problem, *args, rtol=self.rtol, on_grid=on_grid, effort=self.effort)


def _solution(problem: Problem, law: str, found: Outcome, **stats: Any) -> Solution:
    process = problem.process
    labels = getattr(process, "labels", ())
    controller = Controller(found.gains, found.ages, process.names, law, labels)
    if law != "covariance":
        stats.pop("residual", None)
    if found.ages is not None:
        stats["cells"] = found.ages.edges.shape[-1] - 1
    stats["steps"] = found.steps
    return Solution(found.cost, found.error, found.cost, controller, found.status, stats, law)
