"""The cost over a grid or a list of parameter values."""

import dataclasses
import functools
import hashlib
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray

from ...distributions.rules import check_order, numbers
from ...errors import InputError, Status
from ...limits import MAX_PROBLEM_BYTES, check_limit
from ...model.paths import value_at
from ...model.problem import Problem
from ...numerics.arrays import is_plain_call
from ...progress import progress
from ..attempts import check_call
from ..solve import choose_law
from .files import FORMAT, Journal, check_table_path, write_table
from .job import Job, Rows
from .points import Columns, Indices, Points, counts_phases, entries, why_invalid
from .schedule import results


def sweep(
    problem: Problem,
    values: Mapping[str, Any],
    *,
    law: str | None = None,
    order: int | None = None,
    rtol: float | None = None,
    grid: bool = True,
    gradient: bool | str | Iterable[str] = False,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    memory: float = 2**30,
) -> xarray.Dataset:
    """`solve` at every combination of `values`, a dict from parameter paths to lists.

    With `grid=False` the lists are of one length, and hold one point at each position. The result
    has `cost`, `cost_error`, `status` and `reason`; a failed point has a cost of NaN. `gradient`
    adds `gradient.PATH` for some paths, or if True for those that vary.

    `out` is a .csv or .nc file for the table. Until it is written, finished points are kept beside
    it, and the same call resumes from them. `client` is a `dask.distributed.Client`. `memory` is
    the budget in bytes for the points in progress on one device.
    """
    check_call(problem, rtol)
    if not is_plain_call():
        raise InputError("problem: `sweep` cannot be transformed; use jax.vmap of `solve`")
    if client is not None and not hasattr(client, "get_executor"):
        raise InputError(f"client: expected a dask.distributed.Client, got {client!r}")
    if np.ndim(memory) or not numbers(memory, "memory") > 0:
        raise InputError(f"memory: must be a positive number of bytes, got {memory!r}")
    points = Points.checked(problem, values, grid)
    groups = list(points.groups(problem))
    (law,) = {choose_law(base, law) for base, _, _ in groups}
    slopes = _slopes(problem, points, gradient)
    options = {"order": check_order(order), "rtol": rtol and float(rtol), "slopes": slopes}
    width = 3 + sum(math.prod(shape) for _, shape in slopes)
    size = 8 * points.count * width / 2**20
    check_limit("the memory for the sweep's table", size, MAX_PROBLEM_BYTES / 2**20, "MiB")
    table, done = np.empty((points.count, width)), np.zeros(points.count, dtype=bool)

    journal = None
    if out is not None:
        check_table_path(Path(out))
        journal = Journal(Path(out), _fingerprint(problem, points, law, options))
        for indices, rows in journal.resume(*table.shape):
            table[indices], done[indices] = rows, True
    with progress("Sweeping", points.count) as advance:
        advance(int(done.sum()))
        for base, paths, members in groups:
            if not (waiting := members[~done[members]]).size:
                continue
            job = Job.of(base, paths, law, memory=float(memory), **options)
            columns = functools.partial(_columns, points, paths)
            for indices, rows in results(job, columns, waiting, client):
                table[indices] = rows
                if journal:
                    journal.record(indices, rows)
                advance(len(indices))

    dataset = _dataset(problem, points, slopes, table).assign_attrs(format=FORMAT, law=law)
    if out is not None and journal:
        write_table(dataset, Path(out))
        journal.path.unlink(missing_ok=True)
    return dataset


def _columns(points: Points, paths: tuple[str, ...], indices: Indices) -> Columns:
    return {path: column for path, column in points.at(indices).items() if path in paths}


def _slopes(problem: Problem, points: Points, gradient: Any) -> tuple:
    """The path and shape of each part of the gradient."""
    if isinstance(gradient, bool | np.bool_ | None):
        paths = [path for path in points.values if gradient and not counts_phases(problem, path)]
    else:
        paths = list(dict.fromkeys([gradient] if isinstance(gradient, str) else gradient))
    shapes = {path: column.shape[1:] for path, column in points.values.items()}
    for path in paths:
        if counts_phases(problem, path):
            raise InputError(f"{path}: counts phases, so it has no derivative; use a gamma stay")
        if path not in shapes:
            shapes[path] = value_at(problem, path).shape
    return tuple((path, shapes[path]) for path in paths)


def _fingerprint(problem: Problem, points: Points, law: str, options: dict[str, Any]) -> str:
    """A digest of everything that decides the table, the same in every process."""
    digest = hashlib.sha256()
    for part in _contents((problem, *points.values.items(), points.grid, law, *options.values())):
        digest.update(part + b"\0")
    return digest.hexdigest()


def _contents(value: Any) -> Iterator[bytes]:
    """A function of time counts by its traced code, not by its address."""
    if isinstance(value, jax.Array | np.ndarray):
        yield repr(value.shape).encode() + np.asarray(value).tobytes()
    elif dataclasses.is_dataclass(value):
        own = [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
        yield from _contents((type(value).__name__, *own))
    elif isinstance(value, tuple | list):
        yield b"%d" % len(value)
        for each in value:
            yield from _contents(each)
    elif not callable(value):
        yield re.sub(" at 0x[0-9a-f]+", "", repr(value)).encode()


def _dataset(problem: Problem, points: Points, slopes: tuple, table: Rows) -> xarray.Dataset:
    dimensions = tuple(points.values) if points.grid else ("point",)
    coordinates: dict[str, tuple] = {}
    for path, column in points.values.items():
        own = zip(entries(path, column.shape[1:]), column.reshape(len(column), -1).T, strict=True)
        coordinates |= {name: (path if points.grid else "point", each) for name, each in own}
    codes = table[:, 2].astype(int)
    statuses = np.array([status.name.lower() for status in Status], dtype=object)
    reasons = np.array([status.message if status else "" for status in Status], dtype=object)[codes]
    for index in np.flatnonzero(codes == Status.INVALID_INPUT):
        reasons[index] = why_invalid(problem, points.at(np.asarray(index)))
    names = [name for path, shape in slopes for name in entries(f"gradient.{path}", shape)]
    columns = {"cost": table[:, 0], "cost_error": table[:, 1], "status": statuses[codes]}
    columns |= {**dict(zip(names, table[:, 3:].T, strict=True)), "reason": reasons}
    variables = {name: (dimensions, each.reshape(points.shape)) for name, each in columns.items()}
    return xarray.Dataset(variables, coordinates)
