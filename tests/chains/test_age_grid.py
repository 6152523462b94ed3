"""The age grid by itself, against renewal equations."""

import jax
import numpy as np
import pytest
import scipy.stats as stats
from grids import alternating, cost, costate, discounted_stay, generator, grids, renewal_costs
from scipy.special import gamma

import jsmjls as sm
from jsmjls.chains.occupancy import long_run_occupancy

GROWTHS, WEIGHTS = np.array([-2.0, -0.5]), np.array([1.0, 3.0])
occupancy = jax.jit(long_run_occupancy)


def with_mean(family, shape, mean):
    """One of our stays, and SciPy's."""
    if family == "gamma":
        return sm.Gamma(shape, shape / mean), stats.gamma(shape, scale=mean / shape)
    if family == "weibull":
        scale = mean / gamma(1 + 1 / shape)
        return sm.Weibull(shape, scale), stats.weibull_min(shape, scale=scale)
    mu = np.log(mean) - shape**2 / 2
    return sm.LogNormal(mu, shape), stats.lognorm(shape, scale=np.exp(mu))


def assert_honest(found, wanted, rtol):
    """The finer grid is right, and the two grids differ by about its error or more."""
    coarse, fine = found
    assert fine == pytest.approx(wanted, rel=rtol)
    assert abs(fine - wanted) < 3 * abs(fine - coarse) + 1e-7 * abs(wanted)


@pytest.mark.parametrize("mean", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("family", "shape"),
    [
        ("weibull", 0.1),
        ("weibull", 3),
        pytest.param("gamma", 0.02, marks=pytest.mark.slow),
        pytest.param("lognormal", 8, marks=pytest.mark.slow),
    ],
)
def test_stays_from_the_far_ends(family, shape, mean):
    means = np.array([mean, mean / 2])
    ours, theirs = zip(*(with_mean(family, shape, each) for each in means), strict=True)
    stays = np.array([discounted_stay(d.logsf, -g) for d, g in zip(theirs, GROWTHS, strict=True)])
    entering = renewal_costs(stays, GROWTHS, WEIGHTS)
    chains = grids(alternating(*ours), GROWTHS)
    assert_honest([cost(chain, GROWTHS, WEIGHTS) for chain in chains], entering[0], 1e-6)
    assert abs(generator(chains[1])).max() < 1e11

    # With unit noise the average cost is the co-state's mean over the long run.
    average = (WEIGHTS * (stays - means) / GROWTHS + stays * entering[::-1]).sum() / means.sum()
    found = [np.ravel(occupancy(chain)) @ costate(chain, GROWTHS, WEIGHTS) for chain in chains]
    assert_honest(found, average, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("centre", [0.05, 0.7, 2.5])
def test_a_rare_narrow_peak_is_not_missed(centre):
    parts = sm.LogNormal(np.log(centre), 1e-3), sm.Weibull(1.5, 2)
    scores, weights = np.polynomial.hermite_e.hermegauss(8)
    peak = weights @ -np.expm1(-2 * centre * np.exp(1e-3 * scores)) / (2 * weights.sum())
    stay = 0.01 * peak + 0.99 * discounted_stay(stats.weibull_min(1.5, scale=2).logsf, 2)
    chains = grids(alternating(sm.Mixture([0.01, 0.99], parts), sm.Exponential(1)), GROWTHS)
    wanted = renewal_costs(np.array([stay, 1 / 1.5]), GROWTHS, WEIGHTS)[0]
    assert_honest([cost(chain, GROWTHS, WEIGHTS) for chain in chains], wanted, 1e-7)


@pytest.mark.slow
def test_a_sample_with_an_outlier():
    durations = np.append(1 + 0.01 * np.random.default_rng(0).random(999), 1e6)
    stays = np.array([-np.expm1(-2 * durations).mean() / 2, 1 / 1.5])
    chain = grids(alternating(sm.Samples(durations), sm.Exponential(1)), GROWTHS)[1]
    wanted = renewal_costs(stays, GROWTHS, WEIGHTS)[0]
    assert cost(chain, GROWTHS, WEIGHTS) == pytest.approx(wanted, rel=1e-6)
    shares = occupancy(chain).sum(axis=(1, 2))
    assert shares[0] / shares[1] == pytest.approx(durations.mean(), rel=1e-9)


@pytest.mark.slow
def test_a_race_of_nearly_instant_clocks_keeps_its_odds():
    # Weibull clocks of one shape win in proportion to scale^-shape.
    scales = np.array([1e-3, 1e4])
    process = sm.SemiMarkov.race([[None, *(sm.Weibull(0.1, s) for s in scales)], None, None])
    odds = scales**-0.1 / (scales**-0.1).sum()
    np.testing.assert_allclose(occupancy(grids(process, [-1] * 3)[1]).sum((1, 2))[1:], odds, 1e-8)
    np.testing.assert_allclose(process.transitions[0, 1:], odds, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "growth"), [(2, 0.9), (2, 0.999), (0.5, 0.99)])
def test_a_state_that_grows_nearly_as_fast_as_the_tail_falls(shape, growth):
    carried = (1 - growth) ** -shape
    growths = np.array([growth, -4 * carried])
    stays = np.array([(carried - 1) / growth, 1 / (1 + 4 * carried)])
    chains = grids(alternating(sm.Gamma(shape, 1), sm.Gamma(1, 1)), growths)
    wanted = renewal_costs(stays, growths, WEIGHTS)[0]
    assert_honest([cost(chain, growths, WEIGHTS) for chain in chains], wanted, 1e-4)


def test_a_heavy_tail_ends_slowly_even_if_the_stay_is_short():
    """Otherwise the oldest gain would leave an unstable mode unstable."""
    stay, _ = with_mean("weibull", 0.8, 1e-6)
    chain = grids(alternating(stay, stay), [1.0, 1.0])[1]
    assert 0 < -chain.within[0, -1, 0, 0] < 2e-3
    assert cost(chain, [-1, -1], [1, 0]) == pytest.approx(0.5, rel=1e-5)
