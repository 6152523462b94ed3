"""The age and exponential laws in discrete time, against independent recursions."""

import dataclasses
import math

import jax
import numpy as np
import plain_recursion
import pytest
import scipy.linalg
from scipy import stats

import jsmjls as sm
from jsmjls.control import refinement

SWAP = np.array([[0, 1], [1, 0]])


@pytest.fixture(scope="module")
def packet_loss(case):
    return case("packet_loss")


@pytest.fixture(scope="module")
def endless(packet_loss):
    return packet_loss.replace(horizon=math.inf)


def with_stays(problem, *stays, **options):
    process = sm.SemiMarkov(SWAP, stays, names=problem.process.names, **options)
    return problem.replace(process=process)


def test_packet_loss_is_the_exact_recursion(packet_loss, expected):
    survivals = stats.weibull_min(2.5, scale=1.5).sf, stats.uniform(0.2, 0.5).sf
    solution = sm.solve(packet_loss)
    exact = plain_recursion.optimum(packet_loss, survivals, SWAP, steps=60, ages=61)
    assert solution.cost == pytest.approx(expected["packet_loss"]["age"], rel=1e-9)
    assert abs(solution.cost - exact) <= solution.cost_error < 1e-10
    assert sm.evaluate(packet_loss, solution).cost == pytest.approx(exact, rel=1e-12)


def test_packet_loss_with_no_end(endless, expected):
    average = expected["packet_loss"]["age_average_per_step"]
    assert sm.solve(endless).cost == pytest.approx(average, abs=5e-8)


def test_a_stay_under_way(packet_loss):
    survivals = stats.weibull_min(2.5, scale=1.5).sf, stats.uniform(0.2, 0.5).sf
    exact = plain_recursion.optimum(packet_loss, survivals, SWAP, 60, ages=80, first_age=12)
    assert sm.solve(packet_loss.replace(initial_age=1.2)).cost == pytest.approx(exact, rel=1e-11)


@pytest.mark.slow
def test_a_fixed_stay_is_not_lengthened_by_rounding(packet_loss):
    problem = with_stays(packet_loss, sm.Deterministic(0.9 + 1e-15), sm.Deterministic(0.25))
    survivals = (lambda t: 1.0 * (t < 0.85)), (lambda t: 1.0 * (t < 0.25))
    exact = plain_recursion.optimum(problem, survivals, SWAP, steps=60, ages=12)
    assert sm.solve(problem).cost == pytest.approx(exact, rel=1e-12)


@pytest.mark.slow
def test_one_mode_is_the_algebraic_riccati_equation():
    random = np.random.default_rng(0)
    A, B, N = random.normal(size=(4, 4)), random.normal(size=(4, 2)), 0.2 * random.random((4, 2))
    # With no weight on the state, only the stabilising root has a cost.
    for Q, cross, discount in ((np.eye(4), N, 0.3), (np.zeros((4, 4)), 0 * N, 1e-9)):
        fields = {"A": A, "B": B, "Q": Q, "R": 1, "N": cross, "discount": discount}
        problem = sm.Problem(sm.Markov([[0]]), **fields, X0=np.eye(4), horizon=math.inf, dt=0.5)
        root = math.exp(-0.25 * discount)
        exact = scipy.linalg.solve_discrete_are(root * A, root * B, Q, np.eye(2), s=cross)
        assert sm.solve(problem).cost == pytest.approx(np.trace(exact), rel=1e-10)


@pytest.mark.slow
def test_quantecon_sees_the_next_mode():
    """So its mode i is our pair (i, next mode)."""
    quantecon = pytest.importorskip("quantecon")
    random = np.random.default_rng(1)
    chances = random.dirichlet(np.ones(2), size=2)
    A, B, C = (0.6 * random.normal(size=(2, 3, width)) for width in (3, 1, 3))
    theirs = quantecon.LQMarkov(chances, [1, 1], [np.eye(3)] * 2, A, B, Cs=C, beta=0.9)
    costates, noise, _ = theirs.stationary_values()

    now, following = np.divmod(np.arange(4), 2)
    pairs = (following[:, None] == now[None]) * chances[now, following][None]
    process = sm.SemiMarkov.from_steps(pairs, 1, initial=[*chances[0], 0, 0])
    fields = {"A": A[now], "B": B[now], "W": (C @ C.swapaxes(1, 2))[now], "Q": 1, "R": 1}
    rest = {"X0": np.eye(3), "horizon": math.inf, "dt": 1, "discount": -math.log(0.9)}
    cost = sm.solve(sm.Problem(process, **fields, **rest)).cost
    assert cost == pytest.approx(np.trace(costates[0]) + noise[0], rel=1e-8)


@pytest.mark.slow
def test_the_exponential_law_has_the_mean_number_of_steps(packet_loss):
    means = stats.weibull_min(2.5, scale=1.5).sf(0.1 * np.arange(100)).sum(), 5
    survivals = [lambda t, mean=mean: (1 - 1 / mean) ** (t / 0.1) for mean in means]
    solution = sm.solve(packet_loss, law="exponential")
    predicted = plain_recursion.optimum(packet_loss, survivals, SWAP, steps=60, ages=2)
    assert solution.model_cost == pytest.approx(predicted, rel=1e-11)
    assert solution.cost > sm.solve(packet_loss).cost


@pytest.mark.slow
def test_tails_decide_stability(endless):
    gains = sm.solve(endless)
    assert sm.evaluate(endless, gains).cost == pytest.approx(float(gains.cost), rel=1e-9)
    assert sm.evaluate(endless, np.zeros((1, 2))).status is sm.Status.UNSTABLE
    heavy = with_stays(endless, sm.Weibull(2.5, 1.5), sm.LogNormal(-1.5, 0.1))
    assert sm.solve(heavy, throw=False).status is sm.Status.NOT_STABILISABLE
    assert sm.evaluate(heavy, gains).cost == math.inf
    held = with_stays(endless, sm.LogNormal(0, 0.1), sm.Uniform(0.2, 0.7))
    assert sm.solve(held).status is sm.Status.SUCCESS


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [3, math.inf])
def test_derivatives_match_differences(packet_loss, horizon):
    wider = packet_loss.replace(horizon=horizon, x_ref=[0.3, 0], discount=0.1)

    def cost(value):
        changes = {"modes.linked.holding.scale": 1.5 * value, "modes.lost.A[1,0]": 0.2 * value}
        return sm.solve(wider.replace(changes)).cost

    below, at, above = (float(cost(1 + step)) for step in (-1e-4, 0, 1e-4))
    slope, curvature = jax.jvp(jax.grad(cost), (1.0,), (1.0,))
    assert slope == pytest.approx((above - below) / 2e-4, rel=1e-6)
    assert curvature == pytest.approx((above - 2 * at + below) / 1e-8, rel=1e-4)


@pytest.mark.slow
def test_long_stays_take_coarser_ages_with_an_honest_error(packet_loss):
    """Stays of some 1,000 steps, which the plain recursion can still follow."""
    A = np.eye(2) + 0.02 * (np.asarray(packet_loss.A[0]) - np.eye(2))
    fine = packet_loss.replace(A=A, B=0.02 * packet_loss.B, dt=0.002, horizon=3)
    fine = with_stays(fine, sm.Weibull(2.5, 1.5), sm.Uniform(0.2003, 0.7011))
    survivals = stats.weibull_min(2.5, scale=1.5).sf, stats.uniform(0.2003, 0.5008).sf
    exact = plain_recursion.optimum(fine, survivals, SWAP, steps=1500, ages=1501)
    solution = sm.solve(fine)
    assert solution.controller.ages.nodes.size < 400
    assert abs(solution.cost - exact) <= solution.cost_error <= 1e-5 * exact


@pytest.mark.slow
def test_a_transformed_solve_is_still_exact_and_lowers_for_cuda(packet_loss):
    cost = jax.jit(jax.vmap(lambda R: sm.solve(packet_loss.replace(R=R)).cost))
    weights = np.array([1.0, 2.0])
    traced = cost.trace(weights)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    plain = [sm.solve(packet_loss.replace(R=R)).cost for R in weights]
    np.testing.assert_allclose(cost(weights), plain, rtol=1e-11)


@pytest.mark.slow
def test_a_steady_start_has_the_long_run_shares(packet_loss):
    up = stats.weibull_min(2.5, scale=1.5).sf(0.1 * np.arange(100)).sum()
    found = sm.moments(packet_loss.replace(initial_age="steady"), np.zeros((1, 2)), [0, 0.7, 6])
    np.testing.assert_allclose(found.probabilities[:, 0], up / (up + 5), rtol=1e-12)


@pytest.mark.slow
def test_a_long_horizon_has_a_bounded_table(monkeypatch):
    monkeypatch.setattr(refinement, "QUICK", dataclasses.replace(refinement.QUICK, table_bytes=8e3))
    problem = sm.Problem(sm.Markov([[0]]), A=1, B=1, Q=1, R=1, W=1, horizon=100_000, x0=0, dt=1)
    solution, golden = sm.solve(problem), (1 + math.sqrt(5)) / 2
    assert solution.controller.gains.values.size <= 1000
    assert solution.cost == pytest.approx(1e5 * golden, abs=3)
    assert sm.evaluate(problem, solution).cost == pytest.approx(float(solution.cost), rel=1e-12)


@pytest.mark.slow
def test_a_plant_that_varies_is_read_at_the_start_of_each_step():
    problem = sm.Problem(
        sm.Markov([[0]]), A=lambda t: 1 + t, B=1, Q=1, R=1, horizon=2, x0=1, dt=0.5
    )
    costate = 0
    for a in (2.5, 2, 1.5, 1):
        costate = 1 + a**2 * costate / (1 + costate)
    assert sm.solve(problem).cost == pytest.approx(costate, rel=1e-13)


@pytest.mark.slow
def test_sensitivity_and_sweeps_share_the_cost(packet_loss):
    path = "modes.linked.holding.scale"
    below, above = (float(sm.solve(packet_loss.replace({path: s})).cost) for s in (1.499, 1.501))
    found = sm.sensitivity(packet_loss)
    assert found.gradient[path] == pytest.approx((above - below) / 2e-3, rel=1e-5)
    with pytest.raises(sm.InputError, match="`density` does not take discrete time"):
        _ = found.density
    swept = sm.sweep(packet_loss, {path: [1.499, 1.501]})
    np.testing.assert_allclose(swept["cost"], [below, above], rtol=1e-10)
