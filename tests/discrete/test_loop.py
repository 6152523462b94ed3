"""Moments and output feedback in discrete time, against closed forms and simulation."""

import math

import diffrax
import equinox as eqx
import numpy as np
import pytest
import scipy.linalg

import jsmjls as sm

# The sensor is lost together with the commands, and a new link resets the velocity.
WIDER = {
    "C": {"linked": [[1, 0]], "lost": [[0, 0]]},
    "V": 0.01,
    "P0": 0.1,
    "x_ref": {"linked": [0.3, 0]},
    "drift": {"lost": [0, 0.02]},
    "reset": {"linked": np.diag([1, 0.5])},
    "N": [[0.1], [0.2]],
    "discount": 0.3,
}


def test_the_moments_add_up_to_the_cost(case):
    problem = case("packet_loss")
    solution = sm.solve(problem)
    found = sm.moments(problem, solution, 0.1 * np.arange(61))
    squares = np.trace(found.covariance, axis1=1, axis2=2) + (found.mean**2).sum(axis=1)
    assert squares.sum() + found.effort[:-1].sum() == pytest.approx(float(solution.cost), rel=1e-11)
    assert found.probabilities[1, 1] == pytest.approx(-math.expm1(-((0.1 / 1.5) ** 2.5)))


def test_what_discrete_time_lacks_is_refused_by_name(case):
    problem = case("packet_loss")
    with pytest.raises(sm.InputError, match="dt: the occupancy law does not take discrete time"):
        sm.solve(problem, law="occupancy")
    with pytest.raises(sm.InputError, match="solver: a problem with dt"):
        sm.solve(problem, solver=diffrax.Tsit5())
    with pytest.raises(sm.InputError, match="detection"):
        sm.solve(problem.replace(detection=sm.Detection(0.2)))


@pytest.mark.slow
def test_one_mode_is_the_kalman_predictor():
    A, B, C = np.array([[1.1, 0.3], [0, 0.9]]), np.array([[0], [1.0]]), np.array([[1.0, 0]])
    fields = {"A": A, "B": B, "C": C, "Q": 1, "R": 1, "W": 0.1, "V": 0.2, "x0": [1, 0]}
    problem = sm.Problem(sm.Markov([[0]]), **fields, horizon=math.inf, dt=1)
    L = scipy.linalg.solve_discrete_are(A, B, np.eye(2), 1)
    P = scipy.linalg.solve_discrete_are(A.T, C.T, 0.1 * np.eye(2), 0.2)
    curvature = 1 + B.T @ L @ B
    K = -B.T @ L @ A / curvature
    solution = sm.solve(problem)
    H = A @ P @ C.T / (C @ P @ C.T + 0.2)
    np.testing.assert_allclose(solution.controller.observer_gain(0, 0), H, rtol=1e-8)
    assert solution.control_cost == pytest.approx(0.1 * np.trace(L), rel=1e-9)
    assert solution.estimation_cost == pytest.approx((curvature * K @ P @ K.T).item(), rel=1e-9)
    assert sm.evaluate(problem, K, observer=0 * H).status is sm.Status.UNSTABLE
    assert sm.solve(problem.replace(C=[[0, 1]]), throw=False).status is sm.Status.NOT_DETECTABLE
    late = sm.moments(problem, solution, [200])
    np.testing.assert_allclose(late.error_covariance[0], P, rtol=1e-9)


@pytest.mark.slow
def test_the_wider_problem_agrees_with_simulation(case):
    problem = case("packet_loss").replace(horizon=3, **WIDER)
    solution = sm.solve(problem)
    run = sm.simulate(problem, solution, paths=20_000, seed=1)
    assert abs(run.cost - solution.cost) < 4 * run.standard_error < 0.05 * solution.cost
    assert 0 < solution.control_cost < solution.cost


@pytest.mark.slow
def test_no_nearby_observer_is_better(case):
    problem = case("packet_loss").replace(horizon=3, **WIDER)
    solution = sm.solve(problem)
    controller, table = solution.controller, solution.controller.observer.gains

    def cost(factor):
        scaled = eqx.tree_at(lambda c: c.observer.gains.values, controller, factor * table.values)
        return float(sm.evaluate(problem, scaled).cost)

    below, above = cost(0.999) - solution.cost, cost(1.001) - solution.cost
    assert below == pytest.approx(float(above), rel=0.02)
    assert sm.solve(problem, law="exponential").cost > solution.cost + above > solution.cost
