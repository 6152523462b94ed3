"""The covariance law on easy and hard problems, and beside release 1.0.0."""

import functools
from collections.abc import Iterator

import jsmjls as sm

from .common import AIRCRAFT, ROOT, SHIP, once, standard_problem
from .release import seconds_in_release


def problems() -> dict[str, sm.Problem]:
    costly = standard_problem(3, 4, 5, 2, horizon=5)
    worn = costly.process.map_holding(lambda stay: sm.Weibull(2.5, stay.mean()))
    return {
        "60 modes, 2 states": standard_problem(60, 4, 2, 1),
        "5 states, R = 1e-3, Weibull stays": costly.with_process(worn).replace(R=1e-3),
        "ship engine": sm.load(SHIP),
        "aircraft": sm.load(AIRCRAFT),
        "late alarm": sm.load(ROOT / "examples" / "late_alarm.toml"),
    }


def row(name: str, problem: sm.Problem) -> dict:
    design = functools.partial(sm.solve, problem, law="covariance")
    first, solution = once(design)
    return {
        "problem": name,
        "first call, s": first,
        "warm, s": once(design)[0],
        "passes": int(solution.stats["steps"]),
        "residual": float(solution.stats["residual"]),
        "over the bound": float(solution.cost / solution.stats["lower_bound"] - 1),
    }


def run() -> Iterator[dict]:
    (name, problem), *others = problems().items()
    yield (first := row(name, problem))
    yield from (row(*other) for other in others)
    before = seconds_in_release(problem, "sm.solve(problem, law='covariance').cost", again=False)
    yield {"problem": name, "first call, x 1.0.0": before[0] / first["first call, s"]}
