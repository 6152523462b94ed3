"""Late and wrong detection, against a closed form, reference values and Monte Carlo."""

import math

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import jsmjls as sm

ALARM_GAINS = np.array([[[-2.5, -1.6], [-2.5, -1.6]], [[-4.5, -3], [0, 0]], [[0, 0], [-7, -4.5]]])
RATES, A, B, K, RESETS = np.array([[1, 2], [0.5, -0.3], [1, -0.4], [-2, -0.2], [0.8, 1.1]])
CONFUSION = np.array([[0.9, 0.1], [0.3, 0.7]])


def scalar(delay, confusion=CONFUSION):
    return sm.Problem(
        sm.Markov([[-1, 1], [2, -2]]),
        **{"A": A, "B": B, "Q": 1, "R": 1, "reset": RESETS, "discount": 0.1},
        horizon=math.inf,
        x0=1,
        detection=sm.Detection(delay, confusion),
    )


def renewal(delay, confusion, discount, K=K):
    """V = costs + jumps @ V, for the values by (pending or reported, true mode, report)."""
    costs, jumps = np.zeros((2, 2, 2)), np.zeros((2, 2, 2, 2, 2, 2))
    for mode, report in np.ndindex(2, 2):
        decay = RATES[mode] + discount - 2 * (A[mode] + B[mode] * K[report])
        lasts = np.exp(-decay * delay[mode])
        spent = np.array([1 - lasts, 1]) / decay
        costs[:, mode, report] = spent * (1 + K[report] ** 2)
        jumps[:, mode, report, 0, 1 - mode, report] = spent * RATES[mode] * RESETS[1 - mode] ** 2
        jumps[0, mode, report, 1, mode] = lasts * confusion[mode]
    return costs.ravel(), jumps.reshape(8, 8)


def exact(delay, confusion=CONFUSION, K=K):
    costs, jumps = renewal(delay, confusion, 0.1, K)
    return np.linalg.solve(np.eye(8) - jumps, costs)[4]


def test_given_gains_have_the_closed_form():
    for delay in ([0.2, 0.1], [0, 0.3], [0, 0]):
        found = sm.evaluate(scalar(delay), K)
        assert abs(found.cost - exact(delay)) <= found.cost_error + 1e-9 < 1e-5 * found.cost


@pytest.mark.slow
def test_the_derivative_in_the_delay_holds_at_zero_too():
    slope = jax.grad(lambda delay: sm.evaluate(scalar(delay), K).cost)
    for delay in np.array([[0.2, 0.1], [0, 0.3]]):
        wanted = [(exact(delay + step) - exact(delay - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
        np.testing.assert_allclose(slope(delay), wanted, rtol=1e-3)


@pytest.mark.slow
def test_the_growth_rate_has_the_closed_form():
    def excess(rate):
        return abs(np.linalg.eigvals(renewal([0.2, 0.1], CONFUSION, rate)[1])).max() - 1

    floor = (2 * (A[:, None] + B[:, None] * K) - RATES[:, None]).max()
    wanted = brentq(excess, floor + 1e-9, 10)
    assert sm.stability(scalar([0.2, 0.1]), K).growth_rate == pytest.approx(wanted, rel=1e-5)


def test_a_report_that_is_never_made_does_not_count():
    # The gain of the second report would lose the first mode, which is always reported rightly.
    confusion = np.array([[1, 0], [0.3, 0.7]])
    gains = np.array([-2, 0.4])
    assert 2 * (A[0] + B[0] * gains[1]) > RATES[0] + 0.1
    found = sm.evaluate(scalar([0.2, 0.1], confusion), gains)
    assert found.cost == pytest.approx(exact([0.2, 0.1], confusion, gains), rel=1e-5)
    assert sm.evaluate(scalar([0.2, 0.1]), gains).status is sm.Status.UNSTABLE


@pytest.mark.slow
def test_late_alarm(case, expected):
    problem, values = case("late_alarm"), expected["late_alarm"]

    def given(delay):
        return sm.evaluate(problem.replace({"detection.delay": delay}), ALARM_GAINS).cost

    assert given(0.2) == pytest.approx(values["given"], rel=1e-5)
    assert given(0) == pytest.approx(values["given_without_delay"], rel=1e-5)
    assert given(0) < given(1e-4) < given(1e-2) < 1.01 * given(0)
    solution = sm.solve(problem)
    assert solution.law == "covariance"
    assert solution.stats["lower_bound"] == pytest.approx(values["age_without_delay"], rel=1e-5)
    assert solution.stats["lower_bound"] < solution.cost <= values["covariance_at_most"]
    assert list(sm.compare(problem)) == ["covariance"]


@pytest.mark.slow
def test_a_delay_longer_than_every_stay_keeps_the_first_gain():
    process = sm.SemiMarkov([[0, 1], [1, 0]], [sm.Uniform(0.5, 1), sm.Uniform(0.1, 0.4)])
    plain = sm.Problem(process, A=A, B=B, Q=1, R=1, horizon=math.inf, x0=1)
    found = sm.evaluate(plain.replace(detection=sm.Detection(2)), K)
    assert found.cost == pytest.approx(float(sm.evaluate(plain, K[0]).cost), rel=1e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_design_with_every_feature_agrees_with_monte_carlo():
    stays = [[None, sm.Weibull(2, 1), sm.Weibull(3, 0.4)], sm.Weibull(1.5, 0.5), sm.Weibull(3, 1)]
    process = sm.SemiMarkov([[0, 0.6, 0.4], [1, 0, 0], [0.5, 0.5, 0]], stays, initial_age=0.2)
    problem = sm.Problem(
        process,
        **{"A": [0.3, -0.5, 0], "B": [1, 0.3, -0.6], "Q": 1, "R": 0.5, "N": 0.1, "S": 1, "W": 0.1},
        **{"x_ref": [1, 0, -1], "drift": 0.3, "reset": [0.5, 1, 1.2], "discount": 0.2},
        horizon=3,
        x0=1,
        detection=sm.Detection([0.3, 0.1, 0.2], 0.7 * np.eye(3) + 0.1),
    )
    solution = sm.solve(problem, rtol=1e-4)
    simulated = sm.simulate(problem, solution, paths=8000, seed=0)
    assert abs(simulated.cost - solution.cost) < 4 * simulated.standard_error < 0.03 * solution.cost
    assert solution.stats["lower_bound"] < solution.cost

    times = [0.5, 2]
    late = sm.moments(problem, solution, times)
    plain = sm.moments(problem.replace(detection=None), solution, times)
    np.testing.assert_allclose(late.probabilities, plain.probabilities, atol=2e-3)


def test_what_cannot_be_done_is_refused_with_the_reason(case):
    problem = case("late_alarm")
    with pytest.raises(sm.InputError, match="reported late or wrongly; use the covariance law"):
        sm.solve(problem, law="age")
    with pytest.raises(sm.InputError, match="steady and detection"):
        sm.solve(problem.replace(initial_age="steady"))
    with pytest.raises(sm.InputError, match="C and detection"):
        sm.solve(problem.replace(C=1, V=1))
