"""Mean-square stability, open loop or under stationary gains."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..control.detection import closed_loop_on_pairs
from ..distributions.base import Scalar
from ..errors import InputError, JsmjlsWarning, SolveError, Status
from ..growth.rate import Growth, growth, working_bytes
from ..limits import MAX_PROBLEM_BYTES, check_limit
from ..model.controller import Controller, as_controller
from ..model.curves import curves_in
from ..model.problem import Problem
from ..numerics.arrays import compiled, is_plain_call
from ..numerics.opaque import without_derivative
from .checks import check_call
from .features import require
from .results import summary

_PANELS = (32, 256, 2048)  # A plain call moves up these while memory allows.
_REFINING_BYTES = 2**30


class Stability(eqx.Module):
    """The verdict of `stability`.

    Attributes
    ----------
    stable : bool
        Whether E[x'x] decays to zero, without noise, from every initial state and mode.
    growth_rate : float
        E[x'x] behaves like exp(`growth_rate` t) from the worst start. It is per unit time, in
        discrete time too, and minus infinity if the state becomes exactly zero.
    growth_rate_error : float
        An estimate of the absolute error in `growth_rate`.

    Examples
    --------
    >>> problem = sm.Problem(sm.Markov([[0]]), A=-1, B=1, Q=1, R=1, horizon=1, x0=1)
    >>> verdict = sm.stability(problem)
    >>> verdict.stable, float(verdict.growth_rate)
    (True, -2.0)
    """

    stable: bool | Bool[Array, ""]
    growth_rate: Scalar
    growth_rate_error: Scalar

    def __repr__(self) -> str:
        return summary(self, "stable", "growth_rate", "growth_rate_error")


def stability(problem: Problem, controller: Any = None) -> Stability:
    """Whether the mean square of the state decays, and at what rate.

    With Phi the closed loop's flow over a stay of length T, the rate is the least s at which

        V_i -> E[exp(-s T) Phi_i' V_next Phi_i]

    is finite and has a spectral radius of at most one. It is found from the real holding times,
    tails included: an unstable mode with a lognormal stay is never stable, however short its mean.

    Resets count, and with an observer the whole loop of state and estimate is judged. The weights,
    noise, set-points, discount, horizon and start play no part. The call works under `jax.jit` and
    `jax.vmap`, at a fixed resolution, and has no derivative.

    Parameters
    ----------
    problem : Problem
        Its `A`, `B` and `C` must not vary with time.
    controller : Controller, Solution or array, optional
        A law from `solve` with no end, or constant gains of shape (inputs, states) or
        (modes, inputs, states). If the problem has `C`, it needs an observer. By default there is
        no control.

    Returns
    -------
    Stability
        With `stable`, `growth_rate` and `growth_rate_error`.

    Raises
    ------
    InputError
        If the plant or the gains vary with time, or the controller does not fit the problem.
    SolveError
        If the rate cannot be found.

    Warns
    -----
    JsmjlsWarning
        If the rate is known to fewer than about six digits.

    Examples
    --------
    An unstable mode is harmless while its stays end on time, and not if they are exponential.

    >>> def loop(stay):
    ...     process = sm.SemiMarkov([[0, 1], [1, 0]], [stay, sm.Weibull(1, 1)])
    ...     return sm.Problem(process, A=[0.5, -2], B=1, Q=1, R=1, horizon=5, x0=1)
    >>> round(float(sm.stability(loop(sm.Weibull(3, 1.5))).growth_rate), 4)
    -0.0829
    >>> sm.stability(loop(sm.Weibull(1, 1.5))).stable
    False
    """
    check_call(problem, None)
    require(problem, "stability")
    if controller is None:
        controller = as_controller(problem, np.zeros((problem.inputs, problem.states)))
    else:
        controller = loop_controller(problem, controller)
    _check_constant(problem, controller)
    problem, controller = closed_loop_on_pairs(problem, controller, any_start=True)
    if is_plain_call():
        result = _judged(problem, controller)
        return Stability(bool(result.stable), result.rate, result.error)
    inputs = without_derivative((problem, controller), "stability has no derivative")
    result = _growth(*inputs, None, panels=_PANELS[0])
    error = jnp.where(result.only_a_bound, jnp.inf, result.error)
    return Stability(result.stable, result.rate, error)


def loop_controller(problem: Problem, value: Any, *, observed: bool = True) -> Controller:
    """The controller, with an observer exactly if it is `observed` and only outputs are known."""
    controller = as_controller(problem, value)
    if problem.C is None or not observed:
        return dataclasses.replace(controller, observer=None)
    if controller.observer is None:
        raise InputError(
            "controller: has no observer, but only the outputs C x are measured; take it from "
            "solve, or give an observer_gain"
        )
    return controller


def _check_constant(problem: Problem, controller: Controller) -> None:
    observer = controller.observer
    if curves_in((problem.A, problem.B)):
        raise InputError("A, B: a plant that varies with time has no single growth rate")
    if observer is not None and curves_in((problem.C, observer.A, observer.B, observer.C)):
        raise InputError("C: a sensor or an observer that varies with time has no growth rate")
    if not controller.stationary or (observer is not None and curves_in(observer.gains)):
        raise InputError(
            "controller: its gains vary with time, so they have no single growth rate; give "
            "constant gains, or solve with horizon=inf"
        )


@compiled
def _growth(problem: Problem, controller: Controller, kept: Array | None, *, panels: int) -> Growth:
    result, valid = growth(problem, controller, kept, panels=panels), problem.is_valid()
    return result._replace(
        rate=jnp.where(valid, result.rate, jnp.nan), stable=result.stable & valid
    )


def _judged(problem: Problem, controller: Controller) -> Growth:
    size = working_bytes(problem, controller, _PANELS[0])
    check_limit("the memory for stability", size / 2**20, MAX_PROBLEM_BYTES / 2**20, "MiB")
    result = _refined(problem, controller, None)
    groups = np.asarray(result.groups)
    if result.only_a_bound and groups.any():
        # Over a long stay one group of states can fall out of the floating-point range of another.
        kept = [np.flatnonzero(groups == label) for label in np.unique(groups)]
        result = _worst([_refined(problem, controller, states) for states in kept])
    rate, error, tolerance = map(float, result[:3])
    if not (rate < np.inf and error < np.inf):
        raise SolveError(f"stability: {Status.NOT_CONVERGED.message}")
    if result.only_a_bound:
        result = result._replace(error=jnp.asarray(jnp.inf))
        message = f"the growth rate is at most {rate:.6g}; rounding hides how far below that it is"
        warnings.warn(message, JsmjlsWarning, stacklevel=3)
    elif error > 100 * tolerance:
        doubt = ", so the verdict is in doubt" if error >= abs(rate) else ""
        message = f"the growth rate {rate:.6g} is only known to about {error:.1g}{doubt}"
        warnings.warn(message, JsmjlsWarning, stacklevel=3)
    return result


def _refined(problem: Problem, controller: Controller, kept: np.ndarray | None) -> Growth:
    for panels in _PANELS:
        if panels > _PANELS[0] and working_bytes(problem, controller, panels) > _REFINING_BYTES:
            break
        result = _growth(problem, controller, kept, panels=panels)
        if result.only_a_bound or not result.error > 10 * result.tolerance:
            break
    return result


def _worst(parts: list[Growth]) -> Growth:
    """The growth of a loop, from that of its groups of states."""
    worst = parts[int(np.argmax([part.rate for part in parts]))]
    error = np.nanmax([worst.error, *(part.rate + part.error - worst.rate for part in parts)])
    stable = all(part.stable for part in parts)
    return worst._replace(error=jnp.asarray(error), stable=jnp.asarray(stable))
