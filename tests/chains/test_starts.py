"""A stay under way at time zero, a steady start, and the long-run occupancy."""

import jax
import numpy as np
import pytest
import scipy.stats as stats
from grids import alternating, cost, discounted_stay, generator, grids, renewal_costs

import jsmjls as sm
from jsmjls.chains.occupancy import long_run_occupancy
from jsmjls.chains.phases import memoryless_chain, phase_chain

GROWTHS, WEIGHTS = np.array([-2.0, -0.5]), np.array([1.0, 3.0])
LAWS = stats.weibull_min(4, scale=2), stats.gamma(6, scale=1 / 8)


def overhaul(age):
    return alternating(sm.Weibull(4, 2), sm.Gamma(6, 8), initial_age=age)


def cost_from(age, laws=LAWS):
    stays = np.array([discounted_stay(d.logsf, -g) for d, g in zip(laws, GROWTHS, strict=True)])
    rest = discounted_stay(laws[0].logsf, 2, age)
    return WEIGHTS[0] * rest + (1 - 2 * rest) * renewal_costs(stays, GROWTHS, WEIGHTS)[1]


@pytest.mark.parametrize(("age", "horizon"), [(1.2, np.inf), (1e-9, 60), (30, 60)])
def test_a_stay_under_way(age, horizon):
    """At age 30 the survival is exp(-50625)."""
    chain = grids(overhaul(age), GROWTHS, horizon)[1]
    assert cost(chain, GROWTHS, WEIGHTS, horizon) == pytest.approx(cost_from(age), rel=1e-8)


@pytest.mark.slow
def test_a_steady_start_has_the_equilibrium_ages():
    chain = grids(overhaul("steady"), GROWTHS, horizon=0.5)[1]
    means = np.array([law.mean() for law in LAWS])
    np.testing.assert_allclose(chain.initial.sum(axis=(1, 2)), means / means.sum(), rtol=1e-9)
    stays = np.array([discounted_stay(d.logsf, -g) for d, g in zip(LAWS, GROWTHS, strict=True)])
    entering = renewal_costs(stays, GROWTHS, WEIGHTS)
    wanted = (WEIGHTS * (stays - means) / GROWTHS + stays * entering[::-1]).sum() / means.sum()
    assert cost(chain, GROWTHS, WEIGHTS) == pytest.approx(wanted, rel=1e-8)


def test_phases_of_a_stay_under_way():
    chain = jax.jit(phase_chain)(alternating(sm.Erlang(3, 2), sm.Exponential(1), initial_age=900.0))
    done = np.array([1, 1800, 1800**2 / 2])  # Poisson's odds
    np.testing.assert_allclose(chain.initial[:, 0], [done / done.sum(), np.zeros(3)], rtol=1e-9)


def test_steady_phases():
    process = alternating(sm.Erlang(3, 2), sm.Exponential(1), initial_age="steady")
    wanted = [[0.2, 0.2, 0.2], [0.4, 0, 0]]
    np.testing.assert_allclose(jax.jit(phase_chain)(process).initial[:, 0], wanted, atol=1e-14)
    np.testing.assert_allclose(jax.jit(memoryless_chain)(process).initial.ravel(), [0.6, 0.4])


def test_the_long_run_with_several_closed_classes():
    rates = np.array([[0, 1, 0, 3], [0, 0, 2, 0], [0, 1e-30, 0, 0], [0, 0, 0, 0]])
    chain = jax.jit(phase_chain)(sm.Markov(rates - np.diag(rates.sum(axis=1))))
    found = jax.jit(long_run_occupancy)(chain).ravel()
    np.testing.assert_allclose(found, [0, 0.25 * 0.5e-30, 0.25, 0.75], rtol=1e-12, atol=1e-300)


def test_the_long_run_is_accurate_in_the_tail():
    chain = grids(overhaul(1.2), GROWTHS)[1]
    found = np.asarray(jax.jit(long_run_occupancy)(chain))
    flows = found.ravel()[:, None] * generator(chain)
    assert 0 < found[0, -1].sum() < 1e-9
    assert (abs(flows.sum(axis=0)) < 1e-10 * abs(flows).sum(axis=0))[found.ravel() > 0].all()
