"""A Dask cluster as a pool of workers, which may join and leave at any time."""

import concurrent.futures as futures
import contextlib
import functools
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import cloudpickle
from distributed import KilledWorker
from distributed.client import ClosedClientError

from ... import __version__
from ...errors import JsmjlsWarning, SolveError
from .job import Job
from .workers import Worker

_DISCONNECTED = (OSError, RuntimeError, ClosedClientError)
_CENSUS_SECONDS = 0.25  # between two requests for the list of workers
_PATIENCE_SECONDS = 10.0  # with no worker, before a warning
_PLACEHOLDER_SECONDS = 0.5  # what Dask assumes of a kind of task that it has never run
_PLACEHOLDERS_PER_THREAD = 40  # enough for an adaptive cluster to grow fourfold at a time


class Cluster:
    """Each task is tied to one worker, since it is sized for that worker's devices."""

    def __init__(self, client: Any, job: Job):
        self._client = client
        self._executors: dict[str, futures.Executor] = {}
        self._workers: dict[str, Worker] = {}
        self._placeholders: list[Any] = []
        self._counted, self._warn_at = -math.inf, time.monotonic() + _PATIENCE_SECONDS
        # As the result of a task, the job is sent once, and reaches workers that join later.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self._job = client.submit(bytes, cloudpickle.dumps(job), pure=False)

    def workers(self, backlog: float) -> dict[str, Worker]:
        if time.monotonic() < self._counted + _CENSUS_SECONDS:
            return self._workers
        try:
            threads = self._client.nthreads()
            for address in self._workers.keys() - threads.keys():
                del self._workers[address]
                self._executors.pop(address).shutdown(wait=False)
            for address in threads.keys() - self._workers.keys():
                self._enlist(address, threads[address])
            self._show_backlog(backlog, sum(threads.values()))
        except _DISCONNECTED as error:
            raise _gave_up(error) from error
        self._counted = time.monotonic()
        self._warn_if_empty()
        return self._workers

    def lost(self, future: futures.Future) -> bool:
        error = futures.CancelledError() if future.cancelled() else future.exception()
        if isinstance(error, KilledWorker) and self._job.status != "error":
            return True
        if isinstance(error, ImportError):
            raise SolveError(str(error)) from error
        if isinstance(error, futures.CancelledError) or "distributed" in type(error).__module__:
            raise _gave_up(error) from error
        return False

    def close(self) -> None:
        with contextlib.suppress(*_DISCONNECTED):
            # Cancelling the job cancels every task, since they all depend on it.
            self._client.cancel([self._job, *self._placeholders])

    def _enlist(self, address: str, threads: int) -> None:
        executor = self._client.get_executor(workers=[address], pure=False)
        task = _checked_task(address, __version__)
        self._executors[address] = executor
        self._workers[address] = Worker(
            functools.partial(executor.submit, task, self._job), threads
        )

    def _show_backlog(self, seconds: float, threads: int) -> None:
        """An adaptive cluster grows with the tasks that wait at its scheduler. Our points wait
        here until a worker is free, so tasks that no worker can run stand in for them."""
        most = _PLACEHOLDERS_PER_THREAD * max(threads, 1)
        count = math.ceil(min(seconds / _PLACEHOLDER_SECONDS, most))
        del self._placeholders[count:]
        if missing := range(len(self._placeholders), count):
            self._placeholders += self._client.map(
                float, missing, pure=False, resources={"jsmjls-backlog": 1}
            )

    def _warn_if_empty(self) -> None:
        if self._workers:
            self._warn_at = self._counted + _PATIENCE_SECONDS
        elif self._counted > self._warn_at:
            self._warn_at = math.inf
            address = self._client.scheduler.address
            message = (
                "the cluster has no workers, and the sweep is waiting for one; start one with "
                f"`dask worker {address}`"
            )
            warnings.warn(message, JsmjlsWarning, stacklevel=5)


def _checked_task(address: str, version: str) -> Callable[..., Any]:
    """A nested function is pickled by value. So the scheduler, which unpickles every task, needs
    no jsmjls, and a worker that lacks it can say so."""

    def jsmjls_sweep(job: bytes, name: str, *args: Any) -> Any:
        import importlib

        remedy = f"install jsmjls {version} on every worker"
        try:
            found = importlib.import_module("jsmjls").__version__
            if found == version:
                module = importlib.import_module("jsmjls.studies.sweep.workers")
        except (ImportError, AttributeError) as error:
            raise ImportError(
                f"the worker at {address} cannot import jsmjls ({error}); {remedy}"
            ) from None
        if found != version:
            raise ImportError(f"the worker at {address} has jsmjls {found}; {remedy}")
        return module.call_pickled(job, name, *args)

    return jsmjls_sweep


def _gave_up(error: BaseException | None) -> SolveError:
    return SolveError(
        f"the cluster gave up on part of the sweep ({type(error).__name__}); check its scheduler "
        "and its workers' logs, and run again to resume"
    )
