"""Reading logs into stays. Nothing here is fitted."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from jsmjls.errors import InputError, JsmjlsWarning
from jsmjls.io.logs.forms import LogFormat, read_log
from jsmjls.io.logs.times import Clock

HOURS = [0, 1.5, 26, 466]
STAMPS = [datetime(2024, 1, 13, 11) + timedelta(hours=hours) for hours in HOURS]
MODES = ["up", "réduit", "up", "up"]


def events(times, modes, *, time_unit=None, timezone=None, date_order=None, units=None, **options):
    log = {"t": times, "m": list(modes)} | ({} if units is None else {"u": list(units)})
    clock = Clock(time_unit or ("h" if isinstance(times[0], str) else None), timezone, date_order)
    return read_log(log, LogFormat(time="t", mode="m", unit=units and "u", clock=clock, **options))


def spelt(stays):
    """Each stay as text: `?` before a start or after an end that was not seen."""
    rows = zip(stays.entered, stays.mode, stays.duration, stays.next, strict=True)
    return " ".join(
        f"{'' if seen else '?'}{stays.names[mode]}:{duration:g}{'?' if after < 0 else ''}"
        for seen, mode, duration, after in rows
    )


def test_repeated_rows_merge_and_the_ends_are_censored():
    assert spelt(events([0, 1, 3, 4, 7, 9], "AABBAA")) == "?A:3 B:4 A:2?"
    assert spelt(events([0, 1, 3], "ABA", starts_at_entry=True)) == "A:1 B:2 A:0?"


def test_interleaved_units_are_separate_records():
    stays = events([0, 5, 2, 6, 3, 9], "ABBAAA", units="121212")
    assert spelt(stays) == "?A:2 B:1 A:0? ?B:1 A:3?"
    assert stays.gaps == 0


def test_gaps_in_an_event_log():
    blank = events([0, 1, 3, 50, 52], ["A", "B", None, "B", "A"])
    silence = events([0, 1, 3, 50, 52], "ABBBA", max_gap=10)
    assert spelt(blank) == spelt(silence) == "?A:1 B:2? ?B:2 A:0?"
    assert blank.gaps == silence.gaps == 1


def test_a_signal_is_cut_into_bands_with_gaps():
    values = [1, 6, 7, 14, np.nan, 20, 2, 2, 3, 8]
    for edges in [6, 14], [0, 6, 14, np.inf]:
        form = LogFormat(signal="v", edges=edges, names=list("LMH"))
        assert spelt(read_log({"v": values}, form)) == "?L:1 M:2 H:1? ?H:1 L:3 M:1?"
    log = {"t": [0, 2, 4, 6, 8, 10, 12, 14, 30, 32], "v": values}
    stays = read_log(log, LogFormat(time="t", signal="v", edges=[6, 14], names=list("LMH")))
    assert spelt(stays) == "?L:2 M:4 H:2? ?H:2 L:4? ?L:2 M:2?"
    assert (stays.step, stays.gaps) == (2, 2)


def test_an_empty_band_is_no_mode():
    with pytest.warns(JsmjlsWarning, match=r"no value is in \[2, 3\)"):
        stays = read_log({"v": [1, 4]}, LogFormat(signal="v", edges=[2, 3]))
    assert stays.bands == ((-np.inf, 2), (3, np.inf))


def test_polled_modes_are_rounded_but_events_among_heartbeats_are_not():
    modes = np.repeat(list("ABABAB"), [9, 7, 11, 8, 6, 9])
    times = 0.1 * np.arange(len(modes))
    assert events(times, modes).step == pytest.approx(0.1)
    times[1:][modes[1:] != modes[:-1]] -= 0.043
    assert events(times, modes).step == 0


def test_a_coarse_step_in_durations_is_found():
    def step(durations, **options):
        log = {"a": "A", "b": "B", "d": durations}
        return read_log(log, LogFormat(from_="a", to="b", duration="d", **options)).step

    multiples = np.random.default_rng(0).integers(1, 9, 60)
    assert step(multiples / 60) == pytest.approx(1 / 60)
    assert step(multiples / 60, step=0) == 0
    assert step(multiples + 100) == 0
    assert step(np.sqrt(multiples)) == 0


def test_a_table_of_stays():
    log = {"From": [1, 2, 1, 2], "to": [2, 2, 2, None], "d": ["1:30:00", "0:06:00"] * 2}
    stays = read_log(log, LogFormat(from_="from", to="to", duration="d", clock=Clock("min")))
    assert spelt(stays) == "1:90 2:6? 1:90 2:6?"


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M UTC",
        "%Y/%m/%d %H:%M",
        "%Y%m%d%H%M",
        "%d/%m/%Y %H:%M",
        "%d.%m.%y %H:%M:%S",
        "%m/%d/%Y %I:%M %p",
        "%d-%b-%Y %H:%M:%S",
        "%B %d, %Y %H:%M +01:00",
    ],
)
def test_ways_to_write_a_date(form):
    stays = events([stamp.strftime(form) for stamp in STAMPS], MODES)
    assert spelt(stays) == "?up:1.5 réduit:24.5 up:440?"


def test_typed_times_workbooks_and_newest_first(tmp_path):
    frame = pd.DataFrame({"t": STAMPS, "m": MODES})
    frame.to_excel(tmp_path / "log.xlsx", startrow=2, index=False)
    frame.to_csv(tmp_path / "log.csv", sep=";", encoding="cp1252", lineterminator="\r\n")
    zoned = frame.assign(t=frame.t.dt.tz_localize("Asia/Tokyo")).set_index("t")
    elapsed = frame.assign(t=frame.t - frame.t[0])
    for log in frame, frame[::-1], zoned, elapsed, tmp_path / "log.xlsx", tmp_path / "log.csv":
        stays = read_log(log, LogFormat(time="t", mode="m", clock=Clock("h")))
        assert spelt(stays) == "?up:1.5 réduit:24.5 up:440?"


def test_an_unused_index_of_uneven_times_is_pointed_out():
    frame = pd.DataFrame({"m": MODES}, index=STAMPS)
    with pytest.warns(JsmjlsWarning, match="not evenly spaced; to use them, give time='index'"):
        read_log(frame, LogFormat(mode="m"))
    stays = read_log(frame, LogFormat(time="index", mode="m", clock=Clock("h")))
    assert spelt(stays) == "?up:1.5 réduit:24.5 up:440?"


def test_an_ambiguous_date_needs_the_option():
    dates = ["01/02/2024", "02/02/2024"]
    with pytest.raises(InputError, match=r"row 1.*'01/02/2024'.*1 February or 2 January.*order"):
        events(dates, "AB")
    assert events(dates, "AB", date_order="day-first", time_unit="d").duration[0] == 1
    assert events(dates, "AB", date_order="month-first", time_unit="d").duration[0] == 31
    with pytest.raises(InputError, match="no clear year"):
        events(["24-01-13", "24-01-14"], "AB")
    assert events(["24-01-13", "24-01-14"], "AB", date_order="year-first").duration[0] == 24


def test_serial_dates_are_pointed_out():
    with pytest.warns(JsmjlsWarning, match="the unit of time is a day"):
        assert events([45304.25, 45305.5], "AB").duration[0] == 1.25


def test_clock_changes():
    autumn = [f"2024-10-27 {time}" for time in ("01:30", "02:45", "02:15", "03:30")]
    offsets = [t + zone for t, zone in zip(autumn, ["+02", " CEST", "+0100", " CET"], strict=True)]
    berlin = {"timezone": "Europe/Berlin"}
    right = "?A:1.25 B:0.5 A:1.25 B:0?"
    assert spelt(events(autumn, "ABAB", **berlin)) == spelt(events(offsets, "ABAB")) == right
    with pytest.raises(InputError, match=r"row 3.*goes backwards.*`timezone`"):
        events(autumn, "ABAB")
    with pytest.raises(InputError, match=r"row 2.*came twice.*\+0200 or \+0100"):
        events(autumn[:2], "AB", **berlin)
    assert events([autumn[0], autumn[1] + "+01:00"], "AB", **berlin).duration[0] == 2.25
    assert events(["2024-03-31 01:30", "2024-03-31 03:30"], "AB", **berlin).duration[0] == 1
    with pytest.raises(InputError, match="never happened"):
        events(["2024-03-31 01:30", "2024-03-31 02:30"], "AB", **berlin)


@pytest.mark.parametrize(
    ("times", "modes", "options", "cause"),
    [
        ([1.1, 0.9, 2.0], "ABA", {}, r"row 2.*'0.9' goes backwards.*durations"),
        ([0, None, 2], "ABA", {}, "row 2, column 't': an empty cell"),
        (["2024-01-01", "soon"], "AB", {}, "row 2.*'soon' is not a date"),
        (["2024-01-01", "2024-01-02T00:00Z"], "AB", {}, "UTC offset"),
        (["2024-01-01", "2024-01-02"], "AB", {"timezone": "Mars"}, "timezone: 'Mars'"),
        ([0, 1], "AA", {}, "no jump"),
        ([0, 0], "AB", {}, "no time passes"),
        ([0, 1], "AB", {"step": -1}, "step: must be a non-negative number"),
        ([0, 1], "AB", {"time_unit": "fortnight"}, "time_unit"),
        ([0, 3600], "AB", {"time_unit": "h"}, "plain number"),
        ([0, 1], "AB", {"edges": [1]}, "one form of log"),
        (range(300), range(300), {}, "300 modes is past the limit"),
    ],
)
def test_bad_logs_are_refused(times, modes, options, cause):
    with pytest.raises(InputError, match=cause):
        events(times, modes, **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"edges": [3, 2]}, "increasing"),
        ({"edges": ["low"]}, "list of numbers"),
        ({"edges": [2], "names": ["a"]}, "one for each band"),
        ({"edges": [2], "time": "t"}, "row 3.*repeats"),
    ],
)
def test_bad_signals_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        read_log({"t": [0, 1, 1], "v": [1, 3, 1]}, LogFormat(signal="v", **options))
