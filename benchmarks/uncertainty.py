"""How often the interval of `uncertainty` holds the true cost, and how long its draws take."""

import runpy
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import jsmjls as sm

from .common import ROOT, once

STAYS = {"down": (2.0, 1.0), "up": (3.0, 5.0)}  # the shape and scale of a Weibull distribution


def plant(process: sm.SemiMarkov) -> sm.Problem:
    """Unstable and noisy, with no control while it is down."""
    return sm.Problem(process, A=0.4, B={"up": 1, "down": 0}, Q=1, R=1, W=1, horizon=np.inf, x0=0)


def estimate_from(cycles: int, seed: int) -> sm.SemiMarkov:
    shapes, scales = np.transpose(list(STAYS.values()))
    durations = scales * np.random.default_rng(seed).weibull(shapes, size=(cycles, 2))
    log = {"from": ["down", "up"] * cycles, "to": ["up", "down"] * cycles, "t": durations.ravel()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sm.JsmjlsWarning)  # Some logs look dependent by chance.
        return sm.estimate(log, from_="from", to="to", duration="t", family="weibull").process


def coverage(logs: int = 200, stays: int = 100, draws: int = 60) -> dict:
    holding = [sm.Weibull(*each) for each in STAYS.values()]
    true = float(sm.solve(plant(sm.SemiMarkov([[0, 1], [1, 0]], holding, names=list(STAYS)))).cost)
    results = [
        sm.uncertainty(plant(estimate_from(stays // 2, seed)), draws=draws, seed=seed)
        for seed in range(logs)
    ]
    low, high = np.transpose([result.interval for result in results])
    return {
        "logs": logs,
        "true cost": true,
        "held by the 90% interval": float(np.mean((low <= true) & (true <= high))),
        "interval too high": float(np.mean(true < low)),
        "too low": float(np.mean(high < true)),
        "spread of the costs": float(np.std([result.cost for result in results], ddof=1)),
        "mean standard error": float(np.mean([result.standard_error for result in results])),
    }


def reactor() -> sm.Problem:
    """The tutorial's plant over an hour, with a process estimated from a week of three pumps."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "pump_log.csv")
        runpy.run_path(str(ROOT / "examples" / "make_log.py"))["main"](log)
        found = sm.estimate(log, time="time", mode="state", unit="pump", time_unit="min")
    B = {"running": [[0], [0.5]], "clogged": [[0], [0.2]], "tripped": 0}
    A, W, Q = [[0.3, -1], [0, -0.5]], np.diag([0.1, 0]), np.diag([1, 0])
    return sm.Problem(found.process, A=A, B=B, Q=Q, R=1, W=W, horizon=60, x0=[0, 0])


def speed(draws: int = 1000) -> dict:
    problem = reactor()
    sm.uncertainty(problem, draws=2)
    began = time.process_time()
    seconds, result = once(lambda: sm.uncertainty(problem, draws=draws))
    return {
        "draws on the reactor": draws,
        "warm s": seconds,
        "CPU s": time.process_time() - began,
        "standard error": result.standard_error,
    }


def run() -> list[dict]:
    return [coverage(), speed()]
