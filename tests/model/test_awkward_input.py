"""Matrices as they come from print, single precision and MATLAB."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io

import jsmjls as sm
from jsmjls.model.weights import as_weight, check_weight

PROCESS = sm.Markov([[-1, 1], [1, -1]])
MODES = "[modes.a]\nrates = { b = 1 }\n[modes.b]\nrates = { a = 1 }\n"


def problem(states=2, **changes):
    fields = {"A": np.eye(states), "B": np.ones(states), "Q": 1, "R": 1, "horizon": 1, "x0": 0}
    return sm.Problem(PROCESS, **fields | changes)


def four_digits(C):
    return np.vectorize(lambda entry: float(f"{entry:.3e}"))(C.T @ C)


def four_decimals(C):
    return (C.T @ C / abs(C).max() ** 2).round(4)


def single_precision(C):
    left, scale = C.astype(np.float32), np.float32(0.3)
    return ((left.T * scale) @ left).astype(float)


@pytest.mark.filterwarnings("ignore::jsmjls.JsmjlsWarning")
@pytest.mark.parametrize("rounded", [four_digits, four_decimals, single_precision])
def test_a_rounded_weight_becomes_the_nearest_semidefinite_one(rounded):
    random, repaired = np.random.default_rng(0), 0
    for states in random.integers(2, 30, 200):
        C = random.normal(size=(random.integers(1, states), states))
        given = rounded(C * 10 ** random.uniform(-1, 1, states) ** 3 * 2)
        weight = as_weight(given, "Q")
        check_weight(weight, "Q")
        values, vectors = np.linalg.eigh((given + given.T) / 2)
        nearest = (vectors * values.clip(0)) @ vectors.T
        np.testing.assert_allclose(weight, nearest, atol=1e-8 * abs(given).max())
        repaired += weight is not given
    assert repaired > 100


@pytest.mark.parametrize(
    "weight",
    [
        [[1e6, 0], [0, -1]],
        [[1, 0], [0, -1e-4]],
        [[1, 1.01], [1.01, 1]],
        [[1e6, 1100], [1100, 1]],
        [[0.001, 0.002], [0.002, 0.001]],
        [[0, 1], [1, 1e3]],
    ],
)
def test_a_clearly_indefinite_weight_is_refused(weight):
    with pytest.raises(sm.InputError, match=r"Q, every mode: .* indefinite"):
        problem(Q=weight)


def test_the_weights_of_the_carex_collection(data_folder):
    carex = np.load(data_folder / "carex.npz")
    with pytest.warns(sm.JsmjlsWarning, match="Q, every mode: .* rounded"):
        np.testing.assert_allclose(problem(4, Q=carex["ex1_3_Q"]).Q[0], carex["ex1_3_Q"], atol=5e-4)
    for name in ("ex1_4_Q", "ex2_5_Q"):
        with pytest.raises(sm.InputError, match="indefinite"):
            problem(len(carex[name]), Q=carex[name])


def test_a_rounded_weight_in_a_file_warns_once(tmp_path):
    text = "horizon = 1\nx0 = 0\nA = 0\nB = [0, 1]\nR = 1\nQ = [[0.3333, 0.5774], [0.5774, 1]]\n"
    (tmp_path / "p.toml").write_text(text + MODES)
    with pytest.warns(sm.JsmjlsWarning, match="Q: .* rounded") as caught:
        assert jax.jit(sm.Problem.is_valid)(sm.load(tmp_path / "p.toml"))
    assert len(caught) == 1


def test_a_rounded_joint_weight_is_repaired():
    with pytest.warns(sm.JsmjlsWarning, match="joint weight") as caught:
        built = problem(1, Q=0.3333, N=0.5774, R=1)
    assert len(caught) == 2
    np.testing.assert_allclose(built.Q.ravel(), 0.5774**2)


def test_a_list_that_may_have_meant_a_diagonal_warns():
    with pytest.warns(sm.JsmjlsWarning, match=r"Q: .* np\.diag"):
        np.testing.assert_array_equal(problem(Q=[100, 1]).Q, [100 * np.eye(2), np.eye(2)])
    assert problem(3, Q=[100, 1]).Q[0, 2, 2] == 100


def test_a_terminal_weight_with_no_end_warns():
    with pytest.warns(sm.JsmjlsWarning, match="S: .* no effect"):
        problem(S=1, horizon=math.inf)


def test_matlab_stacks_modes_last(tmp_path):
    A, B = np.arange(18.0).reshape(3, 3, 2), np.arange(6.0).reshape(3, 1, 2)
    scipy.io.savemat(tmp_path / "plant.mat", {"A": A, "B": B, "cube": A[:2, :2]})
    lines = [f'{name} = {{ file = "plant.mat", name = "{name}" }}\n' for name in "AB"]
    (tmp_path / "p.toml").write_text("horizon = 1\nx0 = 0\nQ = 1\nR = 1\n" + "".join(lines) + MODES)
    for built in (problem(3, A=A, B=B), sm.load(tmp_path / "p.toml")):
        np.testing.assert_array_equal(built.A[1], A[:, :, 1])
        np.testing.assert_array_equal(built.B[1], B[:, :, 1])
    with pytest.warns(sm.JsmjlsWarning, match="moveaxis"):
        problem(A=scipy.io.loadmat(tmp_path / "plant.mat")["cube"])


@pytest.mark.slow
def test_a_function_of_time_may_close_over_an_empty_array():
    harmonics = jnp.zeros(0)
    built = problem(1, A=lambda t: jnp.sin(harmonics * t).sum(), x0=1)
    assert sm.solve(built, law="exponential").cost == pytest.approx(math.tanh(1), rel=1e-4)
