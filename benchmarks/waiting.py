"""How long the command line keeps a person waiting, beside release 1.0.0.

The unit is the time to import JAX and diffrax.
"""

import functools
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import jsmjls as sm

from .common import AIRCRAFT, ROOT, SHIP, once
from .release import release_folder
from .uncertainty import reactor


def seconds(*arguments: str, code: Path = ROOT, cache: str = "") -> float:
    environment = os.environ | {"JSMJLS_CACHE": cache, "PYTHONPATH": str(code)}
    command = [sys.executable, *arguments]
    run = functools.partial(subprocess.run, env=environment, capture_output=True, check=True)
    return once(lambda: run(command, cwd=code))[0]


def row(unit: float, command: str, file: Path, *options: str) -> dict:
    arguments = "-m", "jsmjls", command, str(file), *options
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        first, again = (seconds(*arguments, cache=ours) for _ in range(2))
        before = seconds(*arguments, code=Path(release_folder().name), cache=theirs)
    return {
        "command": " ".join([command, file.stem, *options[:1]]),
        "first run, units": first / unit,
        "x 1.0.0": before / first,
        "next run, units": again / unit,
    }


def run() -> list[dict]:
    unit = statistics.median(seconds("-c", "import jax, diffrax") for _ in range(5))
    rows = [{"the unit, s": unit, "--help, units": seconds("-m", "jsmjls", "--help") / unit}]
    rows += [row(unit, "solve", AIRCRAFT), row(unit, "solve", SHIP), row(unit, "compare", SHIP)]
    with tempfile.TemporaryDirectory() as folder:
        problem, file = reactor(), Path(folder, "reactor.toml")
        # A copy drops the record of the sampling error, which 1.0.0 cannot read.
        sm.save(problem.with_process(problem.process.map_holding(lambda stay: stay)), file)
        return [*rows, row(unit, "compare", file, "--report", f"{folder}/report.html")]
