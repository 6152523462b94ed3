"""How the cost moves with every parameter, from one reverse pass."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..control.laws import LAWS, choose_law
from ..control.laws.occupancy import with_orders
from ..control.refinement import Options, refine
from ..distributions.base import Scalar
from ..errors import InputError, SolveError, Status
from ..model.controller import Controller
from ..model.fields import WEIGHTS
from ..model.paths import parameters, replace
from ..model.problem import Problem
from ..model.slots import holding_paths
from ..numerics.arrays import compiled, is_plain_call
from ..ode.effort import Effort
from .checks import checked_options, raise_on_failure
from .evaluate import controller_for
from .features import require
from .influence import influence
from .slopes import Sloped, is_priced_on_grid, true_cost, with_gradient
from .solve import solved

Curve = tuple[Float[np.ndarray, "times"], Float[np.ndarray, "times"]]

_CURVE_RTOL = 1e-3
_ROWS_SHOWN = 10


class Row(NamedTuple):
    path: str
    value: float
    derivative: float
    elasticity: float


@dataclasses.dataclass(frozen=True, repr=False)
class Sensitivity:
    """A cost and its gradient, as `sensitivity` returns them.

    A probability's derivative is for the rest of its row shrinking in proportion. The gradient of
    a weight is symmetric.

    Attributes
    ----------
    cost : float
    values, gradient, elasticity : dict
        An array for each parameter path, in the parameter's shape.

    Examples
    --------
    >>> problem = sm.Problem(sm.Markov([[0]]), A=1, B=1, Q=1, R=1, horizon=np.inf, x0=1)
    >>> print(f"{sm.sensitivity(problem, controller=-3).elasticity['x0'][0]:.4f}")
    2.0000
    """

    cost: float
    values: dict[str, np.ndarray]
    gradient: dict[str, np.ndarray]
    _curves: Callable[[], dict[str, Curve]]

    @property
    def elasticity(self) -> dict[str, np.ndarray]:
        """The percent change in cost for one percent more of each parameter."""
        scale = 1 / self.cost if self.cost else 0.0
        return {path: self.values[path] * slope * scale for path, slope in self.gradient.items()}

    @functools.cached_property
    def density(self) -> dict[str, Curve]:
        """For each holding time, (times, curve): at fixed gains, an error e(t) in its density
        changes the cost by the integral of curve(t) e(t). Computed on first use."""
        return self._curves()

    def ranked(self) -> list[Row]:
        """Every entry, by the size of its elasticity. An entry of a weight moves its mirror too."""
        rows = []
        for path, elasticity in self.elasticity.items():
            mirrored = elasticity.ndim == 2 and path.rpartition(".")[2] in WEIGHTS
            for index in np.ndindex(elasticity.shape):
                if mirrored and index[0] > index[1]:
                    continue
                copies = 2 if mirrored and index[0] != index[1] else 1
                name = f"{path}[{','.join(map(str, index))}]" if elasticity.size > 1 else path
                slopes = copies * self.gradient[path][index], copies * elasticity[index]
                rows.append(Row(name, float(self.values[path][index]), *map(float, slopes)))
        return sorted(rows, key=lambda row: (-abs(row.elasticity), -abs(row.derivative)))

    def __repr__(self) -> str:
        rows = self.ranked()[:_ROWS_SHOWN]
        width = max(len(row.path) for row in rows)
        lines = [f"{r.path:<{width}}{r.derivative:>14.5g}{r.elasticity:>12.4f}" for r in rows]
        header = f"{'path':<{width}}{'derivative':>14}{'elasticity':>12}"
        return "\n".join([f"Sensitivity(cost={self.cost:.8g})", header, *lines])


def sensitivity(
    problem: Problem,
    *,
    law: str | None = None,
    order: int | None = None,
    rtol: float | None = None,
    controller: Any = None,
) -> Sensitivity:
    """The gradient of the cost with respect to every parameter, from one reverse pass.

    Parameters
    ----------
    problem : Problem
        The point at which to differentiate.
    law, order, rtol
        As for `solve`. The controller is redesigned by this law as each parameter moves.
    controller : Controller, Solution or array_like, optional
        Hold these gains fixed instead, and differentiate `evaluate`.

    Returns
    -------
    Sensitivity

    Raises
    ------
    InputError
        If both a law and a controller are given, or under a transformation.
    SolveError
        If the cost is infinite, or has no finite derivative.

    Examples
    --------
    With u = -3 x the plant dx = (x + u) dt costs (Q + 9 R) / 4.

    >>> problem = sm.Problem(sm.Markov([[0]]), A=1, B=1, Q=1, R=1, horizon=np.inf, x0=1)
    >>> print(sm.sensitivity(problem, controller=-3).gradient["modes.0.R"].round(6))
    [[2.25]]
    """
    options = checked_options(problem, rtol=rtol, order=order)
    if not is_plain_call():
        raise InputError("problem: `sensitivity` cannot be transformed; use jax.grad of `solve`")
    if controller is not None and (law is not None or order is not None):
        raise InputError("controller: its gains are held fixed, so leave out `law` and `order`")
    law = choose_law(problem, law)
    require(problem, *(("solve", law) if controller is None else ("evaluate",)))
    values = {path: np.asarray(value) for path, value in parameters(problem).items()}
    for path in ("horizon", "initial_age") if problem.dt is not None else ():
        values.pop(path, None)  # a whole number of steps has no derivative
    if controller is not None:
        controller = controller_for(problem, controller)
    elif LAWS[law].uses_fits and not problem.stationary:
        problem = with_orders(problem, options)

    def attempt(now: Options, effort: Effort) -> Sloped:
        static = {"effort": effort, "law": law, "order": now.order, "paths": tuple(values)}
        return _gradient(problem, controller, now.rtol, now.tightening, **static)

    found, _ = refine(attempt, problem, options, is_priced_on_grid(problem, controller, law))
    raise_on_failure(found.status)
    if found.status == Status.UNSTABLE:
        raise SolveError(f"there is no gradient: {Status.UNSTABLE.message}")
    gradient = {path: np.asarray(found.gradient[path]) for path in values}
    if lost := [path for path, slope in gradient.items() if not np.isfinite(slope).all()]:
        raise SolveError(f"{lost[0]}: the cost has no finite derivative here")
    curves = functools.partial(_density_curves, problem, controller, law, options)
    return Sensitivity(float(found.cost), values, gradient, curves)


@compiled
def _gradient(
    problem: Problem,
    controller: Controller | None,
    rtol: Scalar | None,
    tightening: Scalar,
    *,
    effort: Effort,
    law: str,
    order: int | None,
    paths: tuple[str, ...],
) -> Sloped:
    options, known = Options(rtol, order, effort=effort, tightening=tightening), parameters(problem)
    return with_gradient(
        lambda values: true_cost(replace(problem, values), controller, law, options),
        {path: known[path] for path in paths},
    )


def _density_curves(
    problem: Problem, controller: Controller | None, law: str, options: Options
) -> dict[str, Curve]:
    if not (paths := holding_paths(problem)):
        return {}
    if problem.dt is not None:
        raise InputError("dt: `density` does not take discrete time; `gradient` does")
    gains = solved(problem, law, options).controller if controller is None else controller
    found, _ = refine(
        lambda now, effort: influence(problem, gains, now.rtol, now.tightening, effort=effort),
        problem,
        Options(_CURVE_RTOL),
        on_grid=True,
    )
    raise_on_failure(found.status)
    return dict(
        zip(paths, zip(*jax.device_get((found.times, found.curves)), strict=True), strict=True)
    )
