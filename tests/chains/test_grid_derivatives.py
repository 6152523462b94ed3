"""First and second derivatives through the age grid, against those of closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from grids import alternating, grids

import jsmjls as sm
from jsmjls.numerics.arrays import compiled

pytestmark = pytest.mark.slow
DECAY = 2.0


def transform(chain):
    """E[exp(-DECAY T)] over what is left of the first stay."""

    def back(following, cell):
        within, leave, arrive, exits = cell
        values = jnp.linalg.solve(DECAY * np.eye(4) - within, exits.sum(axis=1) + leave * following)
        return arrive @ values, values

    cells = chain.within[0], chain.leave[0], chain.arrive[0], chain.exits[0]
    return (chain.initial[0] * jax.lax.scan(back, jnp.zeros(()), cells, reverse=True)[1]).sum()


def on_grid(stay, **options):
    return grids(alternating(stay, stay, **options), [-DECAY, -DECAY], cells=(20,))[0]


def uniform(low, high):
    return (jnp.exp(-DECAY * low) - jnp.exp(-DECAY * high)) / (DECAY * (high - low))


def lognormal(mu, sigma):
    scores, weights = np.polynomial.hermite_e.hermegauss(20)
    return weights @ jnp.exp(-DECAY * jnp.exp(mu + sigma * scores)) / weights.sum()


CASES = {
    "gamma": (
        lambda p: transform(on_grid(sm.Gamma(*p))),
        lambda p: (1 + DECAY / p[1]) ** -p[0],
        [[2.5, 3.0], [0.05, 0.7]],
    ),
    "ends, a fixed stay and the age": (
        lambda p: transform(
            on_grid(
                sm.Mixture([0.5, 0.5], [sm.Uniform(p[0], p[1]), sm.Deterministic(p[2])]),
                initial_age=p[3],
            )
        ),
        lambda p: jnp.exp(DECAY * p[3]) * (uniform(p[0], p[1]) + jnp.exp(-DECAY * p[2])) / 2,
        [[0.5, 1.5, 1.0, 0.2], [0.5, 0.501, 0.502, 0.499], [0.5, 1.5, 1.5, 0.0]],
    ),
    "a narrow peak in the long run": (
        lambda p: transform(
            on_grid(
                sm.Mixture([0.5, 0.5], [sm.LogNormal(*p), sm.Exponential(1)]), initial_age="steady"
            )
        ),
        lambda p: (
            (1 - (lognormal(*p) + 1 / (1 + DECAY)) / 2)
            / (DECAY * (jnp.exp(p[0] + p[1] ** 2 / 2) + 1))
        ),
        [[-0.5, 0.3], [-0.5, 0.003]],
    ),
}


def derivatives(function):
    def slopes(point):
        gradient = jax.grad(function)(point)
        return gradient, gradient

    def both(point):
        return jax.jacfwd(slopes, has_aux=True)(point)

    return compiled(both, runs_briefly=True)


@pytest.mark.parametrize("name", CASES)
def test_gradient_and_hessian(name):
    function, closed_form, points = CASES[name]
    ours, theirs = derivatives(function), derivatives(closed_form)
    for point in map(jnp.array, points):
        for found, wanted, tolerance in zip(ours(point), theirs(point), (1e-3, 1e-4), strict=True):
            np.testing.assert_allclose(found, wanted, atol=tolerance * abs(wanted).max())


def test_derivatives_outside_jit():
    """They take another route, which must nest too."""

    def exits_per_time(scale):
        chain = on_grid(sm.Weibull(2.0, scale), initial_age="steady")
        return (chain.initial * chain.exits[..., 0]).sum()

    wanted = 2 / np.sqrt(np.pi)  # the rate is this over the scale
    assert jax.grad(exits_per_time)(2.0) == pytest.approx(-wanted / 4, rel=1e-8)
    assert jax.hessian(exits_per_time)(2.0) == pytest.approx(wanted / 4, rel=1e-8)
