"""Mean-square stability, open loop or under stationary gains."""

import warnings
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..distributions.base import Scalar
from ..errors import InputError, JsmjlsWarning, SolveError, Status
from ..growth.rate import Growth, growth, working_bytes
from ..limits import MAX_PROBLEM_BYTES, check_limit
from ..model.controller import Controller, as_controller
from ..model.curves import curves_in
from ..model.problem import Problem
from ..numerics.arrays import compiled, is_plain_call
from ..numerics.opaque import without_derivative
from .attempts import check_call
from .results import summary

_PANELS = (32, 256, 2048)  # a plain call moves up these while memory allows
_REFINING_BYTES = 2**30


class Stability(eqx.Module):
    """E[x'x] behaves like exp(`growth_rate` t), from the worst initial state and mode."""

    stable: bool | Bool[Array, ""]
    growth_rate: Scalar
    growth_rate_error: Scalar

    def __repr__(self) -> str:
        return summary(self, "stable", "growth_rate", "growth_rate_error")


def stability(problem: Problem, controller: Any = None) -> Stability:
    """Whether E[x'x] decays without noise, and at what rate.

    `controller` is constant gains, a stationary age law, or None for the open loop. The weights,
    the horizon and the start play no part. Works under `jit` and `vmap`, but has no derivative.
    """
    check_call(problem, None)
    if controller is None:
        controller = np.zeros((problem.inputs, problem.states))
    controller = as_controller(problem, controller)
    if curves_in((problem.A, problem.B)):
        raise InputError("A, B: a plant that varies with time has no single growth rate")
    if not controller.stationary:
        raise InputError(
            "controller: its gains vary with time, so they have no single growth rate; give "
            "constant gains, or solve with horizon=inf"
        )
    if is_plain_call():
        result = _refined(problem, controller)
        return Stability(bool(result.stable), result.rate, result.error)
    inputs = without_derivative((problem, controller), "stability has no derivative")
    result = _growth(*inputs, panels=_PANELS[0])
    return Stability(result.stable, result.rate, result.error)


@compiled
def _growth(problem: Problem, controller: Controller, *, panels: int) -> Growth:
    result, valid = growth(problem, controller, panels=panels), problem.is_valid()
    return result._replace(
        rate=jnp.where(valid, result.rate, jnp.nan), stable=result.stable & valid
    )


def _refined(problem: Problem, controller: Controller) -> Growth:
    size = working_bytes(problem, controller, _PANELS[0])
    check_limit("the memory for stability", size / 2**20, MAX_PROBLEM_BYTES / 2**20, "MiB")
    for panels in _PANELS:
        if panels > _PANELS[0] and working_bytes(problem, controller, panels) > _REFINING_BYTES:
            break
        result = _growth(problem, controller, panels=panels)
        rate, error, tolerance = map(float, result[:3])
        if not error > 10 * tolerance:
            break
    if not np.isfinite(rate + error):
        raise SolveError(f"stability: {Status.NOT_CONVERGED.message}")
    if error > 100 * tolerance:
        doubt = ", so the verdict is in doubt" if error >= abs(rate) else ""
        message = f"the growth rate {rate:.6g} is only known to about {error:.1g}{doubt}"
        warnings.warn(message, JsmjlsWarning, stacklevel=3)
    return result
