"""Logs in which a row gives the mode, or a measured value, from its time on."""

import dataclasses

import numpy as np

from ...errors import InputError
from ...estimation.stays import NO_MODE, Bands, Stays, sampling_step, with_rounding
from ..tables.columns import Column
from .modes import bands_of, modes_of
from .options import LogFormat
from .record import (
    Account,
    Record,
    clipped,
    logged_on_change,
    open_ends,
    silences,
    stays_in,
    window,
)
from .times import Axis


def read_events(
    columns: dict[str, Column], continues: np.ndarray, form: LogFormat, account: Account
) -> Stays:
    bands: Bands = ()
    if "signal" in columns:
        values = columns["signal"].without(form.missing or ())
        codes, names, bands = bands_of(values, form.edges, form.names)
    else:
        codes, names = modes_of(columns["mode"], form.missing, account.notes)
    read = _timed if "time" in columns else _untimed
    stays, step = read(columns, codes, names, continues, form, account)
    stays = dataclasses.replace(stays, bands=bands)
    return with_rounding(stays, step if step and form.step is None else form.step, blurred=True)


def _untimed(
    columns: dict[str, Column],
    codes: np.ndarray,
    names: tuple[str, ...],
    continues: np.ndarray,
    form: LogFormat,
    account: Account,
) -> tuple[Stays, float]:
    if form.step == 0:
        raise InputError("step: must be positive where there is no time column")
    step, time_unit = form.step or 1.0, form.clock.time_unit or (None if form.step else "row")
    record = Record(
        step * np.arange(len(codes)), codes, continues, ~continues & form.starts_at_entry
    )
    account.dropped["with no reading"] += int((codes == NO_MODE).sum())
    longest = form.max_gap or np.inf
    stays = stays_in(record, names, account, step=step, max_gap=longest, bridge=not form.max_gap)
    if "mode" in columns and len(codes) > 3 and (np.diff(codes) != 0)[continues[1:]].all():
        account.notes.append(
            "each row counts as one step, but the mode changes at every row; if a column holds "
            "times or durations, name it with `time` or `duration`"
        )
    return dataclasses.replace(stays, time_unit=time_unit), step


def _timed(
    columns: dict[str, Column],
    codes: np.ndarray,
    names: tuple[str, ...],
    continues: np.ndarray,
    form: LogFormat,
    account: Account,
) -> tuple[Stays, float]:
    record, axis = _in_order(columns["time"], codes, continues, form)
    is_signal = "signal" in columns
    step, habit = sampling_step(record.times, record.modes, record.continues, is_signal=is_signal)
    since, until = window(form, axis)
    outside = (record.times < since) | (record.times > until)
    account.dropped["outside `since` and `until`"] += int(outside.sum())
    account.dropped["with no reading"] += int((record.modes[~outside] == NO_MODE).sum())
    max_gap = form.max_gap or habit
    record = clipped(record, since, until, step, max_gap)
    account.span = axis.text(record.times.min()), axis.text(record.times.max())
    guessed = form.max_gap is None
    stays = stays_in(
        record, names, account, step=step, max_gap=max_gap, bridge=guessed and step > 0
    )
    if guessed and step:
        account.notes += logged_on_change(record, stays, max_gap) if stays.gaps else []
    elif guessed:
        account.notes += silences(record, names, axis, np.arange(len(names)))
    if form.until is None and not step:
        account.notes += open_ends(record, stays, axis)
    return dataclasses.replace(stays, time_unit=axis.unit), step


def _in_order(
    column: Column, codes: np.ndarray, continues: np.ndarray, form: LogFormat
) -> tuple[Record, Axis]:
    times, axis = form.clock.instants(column, continues)
    changes, order = np.diff(times)[continues[1:]], np.arange(len(times))
    may_reverse = axis.origin is not None or form.sort
    if may_reverse and (changes <= 0).all() and (changes < 0).sum() > 1:  # newest first
        order, continues = order[::-1], np.roll(continues[::-1], 1)
    elif form.sort:
        order = np.lexsort((times, np.cumsum(~continues)))
    record = Record(times[order], codes[order], continues, ~continues & form.starts_at_entry)
    change = np.diff(record.times, prepend=0)
    wrong = change < 0
    if form.signal is not None:  # which is in one band at a time
        wrong |= (change == 0) & (record.modes != np.roll(record.modes, 1))
    if (wrong & continues).any():
        index = int(np.argmax(wrong & continues))
        raise _disorder(column.take(order[index - 1 : index + 1]), change[index] < 0, axis, form)
    return record, axis


def _disorder(pair: Column, backwards: bool, axis: Axis, form: LogFormat) -> InputError:
    fault = "goes backwards from" if backwards else "repeats"
    hints = [f"{fault} {pair.cells[0]!r} in row {pair.rows[0]}"]
    if axis.origin is None and ":" in pair.cells[0]:
        hints.append("if the date is in another column, name both in `time`, as in DATE,TIME")
    if axis.origin is None:
        hints.append("if these are durations and not times, name their column with `duration`")
    elif not axis.offsets:
        hints.append("if the clocks changed, give the option `timezone`")
    if form.unit is None:
        hints.append("if several units share the log, name their column with `unit`")
    if backwards:
        hints.append("or else order the rows with `sort` (--sort)")
    return pair.refusal(1, "; ".join(hints))
