"""Every family against scipy.stats."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats as stats

import jsmjls as sm
from jsmjls.distributions.convert import as_holding_time
from jsmjls.numerics.arrays import compiled

TIMES = np.array([0.05, 0.7, 1.2, 1.9])
LEVELS = np.array([0.01, 0.4, 0.95])
STAGES = [[-2, 2, 0], [0, -2, 2], [0, 0, -2]]
FAMILIES = {
    "exponential": (lambda: sm.Exponential(2), stats.expon(scale=0.5)),
    "erlang": (lambda: sm.Erlang(3, 2), stats.erlang(3, scale=0.5)),
    "gamma": (lambda: sm.Gamma(0.6, 2), stats.gamma(0.6, scale=0.5)),
    "weibull": (lambda: sm.Weibull(2.5, 1.5), stats.weibull_min(2.5, scale=1.5)),
    "lognormal": (lambda: sm.LogNormal(-0.2, 0.7), stats.lognorm(0.7, scale=np.exp(-0.2))),
    "truncated": (lambda: sm.TruncatedNormal(0.5, 1), stats.truncnorm(-0.5, np.inf, 0.5, 1)),
    "uniform": (lambda: sm.Uniform(0.5, 2), stats.uniform(0.5, 1.5)),
    "phase-type": (lambda: sm.PhaseType(STAGES), stats.erlang(3, scale=0.5)),
    "mixture": (
        lambda: sm.Mixture([0.3, 0.7], [sm.Exponential(2), stats.expon(0, 0.5)]),
        stats.expon(0, 0.5),
    ),
    "shifted scipy": (lambda: as_holding_time(stats.gamma(2, 0.5)), stats.gamma(2, 0.5)),
    "bounded scipy": (lambda: as_holding_time(stats.beta(2, 0.7, 0, 2)), stats.beta(2, 0.7, 0, 2)),
}


def describe(stay):
    curves = [getattr(stay, name)(TIMES) for name in ("pdf", "cdf", "survival", "hazard")]
    moments = jnp.stack([stay.mean(), stay.variance(), stay.moment(3)])
    return *curves, moments, stay.quantile(LEVELS), stay.sample(jax.random.key(0), 2000)


describe = compiled(describe, runs_briefly=True)


@pytest.mark.parametrize("name", FAMILIES)
def test_against_scipy(name):
    make, frozen = FAMILIES[name]
    *found, sample = describe(make())
    curves = (
        frozen.pdf(TIMES),
        frozen.cdf(TIMES),
        frozen.sf(TIMES),
        frozen.pdf(TIMES) / frozen.sf(TIMES),
    )
    wanted = *curves, [frozen.mean(), frozen.var(), frozen.moment(3)], frozen.ppf(LEVELS)
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)
    assert stats.kstest(np.asarray(sample), frozen.cdf).pvalue > 1e-3


@pytest.mark.slow
def test_scipy_distributions_need_not_be_frozen():
    histogram = stats.rv_histogram(([1, 3], [0, 1, 2]))
    for given in histogram, stats.truncate(stats.Normal(mu=1), lb=0):
        np.testing.assert_allclose(as_holding_time(given).cdf(TIMES), given.cdf(TIMES), atol=1e-6)
    assert as_holding_time(stats.Uniform(a=1, b=3)).high == 3


def test_a_matrix_exponential_that_touches_zero():
    stay = sm.MatrixExponential([[-1, 0, 0], [1, -1, 0], [0, 1, -1]], [1, -2, 2])
    pdf, *_, sample = describe(stay)
    np.testing.assert_allclose(pdf, (TIMES - 1) ** 2 * np.exp(-TIMES), rtol=1e-10)
    assert stats.kstest(np.asarray(sample), lambda t: 1 - (t**2 + 1) * np.exp(-t)).pvalue > 1e-3


def test_atoms():
    _, cdf, _, _, moments, _, sample = describe(sm.Deterministic(1.2))
    np.testing.assert_allclose([*cdf, *moments], [0, 0, 1, 1, 1.2, 0, 1.2**3], atol=1e-14)
    assert (sample == 1.2).all()
    kaplan_meier = sm.Samples([0.5, 1, 1.5, 2], censored=[0, 1, 0, 0])
    np.testing.assert_allclose(describe(kaplan_meier)[2], [1, 0.75, 0.75, 0.375])


def test_tails_stay_accurate_past_underflow():
    far = jax.jit(lambda stay: stay.log_survival(1000.0))
    wanted = -2000 + np.log(1 + 2000 + 2000**2 / 2)
    for stay in (sm.Erlang(3, 2), sm.Gamma(3, 2), sm.PhaseType(STAGES)):
        assert far(stay) == pytest.approx(wanted, rel=1e-12)


@pytest.mark.slow
def test_derivatives_in_the_parameters():
    def both(shape):
        stay = sm.Gamma(shape, 2.0)
        return jnp.stack([stay.survival(1.0), stay.quantile(0.3)])

    def reference(shape):
        return np.array([stats.gamma.sf(2, shape), stats.gamma.ppf(0.3, shape) / 2])

    wanted = (reference(1.7 + 1e-5) - reference(1.7 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jit(jax.jacfwd(both))(1.7), wanted, rtol=1e-6)


def test_a_race_against_quadrature():
    process = sm.SemiMarkov.race([[None, sm.Weibull(0.7, 1), sm.Deterministic(0.8)], None, None])
    survival = stats.weibull_min(0.7).sf
    np.testing.assert_allclose(process.transitions[0], [0, 1 - survival(0.8), survival(0.8)])
    mean = scipy.integrate.quad(survival, 0, 0.8)[0]
    assert process.memoryless().holding[0].rate == pytest.approx(1 / mean, rel=1e-8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sm.Weibull(2, -1), "Weibull.scale: must be positive"),
        (lambda: sm.LogNormal(np.nan, 1), "LogNormal.mu: must be finite"),
        (lambda: sm.Erlang(2.5, 1), "Erlang.shape: must be a positive whole number"),
        (lambda: sm.Uniform(2, 1), "Uniform.high"),
        (lambda: sm.Weibull(2, 1, order=1000), "past the limit"),
        (lambda: sm.Mixture([0.5, 0.4], [sm.Exponential(1)] * 2), "sum to 0.9"),
        (lambda: sm.PhaseType([[-1, -1], [0, -1]]), "negative rate"),
        (lambda: sm.PhaseType([[-1, 1], [1, -1]]), "eigenvalue"),
        (lambda: sm.MatrixExponential([[-1, 0], [0, -2]], [-1, 2]), "negative at t"),
        (lambda: as_holding_time(stats.norm(5, 1)), "cannot be negative.*TruncatedNormal"),
        pytest.param(
            lambda: as_holding_time(stats.Binomial(n=4, p=0.5)),
            "zero has a probability",
            marks=pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16"),
        ),
        (lambda: as_holding_time(stats.pareto(0.8)), "no finite mean"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(sm.InputError, match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.05, 1.7, 400.0])
def test_second_derivatives_in_the_parameters(shape):
    def reference(point):
        frozen = stats.gamma(point[0], scale=1 / point[1])
        return np.array([frozen.logsf(0.6 * shape), np.log(frozen.ppf(0.3))])

    point = np.array([shape, 2.0])
    steps = np.diag(3e-4 * point)
    wanted = [
        [
            sum(i * j * reference(point + i * one + j * other) for i in (-1, 1) for j in (-1, 1))
            for one in steps
        ]
        for other in steps
    ]
    found = gamma_hessians(point, 0.6 * shape) * np.outer(point, point)
    np.testing.assert_allclose(found, np.transpose(wanted) / 6e-4**2, rtol=1e-4, atol=1e-6)


@compiled
def gamma_hessians(point, t):
    def both(point):
        stay = sm.Gamma(*point)
        return jnp.stack([stay.log_survival(t), jnp.log(stay.quantile(0.3))])

    return jax.hessian(both)(point)


def test_a_quantile_on_an_atom_moves_with_it():
    def median(value):
        return sm.Mixture([0.6, 0.4], [sm.Deterministic(value), sm.Exponential(1)]).quantile(0.5)

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(median))(0.7), (0.7, 1))
