"""The covariance law with the wider problem's features, on clusters, and on hard plants."""

import math

import numpy as np
import pytest

import jsmjls as sm
from benchmarks.common import standard_problem

SWAP = [[0, 1], [1, 0]]


def loaded(horizon, discount, **process):
    """A scalar plant with every feature, on an exact chain."""
    stays = [sm.Erlang(3, 3), sm.Erlang(3, 6)]
    return sm.Problem(
        sm.SemiMarkov(SWAP, stays, initial_age=0.4, **process),
        **{"A": [0.5, -0.2], "B": [1, 0.4], "Q": 1, "R": 0.5, "N": 0.2, "W": 0.1},
        **{"x_ref": [1, 2], "u_ref": 0.1, "drift": [0.3, -1], "reset": [0.5, 1.1]},
        discount=discount,
        horizon=horizon,
        x0=1.5,
    )


def assert_is_a_minimum(problem, solution, shared=False):
    """Opposite nudges raise the true cost alike, so its slope is zero."""
    gains, rng = solution.controller.gains, np.random.default_rng(0)
    shape = gains.shape[shared:]
    for nudge in 0.02 * rng.normal(size=(3, 1, *shape) if shared else (3, *shape)):
        rises = []
        for step in (nudge, -nudge):
            if problem.stationary:
                moved = gains + step
            else:
                moved = type(gains)(gains.knots, gains.values + step)
            controller = sm.Controller(moved, None, solution.controller.names, affine=True)
            rises.append(sm.evaluate(problem, controller).cost - solution.cost)
        assert min(rises) > 0.7 * max(rises) > 0


@pytest.mark.slow
@pytest.mark.parametrize("discount", [0.3, None])
def test_constant_gains_and_feedforward_minimise_the_cost(discount):
    problem = loaded(math.inf, discount)
    solution = sm.solve(problem, law="covariance")
    assert solution.stats["lower_bound"] < solution.cost
    assert_is_a_minimum(problem, solution)


@pytest.mark.slow
def test_semi_markov_modes_in_one_cluster_share_the_best_gain():
    problem = loaded(3, 0.3, clusters=["both", "both"])
    solution = sm.solve(problem)
    gains = solution.controller.gain(1.0, [0, 1])
    assert solution.law == "covariance"
    np.testing.assert_array_equal(gains[0], gains[1])
    assert_is_a_minimum(problem, solution, shared=True)


@pytest.mark.slow
def test_an_unstable_start_is_made_stable():
    # The mean of the two modes' own gains is too weak for the rare, fast mode.
    process = sm.Markov([[-0.1, 0.1], [1, -1]], clusters=[0, 0])
    problem = sm.Problem(process, A=[-1, 4], B=1, Q=1, R=1, horizon=math.inf, x0=1)
    solution = sm.solve(problem)
    costs = [sm.evaluate(problem, gain).cost for gain in np.linspace(-6, -3, 61)]
    assert solution.cost <= min(costs) < 1.001 * solution.cost
    with pytest.raises(sm.SolveError, match="cannot be stabilised"):
        sm.solve(problem.replace(A=[1, 4], B=[1, -1]))


@pytest.mark.slow
@pytest.mark.optimised
def test_a_stalled_descent_starts_again_from_the_occupancy_law():
    problem = standard_problem(60, 4, 2, 1)
    with pytest.warns(sm.JsmjlsWarning, match="stopped at a residual"):
        solution = sm.solve(problem, law="covariance")
    assert solution.cost < 1.1 * solution.stats["lower_bound"]  # the occupancy law is 27% above it


@pytest.mark.slow
@pytest.mark.optimised
def test_five_states_with_cheap_control_on_an_age_grid():
    rng = np.random.default_rng(0)
    process = sm.SemiMarkov(SWAP, [sm.Weibull(2.5, 1), sm.Weibull(1.5, 0.5)])
    plants = {"A": rng.normal(size=(2, 5, 5)) / 5**0.5, "B": rng.normal(size=(2, 5, 2))}
    problem = sm.Problem(process, **plants, Q=1, R=1e-3, horizon=5, x0=np.ones(5))
    solution = sm.solve(problem, law="covariance")
    assert solution.stats["residual"] < 3e-3
    assert (
        solution.stats["lower_bound"] <= solution.cost < sm.solve(problem, law="exponential").cost
    )
