"""`jsmjls estimate`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from .options import Json, OutputPath, refuse_overwriting
from .output import show
from .startup import start_jax

Several = Annotated[list[str] | None, Parameter(consume_multiple=True)]


def estimate(
    log: Path,
    /,
    *,
    time: str | None = None,
    mode: str | None = None,
    unit: str | None = None,
    from_: Annotated[str | None, Parameter(name="--from")] = None,
    to: str | None = None,
    duration: str | None = None,
    signal: str | None = None,
    edges: Several = None,
    names: Several = None,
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
    out: OutputPath | None = None,
    json: Json = False,
) -> None:
    """Estimate a semi-Markov process from a log.

    Name the columns of an event log (`--time`, `--mode`), a table of stays (`--from`, `--to`,
    `--duration`) or a sampled signal (`--signal`, `--edges`).

    Example: `jsmjls estimate log.csv --time time --mode state --time-unit h --out process.toml`

    Parameters
    ----------
    log
        A CSV, TSV or xlsx file.
    time
        The column of times, as numbers or timestamps. Without it, each row is one step.
    mode
        The column of modes. An empty cell starts a gap in recording.
    unit
        The column that tells apart the machines that share the log.
    from_
        The column with the mode of each stay.
    to
        The column with the next mode, or with the same mode if the stay is censored.
    duration
        The column with the length of each stay.
    signal
        The column of a measured value, whose bands are the modes.
    edges
        The values at which one band ends and the next starts, as in `6,14` or `--edges=-5,5`.
    names
        Names for the bands, lowest first, as in `calm,fresh,strong`.
    family
        exponential, weibull, gamma, lognormal, erlang, truncated-normal or deterministic. By
        default the best of the first four by AIC.
    highest_maximum
        Take the likelihood's highest maximum even where it rests on an unobserved tail.
    step
        The step to which times are rounded, or 0 for exact times. Detected by default.
    max_gap
        Rows further apart than this have a gap in recording between them.
    starts_at_entry
        Each unit's first row is the moment at which it entered that mode.
    time_unit
        The unit for timestamps: ms, s (the default), min, h, d or y.
    timezone
        The zone of timestamps that have no UTC offset, as in `Europe/Berlin`.
    date_order
        day-first, month-first or year-first, where the dates allow several.
    decimal
        The decimal mark, where the numbers allow both.
    sheet
        The worksheet, where several hold the columns.
    out
        Save the process in this file, which a problem file can name.
    """
    from ..estimation.families import check_family
    from ..io.logs.forms import LogFormat, read_log
    from ..io.logs.times import Clock

    refuse_overwriting(out, log)
    check_family(family)
    form = LogFormat(
        time=time,
        mode=mode,
        unit=unit,
        from_=from_,
        to=to,
        duration=duration,
        signal=signal,
        edges=edges and _items([word.strip("[]") for word in edges]),
        names=names and _items(names),
        step=step,
        max_gap=max_gap,
        starts_at_entry=starts_at_entry,
        clock=Clock(time_unit, timezone, date_order),
        decimal=decimal,
        sheet=sheet,
    )
    stays = read_log(log, form)
    start_jax()
    from ..estimation.process import fit_process
    from ..io.saving import save
    from ..report.estimates import estimate_record, estimate_tables

    result = fit_process(stays, family, highest_maximum=highest_maximum)
    if out is not None:
        save(result.process, out)
    show(estimate_record(result), *estimate_tables(result), json=json)


def _items(words: list[str]) -> list[str]:
    """A list typed with commas, with spaces, or with both."""
    return [item.strip() for word in words for item in word.split(",") if item.strip()]
