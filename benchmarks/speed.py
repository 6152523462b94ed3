"""Warm calls beside the SciPy baseline."""

import functools

import numpy as np

import jsmjls as sm
from jsmjls.control import finite
from jsmjls.control.pricing import finest_chain, gridded
from jsmjls.numerics.arrays import compiled
from jsmjls.ode.effort import QUICK

from .baseline import at_its_best, occupancy_cost, scalar_age_cost
from .common import RTOL, SHIP, SIZES, in_turns, once, standard_problem

GRID_TOLERANCE = 1e-6  # of the integration, in a default call of the age law


def occupancy_row(size: tuple[int, ...]) -> dict:
    problem = standard_problem(*size)
    solve = functools.partial(sm.solve, problem, law="occupancy", rtol=RTOL)
    first, solution = once(solve)
    baselines = (functools.partial(occupancy_cost, problem, RTOL, m) for m in ("RK45", "DOP853"))
    ours, rk45, dop853 = in_turns(solve, *map(at_its_best, baselines))
    return {
        "modes, phases, states, inputs": ", ".join(map(str, size)),
        "compile, s": first - ours,
        "warm, ms": 1e3 * ours,
        "x RK45": rk45 / ours,
        "x DOP853": dop853 / ours,
        "cost error": abs(float(solution.cost) / occupancy_cost(problem, 1e-10, "DOP853") - 1),
    }


def sweep_row(points: int = 1024) -> dict:
    problem = standard_problem(*SIZES[0])
    grid = {"modes.0.A": np.linspace(-1, 1, points)}
    sweep = functools.partial(sm.sweep, problem, grid, law="occupancy", rtol=RTOL)
    first, _ = once(sweep)
    ours, scipy = in_turns(sweep, at_its_best(lambda: occupancy_cost(problem, RTOL)))
    return {
        "sweep": f"{points} of the first",
        "compile, s": first - ours,
        "a problem, ms": 1e3 * ours / points,
        "x RK45": scipy * points / ours,
    }


def age_rows() -> list[dict]:
    """SciPy is given the finer grid. The whole call also builds it, and solves a coarser one."""
    problem = sm.load(SHIP)
    chain = finest_chain(gridded(problem, None, QUICK))
    start = np.ravel(chain.initial)
    units = np.eye(len(start)).reshape(*chain.shape, -1)
    generator = np.reshape(chain.apply(units), (len(start), -1))
    one_grid = functools.partial(
        compiled(finite.observed), problem, chain, GRID_TOLERANCE, effort=QUICK
    )
    cost, rows = float(sm.solve(problem).cost), []
    once(one_grid)
    for method in ("RK45", "BDF", "Radau"):
        work = functools.partial(scalar_age_cost, problem, generator, start, GRID_TOLERANCE, method)
        grid, whole, scipy = in_turns(one_grid, lambda: sm.solve(problem), at_its_best(work))
        rows.append(
            {
                "SciPy's method": method,
                "SciPy, ms": 1e3 * scipy,
                "x the same grid": scipy / grid,
                "x the whole call": scipy / whole,
                "difference": abs(work() / cost - 1),
            }
        )
    return rows


def run() -> list[dict]:
    return [*map(occupancy_row, SIZES), sweep_row(), *age_rows()]
