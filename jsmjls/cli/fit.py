"""`jsmjls fit`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from .options import Json, Kind, Order
from .output import show
from .startup import start_jax

if TYPE_CHECKING:
    from ..io.problems.holding_entries import HoldingEntry
    from ..io.tables.lifetimes import Lifetimes


def fit(
    target: str,
    /,
    *,
    order: Order,
    kind: Kind = "me",
    column: str | None = None,
    censored: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    count: str | None = None,
    failed: str | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
    json: Json = False,
) -> None:
    """Fit a matrix-exponential or phase-type distribution.

    Example: `jsmjls fit "weibull(shape=4, scale=1)" --order 6`

    Parameters
    ----------
    target
        A family with its parameters, or a table of durations such as `12.5`, `1:30:00` or `<1`.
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
    count
        A column with the number of stays that each row stands for.
    failed
        A column that flags the stays that were seen to end: the opposite of `--censored`.
    time_unit
        The unit for durations like `1:30:00`: ms, s (the default), min, h, d, w or y.
    encoding
        The encoding of a file that is not Unicode or Windows-1252, as in `cp1251`.
    """
    options = dict(locals())
    for name in "target", "order", "kind", "json":
        del options[name]
    given = _read_target(target, **options)
    start_jax()
    from ..fitting.fit import fit
    from ..io.build import build_holding
    from ..io.problems.documents import toml_value
    from ..io.saving import holding_table
    from ..io.tables.lifetimes import Lifetimes
    from ..progress import progress
    from ..report.tables import Table

    with progress("Fitting"):
        if not isinstance(given, Lifetimes):
            result = fit(build_holding(given), order, kind=kind)
        else:
            result = fit(order=order, kind=kind, **_as_arguments(given))
    holding, nonnegative = holding_table(result.distribution), bool(result.nonnegative)
    key, label = ("l2_error", "relative L2 error")
    if result.l2_error is None:
        key, label = ("log_likelihood", "log-likelihood")
    score = float(getattr(result, key))
    rows = [("order", order), (label, score), ("certified non-negative", nonnegative)]
    record = {**holding, "nonnegative": nonnegative, key: score}
    read = []
    if isinstance(given, Lifetimes):
        record["reading"], lines = _account(given)
        read = [Table(lines)]
    show(record, *read, Table(rows), f"holding = {toml_value(holding)}", json=json)


def _read_target(target: str, **options: Any) -> "HoldingEntry | Lifetimes":
    from ..io.problems.holding_text import CALL, parse_holding
    from ..io.tables.lifetimes import read_lifetimes

    if not CALL.match(target) or os.path.exists(target):
        return read_lifetimes(Path(target), **options)
    if given := [name.replace("_", "-") for name, value in options.items() if value is not None]:
        raise InputError(f"--{given[0]}: goes with a table, but there is no file {target!r}")
    return parse_holding(target)


def _as_arguments(found: "Lifetimes") -> dict[str, Any]:
    """For the library's `fit`, which takes a range through `upper`."""
    import numpy as np

    from ..io.samples import Samples

    if not found.ranged.any():
        return {"target": Samples(found.low, weights=found.counts, censored=found.censored)}
    upper = np.where(found.censored, found.low, found.high)
    return {
        "target": found.low,
        "weights": found.counts,
        "censored": found.censored,
        "upper": upper,
    }


def _account(found: "Lifetimes") -> tuple[dict[str, Any], list[tuple[str, Any]]]:
    """What was read, for programs and for people."""
    used, rows = len(found.low), len(found.low) + sum(found.dropped.values())
    stays = {
        "stays": found.counts.sum(),
        "censored": found.counts[found.censored].sum(),
        "known as a range": found.counts[found.ranged].sum(),
    }
    lines = [
        ("rows used", f"{used:,} of {rows:,}"),
        *(("rows left out", f"{count:,} {reason}") for reason, count in found.dropped.items()),
        *((label, f"{count:,.10g}") for label, count in stays.items() if count),
        ("unit of time", found.time_unit or "as in the table"),
    ]
    record = {"rows": rows, "used": used, "dropped": found.dropped, "time_unit": found.time_unit}
    return record | dict(zip(("stays", "censored", "ranges"), stays.values(), strict=True)), lines
