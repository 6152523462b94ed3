"""Published plants with an actuator fault, and the CAREX collection of Riccati equations."""

import math
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.linalg
from references import coupled_riccati_cost

import jsmjls as sm

AIRCRAFT = Path(__file__).parents[2] / "examples" / "aircraft.toml"
# By Newton's method and extrapolated implicit steps in SciPy, good to 1e-8.
COSTS = {
    "aircraft": (30, 2.313918107, 2.313918107),
    "ammonia_reactor": (10, 6.470967338, 6.479307855),
    "jet_engine": (10, 886.757457, 886.757458),
}


def assert_within_its_error(result, wanted, rtol=1e-5):
    assert abs(result.cost - wanted) <= result.cost_error + 1e-8 * wanted
    assert result.cost_error <= rtol * result.cost


@pytest.fixture(scope="module")
def aircraft():
    return sm.load(AIRCRAFT)


@pytest.fixture(scope="module")
def plant(aircraft, data_folder):
    def build(name, horizon, process=aircraft.process):
        data = np.load(data_folder / f"{name}.npz")
        B = np.stack([data[key] for key in ("B", "B_degraded", "B_failed")])
        matrices = {key: data[key] for key in ("A", "Q", "R", "x0")}
        return sm.Problem(process, B=B, horizon=horizon, **matrices)

    return build


def test_the_aircraft_at_any_long_horizon(aircraft):
    for horizon in (25, 30, 35):
        assert_within_its_error(sm.solve(aircraft.replace(horizon=horizon)), 2.313918107)


def test_the_aircraft_with_stays_a_million_times_longer(aircraft):
    longer = {"modes.healthy.holding.scale": 1e7, "modes.degraded.holding.scale": 4e6}
    longer["modes.failed.holding.mu"] = math.log(2e6)
    assert_within_its_error(sm.solve(aircraft.replace(longer)), 2.310661297)


@pytest.mark.slow
@pytest.mark.parametrize("name", COSTS)
@pytest.mark.optimised
def test_costs_over_both_horizons(plant, name):
    horizon, finite, endless = COSTS[name]
    assert_within_its_error(sm.solve(plant(name, horizon)), finite)
    assert_within_its_error(sm.solve(plant(name, math.inf)), endless)


@pytest.mark.slow
@pytest.mark.optimised
def test_pricing_moments_and_a_gradient_on_the_reactor(plant):
    problem = plant("ammonia_reactor", 10)
    solution = sm.solve(problem)
    assert_within_its_error(sm.evaluate(problem, solution), COSTS["ammonia_reactor"][1])

    nodes, weights = np.polynomial.legendre.leggauss(100)
    x = (1 + nodes) / 2
    found = sm.moments(problem, solution, np.append(10 * x**3, 10))
    second = found.covariance + found.mean[:, :, None] * found.mean[:, None]
    running = (second * problem.Q[0]).sum((1, 2)) + found.effort
    assert (15 * x**2 * weights) @ running[:-1] == pytest.approx(float(solution.cost), rel=1e-4)

    def cost(point):
        changes = {"modes.healthy.holding.scale": point[0], "modes.failed.A[0,0]": point[1]}
        return sm.solve(problem.replace(changes)).cost

    point = np.array([10, float(problem.A[2, 0, 0])])
    differences = [(cost(point + step) - cost(point - step)) / 0.02 for step in 0.01 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(cost)(point), differences, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [1e-3, 30, 1e9])
def test_a_stiff_plant_under_slow_and_fast_jumps(plant, rate):
    generator = rate * np.array([[-1, 0.8, 0.2], [1, -2, 1], [3, 0, -3]])
    problem = plant("ammonia_reactor", 10, sm.Markov(generator))
    if rate < 1e6:
        wanted = coupled_riccati_cost(problem, generator)
    else:  # one plant, with every mode's inputs in the share of the time that it has them
        shares = scipy.linalg.null_space(generator.T)[:, 0]
        B = np.hstack(np.sqrt(shares / shares.sum())[:, None, None] * problem.B)
        same = {"A": problem.A[0], "Q": problem.Q[0], "x0": problem.x0, "horizon": 10}
        wanted = coupled_riccati_cost(sm.Problem(sm.Markov([[0]]), B=B, R=1, **same), [[0]])
    solution = sm.solve(problem)
    assert_within_its_error(solution, wanted, 1e-7)
    assert solution.stats["steps"] < 1200


LARGE = ("2_9", "3_1", "3_2", "4_2", "4_3")
CAREX = ("1_1", "1_2", "1_5", "1_6", "2_1", "2_2", "2_3", "2_4", "2_6", "2_7", "2_8", "4_1", *LARGE)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "modes"),
    [(example, 1) for example in CAREX]
    + [(example, 3) for example in CAREX if example not in LARGE],
)
def test_carex(aircraft, data_folder, example, modes):
    data = np.load(data_folder / "carex.npz")
    A, B, Q, R = (data[f"ex{example}_{name}"] for name in "ABQR")
    process = sm.Markov([[0]]) if modes == 1 else aircraft.process
    solution = sm.solve(sm.Problem(process, A=A, B=B, Q=Q, R=R, horizon=math.inf, X0=1))
    exact = data.get(f"ex{example}_X")
    trace = np.trace(scipy.linalg.solve_continuous_are(A, B, Q, R) if exact is None else exact)
    # SciPy loses four digits on example 2.8, whose slowest poles are at -5e-13.
    assert solution.cost == pytest.approx(4 if example == "2_8" else trace, rel=1e-6)
    if example == "4_1":
        assert solution.controller.gain(0, 0, 0)[0, 0] == pytest.approx(-1, rel=1e-6)


def test_a_faint_weight_still_picks_the_stabilising_root():
    for tiny in np.geomspace(1e-8, 1e-4, 17):  # example 2.4 of CAREX
        A = 1 + tiny * np.eye(2)
        plant = {"A": A, "B": np.eye(2), "Q": tiny**2, "R": 1, "X0": 1, "horizon": math.inf}
        solution = sm.solve(sm.Problem(sm.Markov([[0]]), **plant))
        wanted = 2 + tiny + math.hypot(2 + tiny, tiny) + (1 + math.sqrt(2)) * tiny
        assert abs(solution.cost - wanted) <= solution.cost_error <= 1e-7 * wanted
        assert np.linalg.eigvals(A + solution.controller.gain(0, 0)).real.max() < 0


@pytest.mark.parametrize(
    ("A", "Q", "named"),
    [
        ([[0, 1], [0, 0]], np.diag([0, 1]), r"state x\[0\]"),
        ([[0, 3], [-3, 0]], 0, r"motion of x\[0\], x\[1\]"),
    ],
)
def test_a_marginal_state_without_a_weight_is_named(A, Q, named):
    problem = sm.Problem(sm.Markov([[0]]), A=A, B=[0, 1], Q=Q, R=1, horizon=math.inf, x0=[1, 0])
    with pytest.raises(sm.SolveError, match=f"Q leaves the marginal {named} unweighted"):
        sm.solve(problem)
