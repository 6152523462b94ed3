"""Timing, the standard problem, and printing."""

import multiprocessing
import resource
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jsmjls as sm

jax.config.update("jax_enable_x64", True)

ROOT = Path(__file__).parents[1]
SHIP = ROOT / "examples" / "ship_engine.toml"
AIRCRAFT = ROOT / "examples" / "aircraft.toml"
OUTAGE = ROOT / "examples" / "outage.toml"
RTOL = 1e-7
SIZES = [(8, 4, 1, 1), (4, 4, 4, 2), (8, 6, 12, 4), (8, 6, 40, 10)]


def standard_problem(
    modes: int, phases: int, states: int, inputs: int, horizon: float = 10, seed: int = 0
) -> sm.Problem:
    """Erlang stays of mean 0.5 to 2, dense jumps, a random plant, and Q = R = 1."""
    rng = np.random.default_rng(seed)
    jumps = rng.uniform(size=(modes, modes)) * (1 - np.eye(modes))
    holding = [sm.Erlang(phases, phases / mean) for mean in rng.uniform(0.5, 2, modes)]
    return sm.Problem(
        sm.SemiMarkov(jumps / jumps.sum(axis=1, keepdims=True), holding),
        A=rng.normal(size=(modes, states, states)) / np.sqrt(states),
        B=rng.normal(size=(modes, states, inputs)),
        Q=1,
        R=1,
        horizon=horizon,
        x0=np.ones(states),
    )


def once(work: Callable[[], Any]) -> tuple[float, Any]:
    """Seconds, and the result."""
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def warm(work: Callable[[], Any], seconds: float = 1.0, least: int = 3) -> float:
    """The median of the calls that fit in `seconds`."""
    times: list[float] = []
    while len(times) < least or sum(times) < seconds:
        times.append(once(work)[0])
    return float(np.median(times))


def in_turns(*works: Callable[[], Any], rounds: int = 7) -> list[float]:
    """The median time of each. They take turns, so that a busy spell slows them alike."""
    times = [[warm(work, 0.1, least=1) for work in works] for _ in range(rounds)]
    return np.median(times, axis=0).tolist()


def peak_megabytes() -> int:
    """Of this process. On Linux, `getrusage` would include the peak of its parent."""
    if (status := Path("/proc/self/status")).exists():
        return round(1024 * int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e6)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return round(peak / 1e6)


def fresh_processes() -> ProcessPoolExecutor:
    """Runs each task in a new process, so that its peak memory is its own."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1)


def show(rows: Iterable[dict]) -> None:
    """A Markdown table for each run of rows with the same columns."""
    columns = None
    for row in rows:
        if list(row) != columns:
            columns = list(row)
            print(f"\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
        cells = (
            f"{value:.3g}" if isinstance(value, float) else str(value) for value in row.values()
        )
        print(f"| {' | '.join(cells)} |", flush=True)
