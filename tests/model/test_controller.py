"""Feedforward, observers, and look-ups in discrete time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jsmjls as sm
from jsmjls.model.controller import Ages, as_controller
from jsmjls.model.curves import Piecewise

A, B, C = np.array([[0, 1], [2, -1e6]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
H, K, DRIFT = np.array([[3.0], [4]]), np.array([[-1.0, -2]]), np.array([0.1, 0.2])
Z, Y = np.array([1.0, -1]), np.array([0.5])


def problem(names=("up", "down"), **changes):
    fields = {"A": A, "B": B, "C": C, "V": 1, "Q": 1, "R": 1, "horizon": 1, "x0": [1, 2]}
    process = sm.Markov([[-1, 1], [1, -1]], names=names)
    return sm.Problem(process, **fields | {"drift": DRIFT, "reset": {"down": 0.5}} | changes)


def test_one_more_column_is_the_feedforward():
    affine, plain = (as_controller(problem(), gains) for gains in ([[-1, -2, 5]], K))
    assert (affine.affine, plain.affine) == (True, False)
    assert affine.gain(0, "up").tolist() == plain.gain(0, "up").tolist() == K.tolist()
    assert (affine.feedforward(0, "up"), plain.feedforward(0, "up")) == (5, 0)
    assert (affine(0, Z, "up"), plain(0, Z, "up")) == (6, 1)
    with pytest.raises(sm.InputError, match=r"gain, every mode: expected shape \(1, 2\)"):
        as_controller(problem(), np.ones((1, 4)))


def test_the_estimate_advances_exactly_on_a_stiff_plant():
    controller = as_controller(problem(), K, H)
    assert controller.observer_gain(0, "up").tolist() == H.tolist()
    assert controller.observer.start.tolist() == [1, 2]
    F = A - H @ C
    rest = -np.linalg.solve(F, B @ K @ Z + H @ Y + DRIFT)
    exact = rest + scipy.linalg.expm(0.3 * F) @ (Z - rest)
    both = controller.advance(0, Z, Y, "up", period=0.3, next_mode=["up", "down"])
    np.testing.assert_allclose(both, [exact, exact / 2], rtol=1e-8)


def test_in_discrete_time_the_estimate_is_the_predictor():
    controller = as_controller(problem(dt=0.5), K, H)
    exact = A @ Z + B @ [7] + DRIFT + H @ (Y - C @ Z)
    np.testing.assert_allclose(controller.advance(0, Z, Y, "down", u=7), exact)
    with pytest.raises(sm.InputError, match=r"period: .* steps of dt = 0\.5"):
        controller.advance(0, Z, Y, "down", period=1)


def test_a_controller_that_does_not_fit_is_refused():
    seeing = as_controller(problem(), K, H)
    for call, message in [
        (lambda: as_controller(problem(dt=0.5), seeing), "its clock runs in continuous time"),
        (lambda: as_controller(problem(dt=1), as_controller(problem(dt=0.5), K)), "dt = 0.5"),
        (lambda: as_controller(problem(C=1), seeing), "reads 1 outputs, but C gives 2"),
        (lambda: as_controller(problem(C=None, V=None), K, H), "observer_gain: goes with C"),
        (lambda: as_controller(problem(), K).observer_gain(0, "up"), "has no observer"),
        (lambda: seeing.advance(0, Z, Y, "up"), "period: give"),
        (lambda: seeing.advance(0, Z, Z, "up", period=1), r"y: expected shape \(1,\)"),
    ]:
        with pytest.raises(sm.InputError, match=message):
            call()


def test_the_observer_follows_the_names_of_the_modes():
    controller = as_controller(problem(), K, [H, 2 * H])
    observer = as_controller(problem(names=("down", "up")), controller).observer
    assert observer.gains[:, 0, 0].tolist() == [6, 3]
    assert (observer.reset[0, 0, 0], observer.start.tolist()) == (0.5, [1, 2])


def test_a_step_is_found_whichever_way_its_time_was_rounded():
    steps, dt = np.arange(60.0), 0.1
    values = (100 * steps[:, None] + steps).reshape(60, 1, 1, 60, 1, 1, 1)
    ages = Ages(jnp.asarray(dt * steps[None]), jnp.asarray(dt * steps[None, :, None]))
    table = Piecewise(jnp.asarray(dt * np.arange(61)), jnp.asarray(values))
    controller = sm.Controller(table, ages, ("only",), dt=dt)
    summed = np.cumsum([0] + [dt] * 59)
    for times in (dt * steps, steps / 10, summed, summed + 0.9 * dt):
        np.testing.assert_array_equal(controller.gain(times, 0, times).ravel(), 101 * steps)
    np.testing.assert_array_equal(jax.vmap(table)(summed)[:, 0, 0].ravel(), 100 * steps)
