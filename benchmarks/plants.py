"""Published stiff plants with an actuator fault, beside release 1.0.0 and SciPy's best method."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import jsmjls as sm

from .baseline import AgeRiccati
from .common import AIRCRAFT, fresh_processes, once, peak_megabytes, warm
from .release import seconds_in_release

HORIZONS = {"aircraft": 30, "ammonia_reactor": 10, "jet_engine": 10}
# An implicit method has to factorise the Jacobian, which for the jet engine has 61,000 rows.
METHODS = {
    "aircraft": ("RK45", "DOP853", "BDF"),
    "ammonia_reactor": ("RK45", "DOP853", "BDF"),
    "jet_engine": ("RK45",),
}
STEP_TOLERANCE = 1e-6


def plant(name: str, horizon: float) -> sm.Problem:
    data = np.load(Path(os.environ["JSMJLS_DATA"]) / f"{name}.npz")
    B = np.stack([data[key] for key in ("B", "B_degraded", "B_failed")])
    process = sm.load(AIRCRAFT).process
    return sm.Problem(process, B=B, horizon=horizon, **{k: data[k] for k in ("A", "Q", "R", "x0")})


def plant_row(name: str, horizon: float) -> dict[str, Any]:
    problem = plant(name, horizon)
    first, solution = once(functools.partial(sm.solve, problem))
    ours = warm(functools.partial(sm.solve, problem))
    row = {"plant": name, "horizon": horizon, "first call, s": first, "warm, s": ours}
    row["x 1.0.0"] = seconds_in_release(problem, "sm.solve(problem).cost")[1] / ours
    row |= {"best of SciPy": "", "x SciPy": "", "difference": ""}
    if horizon < math.inf:
        baseline = AgeRiccati.on_grid(problem, solution.stats["cells"])
        runs = {
            method: functools.partial(baseline.cost, STEP_TOLERANCE, method)
            for method in METHODS[name]
        }
        with threadpool_limits(1):  # these products are too small for two threads to help
            timed = {method: once(run) for method, run in runs.items()}
        best = min(timed, key=lambda method: timed[method][0])
        row |= {"best of SciPy": best, "x SciPy": timed[best][0] / ours}
        row["difference"] = abs(timed[best][1] / float(solution.cost) - 1)
    return row


def jet_engine_memory() -> int:
    sm.solve(plant("jet_engine", 10))
    return peak_megabytes()


def stiff_problem(states: int) -> sm.Problem:
    """A random stable plant with rates from 0.1 to 1,000, under the aircraft's faults."""
    rng = np.random.default_rng(0)
    basis = np.eye(states) + 0.3 * rng.normal(size=(states, states)) / math.sqrt(states)
    A = basis @ np.diag(-np.geomspace(0.1, 1000, states)) @ np.linalg.inv(basis)
    B = rng.normal(size=(states, 3)) * np.array([[1, 1, 1], [1, 1, 0.3], [1, 1, 0]])[:, None]
    process = sm.load(AIRCRAFT).process
    return sm.Problem(process, A=A, B=B, Q=1, R=1, horizon=10, x0=np.ones(states))


def growth_row(sizes: tuple[int, ...] = (10, 30, 100)) -> dict[str, Any]:
    times = []
    for states in sizes:
        solve = functools.partial(sm.solve, stiff_problem(states))
        solve()
        times.append(once(solve)[0])
    row: dict[str, Any] = {f"{n} states, s": time for n, time in zip(sizes, times, strict=True)}
    return row | {"power of the states": math.log(times[-1] / times[0], sizes[-1] / sizes[0])}


def run() -> Iterator[dict]:
    if os.environ.get("JSMJLS_DATA"):
        for name, horizon in [*HORIZONS.items(), ("jet_engine", math.inf)]:
            yield plant_row(name, horizon)
        with fresh_processes() as pool:
            yield {"jet_engine, peak MB": pool.submit(jet_engine_memory).result()}
    else:
        print("Set JSMJLS_DATA to the folder of public data for the published plants.")
    yield growth_row()
