"""`python -m benchmarks.gpu`: a sweep on this machine's GPU, checked against its CPU."""

import os
import sys

import jax
import numpy as np

import jsmjls as sm

from .common import OUTAGE, fresh_processes, once, show

BATCHES = (64, 512, 4096, 32768)
_MOST_ON_CPU = 512  # its time for each point does not depend on their number


def swept(values: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Seconds for each point when warm, and the costs with their errors."""
    problem = sm.load(OUTAGE)
    sm.sweep(problem, {"R": values})
    seconds, table = once(lambda: sm.sweep(problem, {"R": values}))
    return seconds / len(values), table.cost.values, table.cost_error.values


def row(points: int) -> dict:
    values, stride = np.geomspace(0.1, 10, points), max(points // _MOST_ON_CPU, 1)
    seconds, costs, errors = swept(values)
    with fresh_processes() as pool:
        on_cpu, wanted, allowed = pool.submit(swept, values[::stride]).result()
    gaps = abs(costs[::stride] - wanted)
    return {
        "points": points,
        "ms a point": 1e3 * seconds,
        "x the CPU": on_cpu / seconds,
        "largest difference": float((gaps / wanted).max()),
        "within cost_error": bool((gaps <= errors[::stride] + allowed).all()),
    }


def main(batches: tuple[int, ...] = BATCHES) -> None:
    if jax.default_backend() == "cpu":
        sys.exit('JAX finds no GPU here. Install with: pip install ".[cuda]"')
    print(f"{jax.devices()[0].device_kind}; JAX {jax.__version__}")
    os.environ["JAX_PLATFORMS"] = "cpu"  # for the processes that start from now on
    rows = list(map(row, batches))
    show(rows)
    if not all(each["within cost_error"] for each in rows):
        sys.exit("The GPU's costs differ from the CPU's by more than their errors.")


if __name__ == "__main__":
    main()
