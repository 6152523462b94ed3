"""The three forms of a log, each read into stays. Imports no JAX."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...distributions.rules import RULES, numbers
from ...errors import InputError, JsmjlsWarning
from ...estimation.stays import (
    NO_MODE,
    Bands,
    Stays,
    merge_rows,
    sampling_step,
    with_rounding,
)
from ...limits import MAX_LOG_MODES, check_limit
from ...model.checks import mode_names
from ..tables.columns import Column
from ..tables.reading import read_columns
from .times import Clock, holds_dates

_FORMS = (
    "name the columns of one form of log: `time` and `mode` for events; `from`, `to` and "
    "`duration` for a table of stays; or `signal` and `edges` for a sampled signal"
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LogFormat:
    """Which columns hold what, and how to read them. `estimate` describes the fields."""

    time: str | None = None
    mode: str | None = None
    unit: str | None = None
    from_: str | None = None
    to: str | None = None
    duration: str | None = None
    signal: str | None = None
    edges: Sequence[float] | Sequence[str] | None = None
    names: Sequence[str] | None = None
    step: float | None = None
    max_gap: float | None = None
    starts_at_entry: bool = False
    clock: Clock = dataclasses.field(default_factory=Clock)
    decimal: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        forms = [
            ({"mode"}, {"time", "max_gap"}),
            ({"from_", "to", "duration"}, set()),
            ({"signal", "edges"}, {"time", "max_gap", "names"}),
        ]
        options = set().union(*(needed | allowed for needed, allowed in forms))
        given = {option for option in options if getattr(self, option) is not None}
        if not any(needed <= given <= needed | allowed for needed, allowed in forms):
            got = ", ".join(sorted(option.rstrip("_") for option in given))
            raise InputError(f"{_FORMS}; got {got or 'none'}")
        for option, rule in (("step", "non-negative"), ("max_gap", "positive")):
            value = getattr(self, option)
            if value is not None and (np.ndim(value) or not RULES[rule](numbers(value, option))):
                raise InputError(f"{option}: must be a {rule} number, got {value!r}")


def read_log(log: Any, form: LogFormat) -> Stays:
    """The stays in a file, a DataFrame or a dict of columns."""
    roles = ("time", "mode", "unit", "from_", "to", "duration", "signal")
    named = {role: str(name) for role in roles if (name := getattr(form, role)) is not None}
    found = read_columns(log, list(named.values()), sheet=form.sheet, decimal=form.decimal)
    columns = dict(zip(named, found, strict=True))
    if form.time is None and form.duration is None:
        _warn_of_uneven_index(log)
    continues = np.arange(len(found[0].cells)) > 0
    if "unit" in columns:
        units = _filled(columns.pop("unit"), "names no unit").labels()[0]
        order = np.argsort(units, kind="stable")
        columns = {role: column.take(order) for role, column in columns.items()}
        continues[1:] = np.diff(units[order]) == 0
    stays = (_table if "duration" in columns else _record)(columns, continues, form)
    if (stays.next == NO_MODE).all():
        raise InputError(f"{found[0].source}: shows no jump from one mode to another")
    if not stays.duration.any():
        raise InputError(f"{found[0].source}: no time passes in it")
    return stays


def _warn_of_uneven_index(log: Any) -> None:
    index: Any = getattr(log, "index", None)
    is_timed = hasattr(index, "dtype") and index.dtype.kind in "Mm"
    if is_timed and (index[1:] - index[:-1]).nunique() > 1:
        message = (
            "the table: each row counts as one step, but the times in its index are not evenly "
            f"spaced; to use them, give time={index.name or 'index'!r}"
        )
        warnings.warn(message, JsmjlsWarning, stacklevel=4)


def _table(columns: dict[str, Column], continues: np.ndarray, form: LogFormat) -> Stays:
    origin, target = _filled(columns["from_"], "names no mode"), columns["to"]
    codes, names = _modes(dataclasses.replace(origin, cells=origin.cells + target.cells))
    mode, after = np.split(codes, 2)
    after = np.where(after == mode, NO_MODE, after)
    durations, time_unit = form.clock.durations(columns["duration"])
    if durations.min() < 0:
        raise columns["duration"].refusal(int(np.argmax(durations < 0)), "is a negative duration")
    expected = continues & (np.roll(after, 1) != NO_MODE)
    follows = expected & (np.roll(after, 1) == mode)
    # In a table that is not in order of time, rows link up only by chance.
    follows &= follows.sum() >= 0.9 * expected.sum()
    entered = np.ones(len(mode), dtype=bool)
    stays = Stays(names, mode, after, durations, entered, follows, time_unit=time_unit)
    return with_rounding(stays, form.step, blurred=False)


def _record(columns: dict[str, Column], continues: np.ndarray, form: LogFormat) -> Stays:
    """An event log or a signal: a mode for each row, in order of time."""
    is_signal = "signal" in columns
    bands: Bands = ()
    if is_signal:
        codes, names, bands = _bands(columns["signal"], form.edges, form.names)
    else:
        codes, names = _modes(columns["mode"])
    if "time" in columns:
        column = columns["time"]
        times, time_unit = form.clock.instants(column, continues)
        changes = np.diff(times)[continues[1:]]
        if holds_dates(column) and (changes <= 0).all() and (changes < 0).sum() > 1:  # newest first
            times, codes, continues = times[::-1], codes[::-1], np.roll(continues[::-1], 1)
            column = column.take(np.arange(len(times))[::-1])
        _check_order(column, times, continues, codes if is_signal else None, form)
        step, longest = sampling_step(times, codes, continues, is_signal=is_signal)
    else:
        if form.step == 0:
            raise InputError("step: must be positive where there is no time column")
        step, time_unit = form.step or 1.0, form.clock.time_unit or (None if form.step else "row")
        times, longest = step * np.arange(len(codes)), np.inf
    stays = merge_rows(
        names,
        codes,
        times,
        continues,
        step=step,
        max_gap=form.max_gap or longest,
        starts_at_entry=form.starts_at_entry,
    )
    stays = dataclasses.replace(stays, time_unit=time_unit, bands=bands)
    return with_rounding(stays, step if step and form.step is None else form.step, blurred=True)


def _check_order(
    column: Column,
    times: np.ndarray,
    continues: np.ndarray,
    bands: np.ndarray | None,
    form: LogFormat,
) -> None:
    """Time never goes back, and a signal is in one band at a time."""
    change = np.diff(times, prepend=0)
    wrong = change < 0
    if bands is not None:
        wrong |= (change == 0) & (bands != np.roll(bands, 1))
    if not (wrong & continues).any():
        return
    index = int(np.argmax(wrong & continues))
    fault = "goes backwards from" if change[index] < 0 else "repeats"
    if not holds_dates(column):
        hints = ["if these are durations and not times, use `from`, `to` and `duration`"]
    elif form.clock.timezone is None:
        hints = ["if the clocks changed, give the option `timezone`"]
    else:
        hints = []
    if form.unit is None:
        hints.append("if several units share the log, name their column with `unit`")
    before = f"{column.cells[index - 1]!r} in row {column.rows[index - 1]}"
    raise column.refusal(index, "; ".join([f"{fault} {before}", *hints, "or else sort the rows"]))


def _modes(column: Column) -> tuple[np.ndarray, tuple[str, ...]]:
    what = f"{column.source}, column {column.name!r} (a measured value needs `signal` and `edges`)"
    check_limit(what, len(set(column.cells) - {""}), MAX_LOG_MODES, "modes")
    codes, names = column.labels()
    return codes, tuple(names)


def _bands(
    column: Column, edges: Any, names: Sequence[str] | None
) -> tuple[np.ndarray, tuple[str, ...], Bands]:
    """The band of each value, and the names and ranges of the bands that hold any."""
    try:
        cuts = np.array(edges, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"edges: expected a list of numbers, got {edges!r}") from None
    if cuts.ndim > 1 or not np.isfinite(cuts).any() or not (cuts[1:] > cuts[:-1]).all():
        raise InputError(f"edges: expected increasing numbers, got {cuts.tolist()}")
    check_limit("edges", len(cuts), MAX_LOG_MODES, "modes")
    values = column.numbers(allow_missing=True)
    known = ~np.isnan(values)
    if not known.any():
        raise InputError(f"{column.source}, column {column.name!r}: holds no number")
    limits = np.unique([-np.inf, *cuts, np.inf])
    band = np.searchsorted(limits, values[known], side="right") - 1
    used, codes = np.unique(band), np.full(len(values), NO_MODE)
    codes[known] = np.searchsorted(used, band)
    ranges = tuple((float(limits[index]), float(limits[index + 1])) for index in used)
    for index in set(range(1, len(limits) - 2)).difference(used):
        empty = f"[{limits[index]:g}, {limits[index + 1]:g})"
        warnings.warn(f"edges: no value is in {empty}, so it is no mode", JsmjlsWarning, 2)
    if names is None:
        names = [f"band{number + 1}" for number in range(len(used))]
    elif len(names) != len(used):
        listed = ", ".join(f"[{low:g}, {high:g})" for low, high in ranges)
        raise InputError(f"names: expected one for each band in use, {listed}; got {len(names)}")
    return codes, mode_names(names, len(used)), ranges


def _filled(column: Column, cause: str) -> Column:
    if "" in column.cells:
        raise column.refusal(column.cells.index(""), cause)
    return column
