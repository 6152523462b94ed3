"""How the cost moves with every parameter, from one reverse pass."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..control.outcome import Outcome, stage
from ..control.pricing import is_exact
from ..distributions.base import Scalar
from ..distributions.rules import check_order
from ..errors import InputError, SolveError, Status
from ..model.checks import WEIGHTS
from ..model.paths import parameters, replace
from ..model.problem import Problem
from ..model.slots import holding_paths
from ..numerics.arrays import is_plain_call
from ..ode.effort import Effort
from .attempts import attempt, check_call, raise_on_failure
from .influence import influence
from .solve import Design, choose_law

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
    """The optimal cost of a law, with the values of the parameters and its gradient, by path.

    The controller is redesigned as a parameter moves. A probability's derivative is for the rest
    of its row shrinking in proportion. The gradient of a weight is symmetric.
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
    problem: Problem, *, law: str | None = None, order: int | None = None, rtol: float | None = None
) -> Sensitivity:
    """The gradient of `solve(problem, law=law).cost` with respect to every parameter."""
    check_call(problem, rtol)
    if not is_plain_call():
        raise InputError("problem: `sensitivity` cannot be transformed; use jax.grad of `solve`")
    law = choose_law(problem, law)
    values: dict[str, Any] = parameters(problem)
    design = Design(check_order(order), rtol=rtol)
    if law in ("occupancy", "covariance") and not problem.stationary:
        problem = design.with_orders(problem)
    static: Any = {"law": law, "order": design.order, "paths": tuple(values)}
    on_grid = not is_exact(problem, by_age=law == "age")
    found = attempt(_gradient, problem, rtol=rtol, on_grid=on_grid, **static)
    raise_on_failure(found.status)
    if found.status == Status.UNSTABLE:
        raise SolveError(f"there is no gradient: {Status.UNSTABLE.message}")
    values = {path: np.asarray(value) for path, value in values.items()}
    pieces = np.split(np.asarray(found.extra), np.cumsum([v.size for v in values.values()])[:-1])
    gradient = {
        path: piece.reshape(values[path].shape) for path, piece in zip(values, pieces, strict=True)
    }
    if lost := [path for path, slope in gradient.items() if not np.isfinite(slope).all()]:
        raise SolveError(f"{lost[0]}: the cost has no finite derivative here")
    curves = functools.partial(_density_curves, problem, design, law)
    return Sensitivity(float(found.cost), values, gradient, curves)


@stage
def _gradient(
    problem: Problem, rtol: Scalar, *, effort: Effort, law: str, order: int | None, paths: tuple
) -> Outcome:
    def cost(values: dict[str, Any]) -> tuple[Scalar, Outcome]:
        found = Design(order, rtol=rtol, effort=effort).solve(replace(problem, values), law)
        return found.cost, Outcome(found.cost, found.status, found.stats["steps"], found.cost_error)

    known = parameters(problem)
    slopes, found = jax.grad(cost, has_aux=True)({path: known[path] for path in paths})
    flat = jnp.concatenate([slopes[path].ravel() for path in paths])
    return eqx.tree_at(lambda found: found.extra, found, flat, is_leaf=lambda leaf: leaf is None)


def _density_curves(problem: Problem, design: Design, law: str) -> dict[str, Curve]:
    if not (paths := holding_paths(problem)):
        return {}
    controller = design.solve(problem, law).controller
    found = attempt(influence, problem, controller, rtol=_CURVE_RTOL, on_grid=True)
    raise_on_failure(found.status)
    return dict(zip(paths, zip(*jax.device_get(found.extra), strict=True), strict=True))
