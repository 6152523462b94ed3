"""The smallest gain tables found within a thousandth of the optimal cost."""

import os
import tempfile
from pathlib import Path

import jsmjls as sm

from .common import AIRCRAFT, OUTAGE, ROOT
from .plants import HORIZONS, plant


def row(name: str, problem: sm.Problem) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "gains.csv")
        table = sm.export_gains(sm.solve(problem), path, problem=problem, excess=1e-3)
    size = f"{table.times} x {table.ages}"
    return {"problem": name, "rows": table.rows, "times x ages": size, "excess": table.excess}


def run() -> list[dict]:
    cases = ("load_following", "packet_loss", "sensor_dropout")
    paths = [OUTAGE, AIRCRAFT, *(ROOT / "tests" / "cases" / f"{name}.toml" for name in cases)]
    problems = {path.stem: sm.load(path) for path in paths}
    if os.environ.get("JSMJLS_DATA"):
        problems["ammonia_reactor"] = plant("ammonia_reactor", HORIZONS["ammonia_reactor"])
    return [row(name, problem) for name, problem in problems.items()]
