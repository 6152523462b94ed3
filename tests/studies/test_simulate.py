from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jsmjls as sm
from jsmjls.model.controller import Ages
from jsmjls.model.paths import replace
from jsmjls.simulation.stays import stay_sampler

CASES = Path(__file__).parents[1] / "cases"
SWAP = [[0, 1], [1, 0]]


def errors_apart(result, exact):
    return abs(float(result.cost) - exact) / float(result.standard_error)


@pytest.mark.slow
def test_a_matrix_exponential_stay_gives_the_known_cost(case, expected):
    gains = sm.load_controller(CASES / "signed_rates.toml")
    result = sm.simulate(case("signed_rates"), gains, paths=30_000)
    assert errors_apart(result, expected["signed_rates"]["given"]) < 4
    assert result.standard_error < 2e-3


def test_matrix_exponential_draws_invert_the_survival_function(case):
    @jax.jit
    def draws(stay):
        draw = stay_sampler(sm.SemiMarkov([[0, 1], [0, 0]], [stay, None]))
        return jax.vmap(lambda key: draw(key, 0)[0])(jax.random.split(jax.random.key(0), 20_000))

    durations = np.asarray(draws(case("signed_rates").process.holding[0]))
    assert stats.kstest(durations, lambda t: 1 - (t * t + 1) * np.exp(-t)).pvalue > 0.01


def noisy(A=(-1.0, 0.3), rates=(2.0, 1.0), horizon=3.0, W=(0.5, 2.0)):
    generator = np.array(rates)[:, None] * [[-1, 1], [1, -1]]
    process = sm.Markov(generator, [0.25, 0.75], clusters=["same", "same"])
    fields = {"B": 1, "Q": 1, "R": 2, "S": [1, 3], "W": list(W), "X0": 2}
    return sm.Problem(process, A=list(A), horizon=horizon, **fields)


def moment_equations(problem, gain):
    """Of (probabilities, second moments by mode, cost)."""
    G, A, W = np.asarray(problem.process.generator), np.ravel(problem.A), np.ravel(problem.W)

    def rates(_, y):
        moments = y[2:4] @ G + 2 * (A + gain) * y[2:4] + y[:2] * W
        return [*y[:2] @ G, *moments, (1 + 2 * gain**2) * y[2:4].sum()]

    return lambda span: integrate.solve_ivp(
        rates, (0, span), [0.25, 0.75, 0.5, 1.5, 0], method="Radau", rtol=1e-9, atol=1e-12
    ).y[:, -1]


TIMES = [0, 0.5, 3]


@pytest.mark.parametrize("gain", [-0.5, -1e5])
def test_noise_and_a_random_start_are_unbiased_at_any_speed(gain):
    problem = noisy()
    result = sm.simulate(problem, gain, paths=200_000, times=TIMES)
    exact = moment_equations(problem, gain)
    assert errors_apart(result, exact(3)[4] + exact(3)[2:4] @ [1, 3]) < 4
    assert result.standard_error < 3e-3 * result.cost
    paths = jax.device_get(result.paths)
    assert np.mean(paths.states[:, 1] ** 2) == pytest.approx(exact(0.5)[2:4].sum(), rel=0.015)
    assert paths.modes[:, 1].mean() == pytest.approx(exact(0.5)[1], abs=0.005)
    assert np.allclose(paths.controls, gain * paths.states) and (paths.ages <= TIMES).all()


def test_a_path_depends_only_on_its_seed_and_number():
    def costs(paths, seed):
        return np.asarray(sm.simulate(noisy(), -1, paths=paths, seed=seed, times=TIMES).costs)

    assert (costs(600, 1) == costs(2000, jax.random.key(1))[:600]).all()
    assert not np.isin(costs(600, 1), costs(600, 2)).any()


def test_it_warns_when_a_few_paths_carry_the_cost():
    with pytest.warns(sm.JsmjlsWarning, match="paths carry"):
        sm.simulate(noisy(A=(-1, 4), rates=(1, 3)), 0, paths=1000, times=TIMES)


def test_overflow_and_endless_jumping_are_errors():
    with pytest.raises(sm.SolveError, match="floating-point range"):
        sm.simulate(noisy(A=(500, 500)), 0, paths=1000, times=TIMES)
    with pytest.raises(sm.InputError, match="jumps of one path"):
        sm.simulate(noisy(rates=(1e9, 1e9)), 0)


@pytest.mark.slow
def test_an_infinite_horizon_with_noise_gives_the_long_run_average():
    problem = noisy().replace(horizon=np.inf)
    exact, result = moment_equations(problem, -1), sm.simulate(problem, -1)
    assert errors_apart(result, exact(41)[4] - exact(40)[4]) < 4
    assert sm.simulate(problem, -1, span=7).span == 7
    with pytest.raises(sm.SolveError, match="not mean-square stable"):
        sm.simulate(problem, 1)


@pytest.mark.slow
def test_a_badly_scaled_stiff_plant_under_an_age_law():
    process = sm.SemiMarkov(SWAP, [sm.Deterministic(1.5), sm.Deterministic(0.5)])
    A, B, units = np.array([[-0.5, 1], [300, -1e3]]), np.array([[0], [1e3]]), np.array([1e-4, 1e3])
    gains = jnp.array([[[[[-1, 0]], [[-3, 0]]], [[[-4, 0]]] * 2]] * 2) / units
    ages = Ages(jnp.array([[0, 1.0]] * 2), jnp.array([[[0.25, 0.75], [2, 3]]] * 2))

    def moving(t, y):
        u = -4 * min(t if t < 1.5 else t - 1.5, 1) * y[0]
        return [*A @ y[:2] + B[:, 0] * u, y[0] ** 2 + u * u]

    exact = integrate.solve_ivp(moving, (0, 2), [1, 0, 0], method="LSODA", rtol=1e-10, atol=1e-12)
    fields = {"A": A * units[:, None] / units, "B": B * units[:, None], "x0": [units[0], 0]}
    problem = sm.Problem(process, Q=np.diag([units[0] ** -2, 0]), R=1, horizon=2, **fields)
    result = sm.simulate(problem, sm.Controller(gains, ages, process.names), paths=2)
    assert float(result.cost) == pytest.approx(exact.y[2, -1], rel=1e-5)


def test_varying_plants_and_age_gains_follow_a_timetable_exactly():
    process = sm.SemiMarkov(SWAP, [sm.Deterministic(1.5), sm.Deterministic(0.5)])

    def A(t, xp=jnp):
        return xp.array([[0, 1], [2 + xp.sin(3 * t), xp.where(t > 2.3, -2, 0)]])

    B = np.array([[[0], [1]], [[0], [0]]])
    problem = sm.Problem(process, A=A, B=B, Q=1, R=0.5, S=2, horizon=5, x0=[1, 0])
    gains = jnp.array([[[[[-3, -1]], [[-9, -4]]], [[[-20, -30]]] * 2]] * 2, dtype=float)
    ages = Ages(jnp.array([[0, 1.0]] * 2), jnp.array([[[0.2, 0.8], [1.2, 1.8]]] * 2))

    def moving(t, y):
        age = t % 2
        gain = [-3, -1] + (age - 0.2) / 0.6 * np.array([-6, -3]) if age < 1 else [-20, -30]
        u = np.dot(gain, y[:2]) * (age < 1.5)
        return [*A(t, np) @ y[:2] + [0, u], y[:2] @ y[:2] + 0.5 * u * u]

    end = integrate.solve_ivp(moving, (0, 5), [1, 0, 0], rtol=1e-12, atol=1e-13).y[:, -1]
    controller = sm.Controller(gains.at[1].set(0), ages, process.names)
    result = sm.simulate(problem, controller, paths=2)
    assert float(result.cost) == pytest.approx(end[2] + 2 * end[:2] @ end[:2], rel=1e-5)


@pytest.mark.slow
def test_it_lowers_for_cuda_and_refuses_derivatives():
    def cost(rate):
        problem = replace(noisy(), {"modes.0.rates.1": rate})
        return sm.simulate(problem, lambda t: -1 - t, paths=1000, times=TIMES).cost

    lowered = jax.jit(cost).trace(1.0).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()
    with pytest.raises(sm.InputError, match="no derivative"):
        jax.grad(cost)(1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"paths": 1}, "paths: must be a whole number"),
        ({"paths": 10**12}, "past the limit"),
        ({"seed": 0.5}, "seed"),
        ({"times": [1, 0]}, "in order"),
        ({"times": [0, 4]}, "must not pass the end"),
        ({"span": 1}, "only to an infinite horizon"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(sm.InputError, match=message):
        sm.simulate(noisy(), -1, **options)
