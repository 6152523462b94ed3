"""`jsmjls fit`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from ..errors import InputError
from .options import Json, Order
from .output import show
from .startup import start_jax

if TYPE_CHECKING:
    from ..io.problems.holding_entries import HoldingEntry


def fit(
    target: str,
    /,
    *,
    order: Order,
    kind: Literal["me", "ph"] = "me",
    column: str | None = None,
    censored: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    json: Json = False,
) -> None:
    """Fit a matrix-exponential or phase-type distribution.

    Example: `jsmjls fit "weibull(shape=4, scale=1)" --order 6`

    Parameters
    ----------
    target
        A family with its parameters, or a CSV or xlsx table of durations.
    order
        The number of phases.
    kind
        `me` for matrix-exponential, or `ph` for phase-type.
    column
        The column of durations, if several hold numbers.
    censored
        A column that flags the stays that were cut short.
    sheet
        The worksheet, where several hold the columns.
    decimal
        The decimal mark, where the numbers allow both.
    """
    entry = _read_target(target, column=column, censored=censored, sheet=sheet, decimal=decimal)
    start_jax()
    from ..fitting.fit import fit
    from ..io.build import build_holding
    from ..io.problems.documents import toml_value
    from ..io.saving import holding_table
    from ..progress import progress
    from ..report.tables import Table

    with progress("Fitting"):
        result = fit(build_holding(entry), order, kind=kind)
    holding, nonnegative = holding_table(result.distribution), bool(result.nonnegative)
    key, label = ("l2_error", "relative L2 error")
    if result.l2_error is None:
        key, label = ("log_likelihood", "log-likelihood")
    score = float(getattr(result, key))
    rows = [("order", order), (label, score), ("certified non-negative", nonnegative)]
    record = {**holding, "nonnegative": nonnegative, key: score}
    show(record, Table(rows), f"holding = {toml_value(holding)}", json=json)


def _read_target(target: str, **options: str | None) -> "HoldingEntry":
    from ..io.problems.holding_entries import samples_in_file
    from ..io.problems.holding_text import CALL, parse_holding

    if not CALL.match(target) or os.path.exists(target):
        return samples_in_file(Path(target), **options)
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"--{given[0]}: goes with a table, but there is no file {target!r}")
    return parse_holding(target)
