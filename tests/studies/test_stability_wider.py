"""`stability` on stiff plants, stays from the far ends, resets, observers and discrete time."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import jsmjls as sm
from jsmjls.model.controller import Ages, as_controller
from jsmjls.model.observer import Observer

SWAP = [[0, 1], [1, 0]]
RATES = np.array([[-1.0, 1], [2, -2]])


def plant(process, A, B=None, **fields):
    states = np.shape(A)[-1] if np.ndim(A) == 3 else 1
    B = np.ones((states, 1)) if B is None else B
    return sm.Problem(process, A=A, B=B, Q=1, R=1, horizon=np.inf, x0=np.ones(states), **fields)


def assert_rate(result, exact, tolerance):
    """The estimate of error covers the true error, and is itself small."""
    assert abs(result.growth_rate - exact) <= result.growth_rate_error <= tolerance


def lifted_rate(rates, drifts, resets=None):
    identity = np.eye(len(drifts[0]))
    resets = [identity] * len(drifts) if resets is None else resets
    rows = [[rate * np.kron(J, J) for rate in rates[:, j]] for j, J in enumerate(resets)]
    for i, F in enumerate(drifts):
        rows[i][i] = np.kron(F, identity) + np.kron(identity, F) + rates[i, i] * np.eye(F.size)
    return np.linalg.eigvals(np.block(rows)).real.max()


def test_an_age_law_over_stays_of_a_million_time_constants():
    """Its flow over one age cell is far below the smallest float."""
    process = sm.SemiMarkov(SWAP, [sm.Deterministic(2e6), sm.Deterministic(1e6)])
    ages = Ages(jnp.array([[0, 1e6]] * 2), jnp.array([[[0.25e6, 0.75e6], [2e6, 3e6]]] * 2))
    gains = jnp.array([[[-1.0, -3], [-4, -4]]] * 2)[..., None, None]
    result = sm.stability(plant(process, [0, 1]), sm.Controller(gains, ages, process.names))
    # Over the first cell the gain falls in a straight line from 0 to -4, so its mean is -2.
    assert_rate(result, 2 * (-2 - 4 + (1 - 2)) / 3, 1e-7)


@pytest.mark.slow
def test_the_aircraft_with_stays_a_million_times_longer(data_folder):
    data = np.load(data_folder / "aircraft.npz")
    holding = [sm.Weibull(2, 1e7), sm.Weibull(1.5, 4e6), sm.LogNormal(np.log(2e6), 0.5)]
    process = sm.SemiMarkov([[0, 0.8, 0.2], [0.5, 0, 0.5], [1, 0, 0]], holding)
    B = np.stack([data[name] for name in ("B", "B_degraded", "B_failed")])
    fields = {name: data[name] for name in ("A", "Q", "R", "x0")}
    problem = sm.Problem(process, B=B, horizon=np.inf, **fields)
    result = sm.stability(problem, sm.solve(problem))
    assert float(result.growth_rate) == pytest.approx(-1.418507, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("mean", [1e-6, 1e-3, 1, 1e6])
def test_a_stiff_plant_too_large_to_lift(mean):
    random, speeds = np.random.default_rng(0), np.geomspace(1, 1e4, 13)
    mixing = linalg.qr(random.normal(size=(13, 13)))[0]
    coupling = random.normal(size=(2, 13, 13)) * np.sqrt(np.outer(speeds, speeds)) / 7
    A = mixing @ (coupling - np.diag(speeds)) @ mixing.T
    result = sm.stability(plant(sm.Markov(RATES / mean), A))
    assert_rate(result, lifted_rate(RATES / mean, A), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("mean", [1e-6, 1, 1e6])
@pytest.mark.parametrize("family", ["gamma", "weibull", "narrow", "wide"])
def test_stays_from_the_far_ends(family, mean):
    sigma, u = 8 if family == "wide" else 1e-3, np.linspace(-45, 22, 50_001)
    stay = sm.LogNormal(np.log(mean) - sigma**2 / 2, sigma)
    times, weights = mean * np.exp(sigma * u - sigma**2 / 2), stats.norm.pdf(u)
    if family == "weibull":
        stay = sm.Weibull(0.1, mean / 3628800)
        times, weights = mean / 3628800 * np.exp(10 * u), np.exp(u - np.exp(u))
    if family == "gamma":
        stay = sm.Gamma(0.02, 0.02 / mean)

    def excess(s):  # The second stay's transform is 1 / (1 + mean (s - 1)).
        if family == "gamma":
            return np.expm1(-0.02 * np.log1p((2 + s) * mean / 0.02)) - mean * (s - 1)
        return np.expm1(-(2 + s) * times) @ weights / weights.sum() - mean * (s - 1)

    result = sm.stability(plant(sm.SemiMarkov(SWAP, [stay, sm.Exponential(1 / mean)]), [-1, 0.5]))
    assert_rate(result, optimize.brentq(excess, -2, 1, xtol=1e-14), 1e-6)


@pytest.mark.slow
def test_states_that_take_turns_to_fall_out_of_range():
    process = sm.SemiMarkov(SWAP, [sm.Deterministic(1e4)] * 2)
    A = np.array([[[-1, 5], [0, -2.0]], [[-3, 1], [0, -1]]])
    assert_rate(sm.stability(plant(process, A)), -3, 1e-6)


def test_resets_and_an_observer_with_the_wrong_model():
    (A, B, C, J), (a, b, c, j) = np.random.default_rng(1).uniform(0.5, 1.5, (2, 4, 2))
    K, H, process = np.array([-2, -3.0]), np.array([2, 4.0]), sm.Markov(RATES, initial_age=3)
    problem = plant(process, A, B, C=C, V=1, reset=J, drift=1, discount=5)
    model = plant(process, a, b, C=c, V=1, reset=j)
    law = np.stack([K, [7, 8]], axis=1)[:, None]
    controller = as_controller(problem, law, Observer.of(model, jnp.asarray(H)[:, None, None]))
    drifts = np.array([[A, B * K], [H * C, a + b * K - H * c]]).transpose(2, 0, 1)  # in [x, z]
    exact = lifted_rate(RATES, drifts, [np.diag(pair) for pair in zip(J, j, strict=True)])
    assert_rate(sm.stability(problem, controller), exact, 1e-7)
    with pytest.raises(sm.InputError, match="has no observer"):
        sm.stability(problem, law)


@pytest.mark.slow
def test_a_reset_to_zero_leaves_only_the_tails():
    def rate(shape):
        process = sm.SemiMarkov(SWAP, [sm.Weibull(shape, 0.25), sm.Weibull(2, 1)])
        return sm.stability(plant(process, [1, 3], reset=[1, 0])).growth_rate

    assert [rate(0.9), rate(1), rate(1.1)] == [2, -2, -np.inf]


@pytest.mark.parametrize("leaving", [pytest.param(0.4, marks=pytest.mark.slow), 1e-6])
def test_discrete_markov_loops_match_the_lifted_matrix(leaving):
    chain, dt = np.eye(2) + leaving * RATES, 0.1
    A = np.eye(2) + leaving * np.random.default_rng(0).normal(size=(2, 2, 2))
    lifted = np.kron(chain.T, np.eye(4)) @ linalg.block_diag(*(np.kron(a, a) for a in A))
    exact = np.log(abs(np.linalg.eigvals(lifted)).max()) / dt
    result = sm.stability(plant(sm.SemiMarkov.from_steps(chain, dt), A, dt=dt))
    assert_rate(result, exact, 2e-5 * leaving)


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "sigma"), [(5, 0.5), (400.3, 1e-3), (1e6, 0.1)])
def test_discrete_age_gains_match_a_sum_over_every_step(steps, sigma):
    dt, count = 0.5, np.arange(1, 30 + int(steps * np.exp(8 * sigma)))
    chances = -np.diff(stats.lognorm(sigma, scale=steps).sf(count), prepend=1)
    edge = np.round(steps)
    logs = np.cumsum(np.log1p(np.where(count <= edge, (count - 1) / edge, -2) / steps))

    def excess(s):  # The second mode multiplies the state by 1.2 in each of its three steps.
        return chances @ np.exp(2 * logs - s * dt * count) * 1.2**6 * np.exp(-3 * s * dt) - 1

    process = sm.SemiMarkov(SWAP, [sm.LogNormal(np.log(steps * dt), sigma), sm.Deterministic(1.2)])
    ages = Ages(dt * edge * jnp.array([[0, 1]] * 2), dt * edge * jnp.array([[[0, 1], [2, 3]]] * 2))
    gains = jnp.array([[[0, 1], [-2, -2]]] * 2)[..., None, None] / steps
    controller = sm.Controller(gains, ages, process.names, dt=dt)
    result = sm.stability(plant(process, [1, 1.2], [1, 0], dt=dt), controller)
    assert_rate(result, optimize.brentq(excess, 0, 9 / steps, xtol=1e-18), 1e-5 / steps + 1e-10)


@pytest.mark.slow
def test_tails_decide_in_discrete_time_too():
    process = sm.SemiMarkov(SWAP, [sm.LogNormal(-3, 0.1), sm.Deterministic(1)])
    assert_rate(sm.stability(plant(process, [-1.01, 0], dt=0.5)), 4 * np.log(1.01), 1e-8)
