"""Handing out the points of a sweep, in chunks that suit each worker."""

import collections
import concurrent.futures as futures
import dataclasses
import time
from collections.abc import Callable, Iterator

import numpy as np

from ...errors import SolveError
from .job import Capacity, Rows
from .points import Columns, Indices
from .workers import Pool, Worker

_TASK_SECONDS = 0.5  # of work in one task: what an interruption loses, and how often progress moves
_POLL_SECONDS = 0.25  # between two looks for workers that have joined or left
_PIECES = 16  # into which a chunk is split when its worker dies
_FATAL_LOSSES = 4  # of workers that held a point, the last with no other, before it fails
_FRUITLESS_DEATHS = 10  # beyond two for each worker, with no point solved, before the sweep stops


@dataclasses.dataclass(frozen=True)
class _Chunk:
    """Points that are solved in one task, and the number of workers that died holding them."""

    indices: Indices
    losses: int = 0

    @property
    def quarantined(self) -> bool:
        """Whether it needs a worker to itself, so that another death can have no other cause."""
        return len(self.indices) == 1 and self.losses >= _FATAL_LOSSES - 2

    def split(self, losses: int) -> list["_Chunk"]:
        pieces = np.array_split(self.indices, min(_PIECES, len(self.indices)))
        return [_Chunk(piece, losses) for piece in pieces]


class _Lane:
    """One worker's tasks. The first asks for its capacity, and the second compiles the program."""

    def __init__(self, worker: Worker):
        self.worker = worker
        self.enquiry = worker.call("capacity", worker.threads)
        self.capacity = Capacity(least=1, most=1, tasks=0)
        self.running: dict[futures.Future, _Chunk] = {}
        self.seconds_per_point: float | None = None

    @property
    def pending(self) -> list[futures.Future]:
        return list(self.running) if self.capacity.tasks else [self.enquiry]

    @property
    def has_room(self) -> bool:
        tasks = self.capacity.tasks
        if self.seconds_per_point is None or any(c.quarantined for c in self.running.values()):
            return tasks > 0 and not self.running
        # Tasks in hand hide latency, but a spare thread would start them and exceed the memory.
        return len(self.running) < (2 * tasks if tasks == self.worker.threads else tasks)

    def chunk_size(self, share: float) -> int:
        """A whole number of batches, and not much more than a `share` of the points left."""
        least, most, _ = self.capacity
        affordable = _TASK_SECONDS / (self.seconds_per_point or np.inf)
        return int(np.clip(min(affordable // least, np.ceil(share / least)) * least, least, most))


class Schedule:
    """Iterates over chunks of the `waiting` points as they finish, with their rows.

    A point's row does not depend on its chunk or its worker. A point that kills every worker that
    tries it comes with None for its rows.
    """

    def __init__(self, pool: Pool, columns: Callable[[Indices], Columns], waiting: Indices):
        self._pool, self._columns, self._waiting = pool, columns, waiting
        self._orphans: collections.deque[_Chunk] = collections.deque()  # of workers that died
        self._lanes: dict[str, _Lane] = {}
        self._seconds_per_point: float | None = None
        self._deaths = self._most_workers = 0

    def __iter__(self) -> Iterator[tuple[Indices, Rows | None]]:
        unfinished = len(self._waiting)
        while unfinished:
            backlog = unfinished * (self._seconds_per_point or _TASK_SECONDS)
            for indices, rows in self._advance(self._pool.workers(backlog)):
                unfinished -= len(indices)
                yield indices, rows

    def _advance(self, workers: dict[str, Worker]) -> Iterator[tuple[Indices, Rows | None]]:
        for address in workers.keys() - self._lanes.keys():
            self._lanes[address] = _Lane(workers[address])
        self._most_workers = max(self._most_workers, len(workers))
        for address in workers:
            self._fill(self._lanes[address])
        if pending := [future for lane in self._lanes.values() for future in lane.pending]:
            futures.wait(pending, _POLL_SECONDS, futures.FIRST_COMPLETED)
        else:
            time.sleep(_POLL_SECONDS)
        for address, lane in list(self._lanes.items()):
            done = [future for future in lane.pending if future.done()]
            if address not in workers or any(map(self._pool.lost, done)):
                yield from self._reclaim(self._lanes.pop(address))
            else:
                yield from self._collect(lane, done)

    def _fill(self, lane: _Lane) -> None:
        while lane.has_room:
            if self._waiting.size:
                tasks = sum(each.capacity.tasks or 1 for each in self._lanes.values())
                size = lane.chunk_size(len(self._waiting) / tasks)
                chunk, self._waiting = _Chunk(self._waiting[:size]), self._waiting[size:]
            elif self._orphans and not (self._orphans[0].quarantined and lane.running):
                chunk = self._orphans.popleft()
                if len(chunk.indices) > lane.capacity.most:  # it was sized for a larger worker
                    self._orphans.extendleft(chunk.split(chunk.losses))
                    continue
            else:
                return
            task = lane.worker.call("rows", self._columns(chunk.indices), len(chunk.indices))
            lane.running[task] = chunk

    def _collect(self, lane: _Lane, done: list[futures.Future]) -> Iterator[tuple[Indices, Rows]]:
        for future in done:
            if future is lane.enquiry:
                lane.capacity = future.result()
                continue
            indices, (rows, seconds) = lane.running.pop(future).indices, future.result()
            batches = -(-len(indices) // lane.capacity.least)
            lane.seconds_per_point = seconds / (batches * lane.capacity.least)
            self._seconds_per_point = lane.seconds_per_point
            yield indices, rows

    def _reclaim(self, lane: _Lane) -> Iterator[tuple[Indices, None]]:
        """Split a dead worker's chunks, so that a point which kills workers ends up alone."""
        self._deaths += bool(lane.running) or not lane.capacity.tasks
        hopeless = self._deaths > _FRUITLESS_DEATHS + 2 * self._most_workers
        if hopeless and self._seconds_per_point is None:
            raise SolveError(
                f"{self._deaths} workers died before any point was solved; check their logs, and "
                "give them more memory or lower `memory`"
            )
        for chunk in lane.running.values():
            if chunk.quarantined and chunk.losses + 1 >= _FATAL_LOSSES:
                yield chunk.indices, None
            else:
                self._orphans.extend(chunk.split(chunk.losses + 1))
