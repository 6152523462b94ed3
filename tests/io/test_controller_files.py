import csv
import json
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import jsmjls as sm
from jsmjls.model.controller import Ages, as_controller
from jsmjls.model.curves import Piecewise, lobatto

SAMPLES = Path(__file__).parents[1] / "samples"
NAMES = ("=1+1", " <b>é\x1b[2J, 'x' ")
POINTS = np.random.default_rng(0).uniform(0, 3.5, (2, 400))


def curved(by_time, by_age, names=NAMES):
    """Gains that are far from linear, with the padding that a solver leaves."""
    knots, edges = np.array([0, 0, 0, 1, 2.5, 3, 3]), np.array([[0, 0.5, 2], [0, 1, 1.5]])
    nodes = edges[..., None] + np.diff(edges, append=4)[..., None] * np.linspace(0.1, 0.9, 4)
    gains = np.minimum(nodes, edges[:, -1:, None]) if by_age else np.array([1.0, 2])
    if by_time:
        gains = np.add.outer(knots[:-1, None] + np.diff(knots)[:, None] * lobatto(5), gains)
    gains = jnp.asarray(np.multiply.outer(2 + np.sin(gains), [[1, -100], [0, 1e-3]]))
    ages = Ages(jnp.asarray(edges), jnp.asarray(nodes)) if by_age else None
    return sm.Controller(Piecewise(jnp.asarray(knots), gains) if by_time else gains, ages, names)


def sampled(controller):
    return np.asarray(controller.gain(POINTS[0], np.arange(2)[:, None], POINTS[1]))


@pytest.mark.parametrize("name", ["controller.npz", "controller.json", "gains.csv", "gains.mat"])
def test_the_stored_samples_open(name):
    t, age = POINTS
    size = np.outer([1, 2], 1 + np.minimum(t, 3) + np.minimum(age, 2))
    controller = sm.load_controller(SAMPLES / name)
    assert controller.names == ("up", "down")
    np.testing.assert_allclose(sampled(controller), np.multiply.outer(size, [[-1, -0.5]]))


@pytest.mark.parametrize("by_age", [False, True])
@pytest.mark.parametrize("by_time", [False, True])
def test_a_saved_controller_gives_the_same_gains(tmp_path, by_time, by_age):
    controller, names = curved(by_time, by_age), ["c", "c.json", "c.npz", "c.toml", "c.v2"]
    for name in names:
        sm.save(controller, tmp_path / name)
        loaded = sm.load_controller(tmp_path / name)
        assert loaded.names == NAMES
        assert not by_time or loaded.gains.knots.tolist() == [0, 1, 2.5, 3]
        np.testing.assert_array_equal(sampled(loaded), sampled(controller))
    assert sorted(path.name for path in tmp_path.iterdir()) == names


def test_the_law_and_the_clusters_are_kept(tmp_path):
    controller = sm.Controller(jnp.ones((2, 1, 1)), None, NAMES, "covariance", ("running", None))
    sm.save(controller, tmp_path / "c")
    assert eqx.tree_equal(sm.load_controller(tmp_path / "c"), controller)


@pytest.mark.parametrize(("by_time", "by_age"), [(False, False), (False, True), (True, True)])
def test_a_table_meets_its_tolerance(tmp_path, by_time, by_age):
    controller = curved(by_time, by_age)
    exact = sampled(controller)
    for name in ("gains.mat", "gains.csv"):
        sm.export_gains(controller, tmp_path / name, rtol=3e-3)
        table = sm.load_controller(tmp_path / name)
        assert table.names == NAMES
        size = np.maximum(abs(exact), np.median(abs(exact), axis=1, keepdims=True))
        assert (abs(sampled(table) - exact) <= 3e-3 * size).all()


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    sm.export_gains(curved(False, False), tmp_path / "gains.csv")
    text = (tmp_path / "gains.csv").read_text("utf-8")
    assert "\x1b" not in text
    assert next(csv.DictReader(text.splitlines()))["mode"] == "'=1+1"


def test_a_table_with_a_row_missing_is_refused(tmp_path):
    lines = (SAMPLES / "gains.csv").read_text().splitlines()
    (tmp_path / "gains.csv").write_text("\n".join(lines[:-1]))
    with pytest.raises(sm.InputError, match="mode 'down': expected one row for each"):
        sm.load_controller(tmp_path / "gains.csv")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 3, "novelty": 1}, "format: 3 is newer"),
        ({"names": ["up"]}, "age_edges: expected shape"),
        ({"names": ["up", "up"]}, "used twice"),
        ({"knots": [0, 3, 1]}, "knots: .* never decreasing"),
        ({"knots": [0, 1]}, "gains: expected shape"),
        ({"gains": [[[float("nan")]]]}, "gains: must be finite"),
        ({"age_nodes": None}, "age_nodes: expected shape"),
        ({"kind": "other"}, "neither a controller file nor a problem file"),
    ],
)
def test_a_damaged_controller_is_refused(tmp_path, change, message):
    contents = json.loads((SAMPLES / "controller.json").read_text()) | change
    (tmp_path / "c.json").write_text(json.dumps(contents))
    with pytest.raises(sm.InputError, match=message):
        sm.load_controller(tmp_path / "c.json")


def test_a_pickle_is_never_opened(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    with np.load(SAMPLES / "controller.npz") as sample:
        np.savez(tmp_path / "c.npz", **{**sample, "gains": np.array([Trap()])})
    with pytest.raises(sm.InputError, match="not a readable"):
        sm.load_controller(tmp_path / "c.npz")
    assert not (tmp_path / "sprung").exists()


def test_what_cannot_be_saved_leaves_the_old_file(case, tmp_path):
    (path := tmp_path / "c.npz").write_text("old")
    problem = case("two_modes")
    for value, message in [
        (sm.Controller(jnp.full((2, 1, 1), jnp.nan), None, NAMES), "not finite"),
        (as_controller(problem, lambda t: -t), "Python function"),
        (problem, "is for a controller"),
        ("text", "expected a problem, a process or a controller"),
    ]:
        with pytest.raises(sm.InputError, match=message):
            sm.save(value, path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_modes_named_by_number_are_matched_by_name_too(tmp_path):
    (tmp_path / "p.toml").write_text(
        "horizon = 1\nx0 = 1\nA = 0\nB = 1\nQ = 1\nR = 1\n[modes.1]\n[modes.0]"
    )
    controller = sm.Controller(jnp.array([[[0.0]], [[1.0]]]), None, ("0", "1"))
    assert as_controller(sm.load(tmp_path / "p.toml"), controller).gains.ravel().tolist() == [1, 0]


def test_a_loaded_controller_follows_the_names_of_the_modes(case, tmp_path):
    sm.save(sm.Controller(jnp.array([[[2.0]], [[1.0]]]), None, ("b", "a")), tmp_path / "c")
    controller = sm.load_controller(tmp_path / "c")
    assert as_controller(case("two_modes"), controller).gains.ravel().tolist() == [1, 2]
    sm.save(sm.Controller(controller.gains, None, ("b", "c")), tmp_path / "c")
    with pytest.raises(sm.InputError, match="its modes are"):
        as_controller(case("two_modes"), sm.load_controller(tmp_path / "c"))
