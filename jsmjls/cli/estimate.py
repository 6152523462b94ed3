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
    start: str | None = None,
    end: str | None = None,
    otherwise: str | None = None,
    status: str | None = None,
    since: str | None = None,
    until: str | None = None,
    epoch: str | None = None,
    sort: bool = False,
    missing: Several = None,
    encoding: str | None = None,
    out: OutputPath | None = None,
    json: Json = False,
) -> None:
    """Estimate a semi-Markov process from a log.

    Name the columns of events (`--time`, `--mode`), intervals such as stops (`--start`, `--end`),
    bouts (`--mode`, `--duration`), stays (`--from`, `--to`, `--duration`) or a sampled signal
    (`--signal`, `--edges`). Name none, and a command is suggested.

    Example: `jsmjls estimate log.csv --time time --mode state --time-unit h --out process.toml`

    Parameters
    ----------
    log
        A CSV, TSV, xlsx, JSON or Parquet file, which may be compressed.
    time
        The column of times, as numbers or timestamps, or two columns as `DATE,TIME`. Without it,
        each row is one step.
    mode
        The column of modes. An empty cell starts a gap in recording.
    unit
        The column that tells apart the machines that share the log.
    from_
        The column with the mode of each stay.
    to
        The column with the next mode, or with the same mode if the stay is censored.
    duration
        The column with the length of each bout, stay or interval.
    signal
        The column of a measured value, whose bands are the modes.
    edges
        The values at which one band ends and the next starts, as in `6,14` or `-5,6`.
    names
        Names for the bands, lowest first, as in `calm,fresh,strong`, or one name for intervals.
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
        The unit for timestamps: ms, s (the default), min, h, d, w or y, or a word like `hours`.
    timezone
        The zone of timestamps that have no UTC offset, as in `Europe/Berlin`.
    date_order
        day-first, month-first or year-first, where the dates allow several.
    decimal
        The decimal mark, where the numbers allow both.
    sheet
        The worksheet, or the file in an archive, where there are several.
    start
        The column with the start of each interval.
    end
        The column with its end. Of two that overlap, the earlier holds until it ends.
    otherwise
        The mode of the time that lies in no interval. Without it, that time is a gap.
    status
        Where a stay has a row for each possible jump, the column that flags the one that happened.
    since
        The start of the record, for every unit. By default, each unit's first time.
    until
        The end of the record, for every unit. By default, each unit's last time.
    epoch
        s, ms, us or ns for times counted from 1970, or excel for serial dates.
    sort
        Order the rows by time within each unit.
    missing
        Values that mean no reading, and so a gap, as in `NULL,-999`.
    encoding
        The encoding of a file that is not Unicode or Windows-1252, as in `cp1251`.
    out
        Save the process in this file, which a problem file can name.
    """
    options = dict(locals())
    from ..estimation.families import check_family
    from ..io.logs.forms import read_log
    from ..io.logs.options import LogFormat, split_list

    refuse_overwriting(out, log)
    check_family(family)
    for name in "log", "family", "highest_maximum", "out", "json":
        del options[name]
    options["edges"] = edges and split_list([word.strip("[]") for word in edges])
    options["names"] = names and split_list(names)
    options["missing"] = missing and split_list(missing)
    stays = read_log(log, LogFormat.of(**options), shell=True)
    start_jax()
    from ..estimation.process import fit_process
    from ..io.saving import save
    from ..report.estimates import estimate_record, estimate_tables

    result = fit_process(stays, family, highest_maximum=highest_maximum)
    if out is not None:
        save(result.process, out)
    show(estimate_record(result), *estimate_tables(result), json=json)
