"""Our driver beside `diffrax.diffeqsolve`, on the same terms, solvers and step-size controller."""

import dataclasses
import functools
from typing import Any

import jsmjls as sm
from jsmjls.control.chained import on_phases, on_true_chain
from jsmjls.control.laws.age import optimum
from jsmjls.control.laws.occupancy import theorem_two
from jsmjls.numerics.arrays import compiled
from jsmjls.ode.effort import QUICK
from jsmjls.ode.radau7 import Radau7
from jsmjls.ode.rodas5p import Rodas5P
from jsmjls.ode.tsit5 import Tsit5

from .common import ROOT, in_turns, once

TOLERANCE = 3e-6


def row(name: str, stage: Any, solver: Any) -> dict:
    problem = sm.load(ROOT / "examples" / f"{name}.toml")
    chains = on_true_chain(problem, None, QUICK) if stage is optimum else on_phases(problem)
    found = {"problem": name, "solver": type(solver).__name__}
    for tabulates, label in ((False, "cost alone"), (True, "with gains")):
        efforts = [
            dataclasses.replace(QUICK, solver=each, tabulates=tabulates) for each in (None, solver)
        ]
        works = [
            functools.partial(compiled(stage), chains.fine, TOLERANCE, effort=each)
            for each in efforts
        ]
        list(map(once, works))
        ours, theirs = in_turns(*works)
        found[f"diffeqsolve over our driver, {label}"] = theirs / ours
    return found


def run() -> list[dict]:
    return [
        row("outage", theorem_two, Tsit5()),
        row("outage", optimum, Rodas5P()),
        row("aircraft", optimum, Radau7(tolerance=TOLERANCE)),
    ]
