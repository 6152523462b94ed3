"""Tsitouras' explicit Runge-Kutta pair, for a chain and a plant that are not stiff."""

from typing import Any, ClassVar

import diffrax
import jax.numpy as jnp
import numpy as np

from ..distributions.base import Scalar
from ..numerics.kernel import is_small
from .equation import Equation, State
from .stages import (
    ChainSolver,
    Polynomial,
    Stages,
    Step,
    Weights,
    combine,
    fused,
    last_of,
    run_stages,
    square,
)

STABLE_STEP = 3.3  # times the fastest time constant


class _Interpolation(Polynomial):
    def weights(self, fraction: Any) -> Weights:
        zero = jnp.zeros(7)
        unit = diffrax.Tsit5.interpolation_cls(t0=0.0, t1=1.0, y0=zero, y1=zero, k=np.eye(7))
        return (self.t1 - self.t0) * unit.evaluate(fraction)


class Tsit5(ChainSolver):
    """diffrax's tableau and interpolant in a stage loop that is several times faster to
    differentiate than its own. The solver state is the last slope, which is the next first."""

    interpolation_cls: ClassVar = _Interpolation

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Any) -> State | None:
        return None if self.differentiable else terms.vf(t0, y0, args)

    def advance(self, equation: Equation, s0: Scalar, s1: Scalar, y: State, state: Any) -> Step:
        tableau, h = diffrax.Tsit5.tableau, s1 - s0

        def stage(slopes: Stages, c: Scalar, weights: Weights) -> State:
            return equation.vf(s0 + c * h, combine(y, h, weights, slopes))

        rows = np.append(0, tableau.c), square(tableau.a_lower)
        known = [] if state is None else [state]
        slopes = run_stages(stage, known, rows, like=y, unrolled=not is_small(y))
        new, error = (
            combine(y, h, tableau.b_sol[:-1], slopes),
            fused(None, h, tableau.b_error, slopes),
        )
        return new, error, slopes, None if state is None else last_of(slopes)
