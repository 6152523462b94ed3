"""The structured operators and their inverses, against explicit Kronecker matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import dense_generator

import jsmjls as sm
from jsmjls.chains.chain import Chain
from jsmjls.chains.phases import phase_chain
from jsmjls.lyapunov.operator import Lyapunov
from jsmjls.lyapunov.resolvent import eliminates, resolvent
from jsmjls.numerics.arrays import compiled
from jsmjls.numerics.linalg import inverse, spectral_abscissa
from jsmjls.ode import rodas5p as rodas

MODES, CELLS, NODES, BRANCHES = 3, 2, 2, 2


def random_system(states):
    rng = np.random.default_rng(states)
    shape = (MODES, CELLS, NODES)
    chain = Chain(
        within=rng.normal(size=(*shape, NODES)) - 4 * np.eye(NODES),
        leave=rng.uniform(size=shape) * np.array([1, 0])[:, None],
        arrive=rng.uniform(size=shape),
        exits=rng.uniform(size=(*shape, BRANCHES)),
        routes=rng.uniform(size=(MODES, BRANCHES, MODES)) / 2,
        initial=np.ones(shape),
    )
    loops = rng.normal(size=(*shape, states, states)) / states
    values = rng.normal(size=(*shape, states, states))
    identity = np.eye(states)
    lifted = np.kron(dense_generator(chain), np.eye(states**2))
    for phase, F in enumerate(loops.reshape(-1, states, states)):
        block = slice(phase * states**2, (phase + 1) * states**2)
        lifted[block, block] += np.kron(F.T, identity) + np.kron(identity, F.T)
    return chain, loops, values + values.mT, lifted


@pytest.mark.parametrize("states", [2, 7])
def test_operators_and_resolvents_equal_the_kronecker_matrix(states):
    chain, loops, values, lifted = random_system(states)
    assert eliminates(chain, states) == (states == 2)

    @compiled
    def structured(chain, loops, values):
        operator = Lyapunov(chain, loops)
        solve = resolvent(operator, jnp.asarray(0.7))
        return operator(values), operator.T(values), solve(values), solve.T(values)

    shifted, flat = 0.7 * np.eye(len(lifted)) - lifted, values.ravel()
    explicit = (
        lifted @ flat,
        lifted.T @ flat,
        *(np.linalg.solve(m, flat) for m in (shifted, shifted.T)),
    )
    for found, wanted in zip(structured(chain, loops, values), explicit, strict=True):
        np.testing.assert_allclose(found.ravel(), wanted, atol=1e-8)


def test_a_race_of_erlangs_is_a_proper_chain_with_the_right_odds():
    clocks = [[None, sm.Erlang(2, 3.0), sm.Exponential(1.0)], [sm.Erlang(3, 1.0), None, None], None]
    process = sm.SemiMarkov.race(clocks)
    G = dense_generator(compiled(phase_chain)(process))
    np.testing.assert_allclose(G.sum(axis=1), 0, atol=1e-12)
    leaving = -np.linalg.solve(G[:2, :2], G[:2, 3:6].sum(axis=1))[0]
    assert leaving == pytest.approx((3 / 4) ** 2)
    assert process.transitions[0, 1] == pytest.approx((3 / 4) ** 2, rel=1e-10)


def test_small_inverse_pivots():
    matrices = np.random.default_rng(0).normal(size=(5, 4, 4)) * (1 - np.eye(4))
    np.testing.assert_allclose(jax.jit(inverse)(matrices), np.linalg.inv(matrices), atol=1e-10)


def test_abscissa_of_a_jordan_block_and_a_rotation():
    matrices = np.array([[[-1, 1e3], [0, -1]], [[0.25, 10.7], [-10.7, 0.25]]])
    np.testing.assert_allclose(jax.jit(spectral_abscissa)(matrices), [-1, 0.25], atol=1e-7)


def test_rodas_coefficients_give_fifth_order():
    def error(h):
        """One step of y' = cos(t) y^2 from t = 1, whose solution is 1 / (2 - sin t)."""
        y, stages = 1 / (2 - np.sin(1)), []
        for a, c, time, drift in zip(
            ((), *rodas.A), ((), *rodas.C), rodas.TIMES, rodas.DRIFTS, strict=True
        ):
            slope = np.cos(1 + time * h) * (y + np.dot(a, stages)) ** 2
            right = slope + np.dot(c, stages) / h - drift * h * np.sin(1) * y**2
            stages.append(right / (1 / (rodas.GAMMA * h) - 2 * np.cos(1) * y))
        return abs(y + np.dot((*rodas.A[-1], 1), stages) - 1 / (2 - np.sin(1 + h)))

    assert np.log2(error(0.04) / error(0.02)) > 5.5
