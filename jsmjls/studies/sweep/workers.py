"""Where the points of a sweep are solved: what a worker is, and this machine as the only one."""

import concurrent.futures as futures
import dataclasses
import functools
import pickle
from collections.abc import Callable
from typing import Any, Protocol

import jax

from ...machine import cores
from .job import Job


@dataclasses.dataclass(frozen=True)
class Worker:
    """`call(name, *args)` starts the job's method of that name on the worker."""

    call: Callable[..., futures.Future]
    threads: int


class Pool(Protocol):
    """The workers of one job."""

    def workers(self, backlog: float) -> dict[str, Worker]:
        """Those alive now, by address. `backlog` is the seconds of work that waits for them."""

    def lost(self, future: futures.Future) -> bool:
        """Whether a finished task ended with its worker's death. Raises if the pool has failed."""

    def close(self) -> None:
        """Abandon the tasks in progress."""


class ThisMachine:
    """A pool of one worker, with a thread for each core."""

    def __init__(self, job: Job):
        self._executor = futures.ThreadPoolExecutor(cores())
        self._worker = Worker(lambda *task: self._executor.submit(_call, job, *task), cores())

    def workers(self, backlog: float) -> dict[str, Worker]:
        return {"local": self._worker}

    def lost(self, future: futures.Future) -> bool:
        return False

    def close(self) -> None:
        self._executor.shutdown(wait=False, cancel_futures=True)


def call_pickled(job: bytes, name: str, *args: Any) -> Any:
    """The job travels as bytes, since a worker in 32-bit mode would round it on arrival."""
    return _call(_unpickled(job), name, *args)


def _call(job: Job, name: str, *args: Any) -> Any:
    with jax.enable_x64():  # the caller may have set it for its own thread only
        return getattr(job, name)(*args)


@functools.lru_cache(maxsize=4)
def _unpickled(job: bytes) -> Job:
    with jax.enable_x64():
        return pickle.loads(job)
