"""Handing out the points of a sweep, to this machine's cores or to a Dask cluster."""

import concurrent.futures as futures
import functools
import pickle
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ...errors import SolveError
from ...machine import cores
from .job import CHUNK, Job, Rows
from .points import Columns, Indices

_SECONDS = 0.5  # of work in one task: what an interruption loses, and how often progress moves


def results(
    job: Job, columns: Callable[[Indices], Columns], waiting: Indices, client: Any
) -> Iterator[tuple[Indices, Rows]]:
    """Chunks of the `waiting` points as they finish. A point's row does not depend on its chunk."""
    devices, least = jax.local_device_count(), job.batch
    if client is None:
        least *= devices
        threads = cores() if devices == 1 and jax.default_backend() == "cpu" else 1
        workers = int(np.clip(job.memory // job.point_bytes, 1, threads))
        executor, task = futures.ThreadPoolExecutor(workers), functools.partial(_local, job)
    else:
        import cloudpickle

        workers = 2 * max(sum(client.nthreads().values()), 1)  # one more in hand hides latency
        executor = client.get_executor(pure=False)
        task = functools.partial(_remote, cloudpickle.dumps(job))
    running: dict[futures.Future, Indices] = {}
    # The first local chunk runs alone, so that the program compiles once.
    size, room = least, 1 if client is None else workers
    try:
        while waiting.size or running:
            while waiting.size and len(running) < room:
                fair = -(-len(waiting) // (workers * least)) * least
                indices, waiting = np.split(waiting, [min(size, fair)])
                running[executor.submit(task, columns(indices), len(indices))] = indices
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                indices, (rows, seconds) = running.pop(future), _result(future)
                affordable = int(_SECONDS * len(indices) / seconds / least) * least
                most = CHUNK * (devices if client is None else 1)
                size, room = int(np.clip(affordable, least, most)), workers
                yield indices, rows
    finally:
        executor.shutdown(wait=False)


def _result(future: futures.Future) -> tuple[Rows, float]:
    try:
        return future.result()
    except Exception as error:
        if isinstance(error, futures.CancelledError) or "distributed" in type(error).__module__:
            raise SolveError(
                f"the cluster gave up on part of the sweep ({type(error).__name__}); check its "
                "workers' memory and logs, and run again to resume"
            ) from error
        raise


def _local(job: Job, columns: Columns, count: int) -> tuple[Rows, float]:
    with jax.enable_x64():  # the caller may have set it for its own thread only
        return job.rows(columns, count)


def _remote(job: bytes, columns: Columns, count: int) -> tuple[Rows, float]:
    """The job travels as bytes, since a worker in 32-bit mode would round it on arrival."""
    return _local(_unpacked(job), columns, count)


@functools.lru_cache(maxsize=4)
def _unpacked(job: bytes) -> Job:
    with jax.enable_x64():
        return pickle.loads(job)
