"""Fits to steep densities, and to durations beside phasedist and line-solver's PHFromTrace.

The peers are for this benchmark only: `pip install phasedist line-solver ipython`. The held-out
rows need JSMJLS_DATA, the folder of public data.
"""

import contextlib
import io
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import scipy.linalg

import jsmjls as sm

ORDER = 8
DATA = {"faithful.csv": 1, "bcpaug89_1000.csv": 0}  # the column of durations in each
EM_STEPS = 1000  # phasedist's own limit of 100,000 takes most of an hour

Fitter = Callable[[np.ndarray], tuple]


def _fitters() -> dict[str, Fitter]:
    """Each maps durations to a start vector and a generator."""
    fitters: dict[str, Fitter] = {
        f"jsmjls {kind}": lambda times, kind=kind: sm.fit(
            times, ORDER, kind=kind
        ).distribution.phases()
        for kind in ("me", "ph")
    }
    try:
        from line_solver.lib.thirdparty.butools.fitting.gfit import PHFromTrace

        fitters["PHFromTrace"] = lambda times: PHFromTrace(times, ORDER)[:2]
    except ImportError as missing:
        print(f"PHFromTrace is skipped: {missing}", file=sys.stderr)
    try:
        from phasedist.fit import fit

        def phasedist(times: np.ndarray) -> tuple:
            # It draws its first rates near one, so it is given durations of mean one.
            with contextlib.redirect_stdout(io.StringIO()):
                found = fit(times / times.mean(), ORDER, "gencoxian", seed=0, itermax=EM_STEPS)
            return found.getinitdist(), found.getphasegen() / times.mean()

        fitters["phasedist"] = phasedist
    except ImportError as missing:
        print(f"phasedist is skipped: {missing}", file=sys.stderr)
    return fitters


def _row(data: str, name: str, fitter: Fitter, train: np.ndarray, held_out: np.ndarray) -> dict:
    if name.startswith("jsmjls"):
        fitter(train)  # compiles
    began = time.perf_counter()
    start, generator = map(np.asarray, fitter(train))
    seconds = time.perf_counter() - began
    flows = scipy.linalg.expm(generator * held_out[:, None, None])
    score = np.log(start.ravel() @ flows @ -generator.sum(axis=1)).mean()
    return {"data": data, "fitter": name, "held-out": f"{score:.4f}", "seconds": seconds}


def _steep_row(shape: float) -> dict:
    sm.fit(sm.Weibull(0.7, 1), ORDER)  # compiles
    began = time.perf_counter()
    error = float(sm.fit(sm.Weibull(shape, 1), ORDER).l2_error)
    data = f"Weibull density of shape {shape}, L2 error {error:.2g}"
    seconds = time.perf_counter() - began
    return {"data": data, "fitter": "jsmjls me", "held-out": "", "seconds": seconds}


def run() -> list[dict]:
    """The mean held-out log-likelihood, and the warm time, of each fitter on each data set."""
    jax.config.update("jax_enable_x64", True)
    fitters, rows = _fitters(), []
    if not (folder := os.environ.get("JSMJLS_DATA")):
        print("the public data are skipped: JSMJLS_DATA is not set", file=sys.stderr)
    for file, column in DATA.items() if folder else ():
        times = np.loadtxt(Path(folder, file), delimiter=",", skiprows=1, usecols=column)
        halves = np.array_split(np.random.default_rng(0).permutation(times), 2)
        rows += [_row(file, name, fitter, *halves) for name, fitter in fitters.items()]
    draws = np.split(np.random.default_rng(0).weibull(2, 105_000), [100_000])
    for name, fitter in fitters.items():
        if name != "phasedist":  # each of its steps takes a matrix exponential for every duration
            rows.append(_row("100,000 Weibull draws", name, fitter, *draws))
    return [*rows, _steep_row(0.65), _steep_row(0.8)]
