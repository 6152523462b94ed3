"""Chains of steps, against sums over every step."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jsmjls as sm
from jsmjls.chains.occupancy import time_per_visit
from jsmjls.chains.step_grid import step_grids
from jsmjls.chains.steps import step_odds
from jsmjls.chains.survey import Pace
from jsmjls.distributions.empirical import Empirical


@pytest.mark.slow
def test_a_grid_keeps_the_mean_number_of_steps():
    lengths, dt = np.random.default_rng(0).uniform(0.1, 3, 200), 1e-3
    stays = [sm.LogNormal(0, 1), Empirical(lengths)]
    process, paces = sm.SemiMarkov([[0, 1], [1, 0]], stays), Pace(jnp.ones(2), -jnp.ones(2))
    chains, _ = step_grids(process, dt, paces, jnp.asarray(math.inf), (14, 20))
    means = jax.jit(jax.vmap(time_per_visit))(chains)[1].sum(axis=(1, 2))
    exact = stats.lognorm(1).sf(dt * np.arange(2_000_000)).sum(), np.ceil(lengths / dt).mean()
    np.testing.assert_allclose(means, exact, rtol=1e-7)


@pytest.mark.slow
def test_the_first_clock_to_ring_within_a_step_wins():
    clocks = {"a": {"b": sm.Exponential(2), "c": sm.Deterministic(0.25)}, "b": None, "c": None}
    stay = sm.SemiMarkov.race(clocks).stays()[0]
    log_onward, shares = jax.jit(lambda stay: step_odds(stay, np.arange(3.0), 0.1, 2))(stay)
    np.testing.assert_allclose(np.exp(log_onward), [math.exp(-0.2), math.exp(-0.2), 0])
    np.testing.assert_allclose(shares[:, 1], [0, 0, math.exp(-0.1)], atol=1e-14)
