"""How often `cost_error` covers the true error, on seeded problems of every kind.

The truth is a far tighter solve: a thousandth of the tolerance or less, and on an age grid 60
cells, or 320 if the grid had more than 20. A batch shares its compiled programs.
"""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import jsmjls as sm

from . import common as _common  # noqa: F401  (turns on 64-bit floats)

KINDS = ("plain", "stiff", "oscillating", "badly scaled", "marginal")


class Batch(NamedTuple):
    states: int
    families: tuple[str, str]
    law: str
    endless: bool
    count: int


BATCHES = (
    Batch(1, ("weibull", "lognormal"), "age", False, 150),
    Batch(1, ("uniform", "deterministic"), "age", False, 80),
    Batch(2, ("gamma", "truncated-normal"), "age", False, 140),
    Batch(2, ("mixture", "phase-type"), "age", False, 60),
    Batch(2, ("weibull", "lognormal"), "age", True, 110),
    Batch(2, ("erlang", "matrix-exponential"), "occupancy", False, 150),
    Batch(3, ("samples", "exponential"), "age", True, 60),
    Batch(4, ("weibull", "lognormal"), "age", False, 30),
    Batch(5, ("erlang", "exponential"), "occupancy", False, 90),
    Batch(8, ("gamma", "truncated-normal"), "age", False, 20),
    Batch(12, ("weibull", "lognormal"), "age", True, 60),
    Batch(12, ("exponential", "exponential"), "age", False, 50),
)


class Trial(NamedTuple):
    label: str
    error: float  # relative, as is the estimate
    estimate: float
    warned: bool


def stay(family: str, rng: np.random.Generator) -> Any:
    mean, shape = math.exp(rng.uniform(-2, 2)), math.exp(rng.uniform(-1, 1.6))
    signed = np.array([[-1, 0, 0], [1, -1, 0], [0, 1, -1]])
    makers = {
        "exponential": lambda: sm.Exponential(1 / mean),
        "erlang": lambda: sm.Erlang(3, 3 / mean),
        "gamma": lambda: sm.Gamma(shape**2, shape**2 / mean),
        "weibull": lambda: sm.Weibull(shape, mean),
        "lognormal": lambda: sm.LogNormal(math.log(mean), 0.6 / shape),
        "truncated-normal": lambda: sm.TruncatedNormal(mean, mean / shape / 2),
        "uniform": lambda: sm.Uniform(mean * rng.uniform(0, 0.9), mean * rng.uniform(1.1, 2)),
        "deterministic": lambda: sm.Deterministic(mean),
        "mixture": lambda: sm.Mixture(
            [0.3, 0.7], [sm.Weibull(shape, mean / 5), sm.Weibull(4, mean)]
        ),
        "phase-type": lambda: sm.PhaseType(np.array([[-shape, shape / 2], [0.2, -1]]) / mean),
        "matrix-exponential": lambda: sm.MatrixExponential(signed * 3 / mean, [1, -2, 2]),
        "samples": lambda: sm.Samples(mean * rng.gamma(3, 1 / 3, 40)),
    }
    return makers[family]()


def plant(kind: str, states: int, rng: np.random.Generator) -> dict[str, Any]:
    """Two modes that share most of their dynamics, with a weaker actuator in the second."""
    A = rng.normal(size=(states, states)) / math.sqrt(states) - 0.5 * np.eye(states)
    units = np.ones(states)
    if kind == "stiff":
        A -= np.diag(10 ** rng.uniform(-1, 3, states))
    elif kind == "oscillating":
        turning = np.diag(rng.uniform(2, 15, states - 1) * (np.arange(states - 1) % 2 == 0), 1)
        A = 0.2 * A + turning - turning.T
    elif kind == "marginal":
        A -= np.linalg.eigvals(A).real.max() * np.eye(states)
    elif kind == "badly scaled":
        units = 10 ** rng.uniform(-3, 3, states)
    A = np.stack([A, A + (kind != "marginal") * 0.2 * rng.normal(size=A.shape) / math.sqrt(states)])
    B = (
        rng.normal(size=(states, (states + 2) // 3))
        * np.array([1, rng.uniform(0.1, 0.6)])[:, None, None]
    )
    return {
        "A": A * units[:, None] / units,
        "B": B * units[:, None],
        "Q": np.diag(units**-2.0),
        "R": 10 ** rng.uniform(-2, 1),
        "x0": rng.normal(size=states) * units,
    }


def problems(batch: Batch) -> Iterator[tuple[str, sm.Problem]]:
    for seed in range(batch.count):
        rng, kind = (
            np.random.default_rng([batch.states, batch.endless, seed]),
            KINDS[seed % len(KINDS)],
        )
        process = sm.SemiMarkov([[0, 1], [1, 0]], [stay(family, rng) for family in batch.families])
        horizon = math.inf if batch.endless else rng.uniform(1, 10)
        label = f"{batch.states} states, {' and '.join(batch.families)}, {kind}, seed {seed}"
        yield label, sm.Problem(process, horizon=horizon, **plant(kind, batch.states, rng))


def trials(batch: Batch) -> Iterator[Trial]:
    for label, problem in problems(batch):
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", sm.JsmjlsWarning)
            found = sm.solve(problem, law=batch.law, throw=False)
            warned = bool(raised) or found.status != sm.Status.SUCCESS
            rtol = 1e-11 if found.controller.ages is None else 1e-8
            cells = 60 if found.stats["cells"] <= 20 else 320
            truth = float(
                sm.solve(problem, law=batch.law, rtol=rtol, cells=cells, throw=False).cost
            )
        yield Trial(
            label, abs(float(found.cost) / truth - 1), float(found.cost_error) / truth, warned
        )


def summary(results: list[Trial]) -> dict[str, Any]:
    errors, estimates, warned = np.array([trial[1:] for trial in results]).T
    solved = np.isfinite(errors)
    errors, estimates, warned = errors[solved], estimates[solved], warned[solved]
    over = np.quantile(estimates / np.maximum(errors, 1e-12), [0.5, 0.9])
    return {
        "problems": len(results),
        "failed": int((~solved).sum()),
        "warned": int(warned.sum()),
        "covered": float(np.mean(errors <= estimates)),
        "worst shortfall with no warning": float((errors / estimates)[warned == 0].max()),
        "median overstatement": float(over[0]),
        "90th percentile": float(over[1]),
    }


def run() -> list[dict]:
    return [summary([trial for batch in BATCHES for trial in trials(batch)])]
