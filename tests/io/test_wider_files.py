"""Files of format 2: problems, controllers and gain tables that use the optional fields."""

import dataclasses
import json
import math
import subprocess
import sys
import tomllib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsmjls as sm
from jsmjls.model.controller import Ages, as_controller
from jsmjls.model.curves import Piecewise
from jsmjls.model.fields import FIELDS
from jsmjls.model.observer import Observer

SAMPLES = Path(__file__).parents[1] / "samples"
NAMES = ("=up", 'arrêt "2".b')


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for ours, theirs in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-15, strict=True)


def random_problem(seed, optional):
    random = np.random.default_rng(seed)
    sizes = dict(zip(["states", "inputs", "outputs"], random.integers(1, 4, 3), strict=True))

    def value(field):
        array = random.uniform(0, 0.1, field.shape(sizes))
        return array @ array.T + np.eye(len(array)) if field.symmetric else array

    def given(field):
        if not field.by_mode or random.random() < 0.3:
            return value(field)
        varies = field.varies and field.name != "N" and seed % 5 == 0
        first = Piecewise.linear([0, 1], [value(field), value(field)]) if varies else value(field)
        return [first, value(field)]

    start = ["X0"] if "P0" not in optional and seed % 2 else ["x0"]
    fields = {
        name: given(FIELDS[name]) for name in FIELDS if name in [*"ABQRSW", *start, *optional]
    }
    extras = {
        "dt": 0.5,
        "time_unit": "µs",
        "state_names": [f"x {i}\n" for i in range(sizes["states"])],
        "input_names": [f"'u{i}" for i in range(sizes["inputs"])],
        "detection": sm.Detection(random.random(2), random.dirichlet([1, 1], 2)),
    }
    options = {"initial_age": [1.5, "steady"][seed % 2], "clusters": ["a", "a"]}
    options = {key: each for key, each in options.items() if key in optional}
    process = sm.SemiMarkov([[0, 1], [1, 0]], [sm.Exponential(2)] * 2, names=NAMES, **options)
    extras = {key: each for key, each in extras.items() if key in optional}
    return sm.Problem(process, horizon=2, **fields, **extras)


OPTIONAL = [
    *(n for n, field in FIELDS.items() if field.format > 1 and n not in ("C", "V", "overhead")),
    *("C V", "overhead dt", "dt", "time_unit", "state_names", "input_names", "detection"),
    *("initial_age", "clusters"),
]


@pytest.mark.parametrize(("seed", "optional"), [*enumerate([" ".join(OPTIONAL), "", *OPTIONAL])])
def test_a_saved_problem_comes_back_in_the_oldest_format(tmp_path, seed, optional):
    problem = random_problem(seed, optional.split())
    for name, parse in {"p.toml": tomllib.loads, "p.json": json.loads}.items():
        sm.save(problem, tmp_path / name)
        assert parse((tmp_path / name).read_text("utf-8"))["format"] == (2 if optional else 1)
        assert_same(sm.load(tmp_path / name), problem)


@pytest.mark.parametrize(
    "name", ["load_following", "overhaul", "sensor_dropout", "late_alarm", "packet_loss"]
)
def test_the_cases_survive_saving(case, tmp_path, name):
    for file in ("p.toml", "p.json"):
        sm.save(case(name), tmp_path / file)
        assert_same(sm.load(tmp_path / file), case(name))


def test_what_a_problem_file_cannot_hold_is_refused(case, tmp_path):
    problem = case("two_modes")
    for value, message in [
        (problem.replace(Q={"a": 1, "b": lambda t: 1 + t}), "Q, mode 'b': a Python function"),
        (jax.tree.map(lambda leaf: np.stack([leaf, leaf]), problem), "a batch of problems"),
    ]:
        with pytest.raises(sm.InputError, match=message):
            sm.save(value, tmp_path / "p.toml")
    assert not list(tmp_path.iterdir())


def test_the_stored_problem_opens():
    problem = sm.load(SAMPLES / "problem_2.toml")
    process = problem.process
    assert (problem.dt, problem.discount, process.initial_age) == (0.5, 0.1, 1)
    assert (problem.state_names, problem.time_unit) == (("level", "flow"), "h")
    assert process.labels == ("running", "running", None)
    assert process.holding[0].rate == pytest.approx(-2 * math.log(0.9))
    assert (process.holding[2].value, process.jumps[0, 1]) == (0.5, pytest.approx(0.75))
    assert problem.x_ref(1.0).tolist() == [[1.5, 0], [0, 0], [0, 0]]
    assert problem.reset[:, 0, 0].tolist() == [1, 1, 0]
    assert problem.detection.delay.tolist() == [0, 0, 0.5]
    assert problem.detection.confusion[2].tolist() == [0.25, 0, 0.75]


@pytest.mark.parametrize(
    "name",
    ["problem_2.toml", "controller_2.npz", "controller_2.json", "gains_2.csv", "gains_2.mat"],
)
def test_the_stored_controllers_open(name):
    controller = sm.load_controller(SAMPLES / name)
    assert (controller.dt, controller.time_unit) == (0.5, "h")
    assert (controller.state_names, controller.input_names) == (("level", "flow"), ("valve",))
    whole = [controller.lookup(1.0, mode, 0.0).tolist() for mode in range(3)]
    np.testing.assert_allclose(whole, [[[-1, -2, 0.5]], [[-1, -2, 0.25]], [[0, 0, 0]]])
    observer = controller.observer
    assert observer.lookup(0.0, 1, 0.0).tolist() == [[0.5], [0.125]]
    assert (observer.start.tolist(), observer.reset[2, 0, 0]) == ([1, 0], 0)
    assert (observer.A[0].tolist(), observer.drift[1].tolist()) == ([[1, 0.5], [0, 0.9]], [-0.1, 0])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("discount = 0.1", "discount = -1", "discount: cannot be negative"),
        ("N = [0.1, 0]", "N = [3, 0]", "modes.new.N: the joint weight"),
        ("dt = 0.5", "", "modes.new.steps: needs `dt`"),
        ("dt = 0.5", "dt = 0.3", "horizon: must be a whole number of steps"),
        ("dt = 0.5", "dt = -1", "dt: must be a positive number"),
        ("new = 0.9,", "new = 0.8,", "modes.new.steps: probabilities must sum to one"),
        ("initial_age = 1", "initial_age = true", "initial_age: must be a number"),
        ('initial = "new"', 'initial = "down"', "initial_age, mode 'down': .* cannot have lasted"),
        ("V = 0.01", "V = 0", "V: must be positive definite"),
        ("V = 0.01", "", "V: is missing"),
        ("drift = [-0.1, 0]", "drift = [1, 2, 3]", r"modes.worn.drift: expected shape \(2,\)"),
        ("{ down = 0.5 }", "{ down = -1 }", "detection.delay, mode 'down': cannot be negative"),
        ("{ down = 0.5 }", "{ dawn = 1 }", "detection.delay: unknown mode 'dawn'"),
        ("down = 0.75", "down = 0.5", "detection.confusion, mode 'down': .* sum to one"),
        ("detection.delay", "detection.dealy", "detection.dealy: .* did you mean 'delay'"),
        ('["valve"]', '["a", "b"]', "input_names: expected 1"),
        ("reset = 0", "discount = 1", "modes.down.discount: .* belongs at the top"),
    ],
)
def test_a_fault_is_refused_by_its_path(tmp_path, old, new, message):
    text = (SAMPLES / "problem_2.toml").read_text()
    assert old in text
    (tmp_path / "p.toml").write_text(text.replace(old, new))
    with pytest.raises(sm.InputError, match=f"p.toml: {message}"):
        sm.load(tmp_path / "p.toml")


def test_reading_and_checking_needs_no_jax():
    code = (
        "import sys; from jsmjls.io.controllers.controller_file import read_controller\n"
        "for path in sys.argv[1:]: read_controller(path)\n"
        "assert 'jax' not in sys.modules"
    )
    files = [SAMPLES / "problem_2.toml", SAMPLES / "gains_2.csv"]
    subprocess.run([sys.executable, "-c", code, *files], check=True)


def scheduled_controller(dt):
    """Gains and observer gains on different grids, with a plant that varies with time."""
    random, nodes = np.random.default_rng(0), 1 if dt else 3
    A = [Piecewise.linear([0, 0.7], [np.eye(2), -np.eye(2)]), np.eye(2)]
    labels = {"state_names": ["=x", "1,5"], "input_names": ["@u"], "time_unit": "-h"}
    fields = {"A": A, "B": [0, 1], "C": [1, 0], "V": 1, "Q": 1, "R": 1, "drift": [1, 2], "dt": dt}
    process = sm.Markov(np.zeros((2, 2)), names=NAMES)
    problem = sm.Problem(process, horizon=2, x0=[3, 4], reset=0.5, **fields, **labels)

    def schedule(knots, edges, shape):
        edges = np.array([edges, edges])
        ages = edges[..., None] + np.diff(edges, append=9)[..., None] * np.arange(nodes) / nodes
        times = np.linspace(knots[:-1], knots[1:], nodes).T
        size = 3 + np.add.outer(times, np.minimum(ages, edges[0, -1])) ** 2 / 10
        values = jnp.asarray(np.multiply.outer(size, random.normal(size=shape)))
        return Piecewise(jnp.asarray(knots), values), Ages(jnp.asarray(edges), jnp.asarray(ages))

    gains, ages = schedule(np.array([0, 0.3, 2]), [0, 0.1, 1.2], (1, 3))
    observer = Observer.of(problem, *schedule(np.array([0, 1.0, 2]), [0, 0.7, 1.5], (2, 1)))
    plain = as_controller(problem, [[0, 0, 0]], observer)
    return dataclasses.replace(plain, gains=gains, ages=ages)


@pytest.mark.parametrize("name", ["c.npz", "c.csv", "c.mat"])
def test_every_part_of_a_controller_is_stored(tmp_path, name):
    controller = sm.load_controller(SAMPLES / "problem_2.toml")
    sm.save(controller, tmp_path / name)
    assert_same(sm.load_controller(tmp_path / name), controller)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0.1, None])
def test_a_stored_controller_runs_as_it_did(tmp_path, dt):
    controller, (t, age) = (
        scheduled_controller(dt),
        np.random.default_rng(1).uniform(0, 3, (2, 300)),
    )
    mode = np.arange(300) % 2

    def run(each):
        later = each.advance(t, [1, 2], [3], mode, age, period=0.1, u=[1], next_mode=1)
        tables = (each.gain, each.feedforward, each.observer_gain)
        return [later / abs(later).max() + 1, *(table(t, mode, age) for table in tables)]

    for name, rtol in {"c.npz": 1e-14, "c.toml": 1e-14, "c.csv": 1e-3, "c.mat": 1e-3}.items():
        sm.save(controller, tmp_path / name)
        loaded = sm.load_controller(tmp_path / name)
        for key in ("names", "dt", "state_names", "input_names", "time_unit"):
            assert getattr(loaded, key) == getattr(controller, key)
        assert loaded.observer.start.tolist() == [3, 4]
        for ours, theirs in zip(run(loaded), run(controller), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=rtol)
    assert (tmp_path / "c.csv").read_text().splitlines()[1].endswith(",'=x,\"1,5\",'@u,'-h")


def test_a_controller_that_uses_nothing_new_stays_in_format_1(case, tmp_path):
    controller = as_controller(case("two_modes"), -1)
    for name in ("c.json", "c.csv"):
        sm.save(controller, tmp_path / name)
    assert json.loads((tmp_path / "c.json").read_text()).keys() == {
        "format",
        "kind",
        "names",
        "gains",
    }
    assert (tmp_path / "c.csv").read_text().startswith("format,mode,t,age,K_0_0\n1,a,")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observer_C": None}, "observer_C: is missing"),
        ({"observer_gains": None}, "observer_gains: is missing"),
        ({"observer_start": [1]}, r"observer_start: expected shape \(2,\)"),
        ({"observer_A_knots": [0, 1]}, "observer_A: expected shape"),
        ({"affine": False}, "observer_gains: expected shape"),
        ({"dt": 0}, "dt: must be a positive number"),
    ],
)
def test_a_damaged_controller_is_refused(tmp_path, change, message):
    contents = json.loads((SAMPLES / "controller_2.json").read_text()) | change
    (tmp_path / "c.json").write_text(json.dumps(contents))
    with pytest.raises(sm.InputError, match=message):
        sm.load_controller(tmp_path / "c.json")
