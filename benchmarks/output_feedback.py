"""Output feedback on the ammonia reactor, beside the plain solve. It needs JSMJLS_DATA."""

import functools
import math
import os
from pathlib import Path

import numpy as np

import jsmjls as sm

from .common import AIRCRAFT, in_turns, once

MEASURED = [0, 4, 8]


def reactor(folder: Path, horizon: float) -> sm.Problem:
    """With the aircraft's actuator faults, noise on every state, and an uncertain start."""
    data = np.load(folder / "ammonia_reactor.npz")
    return sm.Problem(
        sm.load(AIRCRAFT).process,
        B=np.stack([data[key] for key in ("B", "B_degraded", "B_failed")]),
        **{key: data[key] for key in ("A", "Q", "R", "x0")},
        W=0.01,
        P0=0.1,
        horizon=horizon,
    )


def row(folder: Path, horizon: float, rounds: int = 5) -> dict:
    plain = reactor(folder, horizon)
    sensed = plain.replace(C=np.eye(plain.states)[MEASURED], V=1e-3)
    solves = [functools.partial(sm.solve, problem) for problem in (plain, sensed)]
    _, (_, solution) = map(once, solves)
    without, with_observer = in_turns(*solves, rounds=rounds)
    return {
        "horizon": horizon,
        "plain, s": without,
        "with an observer, s": with_observer,
        "ratio": with_observer / without,
        "cost": float(solution.cost),
        "cost error": float(solution.cost_error),
    }


def run() -> list[dict]:
    folder = os.environ.get("JSMJLS_DATA")
    return [row(Path(folder), horizon) for horizon in (10, math.inf)] if folder else []
