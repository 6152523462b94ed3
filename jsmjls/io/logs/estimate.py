"""`estimate`: from a log to a process."""

from collections.abc import Sequence
from typing import Any

from ...estimation.families import check_family
from ...estimation.process import fit_process
from ...estimation.result import Estimate
from .forms import read_log
from .options import LogFormat


def estimate(
    log: Any,
    *,
    time: str | Sequence[str] | None = None,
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
    start: str | Sequence[str] | None = None,
    end: str | Sequence[str] | None = None,
    otherwise: str | None = None,
    status: str | None = None,
    since: Any = None,
    until: Any = None,
    epoch: str | None = None,
    sort: bool = False,
    missing: Sequence[Any] | None = None,
    encoding: str | None = None,
) -> Estimate:
    """Find the semi-Markov process that makes a log most likely.

    The log is cut into stays. One in mode i that lasts t and ends in mode j has the likelihood
    p_ij f_ij(t). One that is still running after t is censored, and has sum_j p_ij S_ij(t).

    The columns that you name say which form the log has. Name none, and the error suggests some.

    =========  ===========================  ===============================================
    Events     `time`, `mode`               from this time on, the plant is in this mode
    Intervals  `start`, `end`               a stop, with `otherwise` as the mode in between
    Bouts      `mode`, `duration`           so long in this mode, then on to the next row
    Stays      `from_`, `to`, `duration`    one stay, censored if `to` equals `from_`
    Signal     `signal`, `edges`            a sample of a value whose bands are the modes
    =========  ===========================  ===============================================

    Parameters
    ----------
    log : path, DataFrame or dict of columns
        A file may be CSV, TSV, xlsx, JSON records or lines, or Parquet, and may be compressed.
    time : str, or a pair of them
        The column of times, as numbers or timestamps. "date,time" joins two columns. Without it,
        each row of modes or of a signal is one step.
    mode : str
        The column of modes. An empty cell starts a gap in recording.
    unit : str
        The column that tells apart the machines that share a log.
    from_, to : str
        The columns with the mode of each stay, and with the next mode.
    duration : str
        The column with the length of each bout, stay or interval, as numbers or like 1:30:00.
    signal : str
        The column of a measured value.
    edges : sequence of float, shape (bands - 1,)
        The values at which one band ends and the next starts.
    names : sequence of str
        Names for the bands, lowest first, or one name for intervals that have no `mode`.
    family : str
        The family of every holding time: exponential, weibull, gamma, lognormal, erlang,
        truncated-normal or deterministic. By default each is the best of the first four by AIC.
    highest_maximum : bool
        Take the likelihood's highest maximum even where it rests on stays far longer than any on
        record. A warning says when this would change the result.
    step : float
        The step to which times are rounded, or 0 for exact times. Detected by default.
    max_gap : float
        Rows further apart than this have a gap in recording between them. It may be infinite.
    starts_at_entry : bool
        Each unit's first row is the moment at which it entered that mode.
    time_unit : str
        The unit in which timestamps are counted: "ms", "s" (the default), "min", "h", "d", "w" or
        "y", or a word such as "hours". The plant's matrices must use the same unit.
    timezone : str
        The zone of timestamps that have no UTC offset, such as "Europe/Berlin".
    date_order : str
        "day-first", "month-first" or "year-first", where the dates allow several.
    decimal : str
        The decimal mark, where the numbers allow both.
    sheet : str
        The worksheet, or the file in an archive, where there are several.
    start, end : str, or a pair of them
        The columns with the two ends of each interval. Where intervals overlap, the one that
        began first holds until it ends.
    otherwise : str
        The mode of the time that lies in no interval. Without it, that time is a gap.
    status : str
        For stays with a row for each jump that was possible: the column that flags the one that
        happened. A stay with no flag set is censored.
    since, until : number, str or datetime
        The ends of the record for every unit. By default, each unit's first and last time.
    epoch : str
        "s", "ms", "us" or "ns" if times are counted from 1970, or "excel" for serial dates.
    sort : bool
        Order the rows by time within each unit.
    missing : sequence of str or float
        Values that mean no reading, and so a gap.
    encoding : str
        The encoding of a text file that is not Unicode or Windows-1252, such as "cp1251".

    Returns
    -------
    Estimate
        The process, its standard errors, and an account of what was read.

    Raises
    ------
    InputError
        If the log cannot be read, or can be read in two ways. The message names the row and the
        option that settles it.
    SolveError
        If the likelihood of the family has no finite maximum.

    Examples
    --------
    A table of three stops in a record of 100 hours, which leaves 94 hours of running:

    >>> stops = {"began": [20, 50, 90], "ended": [21, 53, 92]}
    >>> result = sm.estimate(
    ...     stops, start="began", end="ended", otherwise="running", since=0, until=100,
    ...     starts_at_entry=True, family="exponential",
    ... )
    >>> {each.mode: round(1 / each.parameters["rate"], 1) for each in result.holding}
    {'running': 31.3, 'stop': 2.0}
    """
    options = dict(locals())
    for name in "log", "family", "highest_maximum":
        del options[name]
    check_family(family)
    stays = read_log(log, LogFormat.of(**options))
    return fit_process(stays, family, highest_maximum=highest_maximum)
