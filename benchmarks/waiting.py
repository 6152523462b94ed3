"""How long the command line keeps a person waiting, beside release 1.0.0.

The unit is the time to import JAX and diffrax.
"""

import functools
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from .common import AIRCRAFT, ROOT, SHIP, once
from .release import release_folder

REACTOR = """
process = "pump.toml"
initial = "running"
horizon = 60
x0 = [0, 0]
A = [[0.3, -1], [0, -0.5]]
W = [[0.1, 0], [0, 0]]
Q = [[1, 0], [0, 0]]
R = 1
modes = { running.B = [[0], [0.5]], clogged.B = [[0], [0.2]], tripped.B = [[0], [0]] }
"""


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


def reactor_file(folder: str) -> Path:
    """The reactor over an hour, on a process that 1.0.0 estimated, so that both can read it."""
    log, pump, file = (Path(folder, name) for name in ("log.csv", "pump.toml", "reactor.toml"))
    seconds(str(ROOT / "examples" / "make_log.py"), str(log))
    columns = ["--time", "time", "--mode", "state", "--unit", "pump", "--time-unit", "min"]
    estimate = "-m", "jsmjls", "estimate", str(log), *columns, "--out", str(pump)
    seconds(*estimate, code=Path(release_folder().name))
    file.write_text(REACTOR)
    return file


def run() -> Iterator[dict]:
    unit = statistics.median(seconds("-c", "import jax, diffrax") for _ in range(5))
    yield {"the unit, s": unit, "--help, units": seconds("-m", "jsmjls", "--help") / unit}
    for command, file in (("solve", AIRCRAFT), ("solve", SHIP), ("compare", SHIP)):
        yield row(unit, command, file)
    with tempfile.TemporaryDirectory() as folder:
        yield row(unit, "compare", reactor_file(folder), "--report", f"{folder}/report.html")
