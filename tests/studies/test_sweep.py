import contextlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jsmjls as sm
from jsmjls.cli.main import run
from jsmjls.model.controller import as_controller
from jsmjls.model.paths import replace
from jsmjls.progress import showing
from jsmjls.studies.sweep import job as sweep_job
from jsmjls.studies.sweep.fingerprint import fingerprint

SAMPLES = Path(__file__).parents[1] / "samples"
NAME = "=1+1;é/ x"
A = f"modes.{NAME}.A"
GRID = {A: np.linspace(-1, 1, 40), "horizon": np.linspace(0.5, 3, 15)}
FILE = f'horizon = 1\nx0 = [1]\nA = 0\nB = 1\nQ = 1\nR = 1\n[modes."{NAME}"]\n'


def riccati(a, horizon):
    root = np.sqrt(a * a + 1)
    return 1 / (root / np.tanh(root * horizon) - a)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweep") / "problem.toml"
    path.write_text(FILE, encoding="utf-8")
    return path


@pytest.fixture(scope="module")
def problem(file):
    return sm.load(file)


@pytest.fixture(scope="module")
def table(problem):
    return sm.sweep(problem, GRID)


@contextlib.contextmanager
def watching(on_advance):
    @contextlib.contextmanager
    def display(description, total):
        yield on_advance

    with showing(display):
        yield


def interrupted(problem, out):
    def stop(count):
        if count:
            raise KeyboardInterrupt

    with watching(stop), pytest.raises(KeyboardInterrupt):
        sm.sweep(problem, GRID, out=out)
    return out.with_name(f"{out.name}.partial")


def test_a_grid_matches_the_closed_form(table):
    assert table.cost.dims == (A, "horizon") and (table.status == "success").all()
    assert table.cost.values == pytest.approx(riccati(GRID[A][:, None], GRID["horizon"]), rel=1e-6)


def test_other_values_and_counts_do_not_compile_again(problem, table):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweep_job, "_point", None)  # tracing again would call it
        listed = sm.sweep(problem, {A: [0, 1, 1], "horizon": [1, 2, 3]}, grid=False)
    assert listed.cost.values == pytest.approx(riccati(listed[A], listed.horizon).values, rel=1e-6)


@pytest.mark.slow
def test_a_failed_point_has_a_reason_and_spoils_no_other(problem):
    values = {A: [0, np.nan, 0, -1e6, 0], "horizon": [1, 1, -1, 50, np.inf]}
    found = sm.sweep(problem, values, grid=False)
    expected = [np.tanh(1), np.nan, np.nan, 5e-7, 1]
    assert found.cost.values == pytest.approx(expected, rel=1e-6, nan_ok=True)
    assert found.status.values.tolist() == ["success", *["invalid_input"] * 2, *["success"] * 2]
    assert "must be finite" in found.reason.item(1) and "horizon: must" in found.reason.item(2)


@pytest.mark.slow
def test_gradients_and_erlang_shapes_match_solve():
    process = sm.SemiMarkov([[0, 1], [0, 0]], [sm.Erlang(2, 2), None])
    problem = sm.Problem(process, A=[1, -1], B=[0.2, 1], Q=1, R=1, horizon=3, x0=1)
    rate, shape = "modes.0.holding.rate", "modes.0.holding.shape"
    found = sm.sweep(problem, {shape: [3], rate: [2, 4]}, law="occupancy", gradient=[rate, "x0"])

    def cost(value):
        return float(sm.solve(replace(problem, {shape: 3, rate: value}), law="occupancy").cost)

    assert found.cost.values[0] == pytest.approx([cost(2), cost(4)], rel=1e-7)
    slope = (cost(4.01) - cost(3.99)) / 0.02
    assert found[f"gradient.{rate}"].item(1) == pytest.approx(slope, rel=1e-4)
    assert found["gradient.x0"].values == pytest.approx(2 * found.cost.values)


def test_a_controller_is_held_fixed_with_gradients(file, tmp_path, capsys):
    (gains := tmp_path / "gains.toml").write_text(FILE + "gain = -2\n", encoding="utf-8")
    command = ["sweep", str(file), "--vary", f"{A}=-1,0,3", "--out", str(tmp_path / "held.csv")]
    assert run([*command, "--controller", str(gains), "--gradient", "--memory", "0.5 GB"]) == 0
    found, rate = pd.read_csv(tmp_path / "held.csv"), 2 * (np.array([-1, 0, 3]) - 2)
    cost = 5 * np.expm1(rate) / rate
    assert found.cost.values == pytest.approx(cost, rel=1e-6)
    slope = 2 * (5 * np.exp(rate) - cost) / rate
    assert found[f"gradient.{A}"].values == pytest.approx(slope, rel=1e-5)
    for size in ("lots", "0", "-1GB", "nan", ""):
        assert run([*command, f"--memory={size}"]) == 2 and "--memory" in capsys.readouterr().err


@pytest.mark.slow
def test_the_age_law_held_fixed_matches_evaluate(case):
    problem, rate = case("outage"), "modes.down.holding.rate"
    design = sm.solve(problem)
    found = sm.sweep(problem, {rate: [5, 8]}, controller=design.controller)
    costs = [sm.evaluate(replace(problem, {rate: value}), design).cost for value in (5, 8)]
    assert found.cost.values == pytest.approx(np.array(costs), rel=2e-5) and found.law == "fixed"


def test_the_fingerprint_covers_the_gains_and_no_field_that_is_unused(problem, case):
    held = {fingerprint(as_controller(problem, gain)) for gain in (-1, -1.0, -2)}
    assert len(held) == 2
    # Release 1.0.0 gave this digest, so its journals resume.
    digest = fingerprint(case("ship_engine"), case("outage"), case("two_modes"))
    assert digest == "4858c29e5e240476048e6b0ecaeb9b368eb34a47ce0892c89ad0474ab2e9e530"


def test_tables_read_back_with_names_as_text(problem, table, tmp_path):
    sm.sweep(problem, GRID, out=tmp_path / "table.csv")
    rows = pd.read_csv(tmp_path / "table.csv", float_precision="round_trip")
    assert list(rows) == ["format", A, "horizon", "cost", "cost_error", "status", "reason"]
    assert (rows.set_index([A, "horizon"]).cost.to_xarray() == table.cost).all()
    assert (tmp_path / "table.csv").read_text("utf-8").startswith(f'"format","{A}"')
    sm.sweep(problem, GRID, out=tmp_path / "table.nc")
    stored = xr.load_dataset(tmp_path / "table.nc").rename({"modes.=1+1;%C3%A9%2F x.A": A})
    xr.testing.assert_identical(stored, table)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["table.csv", "table.nc"]


def test_an_interrupted_sweep_resumes_past_a_torn_line(problem, table, tmp_path):
    journal = interrupted(problem, out := tmp_path / "table.csv")
    kept = len(json.loads(journal.read_text().splitlines()[1])["points"])
    assert not out.exists() and 0 < kept < table.cost.size
    with journal.open("a") as torn:
        torn.write('\n{"points": [599], "rows": [[1.0, ')
    counts = []
    with watching(counts.append):
        xr.testing.assert_identical(sm.sweep(problem, GRID, out=out), table)
    assert counts[0] == kept and sum(counts) == table.cost.size and not journal.exists()


def test_a_changed_sweep_is_not_resumed(problem, table, tmp_path):
    journal = interrupted(problem, out := tmp_path / "table.csv")
    before = journal.read_bytes()
    for other, values, options in [
        (replace(problem, {"Q": 1 + 1e-12}), GRID, {}),
        (problem, GRID | {"horizon": GRID["horizon"] * 2}, {}),
        (problem, GRID, {"rtol": 1e-5}),
        (problem, GRID, {"controller": -1}),
    ]:
        with pytest.raises(sm.InputError, match="cannot resume"):
            sm.sweep(other, values, out=out, **options)
    assert journal.read_bytes() == before
    journal.write_text('{"format": 2, "sweep": ""}')
    with pytest.raises(sm.InputError, match="has format 2"):
        sm.sweep(problem, GRID, out=out)


def test_the_stored_samples_still_open(problem, table, tmp_path):
    """The journal holds the first two of these points, with the first cost marked as 123."""
    values = {A: [0, 1, np.nan], "horizon": [1]}
    shutil.copy(SAMPLES / "sweep.csv.partial", tmp_path)
    costs = [np.tanh(1), riccati(1, 1), np.nan]
    resumed = sm.sweep(problem, values, out=tmp_path / "sweep.csv")
    assert resumed.cost.values.ravel() == pytest.approx([123, *costs[1:]], nan_ok=True)
    for stored in (pd.read_csv(SAMPLES / "sweep.csv"), xr.load_dataset(SAMPLES / "sweep.nc")):
        assert np.all(stored.format == 1) and stored.status.values.ravel()[2] == "invalid_input"
        assert stored.cost.values.ravel() == pytest.approx(costs, nan_ok=True)


def arguments(file, out):
    return ["sweep", str(file), "--vary", f"{A}=-1:1:40", "horizon=0.5:3:15", "--out", str(out)]


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 4])
def test_any_devices_give_the_same_table_and_a_second_run_compiles_nothing(
    file, table, tmp_path, devices
):
    script = """
import sys, jax
from jsmjls.cli.main import run
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
assert run(sys.argv[1:]) == 0
print(sum("backend_compile" in name for name in events))
"""
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JSMJLS_CACHE": str(tmp_path / "cache")}
    environment["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={devices}"
    command = [sys.executable, "-c", script, *arguments(file, tmp_path / "table.nc"), "--json"]
    for compiles in (True, False):
        output = subprocess.check_output(command, env=environment, text=True)
        record, compilations = output.strip().rsplit("\n", 1)
        assert json.loads(record).items() >= {"points": 600, "failed": 0}.items()
        assert (int(compilations) > 0) == compiles
        stored = xr.load_dataset(tmp_path / "table.nc")
        assert stored.cost.values == pytest.approx(table.cost.values, rel=1e-12)


@pytest.mark.slow
def test_two_dask_workers_give_the_same_table_though_one_is_killed(file, problem, table, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        victims = list(client.run(os.getpid).values())[:1]

        def kill(count):
            if count and victims:
                os.kill(victims.pop(), 9)

        with watching(kill):
            found = sm.sweep(problem, GRID, client=client)
        assert not victims
        xr.testing.assert_identical(found, table)
        address = ["--scheduler", cluster.scheduler_address]
        assert run([*arguments(file, tmp_path / "table.nc"), *address]) == 0
    assert (xr.load_dataset(tmp_path / "table.nc").cost.values == table.cost.values).all()


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({}, {}, "expected a dict"),
        ({"horizn": [1]}, {}, "did you mean 'horizon'"),
        ({"horizon": 1}, {}, "expected a list"),
        ({"horizon": ["a"]}, {}, "expected a list"),
        ({"x0": [[1, 2]]}, {}, "expected shape"),
        ({"Q": [1], "Q[0,0]": [2]}, {}, "same parameter"),
        ({"Q": [1], "R": [1, 2]}, {"grid": False}, "equal lengths"),
        ({"Q": range(10**4), "R": range(10**4)}, {}, "past the limit"),
        ({"horizon": [1, np.inf]}, {"law": "occupancy"}, "no stationary form"),
        ({"Q": [1]}, {"out": "table.xlsx"}, "written as .csv"),
        ({"Q": [1]}, {"client": "somewhere"}, "Client"),
        ({"Q": [1]}, {"memory": 0}, "memory"),
        ({"Q": [1]}, {"controller": -1, "law": "age"}, "law: has no use"),
        ({"Q": [1]}, {"controller": [[1, 2, 3]]}, "gain"),
        ({"horizon": [1, np.inf]}, {"controller": lambda t: -t}, "do not vary with time"),
    ],
)
def test_bad_sweeps_are_refused_by_name(problem, values, options, message):
    with pytest.raises(sm.InputError, match=message):
        sm.sweep(problem, values, **options)


@pytest.mark.parametrize("vary", ["Q", "Q=1:2", "Q=1:2:0", "Q=1:2:1e30", "Q=0:1:3:log", "Q=a,b"])
def test_the_command_refuses_a_bad_range(file, tmp_path, capsys, vary):
    assert run(["sweep", str(file), "--vary", vary, "--out", str(tmp_path / "table.csv")]) == 2
    assert f"--vary {vary}: " in capsys.readouterr().err
