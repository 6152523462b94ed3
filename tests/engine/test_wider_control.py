"""Cross weights, set-points, drifts, resets, discounts and stays under way, in every verb."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp

import jsmjls as sm

slow = pytest.mark.slow
ONE_MODE = sm.Markov([[0]])
NEW_PARAMETERS = {
    "modes.up.N[0,0]": 0.3,
    "modes.down.drift[0]": -0.8,
    "modes.up.x_ref[0]": 1.0,
    "modes.up.u_ref[0]": 0.4,
    "modes.up.reset[0,0]": 0.5,
    "discount": 0.3,
    "initial_age": 0.7,
    "P0[0,0]": 0.2,
}


@functools.cache
def everything():
    """A scalar plant with every feature at once. Its stays need no fit."""
    stays = [sm.Erlang(3, 2), sm.Erlang(2, 3)]
    process = sm.SemiMarkov([[0, 1], [1, 0]], stays, names=["up", "down"])
    B = {"up": 1, "down": 0.2}
    plain = sm.Problem(process, A=0.4, B=B, Q=2, R=1, S=1, W=0.1, horizon=3, x0=0.5)
    return plain.replace(NEW_PARAMETERS)


@functools.cache
def solved(law):
    return sm.solve(everything(), law=law)


def assert_agrees_with_monte_carlo(problem, solution):
    sampled = sm.simulate(problem, solution, paths=4000)
    assert sampled.standard_error < 0.02 * solution.cost
    assert abs(sampled.cost - solution.cost) < 3.5 * sampled.standard_error


@pytest.mark.parametrize(
    ("name", "key", "changes"),
    [
        ("load_following", "age", {}),
        pytest.param(
            "load_following", "age_average_per_unit_time", {"horizon": math.inf}, marks=slow
        ),
        pytest.param("load_following", "age_discount_half", {"discount": 0.5}, marks=slow),
        pytest.param(
            "load_following",
            "age_discount_half_infinite_horizon",
            {"discount": 0.5, "horizon": math.inf},
            marks=slow,
        ),
        ("overhaul", "age", {}),
        pytest.param("overhaul", "age_from_age_zero", {"initial_age": 0}, marks=slow),
        pytest.param("overhaul", "age_from_steady", {"initial_age": "steady"}, marks=slow),
    ],
)
def test_reference_values(case, expected, name, key, changes):
    solution = sm.solve(case(name).replace(**changes))
    assert solution.cost == pytest.approx(expected[name][key], rel=1e-5)


@slow
@pytest.mark.parametrize("name", ["load_following", "overhaul"])
def test_the_reference_cases_agree_with_monte_carlo(case, name):
    assert_agrees_with_monte_carlo(case(name), sm.solve(case(name)))


def random_plant():
    rng = np.random.default_rng(0)
    A, B, root = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(5, 5))
    joint = root @ root.T
    return {"A": A, "B": B, "Q": joint[:3, :3], "R": joint[3:, 3:], "N": joint[:3, 3:]}


def stationary_solution(plant, **fields):
    return sm.solve(sm.Problem(ONE_MODE, **plant, **fields, horizon=math.inf, x0=np.ones(3)))


@pytest.mark.parametrize("discount", [0, 0.8])
def test_a_cross_weight_and_a_discount_agree_with_scipy_on_the_shifted_plant(discount):
    A, B, Q, R, N = (plant := random_plant()).values()
    P = scipy.linalg.solve_continuous_are(A - discount / 2 * np.eye(3), B, Q, R, s=N)
    solution = stationary_solution(plant, discount=discount)
    assert solution.cost == pytest.approx(P.sum(), rel=1e-8)
    gain = -np.linalg.solve(R, B.T @ P + N.T)
    np.testing.assert_allclose(solution.controller.gain(0, 0, 0), gain, rtol=1e-7)


def test_a_cross_weight_agrees_with_python_control():
    gain, P, _ = pytest.importorskip("control").lqr(*random_plant().values())
    solution = stationary_solution(random_plant())
    assert solution.cost == pytest.approx(P.sum(), rel=1e-8)
    np.testing.assert_allclose(solution.controller.gain(0, 0, 0), -gain, rtol=1e-7)


@slow
def test_a_set_point_is_the_plain_problem_in_one_more_state(case):
    problem = case("load_following")
    problem = problem.with_process(problem.process.memoryless())
    fields = {name: [] for name in "ABQNSW"}
    for mode in range(3):
        A, B, Q, R, N, S, W, drift, x_ref, u_ref = (
            np.asarray(getattr(problem, name))[mode]
            for name in (*"ABQRNSW", "drift", "x_ref", "u_ref")
        )
        # The errors [e; v] are this matrix times [x; 1; u].
        errors = np.insert(np.eye(3), 2, -np.append(x_ref, u_ref), axis=1)
        weight = errors.T @ np.block([[Q, N], [N.T, R]]) @ errors
        fields["A"].append(np.vstack([np.column_stack([A, drift]), np.zeros(3)]))
        fields["B"].append(np.vstack([B, 0]))
        fields["Q"].append(weight[:3, :3])
        fields["N"].append(weight[:3, 3:])
        fields["S"].append(errors[:2, :3].T @ S @ errors[:2, :3])
        fields["W"].append(np.pad(W, (0, 1)))
    plain = sm.solve(sm.Problem(problem.process, **fields, R=problem.R, horizon=8, x0=[0.5, 0, 1]))
    solution, where = sm.solve(problem), (np.array([[0.0], [7.5]]), np.arange(3), 0)
    assert solution.cost == pytest.approx(float(plain.cost), rel=1e-6)
    wanted = plain.controller.gain(*where)
    np.testing.assert_allclose(solution.controller.gain(*where), wanted[..., :2], atol=1e-5)
    np.testing.assert_allclose(solution.controller.feedforward(*where), wanted[..., 2], atol=1e-5)


@slow
def test_a_reference_trajectory_follows_the_tracking_equations():
    def backwards(t, value):
        """Of the cost to go P x^2 + 2 p x + c, for dx = (x / 2 + u + t / 4) dt."""
        P, p, _ = value
        x_ref, push = np.sin(t), np.cos(t) + t / 4
        return [
            P * P - P - 3,
            (P - 0.5) * p + 3 * x_ref - P * push,
            p * p - 2 * p * push - 3 * x_ref**2,
        ]

    end = [2, -2 * np.sin(4), 2 * np.sin(4) ** 2]
    P, p, c = solve_ivp(backwards, (4, 0), end, rtol=1e-11, atol=1e-12).y[:, -1]
    curves = {"x_ref": jnp.sin, "u_ref": jnp.cos, "drift": lambda t: t / 4}
    solution = sm.solve(sm.Problem(ONE_MODE, A=0.5, B=1, Q=3, R=1, S=2, horizon=4, x0=1, **curves))
    assert solution.cost == pytest.approx(P + 2 * p + c, rel=1e-6)
    assert solution.controller(0, [2.0], 0, 0)[0] == pytest.approx(1 - 2 * P - p, rel=1e-5)


@slow
def test_the_feedforward_moves_ahead_of_a_jump_that_is_due(case):
    controller = sm.solve(case("load_following")).controller
    young, old = controller(3, [1, 0.5], "low", np.array([0.1, 2.5]))[:, 0]
    assert old > young + 0.1


@slow
@pytest.mark.parametrize("law", ["exponential", "occupancy", "covariance", "age"])
def test_every_law_takes_every_feature_at_once(law):
    solution = solved(law)
    assert_agrees_with_monte_carlo(everything(), solution)
    assert sm.evaluate(everything(), solution).cost == pytest.approx(float(solution.cost), rel=2e-5)
    assert solved("age").cost <= solution.cost < 1.2 * solved("age").cost


@slow
def test_moments_agree_with_sampled_paths():
    times, count = np.array([0.5, 1.5, 3]), 4000
    found = sm.moments(everything(), solved("age"), times)
    paths = sm.simulate(everything(), solved("age"), paths=count, times=times).paths
    x, u = paths.states[..., 0], paths.controls[..., 0]
    for exact, samples in [
        (found.probabilities[:, 0], paths.modes == 0),
        (found.mean[:, 0], x),
        (found.covariance[:, 0, 0], (x - found.mean[:, 0]) ** 2),
        (found.effort, u**2),
    ]:
        assert (abs(samples.mean(axis=0) - exact) < 4 * samples.std(axis=0) / count**0.5).all()


@slow
def test_a_sweep_brings_in_features_by_path():
    values = {"discount": [0.3, 0], "initial_age": [0.7, 0], "modes.up.x_ref[0]": [1, -2]}
    without = everything().replace(discount=None, initial_age=None, x_ref=None)
    costs = sm.sweep(without, values, grid=False).cost.values
    other = sm.solve(without.replace({"modes.up.x_ref[0]": -2}))
    assert costs == pytest.approx([float(solved("age").cost), float(other.cost)], rel=2e-5)


@slow
@pytest.mark.parametrize(("name", "rtol"), [("gains.npz", 2e-5), ("gains.csv", 1e-4)])
def test_a_saved_controller_keeps_its_cost(tmp_path, name, rtol):
    sm.save(solved("age"), tmp_path / name)
    priced = sm.evaluate(everything(), sm.load_controller(tmp_path / name))
    assert priced.cost == pytest.approx(float(solved("age").cost), rel=rtol)


@slow
def test_the_gradient_in_each_new_parameter_agrees_with_differences():
    problem = everything()

    @jax.jit
    @jax.value_and_grad
    def cost(values):
        # On 20 cells the differences in the initial age are themselves off by 5e-4.
        moved = problem.replace(dict(zip(NEW_PARAMETERS, values, strict=True)))
        return sm.solve(moved, cells=40).cost

    point = np.array(list(NEW_PARAMETERS.values()))
    steps = 1e-3 * np.eye(len(point))
    differences = [(cost(point + step)[0] - cost(point - step)[0]) / 2e-3 for step in steps]
    assert np.abs(differences).min() > 0.005
    np.testing.assert_allclose(cost(point)[1], differences, rtol=1e-3)
