"""jit, vmap and grad through `solve` and `evaluate`, against central differences."""

import math
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import quickly

import jsmjls as sm
from jsmjls.model.paths import replace

KINDS = ["A", "B", "Q", "R", "S", "W", "x0", "horizon", "jump", "shape", "scale", "interval"]
POINT = np.array([0.8, 0.4, 1.0, 0.7, 0.5, 0.2, 1.1, 3.0, 0.3, 2.2, 0.9, 0.7])


def built_inside(parameters, stays, stationary=False):
    A, B, Q, R, S, W, x0, horizon, jump, *holding = parameters
    process = sm.SemiMarkov([[0, jump, 1 - jump], [1, 0, 0], [1, 0, 0]], stays(*holding))
    horizon, S = (math.inf, 0) if stationary else (horizon, S)
    return sm.Problem(
        process, A=[-0.5, A, 0.1], B=[1, B, 1], Q=Q, R=R, S=S, W=W, horizon=horizon, x0=x0
    )


def fitted(shape, scale, rate):
    return [sm.Weibull(shape, scale, order=4), sm.Erlang(3, 4 * rate), sm.Exponential(2)]


def phased(first, second, rate):
    return [sm.PhaseType([[-first, second], [0, -1]]), sm.Erlang(3, 4 * rate), sm.Exponential(2)]


def fixed(shape, scale, interval):
    return [sm.Weibull(shape, scale), sm.Deterministic(interval), sm.Exponential(2)]


@pytest.mark.parametrize(
    ("law", "stays", "stationary"),
    [
        ("age", fixed, False),
        pytest.param("occupancy", fitted, False, marks=pytest.mark.slow),
        pytest.param("covariance", phased, False, marks=pytest.mark.slow),
        pytest.param("exponential", phased, False, marks=pytest.mark.slow),
        pytest.param("age", fixed, True, marks=pytest.mark.slow),
        ("exponential", phased, True),
    ],
)
def test_gradients_of_every_kind_of_parameter(law, stays, stationary):
    def cost(parameters):
        return sm.solve(built_inside(parameters, stays, stationary), law=law).cost

    both = quickly(jax.value_and_grad(cost))
    steps = 2e-3 * np.eye(len(POINT))
    wanted = [(both(POINT + step)[0] - both(POINT - step)[0]) / 4e-3 for step in steps]
    for kind, found, difference in zip(KINDS, both(POINT)[1], wanted, strict=True):
        assert found == pytest.approx(float(difference), rel=1e-3, abs=1e-5), kind


@pytest.mark.slow
def test_vmap_of_grad_of_given_gains_isolates_bad_points():
    def cost(gain, R):
        problem = sm.Problem(sm.Markov([[0]]), A=1, B=1, Q=1, R=R, horizon=2, x0=1)
        result = sm.evaluate(problem, lambda t: gain + 0 * t)
        return result.cost, result.status

    def exact(gain, R):
        return (1 + R * gain**2) * jnp.expm1(4 * (1 + gain)) / (2 * (1 + gain))

    gains, weights = np.array([-3, -1e6, -3]), np.array([1.0, 1.0, -1.0])
    slopes, status = quickly(jax.vmap(jax.grad(cost, has_aux=True)))(gains, weights)
    np.testing.assert_allclose(slopes[:2], jax.vmap(jax.grad(exact))(gains, weights)[:2], rtol=1e-5)
    assert np.isnan(slopes[2])
    assert list(status) == [sm.Status.SUCCESS, sm.Status.SUCCESS, sm.Status.INVALID_INPUT]


@pytest.mark.slow
def test_gains_are_differentiable_under_grad_of_vmap():
    def gain(R):
        problem = sm.Problem(sm.Markov([[0]]), A=0, B=1, Q=1, R=R, horizon=2, x0=1)
        return sm.solve(problem).controller.gain(0.5, 0)[0, 0]

    def exact(R):
        return -jnp.tanh(1.5 / jnp.sqrt(R)) / jnp.sqrt(R)

    found, wanted = (
        jax.grad(lambda R, f=f: jax.vmap(f)(R).sum())(np.array([0.5, 2])) for f in (gain, exact)
    )
    np.testing.assert_allclose(found, wanted, rtol=1e-5)


def test_a_derivative_that_is_not_computed_is_nan():
    def gain(A):
        process = sm.Markov([[-1, 1], [1, -1]], clusters=[0, 0])
        problem = sm.Problem(process, A=[A, -1], B=1, Q=1, R=1, horizon=math.inf, x0=1)
        return sm.solve(problem).controller.gain(0, 0)[0, 0]

    value, slope = quickly(jax.value_and_grad(gain))(0.5)
    assert value < 0 and np.isnan(slope)


@pytest.mark.slow
def test_the_density_curve_predicts_the_effect_of_a_changed_density():
    """The cost is E[1 - exp(-T)], so moving probability to t changes it by E[exp(-T)] - exp(-t)."""
    process = sm.SemiMarkov([[0, 1], [0, 0]], [sm.Gamma(2, 2), None])
    problem = sm.Problem(process, A=-0.5, B=0, Q=[1, 0], R=1, horizon=math.inf, x0=1)
    result = sm.sensitivity(problem)
    times, curve = result.density["modes.0.holding"]
    np.testing.assert_allclose(curve, 4 / 9 - np.exp(-times), atol=1e-4)
    assert result.gradient["modes.0.holding.rate"] == pytest.approx(-4 / 27, rel=1e-5)
    assert result.ranked()[0].path == "x0"
    assert result.elasticity["x0"] == pytest.approx(2)


@pytest.mark.slow
def test_programs_are_forgotten_before_they_fill_the_process():
    script = """
import jax
jax.config.update("jax_enable_x64", True)
import jsmjls as sm
from jsmjls.machine import share_of_mappings_used as used
from jsmjls.numerics import arrays

def cost(states):
    identity = jax.numpy.eye(states)
    return lambda R: sm.evaluate(
        sm.Problem(sm.Markov([[0]]), A=0 * identity, B=identity, Q=1, R=R, horizon=1e999, X0=1),
        -identity,
    ).cost

assert abs(cost(2)(3.0) - 4) < 1e-9 and abs(cost(3)(3.0) - 6) < 1e-9
before, arrays._MOST_MAPPINGS = used(), 0
arrays.make_room_for_programs()
assert used() < before or before == 0
for _ in range(2):  # also in the middle of a transformation
    assert abs(jax.jit(jax.grad(cost(2)))(3.0) - 1) < 1e-9
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_new_numbers_in_the_same_shapes_compile_nothing(case):
    problem, compilations = case("outage"), []
    changed = replace(problem, {"modes.up.holding.rate": 4.5, "R": 1.2, "horizon": 9})
    for law in ("age", "occupancy"):
        sm.solve(problem, law=law)

    def count(event, *_, **__):
        compilations.extend([event] if "backend_compile" in event else [])

    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        for law in ("age", "occupancy"):
            sm.solve(changed, law=law)
        assert not compilations
        jax.jit(lambda x: x + 1)(1.0)
        assert compilations
    finally:
        jax.monitoring.unregister_event_duration_listener(count)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "stays", "stationary"),
    [("occupancy", fitted, False), ("covariance", phased, False), ("age", fixed, True)],
)
def test_solves_and_gradients_lower_for_cuda_without_callbacks(law, stays, stationary):
    def cost(parameters):
        return sm.solve(built_inside(parameters, stays, stationary), law=law).cost

    program = jax.jit(jax.value_and_grad(cost)).trace(POINT)
    text = program.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text and "lapack" not in text and "xla_cpu" not in text
