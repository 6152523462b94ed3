"""Writing a controller for other software: as a table of gains, or as C."""

import dataclasses
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...files import atomic_path
from ...model.controller import Controller
from ...model.problem import Problem
from ..build import build_controller
from ..tables.text import PathLike
from .gain_table import GainTable, checked_excess
from .host import gain_arrays
from .sampling import table_within
from .table_c import write_c
from .table_csv import write_csv
from .table_matlab import write_matlab


@dataclasses.dataclass(frozen=True)
class Exported:
    """What `export_gains` wrote, and what it costs on the problem."""

    rows: int
    times: int
    ages: int
    cost: float
    cost_error: float
    controller_cost: float

    @property
    def excess(self) -> float:
        """The share by which the table costs more than the controller."""
        same = self.cost == self.controller_cost
        return 0.0 if same else self.cost / (self.controller_cost or 1e-300) - 1


def export_gains(
    controller: Any,
    path: PathLike,
    *,
    rtol: float = 1e-3,
    problem: Problem | None = None,
    excess: float | None = None,
) -> Exported | None:
    """Write a controller as a table by mode, time and age, or as C that holds such a table.

    The table holds the feedforward, the observer, `dt` and the names too, where there are any.

    Parameters
    ----------
    controller : Controller or Solution
        The gains to tabulate.
    path : str or path
        A MATLAB file if the name ends in .mat, C with a header beside it if it ends in .c, and
        CSV otherwise.
    rtol : float, optional
        Without `excess`, the table gives each entry of a gain to within this share of its size at
        that point, or of its typical size in that mode if that is larger.
    problem : Problem, optional
        The problem on which to price the table.
    excess : float, optional
        Write the smallest table found that costs at most this share more than the controller on
        `problem`. It is 1e-6 or more.

    Returns
    -------
    Exported or None
        With a `problem`: the table's `rows`, which are modes x `times` x `ages`; its true `cost`,
        with `cost_error`; the `controller_cost`; and the `excess` of the one over the other.

    Raises
    ------
    InputError
        If the gains are not finite, are a Python function or do not fit the problem, or if the
        table would be too large.
    SolveError
        If the controller cannot be priced.

    Examples
    --------
    >>> controller = sm.Controller(jnp.array([[[-2.0]], [[-0.5]]]), None, ("up", "down"))
    >>> sm.export_gains(controller, "gains.csv")
    >>> sm.load_controller("gains.csv").gain(0, "down").tolist()
    [[-0.5]]
    """
    controller = getattr(controller, "controller", controller)
    if not isinstance(controller, Controller):
        raise InputError(f"controller: expected a Controller, got {type(controller).__name__}")
    if not 1e-6 <= rtol <= 0.1:
        raise InputError(f"rtol: must be between 1e-6 and 0.1, got {rtol}")
    if problem is None:
        if excess is not None:
            raise InputError("excess: needs `problem`, on which the table is priced")
        _write(table_within(gain_arrays(controller), rtol), path)
        return None
    if not isinstance(problem, Problem):
        raise InputError(f"problem: expected a Problem, got {type(problem).__name__}")
    # Saving a file should not wait for the solvers to be imported.
    from ...studies.evaluate import controller_for, evaluate
    from .small_table import smallest_table

    controller = controller_for(problem, controller)
    arrays = gain_arrays(controller)
    if excess is None:
        table, own = table_within(arrays, rtol), evaluate(problem, controller)
        found = evaluate(problem, build_controller(table.arrays()))
    else:
        table, found, own = smallest_table(problem, controller, arrays, checked_excess(excess))
    costs = float(found.cost), float(found.cost_error), float(own.cost)
    result = Exported(table.rows, len(table.times), table.ages.shape[1], *costs)
    note = f"On its problem the table costs {result.cost:.6g}, and the controller {costs[-1]:.6g}."
    _write(table, path, note)
    return result


def _write(table: GainTable, path: PathLike, note: str = "") -> None:
    if (suffix := Path(path).suffix.lower()) == ".c":
        write_c(table, path, note)
        return
    with atomic_path(path) as scratch:
        (write_matlab if suffix == ".mat" else write_csv)(table, scratch)
