import fit_reference as reference
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jsmjls as sm
from jsmjls.fitting.markovianize import design_model

SWAP = [[0, 1], [1, 0]]


def fitted(holding, order=None):
    return sm.markovianize(sm.SemiMarkov(SWAP, [holding, sm.Exponential(1.0)]), order).holding[0]


def transform(distribution):
    """The Laplace transform at a few points."""
    start, generator = distribution.phases()
    shifted = np.array([0.1, 0.5, 3])[:, None, None] * np.eye(len(start)) - generator
    return jnp.linalg.inv(shifted) @ -generator.sum(axis=1) @ start


@pytest.mark.slow
def test_the_argument_outranks_a_stays_own_order_and_exact_stays_are_kept():
    erlang = sm.Erlang(5, 2.0, order=2)
    process = sm.SemiMarkov.race([[None, sm.Weibull(2, 1, order=3)], [erlang, None]])
    assert [each.phase_count for each in sm.markovianize(process).holding_times()] == [3, 5]
    assert [each.phase_count for each in sm.markovianize(process, 2).holding_times()] == [2, 5]


def test_an_exponential_in_disguise_comes_out_exact_with_one_phase():
    np.testing.assert_allclose(fitted(sm.Weibull(1, 11.34)).generator, [[-1 / 11.34]], rtol=1e-8)


def test_the_chosen_order_is_the_smallest_adequate_one_in_any_unit():
    assert [fitted(sm.Weibull(2, scale)).phase_count for scale in (1e-6, 1e6)] == [3, 3]
    errors = [
        reference.error(fitted(sm.Weibull(2, 1), n), stats.weibull_min(2).pdf) for n in (2, 3)
    ]
    assert errors[0] > 0.025 > errors[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "holding",
    [
        sm.Deterministic(2.0),
        sm.Gamma(0.4, 2.0),
        sm.Mixture([0.5, 0.5], [sm.Deterministic(2.0), sm.TruncatedNormal(1, 1)]),
        sm.Samples([0.5, 1, 1.2, 3]),
    ],
    ids=lambda holding: type(holding).__name__,
)
def test_laws_with_no_l2_density_get_a_certified_fit_of_the_right_mean(holding):
    found = fitted(holding, 4)
    assert sm.certify(*reference.arrays(found)).nonnegative
    assert reference.mean(found) == pytest.approx(float(holding.mean()), rel=0.08)


FAR_ENDS = {
    "gamma": lambda scale: sm.Gamma(0.02, 0.02 / scale, order=4),
    "weibull": lambda scale: sm.Weibull(0.1, scale, order=4),
    "lognormal": lambda scale: sm.LogNormal(np.log(scale), 8, order=4),
}


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("family", FAR_ENDS)
def test_a_stay_of_many_decades_is_fitted_where_the_plant_feels_it(family, scale):
    stay = FAR_ENDS[family](scale)
    process = sm.SemiMarkov(SWAP, [stay, sm.Exponential(1.0)])
    found = design_model(sm.Problem(process, A=1, B=1, Q=1, R=1, horizon=5, x0=1)).holding[0]
    start, generator = reference.arrays(found)
    assert sm.certify(start, generator).nonnegative and np.abs(generator).max() < 1e10
    times = np.geomspace(0.01, 5, 8)
    survival = reference.occupancy(found, times).sum(axis=1)
    np.testing.assert_allclose(survival, stay.survival(times), atol=0.04)


@pytest.mark.slow
def test_a_second_derivative_in_the_shape_matches_differences_of_the_first():
    def slope(shape):
        total = lambda shape: transform(fitted(sm.Weibull(shape, 2.0), 4)).sum()  # noqa: E731
        return jax.jvp(total, (shape,), (1.0,))[1]

    both = jax.jit(lambda shape: jax.jvp(slope, (shape,), (1.0,)))
    for shape in (0.8, 2.5):
        difference = (both(shape + 0.005)[0] - both(shape - 0.005)[0]) / 0.01
        assert both(shape)[1] == pytest.approx(float(difference), rel=2e-3)


@pytest.fixture(scope="module")
def slopes():
    """The fit's transform and its gradient in (shape, scale), batched and compiled."""

    def total(parameters):
        return transform(fitted(sm.Weibull(*parameters), 4)).sum()

    return jax.jit(jax.vmap(jax.value_and_grad(total))).trace(np.ones((3, 2)))


@pytest.mark.slow
def test_derivatives_of_a_batch_of_fits_match_central_differences(slopes):
    def plain(parameters):
        return float(transform(fitted(sm.Weibull(*parameters), 4)).sum())

    points = np.array([[2.5, 11.25], [1.4, 0.5], [2.0, -1.0]])
    values, gradients = slopes.lower().compile()(points)
    for point, value, gradient in zip(points[:2], values, gradients, strict=False):
        assert value == pytest.approx(plain(point), rel=1e-7)
        differences = [
            (plain(point + step) - plain(point - step)) / 2e-4 for step in 1e-4 * np.eye(2)
        ]
        np.testing.assert_allclose(gradient, differences, rtol=1e-4)
    assert np.isnan(values[2])


@pytest.mark.slow
def test_fits_and_their_gradients_lower_for_cuda_with_no_callback(slopes):
    def both(times):
        return sm.fit(times, 3, kind="ph"), sm.fit(sm.Gamma(times[0], 1.0), 3)

    for traced in (slopes, jax.jit(jax.vmap(both)).trace(np.ones((2, 50)))):
        assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
