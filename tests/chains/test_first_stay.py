"""A jump at a fixed time, near the horizon, against two Riccati equations in SciPy."""

import jax
import numpy as np
import pytest
import scipy.integrate

import jsmjls as sm

pytestmark = pytest.mark.slow
A = np.array([[[0, 1], [2, -0.1]], [[0, 1], [-1, -0.5]]])
B = np.array([[[0], [1]], [[0], [0.3]]])


def one_jump(time, horizon, A=A, initial=0, initial_age=0, **more):
    stays = [sm.Deterministic(time), None]
    process = sm.SemiMarkov([[0, 1], [0, 0]], stays, initial, initial_age=initial_age)
    return sm.Problem(process, A=A, B=B, Q=1, R=1, x0=[1, 0], horizon=horizon, **more)


def riccati(mode, end, start, value, A=lambda t: A, W=0.0, discount=0.0):
    """The co-state and the cost of noise, carried back from `end` to `start`."""

    def slope(t, y):
        L, drift = y[:4].reshape(2, 2), A(t)[mode]
        change = drift.T @ L + L @ drift + np.eye(2) - L @ B[mode] @ B[mode].T @ L
        return discount * y - np.append(change, W * np.trace(L))

    return scipy.integrate.solve_ivp(slope, (end, start), value, rtol=1e-12, atol=1e-14).y[:, -1]


def plain_cost(time, horizon):
    return riccati(0, min(time, horizon), 0, riccati(1, horizon, min(time, horizon), np.zeros(5)))[
        0
    ]


@pytest.mark.parametrize("time", [2.9, 2.99, 3.01])
def test_derivatives_in_the_jump_and_the_horizon(time):
    point = np.array([time, 3.0])
    wanted = [(plain_cost(*point + d) - plain_cost(*point - d)) / 2e-4 for d in 1e-4 * np.eye(2)]
    cost, slopes = jax.value_and_grad(lambda p: sm.solve(one_jump(*p), law="age").cost)(point)
    assert cost == pytest.approx(plain_cost(*point), rel=1e-6)
    np.testing.assert_allclose(slopes, wanted, rtol=1e-3, atol=1e-6)


def test_with_all_else_that_a_first_stay_meets():
    def varying(t):
        return A * (1 + 0.1 * t)

    reset, more = np.array([[1, 0.5], [0, 0.7]]), {"A": varying, "W": 0.2, "discount": 0.3}
    problem = one_jump(3.4, 3, initial=[0.7, 0.3], initial_age=0.5, reset=reset, **more)
    jumped = riccati(1, 3, 2.9, np.zeros(5), **more)
    jumped[:4] = (reset.T @ jumped[:4].reshape(2, 2) @ reset).ravel()
    values = riccati(0, 2.9, 0, jumped, **more), riccati(1, 3, 0, np.zeros(5), **more)
    wanted = np.dot([0.7, 0.3], values)[[0, 4]].sum()
    solution = sm.solve(problem, law="age")
    assert solution.cost == pytest.approx(wanted, rel=2e-6)
    assert sm.evaluate(problem, solution.controller).cost == pytest.approx(wanted, rel=1e-5)
