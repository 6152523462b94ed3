"""Time and memory at ten times each size, the large cases, and the share of the machine's speed."""

import math

import jax
import numpy as np

import jsmjls as sm

from .common import RTOL, SHIP, fresh_processes, once, peak_megabytes, standard_problem, warm

BASE = {"modes": 8, "phases": 4, "states": 4, "inputs": 2, "horizon": 10}


def measure(size: dict) -> dict:
    """Memory is what XLA reserves for the solve under `jit`."""
    problem = standard_problem(**size)
    steps = int(sm.solve(problem, law="occupancy", rtol=RTOL).stats["steps"])
    program = jax.jit(lambda problem: sm.solve(problem, law="occupancy", rtol=RTOL))
    memory = program.lower(problem).compile().memory_analysis()
    return {
        "steps": steps,
        "ms": 1e3 * warm(lambda: sm.solve(problem, law="occupancy", rtol=RTOL)),
        "MB": (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6,
    }


def large_case(name: str) -> dict:
    problem = sm.load(SHIP) if name == "the ship" else standard_problem(8, 6, 40, 10, math.inf)
    seconds, _ = once(lambda: sm.solve(problem))
    return {"age law": name, "s, with compiling": seconds, "peak MB": peak_megabytes()}


def share_of_matrix_rate() -> dict:
    """Counts only the products L F of accepted backward steps, six a step."""
    modes, phases, states = 8, 6, 40
    problem = standard_problem(modes, phases, states, 10)
    knots = sm.solve(problem, law="occupancy", rtol=RTOL).controller.gains.knots
    flops = 6 * (len(np.unique(knots)) - 1) * modes * phases * 2 * states**3
    ours = flops / warm(lambda: sm.solve(problem, law="occupancy", rtol=RTOL))
    square = np.ones((2000, 2000))
    peak = 2 * 2000**3 / warm(lambda: square @ square)
    return {"at 40 states, GFLOP/s": ours / 1e9, "large product": peak / 1e9, "share": ours / peak}


def run() -> list[dict]:
    base = measure(BASE)
    rows = [{"ten times the": "(base)", **base, "x time": 1.0, "x memory": 1.0}]
    for name in ("modes", "phases", "states", "horizon"):
        # Inputs grow with the states: with two inputs for forty, stiffness would set the time.
        grown = (name, "inputs") if name == "states" else (name,)
        found = measure(BASE | {size: 10 * BASE[size] for size in grown})
        ratios = {"x time": found["ms"] / base["ms"], "x memory": found["MB"] / base["MB"]}
        rows.append({"ten times the": name, **found, **ratios})
    with fresh_processes() as pool:
        rows += pool.map(large_case, ["the ship", "8 modes, 40 states, infinite horizon"])
    return [*rows, share_of_matrix_rate()]
