"""Time and memory of `estimate` on a million rows, in each form of log and each format.

A small log is estimated first, which leaves compilation out of the time but not out of the memory.
Ratios are to the event log in CSV.
"""

import importlib.util
import tempfile
import time
from pathlib import Path

import numpy as np

import jsmjls as sm

from .common import fresh_processes, peak_megabytes

SMALL, LARGE = 10_000, 1_000_000
EVENTS = {"time": "time", "mode": "mode", "unit": "unit"}
STAYS = {"from_": "from", "to": "to", "duration": "duration"}
# Each case has the ending of its file, and the options that read it.
CASES = {
    "events": ("csv", EVENTS),
    "stays": ("csv", STAYS),
    "signal": ("csv", {"time": "time", "signal": "value", "edges": [1, 2]}),
    "intervals": ("csv", {"start": "start", "end": "end", "mode": "mode", "otherwise": "running"}),
    "bouts": ("csv", {"mode": "mode", "duration": "duration"}),
    "possible jumps": ("csv", STAYS | {"status": "status"}),
    "date and time": ("csv", EVENTS | {"time": "date,time"}),
    "epoch, unsorted": ("csv", EVENTS | {"epoch": "us", "sort": True}),
    "gzip": ("csv.gz", EVENTS),
    "zip": ("csv.zip", EVENTS),
    "JSON records": ("json", EVENTS),
    "JSON lines": ("jsonl", EVENTS),
    "Parquet": ("parquet", EVENTS),
}


def columns_of(case: str, rows: int) -> dict:
    """Three modes with Weibull stays. In a table of stays, a fifth are censored."""
    rng = np.random.default_rng(0)
    modes = rng.integers(1, 3, rows + 1).cumsum() % 3
    durations = 30 * (1 + modes[:-1]) * rng.weibull(2, rows)
    labels = np.array(["running", "derated", "stopped"])
    names, start = labels[modes], np.datetime64("2024-01-01")

    def stamps(seconds: np.ndarray) -> np.ndarray:
        return start + (1e6 * seconds).astype("timedelta64[us]")

    if case in ("stays", "possible jumps"):
        watched = rng.exponential(240, rows)
        to = np.where(watched < durations, names[:-1], names[1:])
        stays = {"from": names[:-1], "to": to, "duration": np.minimum(durations, watched)}
        if case == "stays":
            return stays
        stay = np.arange(rows) // 2
        possible = labels[(modes[stay] + 1 + np.arange(rows) % 2) % 3]
        twice = {name: column[stay] for name, column in stays.items()}
        return twice | {"to": possible, "status": 1 * (possible == to[stay])}
    if case == "signal":
        seconds = np.arange(rows)
        values = modes[np.searchsorted(durations.cumsum(), seconds)] + 0.99 * rng.random(rows)
        return {"time": start + seconds.astype("timedelta64[s]"), "value": values.round(4)}
    if case == "bouts":
        return {"mode": names[:-1], "duration": durations}
    if case == "intervals":
        reasons = rng.integers(1, 3, rows)
        lengths = 30 * (1 + reasons) * rng.weibull(2, rows)
        ends = (30 * rng.weibull(2, rows) + lengths).cumsum()
        return {"start": stamps(ends - lengths), "end": stamps(ends), "mode": labels[reasons]}
    times = stamps(durations.cumsum())
    events = {"time": times, "mode": names[1:], "unit": np.arange(rows) * 10 // rows}
    if case == "date and time":
        parts = np.char.partition(np.datetime_as_string(times), "T")
        return events | {"date": parts[:, 0], "time": parts[:, 2]}
    if case == "epoch, unsorted":
        order = rng.permutation(rows)
        return {name: each[order] for name, each in (events | {"time": times.view(int)}).items()}
    return events


def write_log(path: Path, case: str, rows: int) -> None:
    import pandas as pd

    frame = pd.DataFrame(columns_of(case, rows))
    if path.suffix == ".parquet":
        frame.to_parquet(path)
    elif "json" in path.suffix:
        lines = path.suffix == ".jsonl"
        frame.to_json(path, orient="records", lines=lines, date_format="iso", date_unit="us")
    else:
        frame.to_csv(path, index=False)


def measure(case: str, small: Path, log: Path) -> tuple[float, float]:
    """CPU seconds for `log`, and the process's peak memory in MB."""
    sm.estimate(small, **CASES[case][1])
    started = time.process_time()
    sm.estimate(log, **CASES[case][1])
    return time.process_time() - started, peak_megabytes()


def run() -> list[dict]:
    measured = {}
    with fresh_processes() as pool, tempfile.TemporaryDirectory() as folder:
        for case, (ending, _) in CASES.items():
            if ending == "parquet" and importlib.util.find_spec("pyarrow") is None:
                continue
            logs = {size: Path(folder, f"{size}.{ending}") for size in (SMALL, LARGE)}
            for size, log in logs.items():
                pool.submit(write_log, log, case, size).result()
            measured[case] = pool.submit(measure, case, *logs.values()).result()
    base_seconds, base_peak = measured["events"]
    return [
        {"log": case, "CPU s": seconds, "time ratio": seconds / base_seconds}
        | {"peak MB": round(peak), "memory ratio": peak / base_peak}
        for case, (seconds, peak) in measured.items()
    ]
