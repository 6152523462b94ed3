"""Warm calls beside the SciPy baseline."""

import functools

import numpy as np

import jsmjls as sm

from .baseline import AgeRiccati, at_its_best, occupancy_cost
from .common import OUTAGE, ROOT, RTOL, SHIP, SIZES, in_turns, once, standard_problem
from .release import seconds_in, seconds_in_release

GRID_TOLERANCE = 1e-6  # of SciPy's steps on an age grid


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


def ship_row() -> dict:
    """SciPy is handed the finer grid. Our call also builds it, and measures its errors."""
    problem = sm.load(SHIP)
    solution = sm.solve(problem)
    baseline = AgeRiccati.on_grid(problem, solution.stats["cells"])
    methods = "BDF", "Radau"
    works = [functools.partial(baseline.cost, GRID_TOLERANCE, method) for method in methods]
    ours, *theirs = in_turns(lambda: sm.solve(problem), *map(at_its_best, works))
    row = {"ship_engine, ms": 1e3 * ours}
    row |= {f"x {method}": time / ours for method, time in zip(methods, theirs, strict=True)}
    return row | {"difference": abs(works[0]() / float(solution.cost) - 1)}


def release_rows() -> list[dict]:
    """Small plants beside release 1.0.0, each in a new process."""
    outage = sm.load(OUTAGE)
    occupancy = "sm.solve(problem, law='occupancy').cost"
    values = "{'R': np.geomspace(0.1, 10, 1024)}"
    cases = {
        "8, 4, 1, 1": (standard_problem(*SIZES[0]), occupancy),
        "4, 4, 4, 2": (standard_problem(*SIZES[1]), occupancy),
        "ship_engine": (sm.load(SHIP), "sm.solve(problem).cost"),
        "outage": (outage, "sm.solve(problem).cost"),
        "outage, jax.grad": (outage, "jax.grad(lambda each: sm.solve(each).cost)(problem)"),
        "outage, 1,024 values of R": (outage, f"sm.sweep(problem, {values})"),
    }
    rows = []
    for name, case in cases.items():
        (first, warm), before = seconds_in(ROOT, *case), seconds_in_release(*case)
        times = {"first, s": first, "x 1.0.0": before[0] / first}
        rows.append(
            {"work": name, **times, "warm, ms": 1e3 * warm, "x 1.0.0, warm": before[1] / warm}
        )
    return rows


def run() -> list[dict]:
    return [*map(occupancy_row, SIZES), sweep_row(), ship_row(), *release_rows()]
