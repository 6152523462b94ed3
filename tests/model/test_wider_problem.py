"""The optional fields of a problem: the forms that they take, and their checks."""

import math

import jax
import numpy as np
import pytest
import scipy.signal

import jsmjls as sm
from jsmjls.model.fields import FIELDS
from jsmjls.model.paths import parameters, replace

SWAP = [[0, 1], [1, 0]]
NAMES = ["up", "down"]
PLANT = np.array([[0, 1], [2, -0.1]]), np.array([[0.0], [1]]), np.array([[1.0, 0]]), 0


def process(**options):
    return sm.SemiMarkov(SWAP, [sm.Uniform(1, 2), sm.Exponential(1)], names=NAMES, **options)


def problem(**changes):
    fields = {"A": PLANT[0], "B": PLANT[1], "Q": 1, "R": 1, "horizon": 1, "x0": [1, 0]}
    return sm.Problem(changes.pop("process", None) or process(), **fields | changes)


def test_a_field_that_is_not_used_is_absent():
    plain = problem(N=0, drift=0, x_ref=0, u_ref=0, reset=1, discount=np.zeros(()))
    assert jax.tree.structure(plain) == jax.tree.structure(problem())
    assert {name for name in FIELDS if getattr(plain, name) is not None} == {*"ABQRS", "x0"}
    assert (plain.affine, plain.outputs, plain.process.initial_age) == (False, None, None)


@pytest.mark.parametrize(
    ("given", "stacked"),
    [
        ([1, 2], [[1, 2], [1, 2]]),
        ([[1], [2]], [[1, 2], [1, 2]]),
        ([[1, 2], [3, 4]], [[1, 2], [3, 4]]),
        ([[[1], [2]], [[3], [4]]], [[1, 2], [3, 4]]),
        ({"down": [3, 4]}, [[0, 0], [3, 4]]),
        ([0, [3, 4]], [[0, 0], [3, 4]]),
        ([None, lambda t: [3, 8 * t]], [[0, 0], [3, 4]]),
        (lambda t: [1, 4 * t], [[1, 2], [1, 2]]),
        (lambda t: [[1, 2], [3, 8 * t]], [[1, 2], [3, 4]]),
    ],
)
def test_every_form_of_a_vector_is_stacked_by_mode(given, stacked):
    built = problem(drift=given)
    assert built.affine
    assert built.time_varying == callable(built.drift)
    np.testing.assert_array_equal(built.drift(0.5) if built.time_varying else built.drift, stacked)


def test_the_other_fields_are_stacked_by_mode():
    built = problem(u_ref=[5, 6], reset={"down": 0.5}, C=[[[1, 0]], 0], V=[1, 2], P0=3)
    assert built.u_ref.tolist() == [[5], [6]]
    np.testing.assert_array_equal(built.reset, [np.eye(2), np.eye(2) / 2])
    assert (built.outputs, built.C.tolist()) == (1, [[[1, 0]], [[0, 0]]])
    assert built.V.ravel().tolist() == [1, 2]
    assert built.second_moment().tolist() == [[4, 0], [0, 3]]
    assert problem(C=[1, 0], V=1).C.shape == (2, 1, 2)
    assert problem(C=1, V=1).outputs == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"N": {"down": [2, 0]}}, "N, mode 'down': the joint weight .* semidefinite"),
        ({"N": lambda t: [2 * t, 0]}, "N, mode 'up', at t = 0.53.*: the joint weight"),
        ({"discount": -1}, "discount: cannot be negative"),
        ({"discount": [1, 2]}, "discount: expected one number"),
        ({"x_ref": {"down": [1, 2, 3]}}, r"x_ref, mode 'down': expected shape \(2,\)"),
        ({"drift": 1}, r"drift, every mode: expected shape \(2,\), got a number"),
        ({"u_ref": [1, math.nan]}, "u_ref, mode 'down': must be finite"),
        ({"x_ref": lambda t: [t, t], "horizon": math.inf}, "x_ref: .* finite horizon"),
        ({"reset": lambda t: t}, "reset: cannot vary"),
        ({"C": [1, 0]}, "V: is missing"),
        ({"V": 1}, "V: goes with C"),
        ({"C": [1, 0], "V": [1, 0]}, "V, mode 'down': must be positive definite"),
        ({"C": {"up": [1, 0]}, "V": 1}, "C: mode 'down' has no entry"),
        ({"x0": None, "X0": 1, "P0": 1}, "P0: is the covariance about x0"),
        ({"detection": 0.2}, "detection: expected Detection"),
        ({"detection": sm.Detection({"down": -1})}, "delay, mode 'down': cannot be negative"),
        ({"detection": sm.Detection([1, 2, 3])}, "delay: expected a number, or one a mode"),
        ({"detection": sm.Detection(0, {"up": {"up": 0.9}})}, "confusion, mode 'up': .* to one"),
        ({"dt": 0}, "dt: must be a positive number"),
        ({"dt": 0.3}, "horizon: must be a whole number of steps"),
        ({"dt": 1e9}, "horizon: must be a whole number of steps"),
        ({"dt": 0.5, "process": process(initial_age=0.7)}, "initial_age: must be a whole number"),
        ({"state_names": ["x"]}, "state_names: expected 2"),
        ({"state_names": ["x", "x"]}, "state_names: 'x' is used twice"),
        ({"input_names": [1]}, "input_names: expected a list of names"),
        ({"time_unit": 1}, "time_unit: expected text"),
    ],
)
def test_a_bad_field_is_refused_by_name(changes, message):
    with pytest.raises(sm.InputError, match=message):
        problem(**changes)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: process(initial_age=2), "initial_age, mode 'up': .* over by the age 2"),
        (lambda: process(initial_age=-1), "initial_age: must be a number, zero or more"),
        (lambda: process(initial_age="stationary"), 'or "steady"'),
        (lambda: sm.Markov([[-1, 1], [0, 0]], initial_age="steady"), "mode '1' is never left"),
        (lambda: sm.Markov(np.zeros((2, 2)), initial_age="steady"), "never lead to each other"),
        (lambda: sm.Detection(-0.1), "delay: cannot be negative"),
        (lambda: sm.Detection(0, [[1, 0], [0.5, 0.4]]), "confusion, mode '1': .* sum to 0.9"),
        (lambda: sm.SemiMarkov.from_steps([[0.5, 0.4], [0, 1]], 1), "matrix, mode '0': .* one"),
        (lambda: sm.SemiMarkov.from_steps(SWAP, -1), "dt: must be a positive number"),
    ],
)
def test_a_bad_process_or_detector_is_refused(build, message):
    with pytest.raises(sm.InputError, match=message):
        build()


def test_the_start_and_the_clusters_survive_a_change_of_stays():
    old = process(initial="down", initial_age=5, clusters=["a", "a"]).memoryless()
    assert (old.initial_age, old.steady, old.clusters, old.hidden) == (5, False, (0, 0), True)
    assert process(initial_age="steady").memoryless().steady


def test_a_discrete_chain_keeps_its_chances_of_staying():
    matrix = np.array([[0.7, 0.2, 0.1], [0.5, 0, 0.5], [0, 0, 1]])
    chain = sm.SemiMarkov.from_steps(matrix, 0.1)
    steps = np.arange(4)
    np.testing.assert_allclose(chain.holding[0].survival(0.1 * steps), 0.7**steps, rtol=1e-14)
    assert (chain.holding[1].value, chain.holding[2]) == (0.1, None)
    np.testing.assert_allclose(chain.transitions, [[0, 2 / 3, 1 / 3], [0.5, 0, 0.5], [0, 0, 0]])
    rare = sm.SemiMarkov.from_steps([[1 - 1e-13, 1e-13], [1, 1e-300]], 2)
    np.testing.assert_allclose([h.rate for h in rare.holding], [5e-14, 150 * math.log(10)])

    def rate(p):
        return sm.SemiMarkov.from_steps([[p, 1 - p], [0.5, 0.5]], 0.1).holding[0].rate

    assert jax.jit(jax.grad(rate))(0.8) == pytest.approx(-1 / 0.08)


def test_systems_supply_their_matrices_and_their_step():
    control = pytest.importorskip("control")
    continuous = control.ss(*PLANT)
    both = [continuous, continuous]
    assert problem(A=both, B=both, C=both, V=1).C.shape == (2, 1, 2)
    assert problem(A=both, B=both, x0=0).states == 2
    steps = [control.ss(*PLANT, 0.1), scipy.signal.StateSpace(*PLANT, dt=0.1)]
    assert problem(A=steps, B=steps).dt == 0.1
    assert problem(A=control.ss(*PLANT, True), dt=0.5).dt == 0.5
    with pytest.warns(sm.JsmjlsWarning, match="taken as 1"):
        assert problem(A=control.ss(*PLANT, True)).dt == 1
    for changes, message in [
        ({"A": [steps[0], control.ss(*PLANT, 0.2)]}, "A: the systems' dt differ"),
        ({"A": steps[0], "dt": 0.2}, "dt differ"),
        ({"A": steps[0], "B": scipy.signal.StateSpace(*PLANT)}, "B: a system is continuous"),
        ({"A": continuous, "dt": 0.1}, "A: a system is continuous"),
        ({"C": control.ss(*PLANT[:3], 1), "V": 1}, "C: .* direct term"),
    ]:
        with pytest.raises(sm.InputError, match=message):
            problem(**changes)


WIDE = {
    "N": [0.1, 0],
    "x_ref": [1, 2],
    "reset": 0.5,
    "discount": 0.1,
    "C": [1, 0],
    "V": 1,
    "P0": 1,
    "dt": 0.25,
    "detection": sm.Detection(0.25, [[0.9, 0.1], [0.2, 0.8]]),
}
BAD_VALUES = {
    "modes.up.N[0,0]": 2,
    "modes.down.x_ref[1]": math.nan,
    "modes.up.reset[0,1]": math.inf,
    "discount": -1,
    "V": 0,
    "P0[0,1]": 2,
    "horizon": 1.1,
    "initial_age": 2.5,
    "detection.delay.up": -1,
    "detection.confusion.up.up": 1.5,
    "modes.up.holding.low": 3,
    "modes.up.next.down": 0.5,
    "initial.up": -0.5,
}


def test_the_compiled_check_and_the_checked_copy_refuse_the_same_values():
    wide, is_valid = problem(process=process(initial_age=0.5), **WIDE), jax.jit(sm.Problem.is_valid)
    assert is_valid(wide)
    for path, value in BAD_VALUES.items():
        assert not is_valid(replace(wide, {path: value})), path
        with pytest.raises(sm.InputError):
            wide.replace({path: value})


def test_a_path_makes_room_for_its_field():
    changed = replace(
        problem(),
        {
            "modes.down.reset[0,0]": 0.2,
            "x_ref[1]": 3,
            "discount": 0.1,
            "initial_age": 0.5,
            "detection.delay": 0.2,
            "detection.delay.up": 0.1,
            "detection.confusion.up.down": 0.25,
        },
    )
    assert changed.reset.tolist() == [[[1, 0], [0, 1]], [[0.2, 0], [0, 1]]]
    assert changed.x_ref.tolist() == [[0, 3], [0, 3]]
    assert changed.detection.delay.tolist() == [0.1, 0.2]
    assert changed.detection.confusion.tolist() == [[0.75, 0.25], [0, 1]]
    found = parameters(changed)
    assert (found["discount"], found["initial_age"]) == (0.1, 0.5)
    assert jax.tree.all(jax.tree.map(np.array_equal, replace(changed, found), changed))
    with pytest.raises(sm.InputError, match="the problem has no C"):
        replace(changed, {"C": 1})


def test_a_copy_takes_fields_and_paths():
    old = problem(x_ref=[1, 2], Q=lambda t: 1 + t, P0=1)
    new = old.replace({"modes.up.A[1,0]": 3, "R": 2}, A=np.eye(2), X0=4, x_ref=None, dt=0.5)
    assert new.A.tolist() == [[[1, 0], [3, 1]], [[1, 0], [0, 1]]]
    assert (new.R[1], new.x0, new.P0, new.affine, new.dt) == (2, None, None, False, 0.5)
    assert new.Q(1.0)[0, 0, 0] == 2
    assert old.replace(initial="down", initial_age=9).process.initial_age == 9
    assert problem(S=1).replace(horizon=math.inf).stationary
    for changes, fields, message in [
        ({}, {"xref": 1}, "xref: unknown field; did you mean 'x_ref'"),
        ({"R": 1}, {"R": 2}, "given twice"),
        ({"modes.up.S": [[1, 1], [0, 1]]}, {}, "modes.up.S: must be symmetric"),
        ({}, {"horizon": math.inf}, "Q: a time-varying plant"),
        ({}, {"process": sm.Markov(np.zeros((2, 2)), names="ab")}, "process: its modes are"),
    ]:
        with pytest.raises(sm.InputError, match=message):
            old.replace(changes, **fields)


def test_a_new_process_is_matched_by_name():
    old = problem(R=[1, 2], detection=sm.Detection([3, 4], [[0.9, 0.1], [0.2, 0.8]]))
    new = old.replace(process=sm.Markov([[-1, 1], [1, -1]], names=NAMES[::-1]))
    assert (new.R.ravel().tolist(), new.detection.delay.tolist()) == ([2, 1], [4, 3])
    np.testing.assert_allclose(new.detection.confusion, [[0.8, 0.2], [0.1, 0.9]])


def test_a_copy_can_be_made_under_jit_and_grad():
    def total(value, old):
        new = old.replace({"modes.up.holding.high": 3 * value}, R=value**2, initial_age=value / 2)
        assert new.stationary
        return new.R.sum() + new.process.holding[0].high + new.process.initial_age

    old = problem(horizon=math.inf, **WIDE)
    assert jax.jit(jax.grad(total))(2.0, old) == 8 + 3 + 0.5
    assert jax.jit(lambda value: total(value, old))(2.0) == 8 + 6 + 1
