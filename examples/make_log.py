"""Write a made-up log of events, with a row for each change of state.

Three reactors share one design of cooling pump. A pump runs until it clogs or trips; a clogged
pump is flushed, or trips. Times are in minutes.

    python examples/make_log.py [pump_log.csv]
"""

import csv
import sys
from datetime import datetime, timedelta

import numpy as np

START, MINUTES = datetime(2024, 5, 6), 7 * 24 * 60


def next_stay(state, rng):
    """The length of a stay in `state`, and the state after it."""
    if state == "running":
        return 30 * rng.weibull(3), "clogged" if rng.random() < 0.7 else "tripped"
    if state == "tripped":
        return rng.gamma(9, 1 / 3), "running"
    if rng.random() < 0.8:
        return rng.lognormal(1.5, 0.4), "running"
    return 10 * rng.weibull(4), "tripped"


def record(pump, rng):
    """One pump's rows. Recording starts and stops in the middle of a stay."""
    minute, state = -500.0, "running"
    while minute < MINUTES:
        length, after = next_stay(state, rng)
        if minute + length > 0:
            yield max(minute, 0), pump, state
        if minute + length > MINUTES:
            yield MINUTES, pump, state
        minute, state = minute + length, after


def main(path="pump_log.csv"):
    rng = np.random.default_rng(1)
    rows = sorted(row for pump in ("P1", "P2", "P3") for row in record(pump, rng))
    with open(path, "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["time", "pump", "state"])
        for minute, pump, state in rows:
            writer.writerow([START + timedelta(seconds=round(60 * minute)), pump, state])
    print(f"wrote {len(rows):,} rows to {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
