"""Hessians against differences of gradients, and derivatives where the fixed sizes run out."""

import math

import jax
import numpy as np
import pytest
from references import quickly

import jsmjls as sm

SWAP = [[0, 1], [1, 0]]
WEAR = sm.SemiMarkov(SWAP, [sm.Weibull(2.5, 2), sm.Gamma(3, 6)])

pytestmark = pytest.mark.slow


def scalar_cost(a, horizon):
    return sm.solve(sm.Problem(WEAR, A=a, B=[1, 0.1], Q=1, R=1, horizon=horizon, x0=1)).cost


@pytest.mark.parametrize("horizon", [20, math.inf])
def test_the_curvature_of_the_optimal_cost(horizon):
    assert quickly(jax.hessian(lambda a: scalar_cost(a, horizon)))(1.0) == pytest.approx(
        0.5227, abs=1e-4
    )


@pytest.mark.parametrize(
    ("law", "endless", "nesting"),
    [
        ("age", False, lambda f: jax.jacfwd(jax.jacfwd(f))),
        ("age", True, lambda f: jax.jacrev(jax.jacfwd(f))),
        ("occupancy", False, lambda f: jax.jacfwd(jax.jacfwd(f))),
        ("exponential", True, jax.hessian),
        ("given", True, lambda f: jax.jacrev(jax.jacrev(f))),
    ],
)
def test_hessians_in_every_kind_of_parameter(law, endless, nesting):
    def cost(point):
        A, B, Q, R, W, x0, horizon, jump, shape, rate = point
        first = sm.Weibull(2 * shape, 1) if law == "age" else sm.Erlang(2, 2 * shape)
        stays = [first, sm.Erlang(2, 4 * rate), sm.Exponential(2)]
        process = sm.SemiMarkov([[0, jump / 2, 1 - jump / 2], [1, 0, 0], [1, 0, 0]], stays)
        plant = {"A": [-0.5, A / 2, 0.1], "B": [1, B, 1], "Q": Q, "R": R, "W": W / 4, "x0": x0}
        problem = sm.Problem(process, **plant, horizon=math.inf if endless else 3 * horizon)
        return (
            sm.evaluate(problem, -2 * x0) if law == "given" else sm.solve(problem, law=law)
        ).cost

    rng = np.random.default_rng(0)
    point, directions = rng.uniform(0.8, 1.2, 10), rng.normal(size=(2, 10))

    def in_plane(step):
        return cost(point + step @ directions)

    slopes = quickly(jax.grad(in_plane))
    wanted = [(slopes(step) - slopes(-step)) / 2e-3 for step in 1e-3 * np.eye(2)]
    found = quickly(nesting(in_plane))(np.zeros(2))
    np.testing.assert_allclose(found, wanted, rtol=2e-3, atol=1e-4 * abs(found).max())


def test_the_covariance_law_refuses_a_second_derivative():
    def cost(A):
        process = sm.Markov([[-1, 1], [1, -1]], clusters=[0, 0])
        return sm.solve(sm.Problem(process, A=[A, -1], B=1, Q=1, R=1, horizon=math.inf, x0=1)).cost

    with pytest.raises(sm.InputError, match="covariance law's cost has no second derivative"):
        jax.eval_shape(jax.hessian(cost), 0.5)


def test_the_gradient_of_a_ringing_plant():
    def solved(R, **sizes):
        plant = {"A": [[0, 1], [-1e4, -0.4]], "B": [[[0], [1]], [[0], [0.1]]], "x0": [1, 0]}
        return sm.solve(sm.Problem(WEAR, **plant, Q=1, R=R, horizon=30), **sizes)

    wanted = (solved(0.505).cost - solved(0.495).cost) / 0.01
    assert jax.grad(lambda R: solved(R).cost)(0.5) == pytest.approx(float(wanted), rel=1e-3)
    sizes = {name: solved(0.5).stats[name] for name in ("max_steps", "cells")}
    fixed = quickly(jax.grad(lambda R: solved(R, **sizes).cost))
    assert fixed(0.5) == pytest.approx(float(wanted), rel=1e-3)
