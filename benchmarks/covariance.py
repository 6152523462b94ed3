"""The covariance law, warm, beside the age law that it starts from."""

import functools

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


def run() -> list[dict]:
    rows = []
    for name, problem in problems().items():
        design = functools.partial(sm.solve, problem, law="covariance")
        first, solution = once(design)
        seconds = once(design)[0]
        age = once(functools.partial(sm.solve, problem.replace(detection=None)))[0]
        rows.append(
            {
                "problem": name,
                "first call, s": first,
                "warm, s": seconds,
                "in solves of the age law": seconds / age,
                "passes": int(solution.stats["steps"]),
                "residual": float(solution.stats["residual"]),
                "over the bound": float(solution.cost / solution.stats["lower_bound"] - 1),
            }
        )
    name, problem = next(iter(problems().items()))
    before = seconds_in_release(problem, "sm.solve(problem, law='covariance').cost", again=False)
    return [*rows, {"problem": name, "first call, x 1.0.0": before[0] / rows[0]["first call, s"]}]
