"""Run an exported gain table with NumPy alone, as the system that receives it would.

    jsmjls solve examples/outage.toml --out gains.csv --excess 1e-3
    python examples/run_gain_table.py gains.csv

The plant is the pendulum of outage.toml. Without an argument, the first command is run for you.
"""

import csv
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

A = np.array([[0, 1], [2, -0.1]])
B = {"up": np.array([[0.0], [1.0]]), "down": np.zeros((2, 1))}
ERLANG = {"up": (8, 5.0), "down": (6, 6.0)}  # shape and rate of each stay
HORIZON, X0 = 10.0, [1.0, 0.0]


def read_table(path, inputs=1, states=2):
    """For each mode: its times, its ages, and the gain at each pair of them."""
    rows = {}
    columns = ["t", "age", *(f"K_{i}_{j}" for i, j in np.ndindex(inputs, states))]
    with open(path, encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            rows.setdefault(row["mode"], []).append([float(row[name]) for name in columns])
    table = {}
    for mode, numbers in rows.items():
        numbers = np.array(numbers)
        times, ages = np.unique(numbers[:, 0]), np.unique(numbers[:, 1])
        table[mode] = times, ages, numbers[:, 2:].reshape(len(times), len(ages), inputs, states)
    return table


def gain(table, mode, t, age):
    """K for arrays of times and ages: linear between the grid's points, and constant outside."""
    times, ages, K = table[mode]

    def bracket(x, grid):
        place = np.interp(x, grid, np.arange(len(grid)))
        below = place.astype(int)
        return below, np.minimum(below + 1, len(grid) - 1), (place - below)[:, None, None]

    (i0, i1, s), (j0, j1, r) = bracket(t, times), bracket(age, ages)
    early, late = K[i0, j0] + r * (K[i0, j1] - K[i0, j0]), K[i1, j0] + r * (K[i1, j1] - K[i1, j0])
    return early + s * (late - early)


def run_stay(table, mode, start, length, x, steps=40):
    """The states after one stay on each path, and its cost, by the Runge-Kutta rule."""

    def slope(age, y):
        x = y[:, :-1]
        u = np.einsum("pij,pj->pi", gain(table, mode, start + age, age), x)
        return np.column_stack([x @ A.T + u @ B[mode].T, (x**2).sum(1) + (u**2).sum(1)])

    y, h = np.column_stack([x, np.zeros(len(x))]), length[:, None] / steps
    for step in range(steps):
        before, middle, after = (length * (step + part) / steps for part in (0, 0.5, 1))
        k1 = slope(before, y)
        k2 = slope(middle, y + h / 2 * k1)
        k3 = slope(middle, y + h / 2 * k2)
        y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(after, y + h * k3))
    return y[:, :-1], y[:, -1]


def simulate(table, paths=2000):
    random = np.random.default_rng(0)
    x, t, cost, mode = np.tile(X0, (paths, 1)), np.zeros(paths), np.zeros(paths), "up"
    while (t < HORIZON).any():
        shape, rate = ERLANG[mode]
        end = np.minimum(t + random.gamma(shape, 1 / rate, paths), HORIZON)
        x, spent = run_stay(table, mode, t, end - t, x)
        t, cost, mode = end, cost + spent, "down" if mode == "up" else "up"
    return cost + (x**2).sum(1)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = sys.argv[1] if sys.argv[1:] else Path(folder) / "gains.csv"
        if not sys.argv[1:]:
            solve = ["-m", "jsmjls", "solve", Path(__file__).with_name("outage.toml")]
            subprocess.run([sys.executable, *solve, "--out", path, "--excess", "1e-3"], check=True)
        costs = simulate(read_table(path))
    print(f"cost {costs.mean():.4f}, standard error {costs.std(ddof=1) / len(costs) ** 0.5:.4f}")
