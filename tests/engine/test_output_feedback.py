"""Control from noisy sensors, against LQG, the filter's equation in SciPy, and simulation."""

import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import jsmjls as sm
from jsmjls.cli.main import run
from jsmjls.model.controller import as_controller

A, B, C = np.array([[0, 1], [2, -0.1]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
W = np.diag([0.02, 0.1])
PENDULUM = {"A": A, "B": B, "C": C, "V": 0.01, "W": W, "Q": 1, "R": 1}
K, H = np.array([[-6.0, -4]]), np.array([[5.0], [9]])

GENERATOR = np.array([[-1.0, 1], [2, -2]])
WIDER = {
    "A": np.stack([A, A - 0.5 * np.eye(2)]),
    "B": np.stack([B, 0.5 * B]),
    "C": np.stack([C, 0.3 * C]),
    "V": np.array([0.01, 0.04]).reshape(2, 1, 1),
    "W": W,
    "Q": 1,
    "R": 1,
    "N": [[0.1], [0.2]],
    "drift": np.array([[0, 0.3], [0.1, -0.4]]),
    "x_ref": np.array([[0.5, 0], [-0.2, 0]]),
    "reset": np.array([[[0.5, 0.2], [0, 1]], [[1, 0], [-0.3, 0.8]]]),
    "discount": 0.3,
    "x0": [1, 0],
    "P0": np.array([[0.2, 0.05], [0.05, 0.1]]),
}


def one_mode(**changes):
    return sm.Problem(sm.Markov([[0]]), **PENDULUM | {"horizon": math.inf, "x0": [0, 0]} | changes)


def wider(process=None, **changes):
    return sm.Problem(process or sm.Markov(GENERATOR), **WIDER | {"horizon": 2} | changes)


def timed(**options):
    holding = [sm.Weibull(2.5, 1.0), sm.Uniform(0.2, 0.7)]
    return sm.SemiMarkov([[0, 1], [1, 0]], holding, **options)


def assert_agree(first, second, slack=0.0):
    assert abs(first.cost - second.cost) <= first.cost_error + second.cost_error + slack


def assert_simulated(problem, controller, cost):
    simulation = sm.simulate(problem, controller, paths=2000)
    assert abs(simulation.cost - cost) < 4 * simulation.standard_error < 0.1 * cost


def loop_in_scipy(plant, model, gain, observer_gain):
    """The cost and E[e e'] at the horizon, from the second moment of [x; z; 1] in each mode."""
    x, z, one = np.eye(5)[:2], np.eye(5)[2:4], np.eye(5)[4:]
    p, m = (jax.tree.map(np.asarray, each) for each in (plant, model))
    resets = [np.vstack([p.reset[i] @ x, m.reset[i] @ z, one]) for i in range(2)]

    def rate(t, flat):
        X, change, cost = flat[:-1].reshape(2, 5, 5), np.zeros((2, 5, 5)), 0
        for i in range(2):
            u, L = gain(t, i) @ np.vstack([z, one]), observer_gain(t, i)
            dx = p.A[i] @ x + p.B[i] @ u + p.drift[i][:, None] @ one
            dz = m.A[i] @ z + m.B[i] @ u + m.drift[i][:, None] @ one + L @ (p.C[i] @ x - m.C[i] @ z)
            F, noise = np.vstack([dx, dz, 0 * one]), x.T @ p.W[i] @ x + z.T @ L @ p.V[i] @ L.T @ z
            change[i] = F @ X[i] + X[i] @ F.T + X[i, 4, 4] * noise + GENERATOR[i, i] * X[i]
            change[i] += GENERATOR[1 - i, i] * resets[i] @ X[1 - i] @ resets[i].T
            e = x - p.x_ref[i][:, None] @ one
            cost += np.trace((e.T @ p.Q[i] @ e + u.T @ p.R[i] @ u + 2 * e.T @ p.N[i] @ u) @ X[i])
        return np.append(change, np.exp(-p.discount * t) * cost)

    mean = np.concatenate([p.x0, m.x0, [1]])
    start = np.append([np.outer(mean, mean) + x.T @ p.P0 @ x, np.zeros((5, 5))], 0)
    end = scipy.integrate.solve_ivp(rate, (0, 2), start, "DOP853", rtol=1e-10, atol=1e-13).y[:, -1]
    return end[-1], (x - z) @ end[:-1].reshape(2, 5, 5).sum(axis=0) @ (x - z).T


def test_one_mode_is_the_lqg_of_python_control():
    control = pytest.importorskip("control")
    gain, costate, _ = control.lqr(A, B, np.eye(2), 1)
    observer_gain, covariance, _ = control.lqe(A, np.eye(2), C, W, 0.01)
    solution = sm.solve(one_mode())
    np.testing.assert_allclose(solution.controller.gain(0, 0), -gain, rtol=1e-8)
    np.testing.assert_allclose(solution.controller.observer_gain(0, 0), observer_gain, rtol=1e-8)
    assert solution.control_cost == pytest.approx(np.trace(costate @ W), rel=1e-8)
    assert solution.estimation_cost == pytest.approx(np.trace(gain @ covariance @ gain.T), rel=1e-8)

    given = sm.evaluate(one_mode(), -gain, observer=observer_gain)
    assert given.cost == pytest.approx(float(solution.cost), rel=1e-8)
    assert given.estimation_cost == pytest.approx(float(solution.estimation_cost), rel=1e-8)
    drifting = sm.evaluate(one_mode(), K, observer=0 * H)
    assert drifting.status is sm.Status.UNSTABLE
    assert drifting.control_cost < drifting.estimation_cost == math.inf


def test_what_cannot_be_done_is_refused_with_its_cause():
    with pytest.raises(sm.SolveError, match=r"no observer .* can follow the plant"):
        sm.solve(one_mode(C=[[0, 0]]))
    with pytest.raises(sm.InputError, match="observer=H"):
        sm.evaluate(one_mode(), K)
    with pytest.raises(sm.InputError, match="observer: goes with C"):
        sm.evaluate(one_mode(C=None, V=None), K, observer=H)
    with pytest.raises(sm.InputError, match="observer: an infinite horizon"):
        sm.evaluate(one_mode(), K, observer=lambda t: jnp.exp(-t) * H)


def test_with_no_noise_but_the_sensors_the_cost_is_still_an_average():
    # The filter mirrors the unstable pole, so H = P / V = 2, and K = -(1 + sqrt(2)).
    plant = {"A": np.diag([1, -1]), "B": [[1], [0]], "V": 1, "x0": [3, 0]}
    solution = sm.solve(one_mode(**plant, W=np.zeros((2, 2))))
    assert solution.control_cost == pytest.approx(0, abs=1e-12)
    assert solution.cost == pytest.approx(2 * (1 + math.sqrt(2)) ** 2, rel=1e-8)


def test_without_sensors_the_whole_cost_is_control():
    result = sm.Evaluation(jnp.array(3.0), jnp.array(0.0), sm.Status.SUCCESS)
    assert (result.control_cost, result.estimation_cost) == (3, 0)


def test_the_command_prices_the_gains_in_a_file(tmp_path, capsys):
    fields = PENDULUM | {"x0": [0, 0]}
    lines = [f"{name} = {np.asarray(value).tolist()}" for name, value in fields.items()]
    lines += [
        "horizon = inf",
        "[modes.on]",
        f"gain = {K.tolist()}",
        f"observer_gain = {H.tolist()}",
    ]
    (tmp_path / "loop.toml").write_text("\n".join(lines))
    assert run(["evaluate", str(tmp_path / "loop.toml"), "--json"]) == 0
    shown, wanted = json.loads(capsys.readouterr().out), sm.evaluate(one_mode(), K, observer=H)
    for name in ("cost", "control_cost", "estimation_cost"):
        assert shown[name] == pytest.approx(float(getattr(wanted, name)))


@pytest.mark.slow
def test_an_observer_with_the_wrong_model():
    model, gains = wider(), np.append(K, [[0.4]], axis=1)
    controller = as_controller(model, gains, H)
    errors = {name: 1.2 * WIDER[name] for name in ("A", "B", "C", "drift", "reset")}
    plant = wider(**errors, x0=[0.7, 0.2])
    cost, error = loop_in_scipy(plant, model, lambda t, i: gains, lambda t, i: H)
    moments = sm.moments(plant, controller, [0, 2])
    np.testing.assert_allclose(moments.error_covariance[1], error, rtol=1e-6)
    np.testing.assert_allclose(moments.covariance[0], WIDER["P0"], atol=1e-12)
    found = sm.evaluate(plant, controller)
    assert abs(found.cost - cost) <= found.cost_error <= 1e-7 * cost


@pytest.mark.slow
def test_sensor_dropout(case, expected):
    problem, wanted = case("sensor_dropout"), expected["sensor_dropout"]
    solution = sm.solve(problem)
    assert solution.cost == pytest.approx(wanted["age"], rel=1e-4)
    assert solution.control_cost == pytest.approx(wanted["age_with_the_state_measured"], rel=1e-4)
    assert_agree(solution, sm.evaluate(problem, solution))

    comparison = sm.compare(problem)
    assert comparison["exponential"].cost == wanted["exponential"]
    assert comparison["exponential"].status is sm.Status.UNSTABLE
    assert "output feedback" in comparison.skipped["covariance"]
    for law in ("age", "exponential"):
        with pytest.raises(sm.SolveError, match="no observer"):
            sm.solve(problem.replace(C=np.zeros((1, 2))), law=law)

    # A sensor that comes back removes the error in a time of the order of V.
    sharp = problem.replace(V=1e-7)
    assert_agree(best := sm.solve(sharp), sm.evaluate(sharp, best))
    assert solution.control_cost < best.cost < solution.cost


@pytest.mark.slow
def test_the_cost_tends_to_the_plain_one_as_the_noise_shrinks(case, expected):
    plain = expected["sensor_dropout"]["age_with_the_state_measured"]
    problems = (case("sensor_dropout").replace(C=np.eye(2), V=V) for V in (1e-4, 1e-8, 1e-12))
    excess = np.array([sm.solve(problem).cost / plain - 1 for problem in problems])
    np.testing.assert_allclose(excess[1:] / excess[:-1], 1e-2, rtol=0.3)  # as the root of V


@pytest.mark.slow
def test_a_markov_process_gets_the_best_filter_by_mode():
    problem = wider()
    p, solution = jax.tree.map(np.asarray, problem), sm.solve(problem)

    def gain_of(flat, i):
        return flat[:8].reshape(2, 2, 2)[i] @ p.C[i].T / (p.V[i] * flat[8 + i])

    def rate(t, flat):
        Y, mu, change = flat[:8].reshape(2, 2, 2), flat[8:], []
        for i, J in enumerate(p.reset):
            jumps = GENERATOR[i, i] * Y[i] + GENERATOR[1 - i, i] * J @ Y[1 - i] @ J.T
            learnt = gain_of(flat, i) @ p.C[i] @ Y[i]
            change.append(p.A[i] @ Y[i] + Y[i] @ p.A[i].T + mu[i] * W - learnt + jumps)
        return np.append(change, mu @ GENERATOR)

    start = np.append([p.P0, 1e-13 * p.P0], [1, 1e-13])
    exact = scipy.integrate.solve_ivp(
        rate, (0, 2), start, rtol=1e-10, atol=1e-14, dense_output=True
    )
    for t, i in [(0.1, 0), (0.1, 1), (2, 1)]:
        found = solution.controller.observer_gain(t, i)
        np.testing.assert_allclose(found, gain_of(exact.sol(t), i), rtol=1e-5)
    lookup = jax.jit(lambda *point: solution.controller.lookup(*point))
    cost, _ = loop_in_scipy(
        problem,
        problem,
        lambda t, i: np.array(lookup(t, i, 0)),
        lambda t, i: gain_of(exact.sol(t), i),
    )
    assert abs(solution.cost - cost) <= solution.cost_error <= 1e-7 * cost


@pytest.mark.slow
def test_every_feature_at_once_agrees_with_simulation():
    problem = wider(timed(initial_age=0.4), V=lambda t: 0.02 + 0.01 * jnp.sin(3 * t))
    solution = sm.solve(problem)
    assert_agree(solution, sm.evaluate(problem, solution))
    assert_simulated(problem, solution, solution.cost)
    for law in ("exponential", "occupancy"):
        other = sm.solve(problem, law=law, order=2 if law == "occupancy" else None)
        assert other.controller.observer.ages is None
        assert solution.cost < other.cost < 1.2 * solution.cost


@pytest.mark.slow
def test_a_mode_that_is_left_for_good_still_gets_a_gain():
    process = sm.SemiMarkov([[0, 1], [0, 0]], [sm.Uniform(0.5, 1.5), None])
    problem = wider(process, horizon=math.inf)
    solution = sm.solve(problem)
    assert_agree(solution, sm.evaluate(problem, solution))
    dual = WIDER["A"][1].T, WIDER["C"][1].T, W, WIDER["V"][1]
    steady = scipy.linalg.solve_continuous_are(*dual) @ dual[1] / dual[3]
    np.testing.assert_allclose(solution.controller.observer_gain(0, 1, 1e6), steady, rtol=1e-5)
    assert np.isfinite(solution.controller.observer_gain(0, 0, np.array([0, 1, 2]))).all()


@pytest.mark.slow
@pytest.mark.parametrize(("process", "horizon"), [(timed(), math.inf), (None, 2)])
def test_gradients_against_differences(process, horizon):
    problem = wider(process, horizon=horizon)
    paths = ["modes.1.C[0,0]", "modes.0.V", "P0[0,0]", "modes.0.reset[0,1]"]
    point = np.array([0.3, 0.01, 0.2, 0.2])
    if process is not None:
        paths, point = [*paths, "modes.0.holding.scale"], np.append(point, 1.0)

    def cost(values):
        return sm.solve(problem.replace(dict(zip(paths, values, strict=True))), rtol=1e-8).cost

    program = jax.jit(jax.value_and_grad(cost))
    steps = 1e-3 * np.diag(point)
    differences = [program(point + step)[0] - program(point - step)[0] for step in steps]
    np.testing.assert_allclose(program(point)[1], np.array(differences) / (2e-3 * point), rtol=2e-4)
    text = program.trace(point).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "lapack" not in text


@pytest.mark.slow
def test_sweeps_redesign_the_observer_or_hold_it():
    problem, values = one_mode(), [2.0, 2.4]
    held, moved = sm.solve(problem), [problem.replace({"A[1,0]": value}) for value in values]
    redesigned = sm.sweep(problem, {"A[1,0]": values}).cost
    np.testing.assert_allclose(redesigned, [sm.solve(each).cost for each in moved], rtol=1e-7)
    fixed = sm.sweep(problem, {"A[1,0]": values}, controller=held).cost
    np.testing.assert_allclose(fixed, [sm.evaluate(each, held).cost for each in moved], rtol=1e-7)
    assert fixed[1] > 1.01 * redesigned[1]
