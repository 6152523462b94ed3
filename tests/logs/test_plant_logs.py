"""The right answer for each of the made-up logs in this folder, and for others of its kind."""

import json
import shlex
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jsmjls as sm
from jsmjls.cli.main import run
from jsmjls.io.logs.forms import read_log
from jsmjls.io.logs.options import LogFormat
from jsmjls.io.tables.lifetimes import read_lifetimes

HERE = Path(__file__).parent
EVENTS = {"time": "time", "mode": "state"}
IN_HOURS = EVENTS | {"time_unit": "hours"}
STOPS = {"start": "s", "end": "e", "mode": "m", "otherwise": "run"}
NEVER_LEFT = pytest.mark.filterwarnings("ignore:mode '.*' has no observed exit")


def located(log):
    return HERE / f"{log}.csv" if isinstance(log, str) else log


def read(log, **options):
    clock = dict.fromkeys(["time_unit", "timezone", "date_order", "epoch"])
    return read_log(located(log), LogFormat.of(**clock | options))


def spelt(log, warns=None, **options):
    """Each stay as text: `?` before a start or after an end that was not seen."""
    stays = read(log, **options)
    assert warns in " ".join(stays.notes) if warns else not stays.notes
    rows = zip(stays.entered, stays.mode, stays.duration, stays.next, strict=True)
    return " ".join(
        f"{'' if seen else '?'}{stays.names[mode]}:{duration:g}{'?' if after < 0 else ''}"
        for seen, mode, duration, after in rows
    )


def means(log, **options):
    result = sm.estimate(located(log), family="exponential", **options)
    return {each.mode: 1 / each.parameters["rate"] for each in result.holding}


def table(headings, *rows):
    return pd.DataFrame(rows, columns=list(headings))


SHIFTS = "?run:16 stop:3 run:19 stop:1 run:0?"


@pytest.mark.parametrize(
    ("log", "options", "right"),
    [
        (
            "start_end_downtime",
            {"start": "start", "end": "end", "otherwise": "run", "time_unit": "h"},
            "stop:0.5 run:23.5 stop:2 run:22 stop:0.5 run:23.5 stop:2 run:22 stop:0.5 run:0?",
        ),
        (
            "state_duration",
            {"mode": "state", "duration": "minutes"},
            "run:50 stop:5 run:70 stop:8 run:40?",
        ),
        (
            "long_format_status",
            {"from_": "from", "to": "to", "duration": "time", "status": "status", "unit": "id"},
            "up:5 up:7 up:9 up:3 up:20?",
        ),
        ("nan_in_mode", EVENTS, "?1:10 0:2 1:8? ?1:11 0:2 1:0?"),
        (
            "year_first_slashes",
            IN_HOURS | {"date_order": "year-first"},
            "?run:24 stop:24 run:48 stop:24 run:0?",
        ),
        (
            "compact_stamp_with_ms",
            EVENTS | {"time_unit": "Minutes"},
            "?stop:59 run:1 stop:59 run:1 stop:59 run:0?",
        ),
        ("date_and_time_columns", IN_HOURS | {"time": "date,time"}, SHIFTS),
        ("epoch_seconds", IN_HOURS | {"epoch": "s"}, SHIFTS),
        ("unsorted_rows", IN_HOURS | {"sort": True}, "?run:16 stop:3 run:19 stop:0?"),
        ("midnight_2400", IN_HOURS, "?run:14 stop:4 run:9 stop:0?"),
        ("r_row_names", EVENTS, "?run:5 stop:1 run:8 stop:0?"),
        ("zone_cst", IN_HOURS | {"timezone": "America/Chicago"}, "?run:3 stop:1 run:6 stop:0?"),
        ("zone_cst", IN_HOURS | {"timezone": "Asia/Shanghai"}, "?run:3 stop:1 run:6 stop:0?"),
    ],
)
def test_the_stays_of_each_sample(log, options, right):
    assert spelt(log, **options) == right


@pytest.mark.parametrize(
    ("log", "options", "cause"),
    [
        ("year_first_slashes", EVENTS, "1 March 2024.*`date_order`"),
        ("zone_cst", EVENTS, "which zone CST is.*`timezone`"),
        ("zone_cst", EVENTS | {"timezone": "Europe/Berlin"}, "uses CEST and CET"),
        ("unsorted_rows", EVENTS, "row 4.*`sort`"),
        ("date_and_time_columns", EVENTS, "DATE,TIME"),
        ("epoch_seconds", IN_HOURS, "`epoch`"),
        ("epoch_seconds", EVENTS | {"epoch": "excel"}, "centuries"),
        ("start_end_downtime", {"start": "start", "end": "end", "mode": "reason"}, "`otherwise`"),
        ("start_end_downtime", {"start": "end", "end": "start"}, "row 2.*before its start"),
        ("state_duration", {"mode": "state", "duration": "minutes", "until": 9}, "until: does not"),
        ("midnight_2400", EVENTS | {"until": 9}, "until: '9' is not a date"),
        ("midnight_2400", EVENTS | {"since": "2025-01-01"}, "no row of the log"),
        ("r_row_names", EVENTS | {"until": "2024-01-01"}, "until: '2024-01-01' is not a time"),
        ("r_row_names", EVENTS | {"since": 5, "until": 2}, "not after `since`"),
    ],
)
def test_a_refusal_names_its_remedy(log, options, cause):
    with pytest.raises(sm.InputError, match=cause):
        read(log, **options)


def test_overlapping_stops_go_to_the_one_that_began_first():
    log = table("sem", (20, 21, "a"), (0, 5, "a"), (1, 2, "b"), (4, 7, "b"), (7, 8, "b"))
    right = "a:5 b:3 run:12 a:1 run:0?"
    assert spelt(log, "2 intervals start before", **STOPS) == right
    assert read(log, **STOPS).reading.dropped == (("inside another interval", 1),)


def test_the_ends_of_a_table_of_stops():
    log = table("sem", (2, 3, "a"), (5, 7, "b"), (10, None, "a"))
    assert spelt(log, **STOPS) == "a:1 run:2 b:2 run:3 a:0?"
    assert spelt(log, since=0, until=14, **STOPS) == "?run:2 a:1 run:2 b:2 run:3 a:4?"
    assert spelt(log, since=2.5, until=6, **STOPS) == "?a:0.5 run:2 b:1?"
    assert read(log, since=4, until=9, **STOPS).names == ("b", "run")
    assert spelt(log, max_gap=2.5, **STOPS) == "a:1 run:2 b:2? ?a:0?"
    lost = table("sem", (2, None, "a"), (5, 7, None), (9, 10, "a"))
    assert spelt(lost, "no end", **STOPS) == "a:0? ?unspecified:2 run:2 a:1 run:0?"


def test_intervals_of_every_mode_with_inclusive_ends():
    log = table("sem", (0, 9, "a"), (10, 14, "b"), (15, 19, "a"), (50, 59, "b"))
    assert spelt(log, max_gap=1, **STOPS | {"otherwise": None}) == "?a:10 b:5 a:4? ?b:9?"


def test_stops_as_a_start_and_a_length():
    log = {"s": ["2024-03-01 08:00", "2024-03-01 12:00"], "Down (min)": [30, 90], "d": [30, 90]}
    options = {"start": "s", "otherwise": "up", "names": ["down"], "time_unit": "h"}
    assert spelt(log, duration="Down (min)", **options) == "down:0.5 up:3.5 down:1.5 up:0?"
    with pytest.raises(sm.InputError, match="has no unit"):
        read(log, duration="d", **options)


def test_a_sheet_with_one_date_and_two_times_of_day():
    rows = ("2024-03-01", "23:30", "0:30", "a"), ("2024-03-02", "8:00", None, "a")
    log = table(["day", "start", "end", "m"], *rows)
    for end in "day,end", "end":
        options = STOPS | {"start": "day,start", "end": end, "time_unit": "h"}
        assert spelt(log, **options) == "a:1 run:7.5 a:0?"
    with pytest.raises(sm.InputError, match="start='day,start', end='end', mode='m'"):
        read(log)


def test_intervals_that_leave_no_time_over_have_no_other_mode():
    assert spelt(table("sem", (0, 2, "a"), (2, 3, "b"), (3, 7, "a")), **STOPS) == "?a:2 b:1 a:4?"


def test_a_stop_across_a_clock_change():
    log = table("sem", ("2024-10-27 02:50", "2024-10-27 02:10", "a"))
    assert spelt(log, timezone="Europe/Berlin", time_unit="min", **STOPS) == "a:20 run:0?"


def test_bouts_merge_and_break_at_gaps_and_units():
    log = {"m": [*"aab", "?", *"baab"], "d": ["1:30", "0:30"] * 4, "u": list("11111122")}
    options = {"mode": "m", "duration": "d", "unit": "u", "time_unit": "h", "missing": "?"}
    assert spelt(log, **options) == "a:2 b:1.5? ?b:1.5 a:0.5? a:1.5 b:0.5?"


@NEVER_LEFT
def test_a_row_for_each_possible_jump():
    options = {"from_": "from", "to": "to", "duration": "time", "family": "exponential"}
    frame = pd.read_csv(located("long_format_status"))
    for log in frame, frame.sort_values("to"), pd.concat([frame, frame]):
        result, copies = sm.estimate(log, status="status", **options), len(log) // 10
        assert result.counts[2].tolist() == [3 * copies, copies, 0]
        assert result.censored[2] == copies
        with pytest.warns(sm.JsmjlsWarning, match="`status`"):
            sm.estimate(log, **options)


def test_a_fleet_needs_the_end_of_its_record():
    options = {"time": "day", "mode": "state", "unit": "pump"}
    with pytest.warns(sm.JsmjlsWarning, match="no stay was seen from start to end"):
        fitted = means("fleet_no_closing_row", until=100, **options)
    assert fitted["up"] == pytest.approx(397 / 3, rel=1e-5)
    assert "`until`" in read("fleet_no_closing_row", **options).notes[0]
    batches = {"day": np.sqrt(range(40)), "state": list("ab") * 20, "pump": np.arange(40) // 20}
    assert not read(batches, **options).notes


def test_since_and_until_cut_events_and_samples():
    log = {"time": [0, 10, 12, 20, 25], "state": list("ababa")}
    assert spelt(log, since=4, until=22, starts_at_entry=True, **EVENTS) == "?a:6 b:2 a:8 b:2?"
    assert spelt(log, since=10, until=30, **EVENTS) == "b:2 a:8 b:5 a:5?"
    signal = {"t": range(8), "v": [0, 0, 0, 1, 1, 0, 0, 0]}
    options = {"time": "t", "signal": "v", "edges": "0.5", "names": "a,b"}
    assert spelt(signal, since=1, until=50, **options) == "?a:2 b:2 a:3?"
    for until in "2024-03-03", datetime(2024, 3, 3), 1709424000:
        assert spelt("epoch_seconds", epoch="s", until=until, **IN_HOURS).endswith("run:3?")


def test_stays_split_at_each_shift():
    assert "--mode from --duration hours" in " ".join(
        read("stays_split_at_shift", from_="from", to="to", duration="hours").notes
    )
    log = located("stays_split_at_shift")
    fitted = sm.estimate(log, mode="from", duration="hours", family="weibull").holding[0]
    assert fitted.parameters == pytest.approx({"shape": 12.4, "scale": 21.2}, abs=0.05)


@pytest.mark.filterwarnings("ignore:.*fit is poor")
def test_lost_samples_are_bridged():
    options = {"time": "minute", "mode": "state"}
    frame = pd.read_csv(located("polled_lost_samples"))
    blanks = frame.set_index("minute").reindex(range(frame.minute.max() + 1))
    for log in frame, blanks:
        assert means(log, **options)["run"] == pytest.approx(511, rel=0.05)
    assert read(frame, **options).reading.bridged > 45
    assert read(frame, max_gap=1.5, **options).reading.bridged == 0


def test_a_signal_that_is_logged_on_change():
    options = {"time": "minute", "signal": "kw", "edges": [10], "names": ["off", "on"]}
    assert "`max_gap`" in read("signal_logged_on_change", **options).notes[0]
    stays = read("signal_logged_on_change", max_gap=np.inf, **options)
    assert stays.duration[stays.mode == 0].tolist() == [10, 12, 14, 16, 18, 20]
    assert not stays.notes


def test_a_long_silence_is_pointed_out():
    waits = np.random.default_rng(0).uniform(1, 9, 60)
    waits[31] = 5000
    log = {"time": waits.cumsum(), "state": list("ab") * 30}
    assert "silent for 5000" in read(log, **EVENTS).notes[0]
    assert not read(log, max_gap=100, **EVENTS).notes


@pytest.mark.parametrize("word", ["NaN", "NULL", "#N/A", "NA"])
def test_words_for_no_reading(word):
    log = {"time": [0, 1, 3, 6, 10], "state": ["1", "0", word, "0", "1"]}
    assert spelt(log, **EVENTS) == "?1:1 0:2? ?0:4 1:0?"
    log["state"] = ["a", "b", word, "b", "a"]
    assert spelt(log, "`missing`", **EVENTS) == spelt(log, missing=[], **EVENTS)
    assert spelt(log, missing=[word.lower()], **EVENTS) == "?a:1 b:2? ?b:4 a:0?"


def test_a_number_that_stands_for_no_reading():
    log = {"v": ["1", "5", "-999.0", "Bad", "5", "1"]}
    options = {"signal": "v", "edges": [3], "names": "a,b", "missing": [-999, "bad"]}
    assert spelt(log, **options) == "?a:1 b:1? ?b:1 a:1?"
    with pytest.raises(sm.InputError, match=r"'Bad'.*`missing`"):
        read(log, signal="v", edges=[3])


@pytest.mark.parametrize(
    "times",
    [
        ["Mon 15/01/2024 06:00", "Mon 15/01/2024 20:00", "Tue 16/01/2024 00:00"],
        ["Monday, January 15, 2024 6:00 AM", "Jan 15th 2024 8:00 p.m.", "16 Jan 2024"],
        ["Mon Jan 15 06:00:00 2024", "Mon Jan 15 20:00:00 2024", "Tue Jan 16 00:00:00 2024"],
        ["Mo. 15.01.24 06:00", "Mo. 15.01.24 20:00", "Mo. 15.01.24 24:00"],
        ["Mon, 15 Jan 2024 07:00:00 +0100", "2024-01-15T20:00Z", "2024-01-16 05:30+05:30"],
        ["2024-01-15-06.00.00.000000", "2024-W03-1T20", "20240116_000000"],
        [2024011506, 2024011520, 2024011524],
        ["2024-03-09 14:00 CST", "2024-03-10 05:00 CDT", "2024-03-10 08:00 CST"],
        ["6:00", "20:00", "24:00"],
        ["6h", "PT20H", "1d 0h 0m"],
    ],
)
def test_more_ways_to_write_a_time(times):
    zone = "America/Chicago" if "CST" in str(times[0]) else None
    log = {"time": times, "state": list("aba")}
    assert spelt(log, timezone=zone, **IN_HOURS) == "?a:14 b:4 a:0?"


def test_two_digit_years_that_come_last_are_still_read():
    log = {"time": ["24/03/21", "25/03/21", "02/04/21"], "state": list("aba")}
    assert spelt(log, time_unit="d", **EVENTS) == "?a:1 b:8 a:0?"


@pytest.mark.parametrize(
    ("date", "time", "epoch"),
    [
        ([20240115, 20240116], [60000, 0], None),
        (pd.to_datetime(["2024-01-15", "2024-01-16"]), pd.to_timedelta([6, 0], "h"), None),
        (["15/01/2024", "16/01/2024"], ["6:00 AM", "12:00 AM"], None),
        ([45306, 45307], [0.25, 0], "excel"),
    ],
)
def test_a_date_and_a_time_in_two_columns(date, time, epoch):
    log = {"d": date, "t": time, "state": list("ab"), "d,t": [1, 3]}
    assert spelt(log, **IN_HOURS | {"time": ("d", "t")}, epoch=epoch) == "?a:18 b:0?"
    assert spelt(log, time="d,t", mode="state") == "?a:2 b:0?"


def test_a_stay_shorter_than_the_log_can_show():
    with pytest.warns(sm.JsmjlsWarning) as caught:
        fitted = means("zero_length_alarm", time_unit="min", **EVENTS)
    assert any(
        "'trip'" in str(w.message) and "shorter than the log" in str(w.message) for w in caught
    )
    assert fitted["trip"] == pytest.approx(0.25)


@NEVER_LEFT
def test_the_process_starts_in_a_mode_that_can_be_left():
    options = {"time": "day", "mode": "state", "unit": "id", "starts_at_entry": True}
    result = sm.estimate(located("first_mode_absorbing"), family="exponential", **options)
    assert result.modes[np.argmax(result.process.initial)] == "ok"


@NEVER_LEFT
def test_one_failure_among_censored_stays_keeps_the_family():
    log = {"a": "up", "b": ["down"] + ["up"] * 30, "t": [120] + [500] * 30}
    with pytest.warns(sm.JsmjlsWarning, match="single length|extrapolation"):
        (fitted,) = sm.estimate(log, from_="a", to="b", duration="t", family="weibull").holding
    shape, scale = fitted.parameters.values()
    # The two likelihood equations of a censored Weibull sample.
    powers = (np.array(log["t"]) / scale) ** shape
    assert powers.sum() == pytest.approx(1, rel=1e-3)
    assert 1 / shape + np.log(120) == pytest.approx(powers @ np.log(log["t"]), rel=1e-3)


def test_two_unnamed_index_levels():
    part = pd.DataFrame({"time": [0, 2, 3], "state": list("abb")})
    log = pd.concat({"P1": part, "P2": part})
    assert spelt(log, unit="level_0", **EVENTS) == "?a:2 b:1? ?a:2 b:1?"


def test_tables_of_durations():
    def bounds(name, **options):
        found = read_lifetimes(located(name), **options)
        return np.column_stack([found.low, found.high, found.counts]).tolist()

    assert bounds("fit_leading_rows_dropped")[:4] == [[0, 1, 1]] * 3 + [[2, 2, 1]]
    minutes = [row[0] for row in bounds("fit_hms_durations", time_unit="minutes")]
    assert minutes == [90, 45, 130, 20, 300]
    grouped = [[120, 120, 1], [300, 300, 2], [410, 410, 1], [500, np.inf, 40]]
    for flag in "failed", "censored":
        assert bounds("grouped_life_data", count="quantity", **{flag: "type"}) == grouped
    with pytest.warns(sm.JsmjlsWarning, match="--count"):
        bounds("grouped_life_data", column="hours")
    mixed = {"t": ["0", "4", ">9", "9+", "2-3"]}
    with pytest.warns(sm.JsmjlsWarning, match="zero count as below 1,"):
        highs = [row[1] for row in bounds(mixed, column="t")]
    assert highs == [1, 4, np.inf, np.inf, 3]
    samples = sm.Samples(file=located("grouped_life_data"), count="quantity", failed="type")
    np.testing.assert_allclose(samples.masses, np.array([1, 2, 1, 40]) / 44)


def test_words_in_the_first_rows_are_not_dropped_silently(tmp_path):
    (tmp_path / "t.csv").write_text("minutes\nunknown\nshort\n2\n3\n")
    with pytest.warns(sm.JsmjlsWarning, match="rows 1 to 3"):
        read_lifetimes(tmp_path / "t.csv")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "stays", "mean"),
    [
        ("grouped_life_data.csv --count quantity --failed type", 44, 21130 / 4),
        ("fit_hms_durations.csv --time-unit hours", 5, 9.75 / 5),
        ("fit_leading_rows_dropped.csv", 8, 4.0553),
    ],
)
def test_fit_reads_tables_of_durations(arguments, stays, mean, capsys, monkeypatch):
    monkeypatch.chdir(HERE)
    assert run(["fit", *arguments.split(), "--order", "1", "--kind", "PH", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["reading"]["stays"] == stays
    assert -1 / record["generator"][0][0] == pytest.approx(mean, rel=0.01)


@pytest.mark.parametrize(
    ("log", "options"),
    [
        ("start_end_downtime", "--start start --end end --mode reason --otherwise running"),
        ("state_duration", "--mode state --duration minutes"),
        ("long_format_status", "--from from --to to --duration time --status status --unit id"),
        ("fleet_no_closing_row", "--time day --mode state --unit pump"),
        ("date_and_time_columns", "--time date,time --mode state"),
        ("epoch_seconds", "--time time --mode state --epoch s"),
        ("unsorted_rows", "--time time --mode state --sort"),
        ("r_row_names", "--time time --mode state"),
        ("signal_logged_on_change", "--time minute --signal kw --edges 26"),
    ],
)
def test_a_command_is_suggested_where_no_column_is_named(log, options, capsys):
    assert run(["estimate", str(located(log))]) == 2
    columns, _, command = capsys.readouterr().err.partition("Try: jsmjls ")
    assert repr(pd.read_csv(located(log)).columns[-1]) in columns
    assert options in command
    assert run([*shlex.split(command), "--family", "exponential"]) == 0


def test_a_call_is_suggested_in_python():
    with pytest.raises(sm.InputError, match=r"estimate\(log, time='time', mode='state'\)"):
        sm.estimate({"time": [0, 2, 3], "state": list("aba")})
    daily = {"day": [1, 2, 3] * 3, "power": np.arange(9) / 2, "wind": [4, 8, 8] * 3}
    with pytest.raises(sm.InputError, match=r"estimate\(log, signal='wind', edges='6'\)"):
        sm.estimate(daily, signal="wind")


def test_what_was_read_comes_before_what_was_fitted(tmp_path, capsys):
    rows = "Plant 7\ntime,state\n0,a\n1,b\n\n3,\ntime,state\n7,a\n9,b\n12,a\n14,b\n99,a\n"
    (tmp_path / "log.csv").write_text(rows)
    command = f"estimate {tmp_path / 'log.csv'} --time time --mode state --until 20"
    assert run([*command.split(), "--family", "exponential"]) == 0
    read_part = " ".join(capsys.readouterr().out.partition("probability")[0].split())
    for fact in "6 of 11", "1 a repeated header", "0 to 20", "1 (lasting 4)", "b 3 2":
        assert fact in read_part
    assert run([*command.split(), "--family", "exponential", "--json"]) == 0
    reading = json.loads(capsys.readouterr().out)["reading"]
    assert (reading["used"], reading["observed"], len(reading["dropped"])) == (6, 16, 5)


@pytest.mark.parametrize("edges", ["-5,6", "-5 6", "-inf -5 6", "-5, 6"])
def test_negative_values_as_people_type_them(edges, tmp_path, capsys):
    (tmp_path / "log.csv").write_text("v\n" + "-9\n0\n0\n9\n" * 3 + "-999\n0\n")
    options = f"--signal v --edges {edges} --missing -999,Bad --family exponential --json"
    assert run(["estimate", str(tmp_path / "log.csv"), *options.split()]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["bands"][1], record["gaps"]) == ([-5, 6], 1)
