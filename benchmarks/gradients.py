"""The price of a gradient with respect to every leaf of a problem."""

import os

import jax

import jsmjls as sm

from .common import OUTAGE, SHIP, SIZES, in_turns, once, standard_problem
from .plants import HORIZONS, plant


def row(name: str, problem: sm.Problem, law: str) -> dict:
    stats = sm.solve(problem, law=law).stats
    sizes = {name: stats[name] for name in ("cells", "max_steps") if name in stats}
    gradient = jax.jit(jax.grad(lambda problem: sm.solve(problem, law=law, **sizes).cost))
    first, slopes = once(lambda: gradient(problem))
    assert jax.numpy.isfinite(slopes.A).all()
    warm, solve = in_turns(lambda: gradient(problem), lambda: sm.solve(problem, law=law), rounds=3)
    return {"problem": name, "law": law, "compile, s": first - warm, "x a warm solve": warm / solve}


def run() -> list[dict]:
    outage = sm.load(OUTAGE)
    rows = [row("ship_engine", sm.load(SHIP), "age")]
    rows += [row("outage", outage, law) for law in ("age", "occupancy")]
    for size in SIZES[:3]:
        rows.append(row(", ".join(map(str, size)), standard_problem(*size), "occupancy"))
    if os.environ.get("JSMJLS_DATA"):
        rows += [row(name, plant(name, horizon), "age") for name, horizon in HORIZONS.items()]
    return rows
