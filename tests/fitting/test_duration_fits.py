import fit_reference as reference
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jsmjls as sm


def test_one_phase_has_the_closed_form_rate_under_weights_and_censoring():
    rng = np.random.default_rng(0)
    times, weights = rng.exponential(size=60), rng.integers(1, 4, 60)
    censored, times = times > 1.2, np.minimum(times, 1.2)
    events, exposure = weights @ ~censored, weights @ times
    found = sm.fit(times, 1, weights=weights, censored=censored)
    assert reference.mean(found.distribution) == pytest.approx(exposure / events, rel=1e-4)
    assert found.log_likelihood == pytest.approx(events * (np.log(events / exposure) - 1), rel=1e-7)
    assert found.l2_error is None
    samples = sm.Samples(np.repeat(times, weights), censored=np.repeat(censored, weights))
    assert sm.fit(samples, 1).log_likelihood == pytest.approx(float(found.log_likelihood), rel=1e-9)


def test_durations_may_be_a_table_of_one_column():
    table = pd.DataFrame({"hours": [1.0, 2.0, 6.0]}, dtype=object)
    assert reference.mean(sm.fit(table, 1).distribution) == pytest.approx(3, rel=1e-3)


def test_a_duration_of_zero_is_one_too_short_to_show():
    with pytest.warns(sm.JsmjlsWarning, match="1 of zero count as below 0.5"):
        found = sm.fit([0, 1, 2], 1)
    assert found.log_likelihood == sm.fit([0, 1, 2], 1, upper=[0.5, 1, 2]).log_likelihood


def test_intervals_give_back_the_law_behind_them():
    times = stats.gamma(3, scale=0.5).rvs(20000, random_state=0)
    low, upper = np.floor(np.minimum(times, 4)), np.where(times < 4, np.floor(times) + 1, np.inf)
    found = sm.fit(low, 3, upper=upper)
    edges = np.arange(5)
    masses = -np.diff(reference.occupancy(found.distribution, edges).sum(axis=1), append=0)
    counts = np.bincount(low.astype(int))
    assert found.log_likelihood == pytest.approx(counts @ np.log(masses), rel=1e-9)
    np.testing.assert_allclose(masses, counts / 20000, atol=0.004)


def test_the_likelihood_is_that_of_the_unbinned_data_in_any_unit():
    times = stats.weibull_min(2).rvs(300, random_state=1)
    years, microseconds = sm.fit(times, 3), sm.fit(times * 3e13, 3)
    exact = np.log(reference.density(years.distribution, times)).sum()
    assert years.log_likelihood == pytest.approx(exact, rel=1e-9)
    assert exact > stats.weibull_min(2).logpdf(times).sum() - 1
    assert microseconds.log_likelihood + 300 * np.log(3e13) == pytest.approx(exact, abs=1e-4)


@pytest.mark.slow
def test_a_second_derivative_in_binned_durations_is_refused():
    def mean(last):
        return sm.fit([1.0, 2.0, last], 1).distribution.mean()

    with pytest.raises(sm.InputError, match="no second derivative in observed durations"):
        jax.eval_shape(jax.jacfwd(jax.jacfwd(mean)), 3.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("times", "words"),
    [
        ([1, 2, 3.5, 4, 9], "only 5 distinct"),
        (np.full(100, 3.0), "only 1 distinct"),
        (np.r_[stats.norm(1, 0.05).rvs(1000, random_state=0), 1e6], "over 1,000 times"),
    ],
)
def test_hopeless_data_give_a_valid_distribution_and_a_warning(times, words):
    with pytest.warns(sm.JsmjlsWarning, match=words):
        found = sm.fit(times, 8)
    assert sm.certify(*reference.arrays(found.distribution)).nonnegative
    assert reference.mean(found.distribution) == pytest.approx(np.mean(times), rel=0.05)
    assert found.log_likelihood > stats.expon(scale=np.mean(times)).logpdf(times).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "column", "best_peer"),  # the peers' figures are those of benchmarks/fits.py
    [("faithful.csv", 1, -4.3521), ("bcpaug89_1000.csv", 0, 5.0691)],
)
def test_held_out_likelihood_beats_the_peers(data_folder, name, column, best_peer):
    times = np.loadtxt(data_folder / name, delimiter=",", skiprows=1, usecols=column)
    train, held_out = np.array_split(np.random.default_rng(0).permutation(times), 2)
    fitted = sm.fit(train, 8).distribution
    assert np.log(reference.density(fitted, held_out)).mean() > best_peer


@pytest.mark.parametrize(
    ("times", "options", "words"),
    [
        ([], {}, "durations: expected a list"),
        ([[1, 2], [3, 4]], {}, "durations: expected a list"),
        ("stays.csv", {}, "durations: expected real numbers"),
        ([1, np.nan], {}, "durations: must be finite"),
        (np.ma.masked_greater([1, 2, 3], 2), {}, "durations: has masked entries"),
        (np.array([1, 2], "timedelta64[h]"), {}, "durations: holds time spans; divide"),
        ([1, -2], {}, "durations: cannot be negative"),
        ([0, 0], {}, "every one is zero"),
        ([1, 2], {"weights": [1]}, r"weights: expected shape \(2,\)"),
        ([1, 2], {"censored": [True, True]}, "no stay with a positive weight was seen to end"),
        ([1, 2], {"upper": [3, 1]}, "upper: entry 1 is below"),
    ],
)
def test_bad_durations_are_refused_by_name(times, options, words):
    with pytest.raises(sm.InputError, match=words):
        sm.fit(times, 1, **options)
