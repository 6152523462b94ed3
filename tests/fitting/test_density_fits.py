import math

import fit_reference as reference
import jax
import numpy as np
import pytest
from scipy import stats

import jsmjls as sm
from jsmjls.fitting.grid import grid_for


def lognormal(mu, sigma):
    return stats.lognorm(sigma, scale=np.exp(mu))


def touching(t):
    return (t - 1) ** 2 * np.exp(-t)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "order", "kind", "most"),
    [
        (stats.weibull_min(4), 6, "me", 0.048),
        (stats.weibull_min(4), 7, "me", 0.015),
        (stats.weibull_min(2.5), 4, "me", 0.034),
        (stats.weibull_min(2.2), 4, "me", 0.016),
        (stats.weibull_min(2.0), 4, "me", 0.007),
        (stats.weibull_min(1.8), 3, "me", 0.010),
        (stats.weibull_min(1.4), 3, "me", 0.032),
        (stats.weibull_min(1.2), 3, "me", 0.011),
        (lognormal(-0.02, 0.2), 7, "me", 0.022),
        (stats.uniform(0, 1), 7, "me", 0.17),
        (stats.uniform(1, 1), 7, "me", 0.33),
        (touching, 3, "me", 1e-4),
        (stats.weibull_min(1.5), 8, "ph", 0.004),
        (lognormal(-0.32, 0.8), 8, "ph", 0.007),
        (lognormal(-1.62, 1.8), 8, "ph", 0.017),
    ],
)
def test_the_default_call_meets_the_published_figures(target, order, kind, most):
    found = sm.fit(target, order, kind=kind)
    error = reference.error(found.distribution, getattr(target, "pdf", target))
    assert error <= most
    assert found.l2_error == pytest.approx(error, rel=1e-3, abs=1e-7)
    assert found.fit_percent == pytest.approx(100 * (1 - error), abs=0.05)
    assert found.nonnegative is True
    assert reference.density(found.distribution).min() > -1e-13
    start, generator = reference.arrays(found.distribution)
    assert len(start) == order
    type(found.distribution)(generator, start)  # which checks the signs, or the certificate
    if kind == "ph":
        assert isinstance(found.distribution, sm.PhaseType)
        assert start[0] == 1
        assert not np.tril(generator, -1).any() and not np.triu(generator, 2).any()
        gaps = np.abs(np.diff(np.diag(generator)) / np.diag(generator)[1:])
        assert ((gaps == 0) | (gaps > 1e-8)).all()  # or scipy.linalg.expm loses its digits


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sigma", "order", "kind", "most"),
    [(2.0, 4, "ph", 0.028), (1.2, 4, "me", 0.011), (2.0, 8, "me", 0.002)],
)
def test_the_search_finds_the_steep_rise_before_a_long_tail(sigma, order, kind, most):
    assert sm.fit(sm.LogNormal(0, sigma), order, kind=kind).l2_error < most


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "most"), [(0.65, 0.05), (0.8, 0.006)])
def test_steep_densities_get_poles_over_many_decades(shape, most):
    found = sm.fit(sm.Weibull(shape, 1), 8)
    assert found.l2_error < most and sm.certify(*reference.arrays(found.distribution)).nonnegative
    # The poles are real and apart, so the error is a sum over exponentials.
    start, generator = reference.arrays(found.distribution)
    poles, vectors = np.linalg.eig(generator)
    residues = (start @ vectors) * np.linalg.solve(vectors, -generator.sum(axis=1))
    times = np.exp(np.arange(-120, 6, 0.02))
    wanted = stats.weibull_min(shape).pdf(times)
    gaps = (np.exp(np.outer(times, poles)) @ residues).real - wanted
    assert found.l2_error == pytest.approx(np.sqrt(times @ gaps**2 / (times @ wanted**2)), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "orders"), [(0.65, range(4, 10)), (2, (7, 8))])
def test_the_error_never_rises_with_the_order(shape, orders):
    errors = [float(sm.fit(sm.Weibull(shape, 1), order).l2_error) for order in orders]
    assert errors == sorted(errors, reverse=True)


@pytest.mark.slow
def test_a_ph_fit_in_capitals_is_exact_where_phases_are_to_spare():
    found = sm.fit(stats.gamma(2, scale=0.5), 3, kind="PH")
    assert isinstance(found.distribution, sm.PhaseType) and found.distribution.phase_count == 3
    assert reference.error(found.distribution, stats.gamma(2, scale=0.5).pdf) < 1e-4


@pytest.mark.slow
def test_a_transformed_fit_matches_plain_ones_and_their_differences():
    def mean(shape):
        return sm.fit(sm.Weibull(shape, 1), 3).distribution.mean()

    value, slope = jax.jit(lambda shape: jax.jvp(mean, (shape,), (1.0,)))(0.8)
    assert value == pytest.approx(float(mean(0.8)), rel=1e-6)
    assert slope == pytest.approx(float(mean(0.801) - mean(0.799)) / 0.002, rel=1e-3)


@pytest.mark.parametrize("depth", [0, 22])
def test_the_flow_on_the_grid_keeps_its_digits_under_a_fast_pole(depth):
    grid, rates = grid_for(4, depth), np.array([1e-3, 2.0**depth])
    flow = jax.jit(grid.flow)(-np.diag(rates), np.ones(2), 0.5)
    np.testing.assert_allclose(flow, np.exp(-0.5 * np.outer(rates, grid.nodes)), atol=1e-12)
    assert (np.diff(grid.nodes) > 0).all()


@pytest.mark.slow
def test_a_density_with_no_l2_norm_fits_in_l1():
    found = sm.fit(sm.Weibull(0.5, 1), 8, kind="ph")
    assert reference.error(found.distribution, stats.weibull_min(0.5).pdf, power=1) <= 0.052
    assert found.l2_error < 0.01


@pytest.mark.slow
def test_fits_repeat_exactly_and_follow_the_unit_of_time():
    first, again, micro = (sm.fit(sm.Weibull(2, scale), 3) for scale in (1.0, 1.0, 1e-6))
    np.testing.assert_array_equal(first.distribution.generator, again.distribution.generator)
    times = np.linspace(0.1, 3, 9)
    np.testing.assert_allclose(
        1e-6 * reference.density(micro.distribution, 1e-6 * times),
        reference.density(first.distribution, times),
        atol=1e-6,
    )


def test_a_density_function_may_take_one_number_in_any_unit_and_any_mass():
    with pytest.warns(sm.JsmjlsWarning, match="integrates to 2,"):
        found = sm.fit(lambda t: 2 * t * math.exp(-t / 3e7) / 9e14, 2)
    assert found.l2_error < 1e-4
    assert reference.mean(found.distribution) == pytest.approx(6e7, rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((sm.Weibull(2, 1), 0), {}, "order: must be a positive whole"),
        ((sm.Weibull(2, 1), None), {}, "order: must be a positive whole"),
        ((sm.Weibull(2, 1), 10**6), {}, "past the limit"),
        ((sm.Weibull(2, 1), 3), {"kind": "coxian"}, "kind: expected"),
        ((sm.Weibull(2, 1), 3), {"weights": [1]}, "only to a list of durations"),
        ((stats.norm(), 3), {}, "cannot be negative"),
        ((lambda t: np.sin(t) * np.exp(-t), 3), {}, "negative at t = "),
        ((lambda t: 0 * t, 3), {}, "zero at every time"),
        ((lambda t: 1 / (1 + t) ** 2, 3), {}, "finite mean"),
        ((stats.expon.cdf, 3), {}, "finite mean"),
    ],
)
def test_bad_requests_are_refused_by_name(arguments, options, words):
    with pytest.raises(sm.InputError, match=words):
        sm.fit(*arguments, **options)


def test_reduction_finds_a_hidden_low_order():
    # Two copies of an Erlang chain side by side are still that Erlang law.
    chain = 3 * (np.eye(2, k=1) - np.eye(2))
    padded = sm.PhaseType(np.kron(np.eye(2), chain), [0.3, 0, 0.7, 0])
    smallest = sm.reduce(padded, error=1e-3)
    assert smallest.phase_count == 2
    assert reference.error(smallest, stats.gamma(2, scale=1 / 3).pdf) < 1e-3


@pytest.mark.slow
def test_reduction_keeps_a_ph_distribution_ph_when_asked():
    erlang, pdf = sm.Erlang(8, 8.0), stats.gamma(8, scale=1 / 8).pdf
    signed, plain = sm.reduce(erlang, 4), sm.reduce(erlang, 6, kind="ph")
    sm.PhaseType(*reference.arrays(plain)[::-1])
    assert (signed.phase_count, plain.phase_count) == (4, 6)
    assert reference.error(plain, pdf) < reference.error(sm.reduce(sm.Erlang(6, 6.0), 6), pdf)
    assert reference.error(signed, pdf) < 0.2
    assert sm.reduce(erlang, 9).phase_count == 8
    with pytest.raises(sm.InputError, match="either an order or an error"):
        sm.reduce(erlang)
    with pytest.raises(sm.InputError, match="expected a PH or ME distribution, got Weibull"):
        sm.reduce(sm.Weibull(2, 1), 2)
