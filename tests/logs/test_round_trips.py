"""A simulated fleet, written in each form and each format, gives back its stays."""

import bz2
import gzip
import itertools
import lzma
import sys
import tarfile
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jsmjls.errors import InputError, JsmjlsWarning
from jsmjls.io.logs.forms import read_log
from jsmjls.io.logs.options import LogFormat
from jsmjls.io.logs.times import Clock
from jsmjls.io.tables import archives, frames
from jsmjls.io.tables.reading import read_columns, read_durations

NAMES = np.array(["derated", "running", "stopped"])
START, END = pd.Timestamp("2024-03-12"), 30 * 86400  # across the spring clock change


def simulated(seed):
    """Three units watched from new for thirty days, with stays of whole seconds."""
    rng, rows = np.random.default_rng(seed), []
    for unit in "ABC":
        time, mode = 0, 1
        while time < END:
            after = (mode + rng.integers(1, 3)) % 3
            end = min(time + 1 + int([2e4, 9e4, 1e4][mode] * rng.weibull(2)), END)
            rows.append((unit, NAMES[mode], NAMES[after if end < END else mode], time, end))
            time, mode = end, after
    stays = pd.DataFrame(rows, columns=["unit", "mode", "next", "start", "end"])
    return stays.assign(length=stays.end - stays.start)


def stamps(seconds):
    return START + pd.to_timedelta(seconds, "s")


def local(seconds):
    return stamps(seconds).dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin")


def events(stays):
    log = stays.assign(time=stamps(stays.start)).sort_values("start")
    return log[["unit", "time", "mode"]], {"time": "time", "mode": "mode", "until": stamps(END)}


def shuffled_date_and_time(stays):
    times = local(stays.start).dt
    log = stays.assign(date=times.strftime("%a %d/%m/%Y"), time=times.strftime("%H:%M:%S"))
    options = {"time": "date,time", "mode": "mode", "sort": True, "until": f"{stamps(END)}Z"}
    return log.sample(frac=1, random_state=0), options | {"clock": Clock(timezone="Europe/Berlin")}


def epoch(name, scale, origin):
    def write(stays):
        log = stays.assign(time=(stays.start + origin) * scale)
        options = {"time": "time", "mode": "mode", "until": str(stamps(END))}
        return log, options | {"clock": Clock(epoch=name)}

    return write


def stops(stays):
    log = stays.assign(start=local(stays.start), end=local(stays.end).where(stays.end < END))
    options = {"start": "start", "end": "end", "mode": "mode", "otherwise": "running"}
    ends = {"since": START.tz_localize("UTC"), "until": stamps(END).tz_localize("UTC")}
    return log[stays["mode"] != "running"][::-1], options | ends


def starts_and_lengths(stays):
    log = stays.assign(start=stamps(stays.start), length_min=stays.length / 60)
    return log, {"start": "start", "duration": "length_min", "mode": "mode"}


def bouts_cut_in_two(stays):
    halves = stays.length // 2
    log = pd.concat([stays.assign(length=halves), stays.assign(length=stays.length - halves)])
    log["length"] = [f"{s // 3600}:{s // 60 % 60:02}:{s % 60:02}" for s in log.length]
    return log.sort_index(kind="stable"), {"mode": "mode", "duration": "length"}


def possible_jumps(stays):
    log = stays.merge(pd.DataFrame({"to": NAMES}), how="cross").query("to != mode")
    options = {"from_": "mode", "to": "to", "duration": "length", "status": "status"}
    return log.assign(status=(log.to == log.next).astype(int)), options


def stays_with_ends(stays):
    return stays, {"from_": "mode", "to": "next", "start": "start", "end": "end"}


def assert_same_stays(path, stays, options):
    found = read_log(path, LogFormat(unit="unit", starts_at_entry=True, **options))
    assert found.names == tuple(NAMES)
    assert NAMES[found.mode].tolist() == stays["mode"].tolist()
    assert NAMES[np.where(found.next < 0, found.mode, found.next)].tolist() == stays.next.tolist()
    np.testing.assert_allclose(found.duration, stays.length, rtol=0, atol=1e-6)
    assert found.entered.all()
    assert not found.notes


FORMS = {
    "events": events,
    "date and time": shuffled_date_and_time,
    "milliseconds": epoch("ms", 1000, int(START.timestamp())),
    "nanoseconds": epoch("ns", 10**9, int(START.timestamp())),
    "serial dates": epoch("excel", 1 / 86400, 45363 * 86400),
    "stops": stops,
    "starts and lengths": starts_and_lengths,
    "bouts": bouts_cut_in_two,
    "possible jumps": possible_jumps,
    "stays with ends": stays_with_ends,
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_back_the_stays(form, tmp_path):
    for seed in range(3):
        stays = simulated(seed)
        log, options = FORMS[form](stays)
        log.to_csv(tmp_path / "log.csv", index=False)
        assert_same_stays(tmp_path / "log.csv", stays, options)
        assert_same_stays(log, stays, options)


def test_overlapping_stops_agree_with_a_look_at_each_minute():
    rng = np.random.default_rng(0)
    for _ in range(100):
        starts = rng.choice(60, 12, replace=False)
        ends, modes = starts + rng.integers(1, 12, 12), rng.choice(["a", "b"], 12)
        units, since, until = np.arange(12) % 2, rng.integers(-5, 20), rng.integers(40, 80)
        expected = []
        for unit in 0, 1:
            order = [i for i in np.argsort(starts) if units[i] == unit]
            minutes = (
                next((modes[i] for i in order if starts[i] <= minute < ends[i]), "run")
                for minute in range(since, until)
            )
            expected += [(mode, len(list(run))) for mode, run in itertools.groupby(minutes)]
        options = {"otherwise": "run", "since": since, "until": until, "step": 0}
        form = LogFormat(start="s", end="e", mode="m", unit="u", **options)
        found = read_log({"s": starts, "e": ends, "m": modes, "u": units}, form)
        stays = zip(found.mode, found.duration, strict=True)
        assert [(found.names[mode], length) for mode, length in stays if length] == expected


@pytest.mark.parametrize(
    "name",
    [
        *(f"log.csv.{ending}" for ending in ("gz", "bz2", "xz", "zip", "tar.gz")),
        *(f"{layout}.json" for layout in ("records", "columns", "split", "table", "index")),
        "log.jsonl.gz",
        "log.parquet",
        "log.xlsx",
    ],
)
def test_each_format_gives_back_the_stays(name, tmp_path):
    stays, path = simulated(3), tmp_path / name
    log, options = events(stays)
    if "csv" in name:
        log.to_csv(path, index=False)
    elif "jsonl" in name:
        log.to_json(path, orient="records", lines=True, date_format="iso")
    elif "json" in name:
        log.to_json(path, orient=path.stem, date_format="iso", indent=1)
    elif "parquet" in name:
        pytest.importorskip("pyarrow")
        log.set_index("time").to_parquet(path)
    else:
        log.to_excel(path)
    assert_same_stays(path, stays, options)


def test_json_with_inner_objects_and_long_numbers(tmp_path):
    path = tmp_path / "log.json"
    path.write_text('{"t": 20240301060000001, "tag": {"on": true}}\n{"t": 2.50, "x": null}\n')
    cells = [column.cells for column in read_columns(path, ["t", "tag.on"])]
    assert cells == [["20240301060000001", "2.50"], ["true", ""]]
    for text, cause in ('[{"t": 1},\n{"t": 2}', "line 2: not valid JSON"), ('{"t": 1}', "JSON"):
        path.write_text(text)
        with pytest.raises(InputError, match=cause):
            read_columns(path, ["t"])


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_a_stream_is_held_to_the_limit_as_unpacked(module, tmp_path, monkeypatch):
    path, packed = tmp_path / "log", module.compress(b"t\n" + b"1\n" * 3000)
    path.write_bytes(packed)
    monkeypatch.setattr(archives, "_BLOCK", 10)  # too many blocks to keep, so it is read twice
    assert len(read_durations(path)[0]) == 3000
    path.write_bytes(packed[:-9])
    with pytest.raises(InputError, match="cut short or damaged"):
        read_durations(path)
    # The damage lies past the limit, so this refusal shows that the reader stopped there.
    path.write_bytes(packed * 9 + packed[:-9])
    monkeypatch.setattr(archives, "MAX_FILE_BYTES", 1000)
    with pytest.raises(InputError, match=r"unpacked.*past the limit of 1,000 bytes"):
        read_durations(path)


def test_archives_of_several_files(tmp_path, monkeypatch):
    path = tmp_path / "logs.zip"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, size in ("a/1.csv", 1), ("a/2.csv", 900), ("__MACOSX/._1.csv", 1):
            archive.writestr(name, "t\n" + "1\n" * size)
    with pytest.raises(InputError, match=r"holds 'a/1.csv', 'a/2.csv'; .*`sheet`"):
        read_durations(path)
    assert len(read_durations(path, sheet="2.csv")[0]) == 900
    monkeypatch.setattr(archives, "MAX_FILE_BYTES", 1000)
    with pytest.raises(InputError, match=r"unpacked size.*past the limit"):
        read_durations(path, sheet="2.csv")
    with tarfile.open(tmp_path / "logs.tar", "w") as archive:
        archive.add(path, "logs.zip")
    with pytest.raises(InputError, match="not a readable"):
        read_durations(tmp_path / "logs.tar")


def test_parquet_has_a_limit_and_names_its_dependency(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    path = tmp_path / "t.parquet"
    pd.DataFrame({"t": np.ones(900)}).to_parquet(path)
    assert len(read_durations(path)[0]) == 900
    monkeypatch.setattr(frames, "MAX_FILE_BYTES", 1000)
    with pytest.raises(InputError, match=r"unpacked size.*past the limit"):
        read_durations(path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"Parquet.*jsmjls\[parquet\]"):
        read_durations(path)


def test_formulas_filled_down_past_the_data_are_empty(tmp_path):
    book = openpyxl.Workbook()
    for row in ["hours"], [2], ['=IF(B3="","",B3)']:
        book.active.append(row)
    book.save(tmp_path / "plain.xlsx")
    plain = zipfile.ZipFile(tmp_path / "plain.xlsx")
    with plain, zipfile.ZipFile(tmp_path / "computed.xlsx", "w") as computed:
        for name in plain.namelist():  # as a spreadsheet saves a result of ""
            computed.writestr(name, plain.read(name).replace(b'r="A3"', b'r="A3" t="str"'))
    assert read_durations(tmp_path / "computed.xlsx")[0].tolist() == [2]


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp949", "온 오프 정지 가동 A급"),
        ("shift_jis", "運転 停止 稼働 故障 入 切 異常 待機"),
        ("cp1251", "вкл да ход работа"),
        ("cp1250", "błąd"),
    ],
)
def test_other_code_pages_are_never_garbled_silently(encoding, words, tmp_path):
    path = tmp_path / "log.csv"
    for word in words.split():
        path.write_bytes(f"t,mode\n1,{word}\n".encode(encoding))
        with pytest.raises((InputError, JsmjlsWarning), match="`encoding`"):
            read_columns(path, ["mode"])
        assert read_columns(path, ["mode"], encoding=encoding)[0].cells == [word]


def test_western_text_needs_no_option(tmp_path):
    words = [
        "Größe",
        "à",
        "été",
        "ação",
        "20 °C",
        "m³/h",
        "µs",
        "«Éteint»",
        "5 €",
        "a \u2013 b",
        "“Stop”",
    ]
    (tmp_path / "log.csv").write_bytes("\n".join(["mode", *words]).encode("cp1252"))
    assert read_columns(tmp_path / "log.csv", ["mode"])[0].cells == words
