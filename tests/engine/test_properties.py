"""What must hold for any problem, on seeded random ones of one shape."""

import math

import jax
import jax.extend
import numpy as np
import pytest
import scipy.stats

import jsmjls as sm
from jsmjls.model.paths import replace

SWAP = [[0, 1], [1, 0]]


def random_problem(case, seed):
    rng = np.random.default_rng(seed)
    changes = {f"modes.{mode}.holding.rate": rng.uniform(4, 12) for mode in ("up", "down")}
    for mode in ("up", "down"):
        changes[f"modes.{mode}.A"] = 0.6 * rng.normal(size=(2, 2))
        changes[f"modes.{mode}.B"] = rng.normal(size=(2, 1))
    return replace(case("outage"), changes | {"x0": rng.normal(size=2), "horizon": 4})


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_laws_are_ordered_and_their_costs_are_true(case, seed):
    problem = random_problem(case, seed)
    solutions = sm.compare(problem)
    age, covariance, occupancy = (solutions[law] for law in ("age", "covariance", "occupancy"))
    assert age.cost - age.cost_error <= covariance.cost <= occupancy.cost
    for solution in (age, occupancy):
        priced = sm.evaluate(problem, solution.controller)
        assert abs(priced.cost - solution.cost) <= 2 * (priced.cost_error + solution.cost_error)
    simulated = sm.simulate(problem, age.controller, paths=2000, seed=seed)
    assert abs(simulated.cost - age.cost) < 4 * simulated.standard_error


@pytest.mark.slow
def test_the_costate_and_the_covariance_give_one_cost(case):
    problem = case("outage_noise")
    solution = sm.solve(problem, law="occupancy")
    nodes, weights = np.polynomial.legendre.leggauss(200)
    found = sm.moments(problem, solution.controller, np.append(5 * (1 + nodes), 10))
    squares = np.trace(found.covariance, axis1=1, axis2=2) + (found.mean**2).sum(axis=1)
    cost = 5 * weights @ (squares + found.effort)[:-1] + squares[-1]
    assert cost == pytest.approx(float(solution.cost), rel=1e-6)
    np.testing.assert_allclose(found.probabilities.sum(axis=1), 1, rtol=1e-8)


def test_moments_on_an_age_grid_against_closed_forms():
    process = sm.SemiMarkov([[0, 1], [0, 0]], [sm.Weibull(2, 1), None])
    problem = sm.Problem(process, A=0, B=1, Q=1, R=1, W=0.5, horizon=2, x0=3)
    found = sm.moments(problem, -1.0)
    t = np.asarray(found.times)
    variance = 0.25 * (1 - np.exp(-2 * t))
    np.testing.assert_allclose(found.probabilities[:, 0], np.exp(-(t**2)), atol=1e-5)
    np.testing.assert_allclose(found.mean[:, 0], 3 * np.exp(-t), rtol=1e-5)
    np.testing.assert_allclose(found.covariance[:, 0, 0], variance, atol=1e-5)
    np.testing.assert_allclose(found.effort, variance + 9 * np.exp(-2 * t), rtol=1e-5)


@pytest.mark.slow
def test_two_realisations_of_one_density_give_the_same_gains_and_cost(case):
    problem = case("signed_rates")
    stay = problem.process.holding[0]
    change = np.array([[0.5, 0.2, 0.3], [-0.4, 1, 0.4], [0.1, 0.7, 0.2]])  # rows sum to one
    twin = sm.MatrixExponential(
        np.linalg.solve(change, stay.generator @ change), stay.start @ change
    )
    process = problem.process.map_holding(lambda each: twin if each is stay else each)
    one, other = (sm.solve(p, law="occupancy") for p in (problem, problem.with_process(process)))
    assert one.cost == pytest.approx(float(other.cost), rel=1e-7)
    times = np.linspace(0, 8, 17)
    np.testing.assert_allclose(
        one.controller.gain(times, 0), other.controller.gain(times, 0), atol=1e-5
    )


@pytest.mark.slow
def test_occupancy_weights_survive_in_modes_left_for_good(case):
    """Mode a is never re-entered, so its phases have Poisson weights. Its probability is 1e-48."""
    problem = case("branching")
    controller = sm.solve(problem, law="occupancy").controller
    assert np.isfinite(controller.gain(np.linspace(0, 40, 81)[:, None], np.arange(4))).all()
    last_phase = sm.Erlang(3, 4)
    assert last_phase.survival(30.0) < 1e-47
    late, later = controller.gain([28, 30], "a")
    np.testing.assert_allclose(late, later, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 3.15e7])
def test_the_unit_of_time_does_not_matter(case, unit):
    problem = case("outage")
    rates = {f"modes.{mode}.holding.rate": rate / unit for mode, rate in (("up", 5), ("down", 6))}
    matrices = {
        f"modes.{mode}.{field}": getattr(problem, field)[i] / unit
        for i, mode in enumerate(("up", "down"))
        for field in "ABQR"
    }
    rescaled = replace(problem, rates | matrices | {"horizon": 10 * unit})
    for law in ("age", "occupancy"):
        wanted = float(sm.solve(problem, law=law).cost)
        assert sm.solve(rescaled, law=law).cost == pytest.approx(wanted, rel=1e-6)


def test_a_second_moment_averages_the_costs_of_its_starts(case):
    problem = case("outage")
    costs = [sm.solve(replace(problem, {"x0": x0}), law="occupancy").cost for x0 in np.eye(2)]
    random_start = sm.solve(replace(problem, {"X0": np.diag([2, 3])}), law="occupancy")
    assert random_start.cost == pytest.approx(float(2 * costs[0] + 3 * costs[1]), rel=1e-9)


def one_jump(stay):
    """The state decays at rate 1 until the jump and is free of cost after it."""
    process = sm.SemiMarkov([[0, 1], [0, 0]], [stay, None])
    return sm.Problem(process, A=-0.5, B=0, Q=[1, 0], R=1, horizon=math.inf, x0=1)


DURATIONS = np.random.default_rng(0).gamma(2, size=500)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stay", "laplace"),
    [
        (lambda: sm.Gamma(0.3, 2), (2 / 3) ** 0.3),
        (lambda: sm.Samples(DURATIONS), np.exp(-DURATIONS).mean()),
        (lambda: scipy.stats.pareto(2.5), scipy.stats.pareto(2.5).expect(lambda t: np.exp(-t))),
        (
            lambda: sm.Mixture([0.3, 0.7], [sm.Deterministic(1), sm.Uniform(2, 3)]),
            0.3 / np.e + 0.7 * (np.e**-2 - np.e**-3),
        ),
    ],
    ids=["unbounded", "empirical", "heavy", "atom and kinks"],
)
def test_the_age_grid_gives_the_laplace_transform_of_any_stay(stay, laplace):
    solution = sm.solve(one_jump(stay()))
    assert abs(solution.cost - (1 - laplace)) <= solution.cost_error <= 1e-5 * solution.cost


@pytest.mark.slow
def test_a_heavy_tail_defeats_an_unstable_mode_without_control():
    def problem(stay):
        process = sm.SemiMarkov(SWAP, [stay, sm.Exponential(1)])
        return sm.Problem(process, A=[0.5, -2], B=[0, 1], Q=1, R=1, horizon=math.inf, x0=1)

    with pytest.raises(sm.SolveError, match="cannot be stabilised"):
        sm.solve(problem(sm.LogNormal(-3, 0.1)))
    assert np.isfinite(sm.solve(problem(sm.Weibull(3, 1.5))).cost)


@pytest.mark.slow
def test_stationary_laws_are_ordered_and_a_long_horizon_approaches_them(case):
    problem = replace(case("outage"), {"horizon": math.inf})
    solutions = sm.compare(problem)
    assert solutions["age"].cost < solutions["covariance"].cost < math.inf
    assert "cannot be stabilised" in solutions.skipped["exponential"]  # its outages have a tail
    long = sm.solve(replace(problem, {"horizon": 40}))
    assert long.cost == pytest.approx(float(solutions["age"].cost), rel=1e-5)
    best = np.asarray(solutions["covariance"].controller.gains)
    for nudge in 0.01 * np.random.default_rng(0).normal(size=(4, *best.shape)):
        assert sm.evaluate(problem, best + nudge).cost > solutions["covariance"].cost


def test_the_average_cost_follows_the_closed_class_that_is_reached():
    process = sm.Markov([[-4, 1, 3], [0, 0, 0], [0, 0, 0]])
    problem = sm.Problem(process, A=[5, 0, 1], B=1, Q=1, R=1, W=[7, 2, 1], horizon=math.inf, x0=1)
    assert sm.solve(problem).cost == pytest.approx(0.25 * 2 + 0.75 * (1 + math.sqrt(2)))


@pytest.mark.slow
def test_larger_plants_agree_across_methods():
    """At 7 states the age grid is implicit in the jumps alone."""
    rng = np.random.default_rng(1)
    A, B = rng.normal(size=(2, 7, 7)) / 4 - 0.6 * np.eye(7), rng.normal(size=(2, 7, 3))
    plant = {"A": A, "B": B, "Q": 1, "R": 1, "x0": np.ones(7)}
    gridded = sm.SemiMarkov(SWAP, [sm.Weibull(1, 1), sm.Weibull(1, 0.5)])
    exact = sm.solve(sm.Problem(gridded.memoryless(), **plant, horizon=3)).cost
    assert sm.solve(sm.Problem(gridded, **plant, horizon=3)).cost == pytest.approx(
        float(exact), rel=1e-5
    )


def test_memory_grows_with_phases_times_states_squared():
    def reserved(states):
        process = sm.SemiMarkov(SWAP, [sm.Erlang(6, 6.0)] * 2)
        A, B = np.eye(states), np.ones((states, 1))
        problem = sm.Problem(process, A=A, B=B, Q=1, R=1, horizon=1, x0=np.ones(states))
        program = jax.make_jaxpr(lambda problem: sm.solve(problem, law="occupancy").cost)
        return largest_array(program(problem).jaxpr)

    def largest_array(jaxpr):
        sizes = [v.aval.size for equation in jaxpr.eqns for v in equation.outvars]
        return max([0, *sizes, *map(largest_array, jax.extend.core.subjaxprs(jaxpr))])

    assert reserved(300) <= 100 * reserved(30)
    assert reserved(300) < 20 * 12 * 300**2
