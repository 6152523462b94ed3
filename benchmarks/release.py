"""Timing the same work in release 1.0.0, which is taken from the clone's history."""

import contextlib
import functools
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jsmjls as sm

from .common import ROOT

RELEASE = "2f28b38"

_TIMED = """
import json, sys, time
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
import jsmjls as sm

problem, times = sm.load(sys.argv[1]), []
while not times or ({again} and sum(times[1:]) < 1):
    start = time.perf_counter()
    jax.block_until_ready({work})
    times.append(time.perf_counter() - start)
print(json.dumps([times[0], float(np.median(times[1:] or np.nan))]))
"""


@functools.cache
def release_folder() -> tempfile.TemporaryDirectory:
    command = ["git", "-C", str(ROOT), "archive", RELEASE, "jsmjls"]
    archive = subprocess.run(command, capture_output=True, check=True).stdout
    folder = tempfile.TemporaryDirectory()
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def seconds_in_release(problem: sm.Problem, work: str, again: bool = True) -> tuple[float, float]:
    return seconds_in(Path(release_folder().name), problem, work, again)


def seconds_in(
    code: Path, problem: sm.Problem, work: str, again: bool = True
) -> tuple[float, float]:
    """The first and a warm evaluation of `work`, an expression in `problem`, in a new process."""
    with _saved(problem) as path:
        command = [sys.executable, "-c", _TIMED.format(work=work, again=again), str(path)]
        environment = os.environ | {"PYTHONPATH": str(code)}
        done = subprocess.run(
            command, cwd=code, env=environment, stdout=subprocess.PIPE, check=True
        )
    first, warm = json.loads(done.stdout)
    return first, warm


@contextlib.contextmanager
def _saved(problem: sm.Problem) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        sm.save(problem, path := Path(folder) / "problem.toml")
        yield path
