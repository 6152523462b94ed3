"""`jsmjls sweep`."""

import contextlib
import math
import re
from collections.abc import Iterator
from typing import Annotated, Any

from cyclopts import Parameter

from ..errors import InputError
from ..limits import MAX_SWEEP_POINTS, check_limit
from .options import ControllerFile, Json, Law, Order, OutputPath, ProblemFile, refuse_overwriting
from .output import show
from .startup import open_closed_loop, open_problem

_FORMS = "PATH=START:STOP:COUNT, PATH=START:STOP:COUNT:log or PATH=VALUE,VALUE,..."
_CONNECT_SECONDS = 10
_SIZE = re.compile(r"(.+?)\s*(?:([kmgt])(i?))?b?", re.IGNORECASE)


def sweep(
    file: ProblemFile,
    /,
    *,
    vary: Annotated[list[str], Parameter(consume_multiple=True)],
    out: OutputPath,
    law: Law = None,
    order: Order | None = None,
    as_list: Annotated[bool, Parameter(name="--list", show_default=False)] = False,
    gradient: Annotated[bool, Parameter(show_default=False)] = False,
    controller: ControllerFile = None,
    scheduler: str | None = None,
    memory: str | None = None,
    json: Json = False,
) -> None:
    """Solve at every combination of some parameters' values.

    With `--controller`, its gains are held fixed and priced at each point. An interrupted sweep
    resumes when the same command is run again.

    Example: `jsmjls sweep examples/outage.toml --vary modes.down.holding.rate=4:12:9 --out c.csv`

    Parameters
    ----------
    vary
        `PATH=START:STOP:COUNT`, with `:log` after it for equal ratios, or `PATH=VALUE,VALUE,...`.
    out
        The table: `.csv` with a row for each point, or `.nc` for NetCDF.
    order
        The number of phases of every fit.
    as_list
        Pair the values by position, in place of forming a grid.
    gradient
        Add the derivative of the cost along each path.
    scheduler
        The address of a Dask scheduler whose workers will do the solving.
    memory
        For the points in progress on one device: bytes, or a size such as `500MB` or `8GiB`.
    """
    from ..studies.sweep.files import check_table_path

    values = dict(map(_parsed, vary))
    if len(values) < len(vary):
        raise InputError("--vary: a path is given twice")
    if not as_list:
        check_limit("--vary", math.prod(map(len, values.values())), MAX_SWEEP_POINTS, "points")
    check_table_path(out)
    refuse_overwriting(out, file, controller)
    options: dict[str, Any] = {"law": law, "order": order, "gradient": gradient}
    options["memory"] = None if memory is None else _bytes(memory)
    if controller is None:
        problem = open_problem(file)
    else:
        problem, options["controller"] = open_closed_loop(file, controller)
    from ..report.tables import Table
    from ..studies.sweep.run import sweep

    with _connected(scheduler) as client:
        table = sweep(problem, values, grid=not as_list, out=out, client=client, **options)
    failed = table.cost.isnull().to_numpy()
    record = {
        "points": failed.size,
        "failed": int(failed.sum()),
        "unstable": int((table.status == "unstable").sum()),
        "law": table.law,
        "table": str(out),
    }
    first = f"First failure: {table.reason.to_numpy()[failed][0]}" if failed.any() else ""
    show(record, Table(list(record.items())), first, json=json)


def _parsed(argument: str) -> tuple[str, Any]:
    import numpy as np

    path, _, text = argument.rpartition("=")
    parts = text.split(":")
    try:
        numbers = [float(each) for each in (parts[:3] if parts[1:] else text.split(","))]
    except ValueError:
        numbers = []
    if not path or not numbers or len(parts) == 2 or parts[3:] not in ([], ["log"]):
        raise InputError(f"--vary {argument}: expected {_FORMS}")
    if len(parts) == 1:
        return path, numbers
    start, stop, count = numbers
    if not (count >= 1 and count.is_integer() and math.isfinite(stop - start)):
        raise InputError(f"--vary {argument}: expected finite ends, and a whole COUNT of 1 or more")
    check_limit(f"--vary {argument}", count, MAX_SWEEP_POINTS, "points")
    if parts[3:] and np.sign(start) * np.sign(stop) <= 0:
        raise InputError(f"--vary {argument}: a log scale cannot reach or cross zero")
    return path, (np.geomspace if parts[3:] else np.linspace)(start, stop, int(count))


def _bytes(size: str) -> float:
    with contextlib.suppress(ValueError):
        if match := _SIZE.fullmatch(size.strip()):
            number, prefix, binary = match.groups()
            power = " kmgt".index((prefix or " ").lower())
            if 1 <= (count := float(number) * (1024 if binary else 1000) ** power) < math.inf:
                return count
    raise InputError(f"--memory {size}: expected a positive size, such as 500MB or 8GiB")


@contextlib.contextmanager
def _connected(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: cannot connect: {error}") from error
    with client:
        yield client
