"""Write the made-up table of stops that docs/tutorial.md starts from.

It holds two days of the pumps in make_log.py, with a row for each spell of trouble.

    python examples/make_stops.py
"""

import csv
import itertools
import runpy
from datetime import timedelta
from pathlib import Path

import numpy as np

LOG = runpy.run_path(str(Path(__file__).with_name("make_log.py")))
MINUTES = 2 * 24 * 60


def stops(pump, rng):
    for (start, _, state), (end, *_) in itertools.pairwise(LOG["record"](pump, rng)):
        if state != "running" and 0 < start < MINUTES:
            yield (
                *(LOG["START"] + timedelta(seconds=round(60 * t)) for t in (start, end)),
                pump,
                state,
            )


def main(path="stops.csv"):
    rng = np.random.default_rng(1)
    rows = sorted(row for pump in ("P1", "P2", "P3") for row in stops(pump, rng))
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([["start", "end", "pump", "fault"], *rows])
    print(f"wrote {len(rows):,} stops to {path}")


if __name__ == "__main__":
    main()
