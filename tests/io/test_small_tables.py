"""Tables whose knots are chosen for the cost."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import jsmjls as sm
from jsmjls.cli import main
from jsmjls.io.controllers.knots import Fitter, Target

OUTAGE = Path(__file__).parents[1] / "cases" / "outage.toml"
slow = pytest.mark.slow


def test_outage_needs_few_rows_and_evaluate_confirms_their_cost(tmp_path, capsys, expected):
    def record(*arguments):
        assert main.run([*map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    path = tmp_path / "gains.csv"
    solved = record("solve", OUTAGE, "--out", path, "--excess", "1e-3")
    table, cost = solved["table"], record("evaluate", OUTAGE, "--controller", path)["cost"]
    assert len(path.read_text().splitlines()) - 1 == table["rows"] <= 10
    assert table["cost"] == pytest.approx(cost, rel=1e-5)
    assert table["excess"] == pytest.approx(cost / solved["cost"] - 1, abs=1e-5)
    assert 1 < cost / expected["outage"]["age"] <= 1 + 1e-3


@slow
@pytest.mark.parametrize(
    "name, changes, law, excess, most",
    [
        ("outage", {"horizon": math.inf}, "age", 1e-4, 12),
        ("two_modes", {}, "occupancy", 1e-4, 30),
        ("load_following", {}, "age", 1e-3, 100),
    ],
)
def test_the_file_costs_what_was_reported(tmp_path, case, name, changes, law, excess, most):
    problem, path = case(name).replace(**changes), tmp_path / "gains.mat"
    solution = sm.solve(problem, law=law)
    written = sm.export_gains(solution, path, problem=problem, excess=excess)
    cost = sm.evaluate(problem, sm.load_controller(path)).cost
    assert written.rows <= most
    assert cost == pytest.approx(written.cost, rel=2e-5)
    assert cost <= (1 + excess) * solution.cost


def test_constant_gains_take_a_row_a_mode(tmp_path):
    problem = sm.Problem(sm.Markov([[0]]), A=1, B=1, Q=1, R=1, horizon=math.inf, x0=1)
    controller = sm.Controller(np.array([[[-3.0]]]), None, problem.process.names)
    written = sm.export_gains(controller, tmp_path / "k.c", problem=problem, excess=1e-3)
    assert (written.rows, written.cost, written.excess) == (1, pytest.approx(10 / 4), 0)
    assert "costs 2.5," in (tmp_path / "k.h").read_text()

    unstable = sm.Controller(np.array([[[0.0]]]), None, problem.process.names)
    for arguments, cause in [
        ({"excess": 1e-3}, "needs `problem`"),
        ({"excess": 1e-3, "problem": "outage.toml"}, "expected a Problem"),
        ({"excess": 1e-3, "problem": problem}, "no finite cost"),
        *(({"excess": bad, "problem": problem}, "excess") for bad in (0, -1, math.nan, "a", [1])),
    ]:
        with pytest.raises(sm.InputError, match=cause):
            sm.export_gains(unstable, tmp_path / "bad.csv", **arguments)
    assert not (tmp_path / "bad.csv").exists()


@pytest.mark.parametrize("out", [[], ["--out", "gains.npz"]])
def test_excess_needs_a_table_to_write(capsys, out):
    assert main.run(["solve", str(OUTAGE), "--excess", "1e-3", *out]) == 2
    assert "--excess: needs --out" in capsys.readouterr().err


def test_the_fitter_finds_the_knots_of_a_spline():
    random, points = np.random.default_rng(0), np.linspace(0, 1, 41)
    times, ages, values = points[[0, 13, 40]], points[[0, 7, 22, 40]], random.normal(size=(3, 4, 2))
    grid = np.stack(np.meshgrid(points, points, indexing="ij"), axis=-1)
    dense = RegularGridInterpolator((times, ages), values)(grid)[None, :, :, None]
    roots = random.normal(size=(1, 41, 41, 2, 2))
    target = Target(dense, np.ones((1, 1, 1)), roots @ roots.swapaxes(-1, -2))
    fit = Fitter(points, points[None], [target]).smallest(1e-12)
    assert (fit.times.tolist(), fit.ages.tolist()) == ([0, 13, 40], [[0, 7, 22, 40]])
    np.testing.assert_allclose(fit.values[0][0, :, :, 0], values, atol=1e-9)


def test_a_constant_fit_is_the_weighted_mean():
    random = np.random.default_rng(0)
    values, weights = random.normal(size=(2, 1, 9, 1, 1, 1))
    target = Target(values, np.ones((1, 1, 1)), weights**2)
    fit = Fitter(np.arange(9.0), np.zeros((1, 1)), [target]).fit(1, 1)
    mean = np.average(values, weights=weights**2)
    assert fit.values[0].item() == pytest.approx(mean)
    assert fit.error == pytest.approx((weights**2 * (values - mean) ** 2).sum())
