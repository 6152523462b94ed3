"""`estimate`: from a log to a process."""

from collections.abc import Sequence
from typing import Any

from ...estimation.process import fit_process
from ...estimation.result import Estimate
from .forms import LogFormat, read_log
from .times import Clock


def estimate(
    log: Any,
    *,
    time: str | None = None,
    mode: str | None = None,
    unit: str | None = None,
    from_: str | None = None,
    to: str | None = None,
    duration: str | None = None,
    signal: str | None = None,
    edges: Sequence[float] | None = None,
    names: Sequence[str] | None = None,
    family: str | None = None,
    highest_maximum: bool = False,
    step: float | None = None,
    max_gap: float | None = None,
    starts_at_entry: bool = False,
    time_unit: str | None = None,
    timezone: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Estimate:
    """The semi-Markov process that makes a log most likely.

    `log` is a CSV, TSV or xlsx file, a DataFrame or a dict of columns, in one of three forms:

    - events, with columns `time` and `mode`;
    - stays, with columns `from_`, `to` and `duration`, censored where `to` equals `from_`;
    - a sampled `signal`, cut at `edges` into bands with optional `names`. Without `time`, each
      row is one step.

    Args:
        unit: The column that tells apart the machines that share a log.
        family: The family of every holding time. By default each is chosen by AIC.
        highest_maximum: Take the likelihood's highest maximum even where it rests on stays far
            longer than any on record. A warning says when this would change the result.
        step: The step to which times are rounded, or 0 for exact times. Detected by default.
        max_gap: Rows further apart than this have a gap in recording between them.
        starts_at_entry: Each unit's first row is the moment at which it entered that mode.
        time_unit: The unit for timestamps: "ms", "s" (the default), "min", "h", "d" or "y".
        timezone: The zone of timestamps that have no UTC offset, such as "Europe/Berlin".
        date_order: "day-first", "month-first" or "year-first", where the dates allow several.
        decimal: The decimal mark, where the numbers allow both.
        sheet: The worksheet, where several hold the columns.
    """
    form = LogFormat(
        time=time,
        mode=mode,
        unit=unit,
        from_=from_,
        to=to,
        duration=duration,
        signal=signal,
        edges=edges,
        names=names,
        step=step,
        max_gap=max_gap,
        starts_at_entry=starts_at_entry,
        clock=Clock(time_unit, timezone, date_order),
        decimal=decimal,
        sheet=sheet,
    )
    return fit_process(read_log(log, form), family, highest_maximum=highest_maximum)
