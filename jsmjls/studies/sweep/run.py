"""The cost over a grid or a list of parameter values."""

import contextlib
import functools
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from ...control.laws import choose_law
from ...distributions.rules import check_order, numbers
from ...errors import InputError, Status
from ...limits import MAX_PROBLEM_BYTES, check_limit
from ...model.controller import Controller
from ...model.paths import replace, value_at
from ...model.problem import Problem
from ...numerics.arrays import is_plain_call
from ...progress import progress
from ..checks import check_call
from ..evaluate import controller_for
from ..features import require
from .files import FORMAT, Journal, check_table_path, write_table
from .fingerprint import fingerprint
from .job import Job, Rows
from .points import Columns, Indices, Points, counts_phases, entries, why_invalid
from .schedule import Schedule
from .workers import Pool, ThisMachine

_FIXED = "fixed"  # the table's law when the gains are given
_WORKER_DIED = -1  # a status of the sweep's own, which indexes the end of the list of statuses
_WHY_IT_DIED = "every worker that tried this point died; check the workers' memory and logs"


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
    memory: float | None = None,
    controller: Any = None,
) -> xarray.Dataset:
    """Find the cost at every combination of some parameters' values.

    Each point is a `solve` or, with a `controller`, an `evaluate`. One compiled program serves
    them all, on this machine's cores or devices or on a Dask cluster. A point that fails has a
    cost of NaN and a reason, and spoils no other.

    Parameters
    ----------
    problem : Problem
        Gives every parameter that does not vary.
    values : dict
        From parameter paths, such as ``"R"`` or ``"modes.up.A[1,0]"``, to their values, of shape
        (count,), or (count, ...) for a vector or a matrix.
    law : str, optional
        The law that is designed at each point, as for `solve`.
    order : int, optional
        The number of phases of every fit, as for `solve`.
    rtol : float, optional
        The relative error allowed in each cost, as for `solve`.
    grid : bool
        If False, the lists are of one length, and hold one point at each position.
    gradient : bool, str or list of str
        The paths along which to differentiate the cost. True means those that vary.
    out : path, optional
        A .csv or .nc file for the table. Until it is written, finished points are kept in
        ``OUT.partial``, and the same call resumes from them.
    client : dask.distributed.Client, optional
        A cluster to solve on. Each worker needs this version of jsmjls.
    memory : float, optional
        Bytes for the points in progress on one device, which a worker's threads share. The default
        is half of a GPU's own memory, or 1 GiB on a CPU.
    controller : Controller or array of shape (inputs, states) or (modes, inputs, states), optional
        Gains to hold fixed, in any form that `evaluate` takes. The table then shows what a
        change of plant or of failures does to a controller in service.

    Returns
    -------
    xarray.Dataset
        `cost`, `cost_error`, `status`, `reason` and any ``gradient.PATH``, with a dimension for
        each path, or the one dimension `point` if `grid` is False.

    Raises
    ------
    InputError
        For an unknown path, values of the wrong shape, `law` or `order` with a `controller`, a
        journal of another sweep, or a call under a JAX transformation.
    SolveError
        If the cluster fails, or a worker lacks this version of jsmjls.

    Examples
    --------
    For dx = (a x + u) dt under u = -2 x, the cost is 5 / (4 - 2 a) while the loop is stable.

    >>> problem = sm.Problem(sm.Markov([[0]]), A=0, B=1, Q=1, R=1, horizon=np.inf, x0=1)
    >>> table = sm.sweep(problem, {"A": [0, 1, 3]}, controller=-2)
    >>> table.cost.values.round(4).tolist()
    [1.25, 2.5, inf]
    >>> table.status.values.tolist()
    ['success', 'success', 'unstable']
    """
    check_call(problem, rtol)
    if not is_plain_call():
        raise InputError("problem: `sweep` cannot be transformed; use jax.vmap of `solve`")
    if client is not None and not hasattr(client, "get_executor"):
        raise InputError(f"client: expected a dask.distributed.Client, got {client!r}")
    if memory is not None and (np.ndim(memory) or not numbers(memory, "memory") > 0):
        raise InputError(f"memory: must be a positive number of bytes, got {memory!r}")
    points = Points.checked(problem, values, grid)
    groups = list(points.groups(problem))
    first = replace(problem, points.at(np.asarray(0)))  # a path may bring in a feature
    if controller is None:
        (law,) = {choose_law(base, law) for base, _, _ in groups}
        require(first, "solve", law)
    elif law is not None or order is not None:
        name = "order" if law is None else "law"
        raise InputError(f"{name}: has no use with a controller, whose gains are held fixed")
    else:
        require(first, "evaluate")
        law, controller = _FIXED, _held(problem, points, controller)
    slopes = _slopes(problem, points, gradient)
    options = {"order": check_order(order), "rtol": rtol and float(rtol), "slopes": slopes}
    options |= {} if controller is None else {"controller": controller}
    width = 3 + sum(math.prod(shape) for _, shape in slopes)
    size = 8 * points.count * width / 2**20
    check_limit("the memory for the sweep's table", size, MAX_PROBLEM_BYTES / 2**20, "MiB")
    table, done = np.empty((points.count, width)), np.zeros(points.count, dtype=bool)

    journal = None
    if out is not None:
        check_table_path(Path(out))
        digest = fingerprint(problem, *points.values.items(), points.grid, law, *options.values())
        journal = Journal(Path(out), digest)
        for indices, rows in journal.resume(*table.shape):
            table[indices], done[indices] = rows, True
    with progress("Sweeping", points.count) as advance:
        advance(int(done.sum()))
        for base, paths, members in groups:
            if not (waiting := members[~done[members]]).size:
                continue
            job = Job.of(
                base, paths, law, memory=memory and float(memory), points=len(waiting), **options
            )
            columns = functools.partial(_columns, points, paths)
            with contextlib.closing(_pool(client, job)) as pool:
                for indices, solved in Schedule(pool, columns, points.by_effort(waiting)):
                    if solved is None:  # left out of the journal, so that a second run tries again
                        table[indices], table[indices, 2] = np.nan, _WORKER_DIED
                    else:
                        table[indices] = solved
                        if journal:
                            journal.record(indices, solved)
                    advance(len(indices))

    dataset = _dataset(problem, points, slopes, table).assign_attrs(format=FORMAT, law=law)
    if out is not None and journal:
        write_table(dataset, Path(out))
        journal.path.unlink(missing_ok=True)
    return dataset


def _held(problem: Problem, points: Points, controller: Any) -> Controller:
    """The controller, checked against the longest horizon of the sweep."""
    horizons = points.values.get("horizon", np.zeros(0))
    if (horizons > 0).any():
        problem = replace(problem, {"horizon": np.nanmax(horizons)})
    return controller_for(problem, controller)


def _pool(client: Any, job: Job) -> Pool:
    if client is None:
        return ThisMachine(job)
    from .cluster import Cluster  # Dask is optional

    return Cluster(client, job)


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


def _dataset(problem: Problem, points: Points, slopes: tuple, table: Rows) -> xarray.Dataset:
    dimensions = tuple(points.values) if points.grid else ("point",)
    coordinates: dict[str, tuple] = {}
    for path, column in points.values.items():
        own = zip(entries(path, column.shape[1:]), column.reshape(len(column), -1).T, strict=True)
        coordinates |= {name: (path if points.grid else "point", each) for name, each in own}
    codes = table[:, 2].astype(int)
    statuses = np.array([*(status.name.lower() for status in Status), "worker_died"], dtype=object)
    messages = [*(status.message if status else "" for status in Status), _WHY_IT_DIED]
    reasons = np.array(messages, dtype=object)[codes]
    for index in np.flatnonzero(codes == Status.INVALID_INPUT):
        reasons[index] = why_invalid(problem, points.at(np.asarray(index)))
    names = [name for path, shape in slopes for name in entries(f"gradient.{path}", shape)]
    columns = {"cost": table[:, 0], "cost_error": table[:, 1], "status": statuses[codes]}
    columns |= {**dict(zip(names, table[:, 3:].T, strict=True)), "reason": reasons}
    variables = {name: (dimensions, each.reshape(points.shape)) for name, each in columns.items()}
    return xarray.Dataset(variables, coordinates)
