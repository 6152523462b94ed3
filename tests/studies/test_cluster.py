"""Sweeps on clusters on the loopback address. A stand-in for the job spares the compilation."""

import collections
import concurrent.futures as futures
import contextlib
import dataclasses
import os
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import jsmjls as sm
from jsmjls.studies.sweep import run as sweep_run
from jsmjls.studies.sweep.job import Capacity, Job
from jsmjls.studies.sweep.schedule import Schedule
from jsmjls.studies.sweep.workers import Worker

distributed = pytest.importorskip("distributed")

from jsmjls.studies.sweep import cluster  # noqa: E402

LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
LOOPBACK["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
TASKS = []  # for each task in this process: its worker, its points, and that worker's busy threads
BUSY = collections.Counter()


@pytest.fixture(scope="module")
def problem():
    return sm.Problem(sm.Markov([[0]]), A=0, B=1, Q=1, R=1, horizon=1, x0=1)


@dataclasses.dataclass(frozen=True)
class StandIn(Job):
    """The cost is Q, a batch takes 20 ms, and a worker named `wide` solves 64 points at once."""

    point_bytes = 1000

    @property
    def batch(self):
        return 64 if distributed.get_worker().name == "wide" else 1

    def rows(self, columns, count):
        name, seconds = distributed.get_worker().name, 0.02 * -(-count // self.batch)
        BUSY[name] += 1
        TASKS.append((name, count, BUSY[name]))
        time.sleep(seconds)
        BUSY[name] -= 1
        return np.column_stack([columns["Q"], np.zeros((count, 2))]), seconds


@pytest.fixture
def sweep(problem, monkeypatch):
    def checked(client, count, **options):
        table = sm.sweep(problem, {"Q": np.arange(count)}, client=client, **options)
        assert (table.cost == table.Q).all()

    TASKS.clear()
    monkeypatch.setattr(sweep_run, "Job", StandIn)
    return checked


@contextlib.contextmanager
def local(workers, threads=1, processes=False):
    with (
        distributed.LocalCluster(
            n_workers=workers, threads_per_worker=threads, processes=processes, **LOOPBACK
        ) as running,
        running.get_client() as client,
    ):
        yield running, client


def test_an_empty_cluster_is_reported_and_late_workers_get_all_they_can_take(sweep, monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE_SECONDS", 0.1)
    with local(0, threads=4) as (running, client):
        threading.Timer(1, running.scale, [2]).start()
        with pytest.warns(sm.JsmjlsWarning, match="no workers.*dask worker tcp://127.0.0.1"):
            sweep(client, 400)
    assert {name for name, _, busy in TASKS if busy == 4} == {0, 1}


@pytest.mark.slow
def test_an_adaptive_cluster_grows_from_nothing(sweep):
    with local(0) as (running, client):
        running.adapt(minimum=0, maximum=4, interval="100ms")
        sweep(client, 1000)
    assert len({name for name, _, _ in TASKS}) >= 4


def test_each_worker_gets_chunks_of_its_own_size(sweep):
    with local(1) as (running, client):
        running.worker_spec["wide"] = running.new_spec
        running.scale(2)
        client.wait_for_workers(2)
        sweep(client, 5000)
    wide, narrow = ([count for name, count, _ in TASKS if name == own] for own in ("wide", 0))
    assert wide[0] == 64 and all(count % 64 == 0 for count in wide[:-1])
    assert narrow[0] == 1 and max(narrow) <= 25


def test_threads_share_the_memory_and_the_problem_is_sent_once(sweep, monkeypatch):
    with local(1, threads=4) as (_, client):
        sent, submit = [], client.submit

        def counted(function, *args, **options):
            sent.extend(each for each in args if isinstance(each, bytes | Job))
            return submit(function, *args, **options)

        monkeypatch.setattr(client, "submit", counted)
        sweep(client, 100, memory=2500)
    assert max(busy for _, _, busy in TASKS) == 2 and len(TASKS) > 3 and len(sent) == 1


def test_a_closed_client_stops_the_sweep(sweep):
    with local(1) as (_, client):
        threading.Timer(0.5, client.close).start()
        with pytest.raises(sm.SolveError, match="the cluster gave up"):
            sweep(client, 5000)


@contextlib.contextmanager
def in_a_process(prelude, server):
    """A scheduler or a worker that first runs `prelude`. Yields its address."""
    script = f"""
import asyncio, sys, types, distributed
{prelude}
async def serve():
    async with distributed.{server} as server:
        print(server.address, flush=True)
        await server.finished()
asyncio.run(serve())
"""
    command = [sys.executable, "-c", script]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.kill()


WITHOUT = "sys.modules['jsmjls'] = sys.modules['jax'] = None"
ON_LOOPBACK = "host='127.0.0.1', port=0, dashboard=False, dashboard_address='127.0.0.1:0'"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prelude", "message"),
    [
        (WITHOUT, "cannot import jsmjls"),
        ("sys.modules['jsmjls'] = types.SimpleNamespace(__version__='0.9')", "has jsmjls 0.9"),
    ],
)
def test_a_worker_without_this_version_is_named(sweep, prelude, message):
    with (
        local(0) as (running, client),
        in_a_process(prelude, f"Worker({running.scheduler_address!r}, {ON_LOOPBACK})") as address,
    ):
        with pytest.raises(sm.SolveError, match=f"{address} {message}.*install jsmjls"):
            sweep(client, 10)
        assert client.submit(abs, -1).result() == 1  # it is still alive


@pytest.mark.slow
def test_the_scheduler_needs_only_dask(sweep):
    async def start(address):
        return await distributed.Worker(address, host="127.0.0.1", dashboard_address="127.0.0.1:0")

    with (
        in_a_process(WITHOUT, f"Scheduler({ON_LOOPBACK})") as address,
        distributed.Client(address) as client,
    ):
        worker = client.sync(start, address)
        sweep(client, 10)
        client.sync(worker.close)


@pytest.mark.slow
def test_a_point_that_kills_real_workers_fails_alone(problem, monkeypatch):
    class Deadly(Job):
        def rows(self, columns, count):
            if 7 in columns["Q"]:
                os._exit(1)
            return np.column_stack([columns["Q"], np.zeros((count, 2))]), 1e-3

    monkeypatch.setattr(sweep_run, "Job", Deadly)
    with local(1, processes=True) as (_, client):
        table = sm.sweep(problem, {"Q": np.arange(12)}, client=client)
    assert table.status.item(7) == "worker_died" and "died" in table.reason.item(7)
    assert np.array_equal(table.cost, table.Q.where(table.Q != 7), equal_nan=True)


class Mortal:
    """A pool whose workers die on meeting a deadly point, and are replaced."""

    def __init__(self, deadly):
        self.deadly, self.alive, self.born = deadly, {}, 0

    def workers(self, backlog):
        while len(self.alive) < 3:
            self.born += 1
            self.alive[self.born] = Worker(lambda *task, own=self.born: self.call(own, *task), 2)
        return dict(self.alive)

    def call(self, address, name, *args):
        future = futures.Future()
        if name == "capacity":
            future.set_result(Capacity(1, 256 if address % 2 else 4, 2))
        elif np.isin(args[0], self.deadly).any() or address not in self.alive:
            self.alive.pop(address, None)
            future.set_exception(OSError())
        else:
            assert args[1] <= (256 if address % 2 else 4)
            future.set_result((args[0], 1e-6))
        return future

    def lost(self, future):
        return future.exception() is not None


@pytest.mark.parametrize("deadly", [[0], [999], [3, 4, 500]])
def test_deadly_points_fail_alone_and_all_others_are_solved_once(deadly):
    pool = Mortal(deadly)
    chunks = list(Schedule(pool, lambda indices: indices, np.arange(1000)))
    assert sorted(int(indices[0]) for indices, rows in chunks if rows is None) == deadly
    assert sorted(np.concatenate([indices for indices, _ in chunks])) == list(range(1000))
    assert pool.born <= 3 + 5 * len(deadly)


def test_a_sweep_that_only_kills_workers_stops():
    with pytest.raises(sm.SolveError, match="workers died before any point was solved"):
        list(Schedule(Mortal(np.arange(1000)), lambda indices: indices, np.arange(1000)))
