"""Riccati equations with known answers, stiff and badly scaled ones among them."""

import math

import jax
import numpy as np
import pytest
import scipy.linalg
from references import coupled_riccati, coupled_riccati_cost, quickly

import jsmjls as sm
from jsmjls.model.paths import replace

ONE_MODE = sm.Markov([[0]])
CHAIN = np.array([[-1.0, 1.0], [2.0, -2.0]])


def single(A, B, Q=1, R=1, horizon=math.inf, x0=1):
    return sm.Problem(ONE_MODE, A=A, B=B, Q=Q, R=R, horizon=horizon, x0=x0)


def pendulum(process, **changes):
    plant = {"A": [[0, 1], [2, -0.1]], "B": [[[0], [1]], [[0], [0.2]]], "Q": 1, "R": 1, "S": 1}
    return sm.Problem(process, **plant | {"horizon": 5, "x0": [1, 0]} | changes)


def costate(problem):
    """The stationary co-state of two states, from the costs of three starts."""
    a, b, both = (sm.solve(replace(problem, {"x0": x})).cost for x in ([1, 0], [0, 1], [1, 1]))
    return np.array([[a, (both - a - b) / 2], [(both - a - b) / 2, b]])


@pytest.mark.parametrize(
    ("problem", "cost"),
    [
        ({"A": 1, "B": 0, "horizon": 3}, math.expm1(6) / 2),
        ({"A": 1, "B": 0, "horizon": 100}, math.expm1(200) / 2),
        ({"A": 0, "B": 1, "horizon": 2}, math.tanh(2)),
        ({"A": 0, "B": 1, "R": 1e-10, "horizon": 100}, 1e-5),
        ({"A": 0, "B": 1e6, "Q": 1e6, "R": 1e6, "horizon": 2e-6}, math.tanh(2)),
        ({"A": 0, "B": 1, "Q": 0, "horizon": 2}, 0),
        ({"A": 1, "B": 1, "Q": 0}, 2),
        ({"A": 0, "B": 1, "R": 1e-10}, 1e-5),
        ({"A": -1e-9, "B": 0}, 5e8),
    ],
)
def test_scalar_plants(problem, cost):
    assert sm.solve(single(**problem)).cost == pytest.approx(cost, rel=1e-6)


@pytest.mark.slow
def test_derivatives_of_tanh_in_every_mode():
    def cost(horizon):
        return sm.solve(single(0, 1, horizon=horizon)).cost

    slope = 1 / math.cosh(1.5) ** 2
    assert quickly(jax.grad(cost))(1.5) == pytest.approx(slope, rel=1e-6)
    assert quickly(jax.jacfwd(cost))(1.5) == pytest.approx(slope, rel=1e-6)
    assert quickly(jax.grad(jax.grad(cost)))(1.5) == pytest.approx(
        -2 * slope * math.tanh(1.5), rel=1e-5
    )


@pytest.mark.parametrize("A", [1, 0])
def test_a_plant_that_cannot_be_stabilised(A):
    with pytest.raises(sm.SolveError, match="cannot be stabilised"):
        sm.solve(single(A, 0))


@pytest.mark.parametrize("horizon", [math.inf, 1000])
def test_a_failure_has_no_finite_cost(horizon):
    solution = sm.solve(single(1, 0, horizon=horizon), throw=False)
    assert np.isnan(solution.cost)
    assert solution.status != sm.Status.SUCCESS


def test_an_unstable_controller_costs_infinity():
    unstable, stable = (sm.evaluate(single(1, 1), gain) for gain in (-0.5, -3))
    assert (unstable.cost, unstable.status) == (math.inf, sm.Status.UNSTABLE)
    assert stable.cost == pytest.approx(10 / 4)


ROOT = math.sqrt(1 + 2e6)


@pytest.mark.parametrize(
    ("plant", "wanted"),
    [
        ({"A": [[-1, 1], [0, -1]], "B": 0}, [[0.5, 0.25], [0.25, 0.75]]),
        ({"A": [[0, 1e6], [0, 0]], "B": [0, 1]}, [[ROOT / 1e6, 1], [1, ROOT]]),
    ],
)
def test_stationary_costates(plant, wanted):
    np.testing.assert_allclose(costate(single(**plant, x0=[1, 0])), wanted, rtol=1e-7)


@pytest.mark.parametrize("states", [2, 9])
def test_one_mode_agrees_with_scipy(states):
    rng = np.random.default_rng(states)
    A, B, x0 = rng.normal(size=(states, states)), rng.normal(size=(states, 1)), np.ones(states)
    wanted = scipy.linalg.solve_continuous_are(A, B, np.eye(states), np.eye(1))
    solution = sm.solve(single(A, B, x0=x0))
    assert solution.cost == pytest.approx(x0 @ wanted @ x0, rel=1e-7)
    np.testing.assert_allclose(solution.controller.gain(0, 0), -B.T @ wanted, rtol=1e-6)


@pytest.mark.slow
def test_identical_modes_under_any_process_give_the_ordinary_solution():
    process = sm.SemiMarkov([[0, 1], [1, 0]], [sm.Weibull(0.5, 1), sm.LogNormal(0, 1)])
    carex = {"A": [[0, 1], [0, 0]], "B": [0, 1], "Q": np.diag([1, 2]), "horizon": math.inf}
    np.testing.assert_allclose(
        costate(pendulum(process, **carex, S=0)), [[2, 1], [1, 2]], rtol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("law", ["occupancy", "covariance", "age"])
def test_identical_modes_over_a_finite_horizon(case, law):
    problem = replace(case("outage"), {"B": [0, 1]})
    wanted = coupled_riccati_cost(problem, np.zeros((2, 2)))
    assert sm.solve(problem, law=law).cost == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize("law", ["age", "covariance", "occupancy", "exponential"])
def test_with_exponential_stays_every_law_is_the_coupled_riccati_solution(law):
    problem = pendulum(sm.Markov(CHAIN, clusters=["a", "b"]))
    assert sm.solve(problem, law=law).cost == pytest.approx(coupled_riccati_cost(problem, CHAIN))


@pytest.mark.slow
def test_one_cluster_for_all_modes_lies_between_seeing_the_mode_and_ignoring_it():
    problem = pendulum(sm.Markov(CHAIN, clusters=[0, 0]))
    solution = sm.solve(problem)
    gains = solution.controller.gain(1.0, [0, 1])
    np.testing.assert_allclose(gains[0], gains[1])
    ignoring = sm.solve(pendulum(sm.Markov(0 * CHAIN), B=[0, 1])).controller
    assert (
        coupled_riccati_cost(problem, CHAIN) < solution.cost < sm.evaluate(problem, ignoring).cost
    )
    with pytest.raises(sm.InputError, match="hidden"):
        sm.solve(problem, law="age")


@pytest.mark.slow
def test_very_fast_jumps_average_the_plant():
    problem = pendulum(
        sm.Markov(3.6e5 * np.array([[-1, 1], [1, -1]]), clusters=["a", "b"]), horizon=1
    )
    averaged = replace(problem, {"B": [0, math.sqrt((1 + 0.2**2) / 2)]})
    solution = sm.solve(problem)
    assert solution.cost == pytest.approx(coupled_riccati_cost(averaged, 0 * CHAIN), rel=1e-4)
    np.testing.assert_allclose(sm.moments(problem, solution, [0.5]).probabilities, 0.5, rtol=1e-6)


@pytest.mark.slow
def test_cheap_control_of_a_larger_plant_changes_method_on_the_way():
    rng = np.random.default_rng(0)
    A, B, x0 = rng.normal(size=(4, 4)), rng.normal(size=(4, 4)), np.ones(4)
    process = sm.SemiMarkov([[0, 1], [1, 0]], [sm.Erlang(3, 3.0)] * 2)
    problem = sm.Problem(process, A=A, B=B, Q=1, R=1e-10, horizon=100, x0=x0)
    wanted = scipy.linalg.solve_continuous_are(A, B, np.eye(4), 1e-10 * np.eye(4))
    solution = sm.solve(problem, law="occupancy")
    assert solution.cost == pytest.approx(x0 @ wanted @ x0, rel=1e-6)
    assert solution.stats["steps"] < 2000  # explicit steps alone would number ten million


def test_time_varying_plant_and_weights():
    jnp = jax.numpy
    problem = pendulum(
        sm.Markov(CHAIN),
        A=lambda t: jnp.array([[0, 1], [2 * jnp.cos(t), -0.1]]),
        B=[lambda t: jnp.array([0, 1 + t / 5]), [[0], [0.2]]],
        Q=lambda t: jnp.where(t < 2, 1.0, 3.0),
        R=lambda t: 1 + jnp.sin(t) ** 2,
    )
    assert sm.solve(problem).cost == pytest.approx(coupled_riccati_cost(problem, CHAIN), rel=1e-6)


@pytest.mark.slow
def test_fixed_stays_give_the_gains_of_a_known_timetable(case):
    problem = case("timetable")
    L = np.zeros((2, 2, 2))
    for span, mode in [((4, 5), 0), ((3.5, 4), 1), ((2, 3.5), 0), ((1.5, 2), 1), ((0.7, 1.5), 0)]:
        L = coupled_riccati(problem, np.zeros((2, 2)), span, L)[[mode, mode]]
    gain = sm.solve(problem).controller.gain(0.7, "up", age=0.7)
    np.testing.assert_allclose(gain, -L[0, 1:], rtol=1e-4)
