"""The covariance of an estimate, against closed forms and a likelihood written with SciPy."""

import numpy as np
import pytest
from scipy import special, stats

import jsmjls as sm
from jsmjls.model.paths import parameters

pytestmark = pytest.mark.filterwarnings("ignore:mode '.*' has no observed exit")


def from_up(to, durations, family):
    log = {"from": "up", "to": to, "duration": durations}
    estimate = sm.estimate(log, from_="from", to="to", duration="duration", family=family)
    return estimate, estimate.covariance[estimate.modes.index("up")]


def test_censoring_correlates_jumps_with_holding_times_as_the_information_says():
    rng = np.random.default_rng(0)
    worn = rng.random(500) < 0.3
    lengths, watched = np.where(worn, 6, 2) * rng.weibull(2, 500), rng.uniform(1, 7, 500)
    to = np.where(lengths > watched, "up", np.where(worn, "worn", "down"))
    lengths = np.minimum(lengths, watched)
    _, block = from_up(to, lengths, "weibull")
    stems = [f"holding_to.{j}.{name}" for j in ("down", "worn") for name in ("shape", "scale")]
    assert [c.paths for c in block.coordinates] == [
        (f"modes.up.{stem}",) for stem in [*stems, "next.worn"]
    ]

    def log_likelihood(z):
        total = 0
        for name, at, p in ("down", 0, special.expit(-z[4])), ("worn", 2, special.expit(z[4])):
            law = {"x": lengths, "c": np.exp(z[at]), "scale": np.exp(z[at + 1])}
            pdf, sf = stats.weibull_min.pdf(**law), stats.weibull_min.sf(**law)
            total += p * ((to == name) * pdf + (to == "up") * sf)
        return np.log(total).sum()

    def curvature(u, v):
        corners = [s * t * log_likelihood(block.mean + s * u + t * v) for s, t in signs]
        return sum(corners) / 4e-6

    signs, steps = [(1, 1), (1, -1), (-1, 1), (-1, -1)], 1e-3 * np.eye(5)
    expected = np.linalg.inv([[-curvature(u, v) for u in steps] for v in steps])
    np.testing.assert_allclose(block.matrix, expected, rtol=1e-3, atol=1e-7)
    errors = np.sqrt(expected.diagonal())
    assert np.abs(expected[4, :4] / errors[4] / errors[:4]).max() > 0.1


def test_a_pool_shares_coordinates_and_its_jumps_are_multinomial():
    rng = np.random.default_rng(1)
    durations = np.append(rng.exponential(1, 60), rng.exponential(100, 43))
    estimate, block = from_up(np.repeat(list("BCD"), [60, 40, 3]), durations, "exponential")
    assert block.coordinates[1].paths == tuple(f"modes.up.holding_to.{j}.rate" for j in "CD")
    assert block.reference == "modes.up.next.B"
    expected = np.diag([1 / 60, 1 / 43, 1 / 40, 1 / 3])
    expected[2:, 2:] += 1 / 60
    np.testing.assert_allclose(block.matrix, expected, rtol=1e-3, atol=1e-8)
    known = parameters(sm.Problem(estimate.process, A=-1, B=1, Q=1, R=1, x0=1, horizon=1))
    values = block.parameters(block.mean)
    assert values.keys() == {path for path in known if ".next." in path or ".holding" in path}
    assert all(value == pytest.approx(known[path]) for path, value in values.items())
    draws = block.parameters(rng.multivariate_normal(block.mean, 100 * block.matrix, 50))
    assert all((np.asarray(each) > 0).all() for each in draws.values())
    np.testing.assert_allclose(sum(draws[f"modes.up.next.{j}"] for j in "BCD"), 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", ["exponential", "weibull", "gamma", "lognormal", "erlang", "truncated-normal"]
)
@pytest.mark.filterwarnings("ignore:.*fit is poor")
def test_every_family_gives_back_its_standard_errors(family):
    estimate, block = from_up("down", np.random.default_rng(2).gamma(4, size=200), family)
    (fitted,) = estimate.holding
    for index, ((path,), link) in enumerate(block.coordinates):
        name = path.removeprefix("modes.up.holding.")
        slope = fitted.parameters[name] if link == "log" else 1
        assert block.parameters(block.mean)[path] == pytest.approx(fitted.parameters[name])
        error = slope * block.matrix[index, index] ** 0.5
        assert error == pytest.approx(fitted.standard_errors[name])
    assert len(block.coordinates) + len(block.exact) == len(fitted.parameters)
    assert bool(block.exact) == (family == "erlang")


def test_a_parameter_without_an_error_has_a_reason():
    estimate, block = from_up("down", [2.0] * 6, "deterministic")
    assert [path for path, _ in block.exact] == ["modes.up.holding.value"]
    assert block.matrix.shape == estimate.covariance[0].matrix.shape == (0, 0)
    log = {"from": ["up", "down"] * 2, "to": ["down", "up"] * 2, "duration": [5, 0, 9, 0]}
    with pytest.warns(sm.JsmjlsWarning, match="shorter than the log can show"):
        estimate = sm.estimate(
            log, from_="from", to="to", duration="duration", step=1, family="exponential"
        )
    assert [path for path, _ in estimate.covariance[0].unknown] == ["modes.down.holding.rate"]
