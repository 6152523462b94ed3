"""The zero-order hold, against quadrature and against the continuous problem."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import jsmjls as sm

ONE_MODE = sm.Markov([[0]])
FIELDS = {
    "A": np.array([[0, 1], [-4e3, -5e3]]),
    "B": np.array([[0], [2e3]]),
    "Q": np.diag([2.0, 0]),
    "R": 0.5,
    "N": np.array([[0.3], [0]]),
    "W": np.array([[0.2, 0], [0, 30]]),
    "drift": np.array([0.4, -90]),
    "x_ref": np.array([1, 0.2]),
    "u_ref": 0.3,
    "discount": 0.7,
}


def held_step(x, u, dt, load=lambda t: FIELDS["drift"], start=0):
    """The mean, the covariance and the expected cost after dt, from their equations."""
    A, B, Q, R, N, W, _, x_ref, u_ref, discount = FIELDS.values()

    def rate(t, y):
        e, v, P = y[:2] - x_ref, u - u_ref, y[2:6].reshape(2, 2)
        cost = e @ Q @ e + R * v**2 + 2 * v * e @ N[:, 0] + (Q * P).sum()
        mean = A @ y[:2] + B[:, 0] * u + load(start + t)
        return [*mean, *(A @ P + P @ A.T + W).ravel(), math.exp(-discount * t) * cost]

    options = {"method": "LSODA", "rtol": 1e-12, "atol": 1e-14}
    return scipy.integrate.solve_ivp(rate, (0, dt), [*x, 0, 0, 0, 0, 0], **options).y[:, -1]


def discrete_step(problem, x, u, t=0.0):
    names = "A", "B", "Q", "R", "N", "W", "drift", "x_ref", "u_ref", "overhead"
    values = (getattr(problem, name) for name in names)
    A, B, Q, R, N, W, drift, x_ref, u_ref, overhead = (
        np.asarray(value(t) if callable(value) else value)[0] for value in values
    )
    e, v = x - x_ref, u - u_ref
    cost = e @ Q @ e + v @ R @ v + 2 * e @ N @ v + overhead
    return [*(A @ x + B[:, 0] * u + drift), *W.ravel(), cost]


def test_a_step_of_a_stiff_plant_is_exact():
    problem = sm.Problem(ONE_MODE, **FIELDS, S=1, horizon=1, x0=[0, 0]).sampled(0.25)
    for x, u in (([0, 0], 0), ([1, -2], 0.7), ([-3, 1], 2)):
        np.testing.assert_allclose(discrete_step(problem, x, u), held_step(x, u, 0.25), rtol=1e-9)
    np.testing.assert_allclose(problem.x_ref(1.0)[0], FIELDS["x_ref"], rtol=1e-14)


@pytest.mark.slow
def test_a_load_that_varies_within_the_step():
    fields = FIELDS | {"drift": lambda t: jnp.array([jnp.sin(3 * t), 0])}
    problem = sm.Problem(ONE_MODE, **fields, horizon=1, x0=[0, 0]).sampled(0.25)
    exact = held_step([1, -2], 0.7, 0.25, lambda t: np.array([np.sin(3 * t), 0]), start=0.5)
    np.testing.assert_allclose(discrete_step(problem, [1, -2], 0.7, 0.5), exact, rtol=1e-5)


def test_bad_steps_are_refused():
    problem = sm.Problem(ONE_MODE, A=0, B=1, Q=1, R=1, horizon=1, x0=1)
    with pytest.raises(sm.InputError, match="dt: must be a positive"):
        problem.sampled(-1)
    with pytest.raises(sm.InputError, match="horizon: must be a whole number of steps"):
        problem.sampled(0.3)
    with pytest.raises(sm.InputError, match="discrete time already"):
        problem.replace(dt=0.5).sampled(0.5)
    with pytest.raises(sm.InputError, match=r"overhead: .* needs dt"):
        problem.replace(overhead=1)


@pytest.mark.slow
def test_the_weights_have_derivatives():
    def weight(a):
        return sm.Problem(ONE_MODE, A=a, B=1, Q=1, R=1, horizon=1, x0=1).sampled(1).Q.sum()

    assert jax.grad(weight)(1.0) == pytest.approx((math.e**2 + 1) / 2, rel=1e-12)


@pytest.mark.slow
def test_a_sampled_problem_can_be_saved(tmp_path):
    problem = sm.Problem(ONE_MODE, **FIELDS, S=1, horizon=1, x0=[0, 0]).sampled(0.25)
    sm.save(problem, tmp_path / "held.toml")
    loaded = sm.load(tmp_path / "held.toml")
    assert discrete_step(loaded, [1, 2], 3) == pytest.approx(discrete_step(problem, [1, 2], 3))


@pytest.mark.slow
def test_the_cost_tends_to_the_continuous_one_over_stays_of_a_million_steps(case):
    problem = case("outage").replace(horizon=math.inf)
    limit = sm.solve(problem).cost
    gaps = [float(sm.solve(problem.sampled(dt)).cost / limit - 1) for dt in (1e-3, 1e-4, 1e-6)]
    assert gaps[0] == pytest.approx(10 * gaps[1], rel=0.05)
    assert abs(gaps[2]) < 0.05 * abs(gaps[1]) < 1e-6
