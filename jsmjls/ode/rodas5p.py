"""Rodas5P, a Rosenbrock method (G. Steinebach, BIT Numerical Mathematics 63, 2023)."""

from typing import Any, ClassVar

import jax
import numpy as np

from ..distributions.base import Scalar
from ..model.curves import curves_in
from .equation import Equation, State
from .stages import (
    ChainSolver,
    Polynomial,
    Stages,
    Step,
    Weights,
    combine,
    last_of,
    run_stages,
    square,
)

# fmt: off
GAMMA = 0.21193756319429014
TIMES = np.array([0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716,
                  0.4288403609558664, 1, 1, 1])
DRIFTS = np.array([GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734,
                   2.325825639765069, 0, 0, 0])
_LAST = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
         0.030198172008377946)
A = (
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _LAST,
    (*_LAST, 1.0),
    (*_LAST, 1.0, 1.0),
)
C = (
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627),
)
DENSE = np.array([
    [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
    [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372],
    [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722],
])
# fmt: on
SOLUTION = np.append(A[-1], 1.0)


class _Interpolation(Polynomial):
    def weights(self, x: Any) -> Weights:
        return x * (SOLUTION + (1 - x) * (DENSE[0] + x * (DENSE[1] + x * DENSE[2])))


class Rodas5P(ChainSolver):
    """L-stable, for stiff problems with so few states that the Jacobian's inverse is direct.

    It uses the equation's own factors, where diffrax's implicit solvers would factorise the dense
    Jacobian of the whole state.
    """

    interpolation_cls: ClassVar = _Interpolation

    def advance(self, equation: Equation, s0: Scalar, s1: Scalar, y: State, state: Any) -> Step:
        h = s1 - s0
        solve = equation.jacobian(equation.time(s0), y).inverse(1 / (GAMMA * h), y)
        varies = bool(curves_in(equation))
        drift = jax.jvp(lambda s: equation.vf(s, y), (s0,), (h,))[1] if varies else None

        def stage(
            moves: Stages, c: Scalar, d: Scalar, to_value: Weights, to_right: Weights
        ) -> State:
            slope = equation.vf(s0 + c * h, combine(y, 1.0, to_value, moves))
            if varies:
                slope = jax.tree.map(lambda slope, drift: slope + d * drift, slope, drift)
            return solve(combine(slope, 1.0, to_right, moves), self.differentiable)

        moves = run_stages(stage, [], (TIMES, DRIFTS, square(A), square(C) / h), like=y)
        return combine(y, 1.0, SOLUTION, moves), last_of(moves), moves, ()
