"""What processes, problems and controllers accept, and how they refuse the rest."""

import math
import types

import jax
import numpy as np
import pytest

import jsmjls as sm
from jsmjls.model.controller import as_controller

STAY = sm.Exponential(1)
SWAP = [[0, 1], [1, 0]]


def problem(**changes):
    process = sm.SemiMarkov(SWAP, [STAY, STAY], names=["up", "down"])
    fields = {"A": np.eye(2), "B": [[0], [1]], "Q": 1, "R": 1, "horizon": 1, "x0": [1, 0]}
    return sm.Problem(process, **fields | changes)


def test_rounded_input_is_accepted():
    assert problem(Q=[[2, 1 + 4.5e-16], [1, 2]]).Q.shape == (2, 2, 2)
    assert problem(B=np.eye(2), R=np.diag([1e-10, 1e6])).inputs == 2
    tenths = sm.SemiMarkov(0.1 * (1 - np.eye(11)), [STAY] * 11)
    np.testing.assert_allclose(tenths.transitions.sum(axis=1), 1)
    with pytest.warns(sm.JsmjlsWarning, match="renormalised"):
        thirds = sm.SemiMarkov(0.333 * (1 - np.eye(4)), [STAY] * 4)
    np.testing.assert_allclose(thirds.transitions[0], [0, 1 / 3, 1 / 3, 1 / 3])


def test_every_form_of_a_matrix_is_stacked_by_mode():
    plant = types.SimpleNamespace(A=2 * np.eye(2), B=np.array([[0.0], [3]]), C=None, D=None, dt=0)
    built = problem(
        A=[plant, np.eye(2)], B={"down": 0, "up": plant}, Q={"up": 1, "down": 5}, R=[[2]]
    )
    np.testing.assert_array_equal(built.A, [2 * np.eye(2), np.eye(2)])
    np.testing.assert_array_equal(built.B[..., 0], [[0, 3], [0, 0]])
    np.testing.assert_array_equal(built.Q[1], 5 * np.eye(2))


def test_every_form_of_clusters():
    forms = ["a", "a", None], [[0, 1]], {"running": ["0", "1"]}, np.array([7, 7, 2])
    assert {sm.Markov(np.zeros((3, 3)), clusters=form).clusters for form in forms} == {(0, 0, 1)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"B": [[0, 1, 2]]}, r"B, every mode: expected shape \(2, inputs\), got shape \(1, 3\)"),
        ({"B": np.ones((3, 2, 1))}, "B: expected one matrix, or 2 stacked"),
        ({"A": [[1, 2], [3]]}, "A: the rows differ"),
        ({"A": [np.eye(2), np.full((2, 2), np.nan)]}, "A, mode 'down': must be finite"),
        ({"Q": [1, np.diag([1e12, -1])]}, "Q, mode 'down': .* indefinite"),
        ({"Q": [[1, 0.5], [0, 1]]}, "Q, every mode: must be symmetric"),
        ({"R": [0, 1]}, "R, mode 'up': .* singular"),
        ({"R": lambda t: 0.5 - t}, "R, mode 'up', at t = 0.5"),
        ({"Q": lambda t: math.sin(t)}, "jax.numpy"),
        ({"S": lambda t: t}, "S: .* cannot vary"),
        ({"Q": lambda t: t, "horizon": math.inf}, "Q: a time-varying plant"),
        ({"x0": [1, 2, 3]}, r"x0: expected shape \(2,\)"),
        ({"X0": 1}, "not both"),
        ({"horizon": -1}, "horizon: must be a positive"),
    ],
)
def test_a_bad_problem_is_refused_by_name(changes, message):
    with pytest.raises(sm.InputError, match=message):
        problem(**changes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sm.SemiMarkov([[0, 0.9], [1, 0]], [STAY] * 2), "mode '0': .* sum to 0.9"),
        (lambda: sm.SemiMarkov([[0.5, 0.5], [1, 0]], [STAY] * 2), "jump to itself"),
        (lambda: sm.SemiMarkov(SWAP, [STAY, None]), "mode '1': .* needs a holding time"),
        (lambda: sm.SemiMarkov(SWAP, [STAY]), "holding: expected a list of 2"),
        (lambda: sm.SemiMarkov(SWAP, [STAY, 3.0]), "holding, mode '1': expected a holding time"),
        (lambda: sm.SemiMarkov(SWAP, [STAY] * 2, "upp", ["up", "down"]), "did you mean 'up'"),
        (lambda: sm.Markov([[-1, 2], [0, 0]]), "must sum to zero"),
        (lambda: sm.Markov([[1, -1], [0, 0]]), "cannot be negative"),
        (lambda: sm.solve(problem(), law="best"), "law: expected one of"),
        (lambda: sm.solve(problem(horizon=math.inf), law="occupancy"), "no stationary form"),
        (lambda: sm.solve(problem(), rtol=0.0), "rtol"),
        (lambda: sm.evaluate(problem(), np.ones((2, 2))), "gain, every mode: expected shape"),
        (lambda: sm.evaluate(problem(horizon=math.inf), lambda t: [t, t]), "do not vary"),
    ],
)
def test_other_refusals(make, message):
    with pytest.raises(sm.InputError, match=message):
        make()


def test_single_precision_is_refused_with_the_line_to_add():
    with jax.enable_x64(False), pytest.raises(sm.InputError, match="jax_enable_x64"):
        sm.Weibull(2, 1)


def test_a_controller_follows_mode_names():
    controller = as_controller(problem(), {"up": [1, 2], "down": [3, 4]})
    assert controller(0, [1, 1], "down") == 7
    swapped = problem().with_process(sm.SemiMarkov(SWAP, [STAY, STAY], names=["down", "up"]))
    np.testing.assert_array_equal(as_controller(swapped, controller).gain(0, 0), [[3, 4]])
    with pytest.raises(sm.InputError, match="unknown mode 2"):
        controller.gain(0, 2)
