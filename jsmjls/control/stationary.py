"""The infinite horizon, as algebraic equations."""

import dataclasses
import functools
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..chains.chain import Chain
from ..distributions.base import Scalar
from ..errors import Status
from ..lyapunov.operators import Frozen, Gains, Loops, Matrices, Plant, costate_operator, inner
from ..lyapunov.resolvent import chain_resolvent, eliminates, resolvent
from ..model.problem import Problem
from ..numerics.linalg import diagonal, product, spectral_abscissa, spectral_radius, symmetric
from .equations import Numbers
from .outcome import Outcome
from .pricing import Chained

_MOST_ITERATIONS = 400
_MOST_REJECTIONS = 80


def observed(problem: Problem, chain: Chain, tolerance: Scalar) -> Outcome:
    """The stabilising solution of the Riccati equation when every phase is seen."""
    plant = Plant.of(problem).at(0.0)
    fixed_chain, fixed_plant = jax.lax.stop_gradient((chain, plant))
    found, converged, iterations = _continuation(fixed_chain, fixed_plant, tolerance)
    loops = fixed_plant.closed_loop(fixed_plant.greedy(found))
    inverse = resolvent(fixed_chain, loops, jnp.zeros(()))

    def tangent_solve(jacobian: Any, right: Matrices) -> Matrices:
        return -dataclasses.replace(inverse, operator=lambda L: -jacobian(L))(right, implicit=True)

    costate = jax.lax.custom_root(
        lambda costate: _residual(chain, plant, costate), found, lambda _, L: L, tangent_solve
    )
    held = converged & tails_hold(problem, loops, 0.0)
    status = jnp.where(held, Status.SUCCESS, Status.NOT_STABILISABLE)
    cost = cost_of(problem, chain, plant, costate)
    error = jax.lax.stop_gradient(tolerance * abs(cost))
    return Outcome(cost, status, iterations, error, plant.greedy(costate))


def given(problem: Problem, chain: Chain, gains: Gains, tolerance: Scalar) -> Outcome:
    """The cost of constant gains, and whether they are mean-square stable."""
    plant = Plant.of(problem).at(0.0)
    costate, status = discounted_costate(problem, chain, plant, gains, jnp.zeros(()))
    cost = cost_of(problem, chain, plant, costate)
    return Outcome(cost, status, jnp.ones((), int), jax.lax.stop_gradient(tolerance * abs(cost)))


def discounted_costate(
    problem: Problem, chain: Chain, plant: Frozen, gains: Gains, discount: Scalar
) -> tuple[Matrices, Array]:
    """The co-state of constant gains, and a status that says whether it is finite."""
    loops = plant.closed_loop(gains)
    shape = (*chain.shape, problem.states, problem.states)
    weights = symmetric(plant.running_cost(gains)), np.eye(problem.states)
    solve = functools.partial(resolvent(chain, loops, discount), implicit=True)
    costate, witness = jax.lax.map(solve, jnp.stack([jnp.broadcast_to(w, shape) for w in weights]))
    # Once every stay has a finite cost, the loop is stable just if a definite weight gives a
    # definite co-state on entering each mode.
    witness = jax.lax.stop_gradient(chain.on_entry(witness))
    lost = jnp.isnan(witness + chain.on_entry(costate)).any()
    lost &= not eliminates(chain, problem.states)
    status = jnp.where(lost, Status.NOT_CONVERGED, ~_definite(witness) * Status.UNSTABLE)
    return costate, jnp.where(tails_hold(problem, loops, discount), status, Status.UNSTABLE)


def tails_hold(problem: Problem, loops: Loops, discount: Scalar | float) -> Bool[Array, ""]:
    """Whether each stay's real tail falls faster than the state grows at the greatest ages."""
    tail_rates, left = cast(Chained, problem.process).tails
    oldest = jax.lax.stop_gradient(loops[:, -1, 0])
    growth = 2 * spectral_abscissa(oldest) - discount
    rounding = 1e-11 * abs(oldest).max((-2, -1))
    # A state that neither grows nor decays is harmless for a stay of finite mean.
    return ((growth < tail_rates - rounding) | (left & (growth <= rounding))).all()


def cost_of(problem: Problem, chain: Chain, plant: Frozen, costate: Matrices) -> Scalar:
    return inner(source_of(problem, chain, plant), costate).sum()


def source_of(problem: Problem, chain: Chain, plant: Frozen) -> Matrices:
    """What the co-state is weighed against: the start for a total cost, or the noise for an
    average one."""
    start = chain.initial[..., None, None] * symmetric(problem.second_moment())[None, None, None]
    if plant.W is None:
        return start
    return jnp.where(plant.W.any(), _long_run_occupancy(chain)[..., None, None] * plant.W, start)


def _long_run_occupancy(chain: Chain) -> Numbers:
    """The limit of the occupancy's time average, also when there are several closed classes."""
    cut = eqx.tree_at(lambda chain: chain.routes, chain, jnp.zeros_like(chain.routes))
    tiny = 1e-40 * jax.lax.stop_gradient(chain.fastest_rate()) + 1e-100  # for modes never left
    visit = chain_resolvent(cut, tiny).T(chain.entry, implicit=True)
    shares = visit / visit.sum(axis=(1, 2), keepdims=True)
    rates = jnp.einsum("mck,mckr,mrj->mj", shares, chain.exits, chain.routes)
    identity = np.eye(len(rates))

    def stochastic(matrix: Array) -> Array:
        moves = matrix * (1 - identity)
        return moves + identity * (1 - moves.sum(axis=1, keepdims=True))

    step = stochastic(rates / jax.lax.stop_gradient(2 * rates.sum(axis=1).max() + 1e-100))
    limit, _ = jax.lax.scan(lambda power, _: (stochastic(power @ power), None), step, length=60)
    return (chain.initial.sum(axis=(1, 2)) @ limit)[:, None, None] * shares


def _residual(chain: Chain, plant: Frozen, costate: Matrices) -> Matrices:
    costate = symmetric(costate)
    gains = plant.greedy(costate)
    running = symmetric(plant.running_cost(gains))
    return costate_operator(chain, plant.closed_loop(gains), costate) + running


def _continuation(chain: Chain, plant: Frozen, tolerance: Scalar) -> tuple[Matrices, Any, Any]:
    """Newton's method with a shift that falls to zero, from a definite start.

    While the shift exceeds the loop's growth rate each iterate stays definite, and a step that does
    not is retried with a larger one. So the limit is the stabilising root, and no stabilising gain
    is needed to begin. If there is none, the shift can never fall.
    """
    identity = np.eye(plant.A.shape[-1])
    rate = 2 * spectral_radius(plant.hamiltonian(), 5).max()
    rate = jnp.where(rate > 1e-100, rate, jnp.maximum(chain.fastest_rate(), 1.0))
    authority = abs(product(plant.B, plant.steering)).max()
    size = abs(plant.Q).max() / rate + jnp.where(authority > 0, rate / authority, 0)
    size = jnp.where(size > 0, size, 1.0)

    def arrived(costate: Matrices) -> Array:
        return jnp.einsum("mck,mckij->mcij", chain.arrive, costate)

    def going(state: tuple) -> Array:
        _, _, converged, iterations, rejections = state
        return ~converged & (iterations < _MOST_ITERATIONS) & (rejections < _MOST_REJECTIONS)

    def advance(state: tuple) -> tuple:
        costate, shift, _, iterations, rejections = state
        loops = plant.closed_loop(plant.greedy(costate))
        step = resolvent(chain, loops, shift, tolerance=1e-4)(_residual(chain, plant, costate))
        old, change = arrived(costate), arrived(step)
        sizes = abs(diagonal(old)) + 1e-30 * size
        sizes += 1e-13 * sizes.sum(axis=-1, keepdims=True)
        scales = jnp.sqrt(sizes[..., :, None] * sizes[..., None, :])
        accepted = _definite((1.01 * old + change) / scales + 1e-3 * identity[None, None])
        moved = abs(change / scales).max()
        converged = accepted & (moved < 0.1 * tolerance) & (shift < 1e-12 * rate)
        shift *= jnp.where(accepted, jnp.where(moved < 0.1, 1 / 30, 1 / 4), 3)
        costate = jnp.where(accepted, costate + step, costate)
        return costate, shift, converged, iterations + 1, rejections + ~accepted

    start = jnp.broadcast_to(size * identity, (*chain.shape, *identity.shape))
    costate, _, converged, iterations, _ = jax.lax.while_loop(
        going, advance, (start, rate, False, 0, 0)
    )
    return costate, converged, iterations


def _definite(matrices: Float[Array, "*batch n n"]) -> Bool[Array, ""]:
    return jnp.isfinite(jnp.linalg.cholesky(matrices)).all()
