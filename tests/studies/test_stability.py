import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, optimize, stats

import jsmjls as sm
from jsmjls.distributions.empirical import Empirical
from jsmjls.model.controller import Ages
from jsmjls.model.paths import replace
from jsmjls.model.process import Racing

SWAP = [[0, 1], [1, 0]]
JORDAN = np.array([[-1.0, 10], [0, -1]])


def plant(process, A, B=0):
    states = np.shape(A)[-1] if np.ndim(A) == 3 else 1
    return sm.Problem(process, A=A, B=B, Q=1, R=1, horizon=1, x0=np.ones(states))


def alternating(stay, A=(0.5, -2)):
    """Mode 0 lasts for `stay`. As one component of a fixed mixture, all cases share a program."""
    parts = [sm.Erlang(2, 1), sm.Weibull(1, 1), sm.LogNormal(0, 1), sm.Uniform(1, 2)]
    parts += [Empirical([1, 2, 3]), sm.PhaseType([[-1, 1], [0, -1]])]
    chosen = [type(part) is type(stay) for part in parts]
    parts[chosen.index(True)] = stay
    process = sm.SemiMarkov(SWAP, [sm.Mixture(chosen, parts), sm.Exponential(1)])
    return plant(process, list(A))


def rate_from_transform(transform, low, A=(0.5, -2)):
    """Where E[exp((2 A0 - s) T)] times the second mode's 1 / (1 + s - 2 A1) is one."""
    return optimize.brentq(
        lambda s: transform(2 * A[0] - s) / (1 + s - 2 * A[1]) - 1, low, 2 * A[0], xtol=1e-13
    )


def lifted_rate(generator, A):
    identity = np.eye(len(A[0]))
    blocks = linalg.block_diag(*(np.kron(a, identity) + np.kron(identity, a) for a in A))
    return np.linalg.eigvals(blocks + np.kron(generator.T, np.eye(identity.size))).real.max()


@pytest.mark.parametrize(
    ("stay", "rate"),
    [
        (sm.Weibull(1, 1), 0.192582),
        (sm.Erlang(2, 2), -0.096788),
        (sm.PhaseType([[-2, 2], [0, -2]]), -0.096788),
        (sm.Weibull(3, 1.5), -0.082917),
        (sm.LogNormal(-5, 0.01), 1),
        (sm.Weibull(0.99, 1e-3), 1),
    ],
)
def test_scalar_growth_rates(stay, rate):
    result = sm.stability(alternating(stay))
    assert float(result.growth_rate) == pytest.approx(rate, abs=1e-6)
    assert result.stable == (rate < 0)


def test_bounded_and_empirical_stays_match_their_transforms():
    cases = [
        (sm.Uniform(0.5, 3), lambda c: (np.exp(3 * c) - np.exp(c / 2)) / (2.5 * c) if c else 1),
        (Empirical([0.1, 1, 4]), lambda c: np.exp(c * np.array([0.1, 1, 4])).mean()),
    ]
    for stay, transform in cases:
        rate = float(sm.stability(alternating(stay)).growth_rate)
        assert rate == pytest.approx(rate_from_transform(transform, -4), abs=1e-9)


def test_an_unbounded_density_keeps_its_mass_near_zero():
    def transform(c):  # T is the square of a unit exponential
        return integrate.quad(lambda x: np.exp(c * x * x - x), 0, np.inf, epsabs=1e-13)[0]

    expected = optimize.brentq(lambda s: transform(-2 - s) / (s - 1) - 1, 1.1, 3, xtol=1e-13)
    result = sm.stability(alternating(sm.Weibull(0.5, 1), A=(-1, 1)))
    assert float(result.growth_rate) == pytest.approx(expected, abs=1e-9)


def test_a_heavy_tail_sets_the_rate_even_when_it_is_stable():
    assert sm.stability(alternating(sm.LogNormal(0, 1), A=(-0.1, -2))).growth_rate == -0.2
    lingering = sm.stability(alternating(sm.LogNormal(0, 1), A=(0, -2)))
    assert lingering.stable and lingering.growth_rate == 0
    assert not sm.stability(alternating(sm.LogNormal(0, 1), A=(0, 0))).stable


def test_time_units_and_factors_past_the_floating_point_range():
    for unit in (1e-6, 3e7):
        problem = alternating(sm.Weibull(3, 1.5 * unit), A=(0.5 / unit, -2 / unit))
        result = sm.stability(replace(problem, {"modes.1.holding.rate": 1 / unit}))
        assert float(result.growth_rate) * unit == pytest.approx(-0.082917, abs=1e-6)
    huge = alternating(Empirical([10, 10.5, 11]), A=(-100, 400))
    assert float(sm.stability(huge).growth_rate) == pytest.approx(799, abs=1e-6)


def swapping(rate, A):
    return plant(sm.Markov(rate * np.array([[-1, 1], [1, -1]])), np.array(A), [0, 1])


@pytest.mark.parametrize(("rate", "growth"), [(0.01, -0.746710), (1, 3.251657)])
def test_switching_can_destabilise_stable_plants(rate, growth):
    result = sm.stability(swapping(rate, [JORDAN, JORDAN.T]))
    assert float(result.growth_rate) == pytest.approx(growth, abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_markov_loops_match_the_lifted_matrix(seed):
    random = np.random.default_rng(seed)
    A, gains = random.normal(size=(2, 2, 2)), random.normal(size=(2, 1, 2))
    rates = 10 ** random.uniform(-0.5, 5.6 if seed % 2 else 1, 2) * [1, seed > 1]
    generator = rates[:, None] * [[-1, 1], [1, -1]]
    result = sm.stability(plant(sm.Markov(generator), A, [0, 1]), gains)
    expected = lifted_rate(generator, A + np.array([[0], [1]]) @ gains)
    assert float(result.growth_rate) == pytest.approx(expected, abs=1e-7)


def test_marginal_plants_are_not_stable():
    for A in ([[0, 1], [0, 0]], [[0, 2], [-2, 0]], [[0, 0], [0, 0]]):
        for rate in (0, 1):
            result = sm.stability(swapping(rate, [A, A]))
            assert not result.stable and result.growth_rate == 0


@pytest.mark.slow
def test_a_large_plant_matches_the_lifted_matrix():
    random = np.random.default_rng(0)
    A = random.normal(size=(3, 10, 10)) / np.sqrt(10) - np.eye(10)
    generator = np.array([[-1, 1, 0], [0, -2, 2], [3, 0, -3]])
    units = 10 ** random.uniform(-3, 3, 10)
    result = sm.stability(plant(sm.Markov(generator), A * units[:, None] / units))
    assert float(result.growth_rate) == pytest.approx(lifted_rate(generator, A), abs=1e-8)


@pytest.mark.slow
def test_age_gains_in_a_race_match_direct_integration():
    A, B = np.array([[[0, 1], [1.0, 0]], [[-1, 0], [2, -1.0]], [[-3, 0], [0, -3.0]]]), [[0], [1]]
    race = Racing({1: sm.Deterministic(1.5), 2: sm.Weibull(2, 2)})
    holding = [race, sm.Deterministic(0.5), sm.Deterministic(0.25)]
    process = sm.SemiMarkov([[0, 0, 0], [1, 0, 0], [1, 0, 0]], holding)
    nodes = jnp.array([[[0.2, 0.8], [1.2, 1.8]]] * 3)
    gains = jnp.zeros((3, 2, 2, 1, 2)).at[0].set([[[[-1, -1]], [[-4, -2]]], [[[-2, -3]]] * 2])
    controller = sm.Controller(gains, Ages(jnp.array([[0, 1.0]] * 3), nodes), process.names)

    def moving(age, flow):
        gain = [-1, -1] + (age - 0.2) / 0.6 * np.array([-3, -1]) if age < 1 else np.array([-2, -3])
        return ((A[0] + B @ gain[None]) @ flow.reshape(2, 2)).ravel()

    options = {"rtol": 1e-12, "atol": 1e-14, "dense_output": True}
    flow = integrate.solve_ivp(moving, (0, 1.5), np.eye(2).ravel(), **options).sol
    failure = stats.weibull_min(2, scale=2)

    def cycle(rate, age, mode, pause):
        whole = linalg.expm(A[mode] * pause) @ flow(age).reshape(2, 2)
        return np.exp(-rate * (age + pause)) * np.kron(whole, whole)

    def excess(rate):
        early = integrate.quad_vec(
            lambda age: np.exp(-(age**2) / 4) * age / 2 * cycle(rate, age, 2, 0.25),
            0,
            1.5,
            points=[1],
        )
        operator = early[0] + failure.sf(1.5) * cycle(rate, 1.5, 1, 0.5)
        return abs(np.linalg.eigvals(operator)).max() - 1

    result = sm.stability(plant(process, A, B), controller)
    assert float(result.growth_rate) == pytest.approx(optimize.brentq(excess, -3, 3), abs=1e-7)


def test_it_lowers_for_cuda_under_vmap_and_refuses_derivatives():
    problem = swapping(1, [JORDAN, JORDAN.T])

    def rate(value):
        return sm.stability(replace(problem, {"modes.0.rates.1": value})).growth_rate

    lowered = jax.jit(jax.vmap(rate)).trace(np.ones(3)).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()
    with pytest.raises(sm.InputError, match="no derivative"):
        jax.grad(rate)(1.0)


def test_anything_that_varies_with_time_is_refused():
    process = sm.Markov([[0]])
    with pytest.raises(sm.InputError, match="plant that varies with time"):
        sm.stability(plant(process, jnp.sin))
    with pytest.raises(sm.InputError, match="horizon=inf"):
        sm.stability(plant(process, 1, 1), jnp.sin)
