"""`simulate` on the wider problem, against exact second moments of the loop written in NumPy."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import jsmjls as sm
from jsmjls.cli.main import run
from jsmjls.model.controller import as_controller
from jsmjls.model.process import Racing
from jsmjls.simulation.start import first_mode_and_age, stay_beyond

CASES = Path(__file__).parents[1] / "cases"
SWAP = [[0, 1], [1, 0]]
RATES = np.array([[-1.0, 1], [2, -2]])

# A scalar plant in two modes, with every field of the wider problem.
A, B, Q, R, N, S, W = np.array([[-1, 0.5], [1, 0.4], [1, 2], [1, 2], [0.3, -0.5], [1, 3], [0.2, 1]])
DRIFT, X_REF, U_REF, RESET = np.array([[0.5, -1], [1, -0.5], [0.3, 1], [0.4, -1.3]])
C, V, GAIN, FEEDFORWARD, H = np.array([[1, 0.5], [0.1, 0.3], [-0.4, -1], [0.5, 0.2], [0.6, 0.3]])
LAW = np.stack([GAIN, FEEDFORWARD], axis=1)[:, None]
HORIZON, DISCOUNT, X0, P0 = 3.0, 0.3, 1.0, 0.5


def wider(process=None, **changes):
    fields = {"A": A, "B": B, "Q": Q, "R": R, "N": N, "S": S, "W": W, "reset": RESET}
    vectors = {"drift": DRIFT, "x_ref": X_REF, "u_ref": U_REF}
    fields |= {name: value[:, None] for name, value in vectors.items()}
    fields |= {"horizon": HORIZON, "discount": DISCOUNT, "x0": X0, "P0": P0}
    return sm.Problem(process or sm.Markov(RATES), **fields | changes)


def errors_apart(result, exact):
    assert result.standard_error < 0.01 * exact
    return abs(float(result.cost) - exact) / float(result.standard_error)


# The references work on second moments of s = [x, z, u, 1], one for each phase of a Markov chain.
X, Z, U, ONE = np.eye(4)
START = np.outer(*2 * [X0 * X + X0 * Z + ONE]) + P0 * np.outer(X, X)


def weight(mode, u):
    e, v = X - X_REF[mode] * ONE, u - U_REF[mode] * ONE
    return Q[mode] * np.outer(e, e) + R[mode] * np.outer(v, v) + 2 * N[mode] * np.outer(e, v)


def final_cost(modes, moments):
    errors = [X - X_REF[mode] * ONE for mode in modes]
    costs = [S[mode] * e @ own @ e for mode, e, own in zip(modes, errors, moments, strict=True)]
    return np.exp(-DISCOUNT * HORIZON) * sum(costs)


def control(report, source):
    return GAIN[report] * source + FEEDFORWARD[report] * ONE


def plant_row(mode, state, u):
    return A[mode] * state + B[mode] * u + DRIFT[mode] * ONE


def flow_and_cost(rates, phases, moments, span, source, discount=DISCOUNT):
    """A phase is (mode, report). The control acts on `source`, X or Z, or it is the held U."""

    def change(t, y):
        moments, changes, cost = y[:-1].reshape(-1, 4, 4), np.zeros((len(phases), 4, 4)), 0
        for p, (mode, report) in enumerate(phases):
            u = U if source is U else control(report, source)
            F, noise = np.outer(X, plant_row(mode, X, u)), W[mode] * np.outer(X, X)
            if source is Z:
                innovation = H[report] * (C[mode] * X - C[report] * Z)
                F += np.outer(Z, plant_row(report, Z, u) + innovation)
                noise += H[report] ** 2 * V[mode] * np.outer(Z, Z)
            changes[p] += F @ moments[p] + moments[p] @ F.T + moments[p, 3, 3] * noise
            cost += np.exp(-discount * t) * (weight(mode, u) * moments[p]).sum()
            for q, (following, told) in enumerate(phases):
                of_z = RESET[told] if told != report and source is Z else 1
                J = np.diag([RESET[following] if following != mode else 1, of_z, 1, 1])
                changes[q] += rates[p, q] * J @ moments[p] @ J
        return np.append(changes, cost)

    end = integrate.solve_ivp(change, span, np.append(moments, 0), rtol=1e-7, atol=1e-9).y[:, -1]
    return end[:-1].reshape(-1, 4, 4), end[-1]


def exact_cost(rates, phases, initial, source):
    start = np.multiply.outer(initial, START)
    moments, cost = flow_and_cost(rates, phases, start, (0, HORIZON), source)
    return cost + final_cost([mode for mode, _ in phases], moments)


@pytest.mark.parametrize("age", [1.5, pytest.param("steady", marks=pytest.mark.slow)])
def test_set_points_resets_and_a_discount_from_a_stay_under_way(age):
    process = sm.SemiMarkov(SWAP, [sm.Erlang(2, 2), sm.Exponential(2)], initial_age=age)
    rates = np.array([[-2.0, 2, 0], [0, -2, 2], [2, 0, -2]])
    initial = np.ones(3) / 3 if age == "steady" else np.array([1, 2 * age, 0]) / (1 + 2 * age)
    exact = exact_cost(rates, [(0, 0), (0, 0), (1, 1)], initial, X)
    assert errors_apart(sm.simulate(wider(process), LAW, paths=40_000), exact) < 4


@pytest.mark.slow
@pytest.mark.parametrize("discount", [DISCOUNT, 0])
def test_no_end_gives_the_discounted_total_or_the_average(discount):
    problem = wider(S=0, horizon=np.inf).replace({"discount": discount})
    start, phases = np.array([START, 0 * START]), [(0, 0), (1, 1)]
    settled, total = flow_and_cost(RATES, phases, start, (0, 60), X, discount)
    exact = total if discount else flow_and_cost(RATES, phases, settled, (0, 1), X, 0)[1]
    assert errors_apart(sm.simulate(problem, LAW, paths=20_000), exact) < 4


@pytest.mark.slow
def test_an_observer_that_is_told_wrong_modes():
    confusion = np.array([[0.7, 0.3], [0.4, 0.6]])
    problem = wider(C=C, V=V, detection=sm.Detection(0, confusion))
    phases = [(0, 0), (0, 1), (1, 0), (1, 1)]
    rates = np.array(
        [[RATES[i, j] * confusion[j, r] * (i != j) for j, r in phases] for i, _ in phases]
    )
    rates -= np.diag(rates.sum(axis=1))
    result = sm.simulate(problem, as_controller(problem, LAW, H), paths=40_000, times=[0, 2])
    assert errors_apart(result, exact_cost(rates, phases, [1, 0, 0, 0], Z)) < 4
    paths = jax.device_get(result.paths)
    law = GAIN[paths.reports] * paths.estimates[..., 0] + FEEDFORWARD[paths.reports]
    assert np.allclose(paths.controls[..., 0], law) and not paths.reports[:, 0].any()
    assert paths.reports[paths.modes == 1].mean() == pytest.approx(0.6, abs=0.02)


@pytest.mark.slow
def test_late_reports_cost_what_is_known(case):
    result = sm.simulate(case("late_alarm"), sm.load_controller(CASES / "late_alarm.toml"))
    assert errors_apart(result, 0.402366) < 4


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, 0.25])
def test_a_stay_no_longer_than_the_delay_is_never_reported(dt):
    holding = [sm.Deterministic(1), sm.Deterministic(0.5), sm.Deterministic(2)]
    process = sm.SemiMarkov(np.roll(np.eye(3), 1, axis=1), holding)
    fields = {"A": 0, "B": 1, "Q": 1, "R": 1, "horizon": 3, "x0": 1, "dt": dt}
    problem = sm.Problem(process, detection=sm.Detection(0.5), **fields)
    paths = sm.simulate(problem, 0, paths=2, times=[0.8, 1.3, 1.9, 2.1]).paths
    assert paths.modes[0].tolist() == [0, 1, 2, 2] and paths.reports[0].tolist() == [0, 0, 0, 2]


def timetable():
    return sm.SemiMarkov(SWAP, [sm.Deterministic(1), sm.Deterministic(5)])


def test_the_kalman_filter_follows_the_riccati_equation_through_a_jump():
    def change(t, y, mode):
        """The estimate is driven by white innovations, and its error adds Q P to the cost."""
        P, moments, u = y[0], y[1:-1].reshape(4, 4), control(mode, X)
        F, gained = np.outer(X, plant_row(mode, X, u)), (P * C[mode]) ** 2 / V[mode]
        cost = np.exp(-DISCOUNT * t) * ((weight(mode, u) * moments).sum() + Q[mode] * P)
        moments = F @ moments + moments @ F.T + gained * np.outer(X, X)
        return [2 * A[mode] * P + W[mode] - gained, *moments.ravel(), cost]

    y, J = np.array([P0, *(START - P0 * np.outer(X, X)).ravel(), 0]), np.diag([RESET[1], 1, 1, 1])
    y = integrate.solve_ivp(change, (0, 1), y, args=(0,), rtol=1e-8).y[:, -1]
    y[0], y[1:-1] = RESET[1] ** 2 * y[0], (J @ y[1:-1].reshape(4, 4) @ J).ravel()
    y = integrate.solve_ivp(change, (1, HORIZON), y, args=(1,), rtol=1e-8).y[:, -1]
    exact = y[-1] + final_cost([1], [y[1:-1].reshape(4, 4) + y[0] * np.outer(X, X)])
    result = sm.simulate(wider(timetable(), C=C, V=V), LAW, paths=6000, kalman=True)
    assert errors_apart(result, exact) < 4


@pytest.mark.parametrize("varying", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_held_control_meets_jumps_between_its_samples(varying):
    period, moments, exact = 0.4, np.array([START, 0 * START]), 0
    for t in np.arange(0, HORIZON, period):
        samples = [np.array([X, Z, control(mode, X), ONE]) for mode in range(2)]
        moments = np.array([M @ own @ M.T for M, own in zip(samples, moments, strict=True)])
        span = t, min(t + period, HORIZON)
        moments, cost = flow_and_cost(RATES, [(0, 0), (1, 1)], moments, span, U)
        exact += cost
    problem = wider(A=lambda t: jnp.asarray(A)[:, None, None] + 0 * t) if varying else wider()
    result = sm.simulate(problem, LAW, paths=40_000, period=period)
    assert errors_apart(result, exact + final_cost([0, 1], moments)) < 4


def discrete_cost(chain, observer_gain, dt):
    """`chain(k)` holds the chances of the mode after step k, and `observer_gain(k, mode)` is H."""
    moments, cost = np.array([START, 0 * START]), 0
    for k in range(round(HORIZON / dt)):
        later = np.zeros_like(moments)
        for mode, own in enumerate(moments):
            u, gain = control(mode, Z), observer_gain(k, mode)
            cost += np.exp(-DISCOUNT * k * dt) * (weight(mode, u) * own).sum()
            estimate = plant_row(mode, Z, u) + gain * C[mode] * (X - Z)
            F = np.array([plant_row(mode, X, u), estimate, U, ONE])
            own = F @ own @ F.T + own[3, 3] * np.diag([W[mode], gain**2 * V[mode], 0, 0])
            for following in range(2):
                J = np.diag(2 * [RESET[following] if following != mode else 1] + [1, 1])
                later[following] += chain(k)[mode][following] * J @ own @ J
        moments = later
    return cost + final_cost([0, 1], moments)


@pytest.mark.slow
def test_discrete_time_with_an_observer():
    chain, dt = [[0.3, 0.7], [0.2, 0.8]], 0.6
    problem = wider(sm.SemiMarkov.from_steps(chain, dt), C=C, V=V, dt=dt)
    result = sm.simulate(problem, as_controller(problem, LAW, H), paths=200_000)
    assert errors_apart(result, discrete_cost(lambda k: chain, lambda k, mode: H[mode], dt)) < 4


@pytest.mark.slow
def test_discrete_time_with_the_kalman_filter():
    dt, P, gains = 0.6, P0, []
    for k, mode in enumerate([0, 0, 1, 1, 1]):  # A stay of 1 lasts two steps.
        gains.append(A[mode] * P * C[mode] / (C[mode] ** 2 * P + V[mode]))
        P = (A[mode] * P * (A[mode] - gains[k] * C[mode]) + W[mode]) * (
            RESET[1] if k == 1 else 1
        ) ** 2
    exact = discrete_cost(lambda k: SWAP if k == 1 else np.eye(2), lambda k, _: gains[k], dt)
    problem = wider(timetable(), C=C, V=V, dt=dt)
    assert errors_apart(sm.simulate(problem, LAW, paths=200_000, kalman=True), exact) < 4


@pytest.mark.slow
@pytest.mark.parametrize("kalman", [False, True])
def test_a_discrete_lqg_controller_on_the_continuous_plant(kalman):
    # The integrator dx = u dt + dw, read every h with a variance V / h.
    h, noise, sensor = 0.3, 0.5, 0.2
    weights = {"Q": h, "R": h + h**3 / 3, "N": h**2 / 2}
    L = linalg.solve_discrete_are(1, h, weights["Q"], weights["R"], s=weights["N"]).item()
    P = linalg.solve_discrete_are(1, 1, noise * h, sensor / h).item()
    curvature = weights["R"] + h * h * L
    gain = -(h * L + weights["N"]) / curvature
    exact = (noise * h * L + gain**2 * curvature * P + noise * h**2 / 2) / h
    shared = {"process": sm.Markov([[0]]), "horizon": np.inf, "x0": 0, "C": 1}
    sampled = sm.Problem(A=1, B=h, W=noise * h, V=sensor / h, dt=h, **weights, **shared)
    controller = as_controller(sampled, gain, P / (P + sensor / h))
    problem = sm.Problem(A=0, B=1, Q=1, R=1, W=noise, V=sensor, **shared)
    assert errors_apart(sm.simulate(problem, controller, period=h, kalman=kalman), exact) < 4
    with pytest.raises(sm.InputError, match=r"give period=0\.3"):
        sm.simulate(problem, controller)


@pytest.mark.slow
def test_it_warns_when_late_reports_keep_the_loop_from_settling():
    process = sm.SemiMarkov(SWAP, [sm.Deterministic(1)] * 2)
    fields = {"A": 0, "B": [1, -1], "Q": 1, "R": 1, "horizon": np.inf, "x0": 1}
    with pytest.warns(sm.JsmjlsWarning, match="not settled"):
        sm.simulate(sm.Problem(process, detection=sm.Detection(0.6), **fields), [-1, 1], paths=2)


def draws(function, count=20_000):
    return jax.device_get(jax.jit(jax.vmap(function))(jax.random.split(jax.random.key(0), count)))


@pytest.mark.slow
def test_a_race_under_way_ends_by_the_right_clock_however_rare_its_age():
    race = Racing({1: sm.Deterministic(40.01), 2: sm.Weibull(2, 1)})
    process = sm.SemiMarkov([[0, 0, 0]] * 3, [race, None, None])
    lengths, modes = draws(lambda key: stay_beyond(process, 0, jnp.asarray(40.0), key))
    assert np.mean(modes == 1) == pytest.approx(np.exp(40**2 - 40.01**2), abs=0.015)
    assert np.allclose(lengths[modes == 1], 40.01, rtol=1e-14) and lengths.min() > 40


@pytest.mark.slow
def test_steady_ages_under_a_very_heavy_tail_and_in_steps():
    process = sm.SemiMarkov(SWAP, [sm.LogNormal(-32, 8), sm.Uniform(2, 4)], initial_age="steady")
    modes, ages = draws(lambda key: first_mode_and_age(process, None, key))
    assert np.mean(modes == 0) == pytest.approx(1 / 4, abs=0.015)

    def distribution(age):
        z = (np.log(age) + 32) / 8
        return age * stats.norm.sf(z) + stats.norm.cdf(z - 8)

    assert stats.kstest(ages[modes == 0], distribution).pvalue > 0.01
    process = sm.SemiMarkov(SWAP, [sm.Deterministic(2.1), sm.Uniform(0, 0.1)], initial_age="steady")
    modes, ages = draws(lambda key: first_mode_and_age(process, 0.7, key))
    steps = np.round(ages / 0.7).astype(int) + 3 * modes
    assert np.bincount(steps) / len(steps) == pytest.approx([0.25] * 4, abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("period", [None, 0.1])
def test_every_feature_at_once_lowers_for_cuda(period):
    process = sm.SemiMarkov(SWAP, [sm.Weibull(2, 1)] * 2, initial_age="steady")
    problem = wider(process, C=C, V=V, detection=sm.Detection(0.1, [[0.9, 0.1], [0, 1]]))
    cost = jax.jit(lambda own: sm.simulate(own, LAW, paths=4, kalman=True, period=period).cost)
    assert "callback" not in cost.trace(problem).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    ("fields", "options", "message"),
    [
        ({}, {"kalman": True}, "kalman: the whole state is measured"),
        ({"C": C, "V": V}, {}, "has no observer"),
        ({}, {"period": 0}, "period: must be a positive number"),
        ({}, {"period": 1e-9}, "samples of one path"),
        ({"dt": 0.5}, {"period": 0.5}, "applies to continuous time"),
    ],
)
def test_options_that_do_not_apply_are_refused_by_name(fields, options, message):
    with pytest.raises(sm.InputError, match=message):
        sm.simulate(wider(**fields), LAW, **options)


@pytest.mark.slow
def test_the_command_holds_a_discrete_controller_and_filters(tmp_path, capsys):
    problem = sm.Problem(sm.Markov([[0]]), A=0, B=1, Q=1, R=1, horizon=20, x0=1, C=1, V=1)
    file, gains = str(tmp_path / "plant.toml"), str(tmp_path / "gains.npz")
    sm.save(problem, file)
    sm.save(as_controller(problem.replace(dt=0.5), -1, 0.3), gains)
    command = ["simulate", file, "--controller", gains, "--kalman", "--paths", "2", "--json"]
    assert run([*command, "--period", "0.5"]) == 0
    # The filter knows the state, which halves in each period at a cost of 19 / 24 of its square.
    assert json.loads(capsys.readouterr().out)["cost"] == pytest.approx(19 / 18)
    assert run([*command, "--period", "0.4"]) == 2 and "clock" in capsys.readouterr().err
