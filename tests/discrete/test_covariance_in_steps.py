"""Gains by mode or cluster in discrete time: no nearby gains may be better."""

import math

import jax
import numpy as np
import pytest

import jsmjls as sm

pytestmark = pytest.mark.slow


def test_it_lies_between_the_other_laws(case):
    comparison = sm.compare(case("packet_loss"))
    assert list(comparison) == ["age", "covariance", "exponential"]
    assert "discrete time" in comparison.skipped["occupancy"]
    assert 0 < comparison.excess["covariance"] < comparison.excess["exponential"]
    assert comparison["covariance"].stats["residual"] < 1e-3


def test_the_gain_of_a_cluster_is_a_stationary_point():
    """Whether a command arrives is not known when it is sent."""
    link = sm.SemiMarkov.from_steps([[0.9, 0.1], [0.6, 0.4]], 1, clusters=["link", "link"])
    fields = {"A": 1.2, "B": [1, 0], "Q": 1, "R": 1, "W": 0.1, "x_ref": 1, "drift": [0, 0.3]}
    problem = sm.Problem(link, **fields, x0=0, horizon=math.inf, dt=1)
    solution = sm.solve(problem)
    best = np.asarray(solution.controller.gains)
    np.testing.assert_array_equal(best[0], best[1])
    cost = jax.jit(lambda gain: sm.evaluate(problem, gain).cost)
    for step in 3e-3 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]]):
        assert cost(best[0] + step) > solution.cost > solution.stats["lower_bound"]
