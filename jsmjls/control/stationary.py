"""The infinite horizon, as algebraic equations."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..chains.chain import Chain
from ..chains.occupancy import long_run_occupancy
from ..distributions.base import Scalar
from ..errors import Status
from ..lyapunov.operator import Loops, Matrices, Numbers, inner
from ..lyapunov.resolvent import chain_resolvent, eliminates, resolvent, vector_resolvent
from ..numerics.arrays import compiled
from ..numerics.linalg import is_definite, spectral_abscissa, spectral_radius
from .chained import Chained
from .equations import costate_rate
from .outcome import Designed, Outcome
from .plant import Gains, Plant, pad
from .policies import Given, Observed, Policy
from .riccati import Newton, stabilising_root, with_derivative


def optimum(problem: Chained, tolerance: Scalar) -> Designed:
    """The stabilising solution when every phase is seen."""
    chain, plant, discount = _fixed_equation(problem)
    return _optimum(problem, stabilising_root(chain, plant, discount, tolerance))


@compiled
def cost_of(problem: Chained, policy: Given) -> Outcome:
    """The cost of constant gains, and whether they are mean-square stable."""
    gains = policy.gains(jnp.zeros(()), quadratic_part(problem)[1])
    costate, correction, status = costate_of(problem, gains, jnp.zeros(()))
    return _priced(problem, policy, costate, correction, status, 1).summary()


def quadratic_part(problem: Chained) -> tuple[Chain, Plant]:
    """The discounted chain and the plant in x alone, which decide K and stability."""
    return problem.chain.discounted(problem.discount), problem.plant.at(0.0).quadratic_part()


def costate_of(problem: Chained, gains: Gains, shift: Scalar) -> tuple[Matrices, Matrices, Array]:
    """The co-state of constant gains K under an extra discount, the last correction to it, and a
    status that says whether it is finite."""
    chain, plant = quadratic_part(problem)
    lyapunov, states = plant.lyapunov(chain, gains), gains.shape[-1]
    inverse = resolvent(lyapunov, shift, tolerance=1e-8)

    def solve(total: Matrices, turn: Array) -> tuple[Matrices, Matrices]:
        left = plant.running_cost(gains) - inverse.operator(total)
        solved = inverse(jnp.where(turn == 0, np.eye(states), left), differentiable=True)
        return jnp.where(turn == 0, total, total + solved), solved

    nothing = jnp.zeros((*chain.shape, states, states))
    costate, solved = jax.lax.scan(solve, nothing, jnp.arange(3))
    witness, _, correction = solved
    # Once every stay has a finite cost, the loop is stable just if a definite weight gives a
    # definite co-state on entering each mode.
    witness = jax.lax.stop_gradient(chain.on_entry(witness))
    lost = jnp.isnan(witness + chain.on_entry(costate)).any() & (not eliminates(chain, states))
    status = jnp.where(lost, Status.NOT_CONVERGED, ~is_definite(witness) * Status.UNSTABLE)
    held = _tails_hold(problem, lyapunov.loops, shift, proven=False)
    return costate, correction, jnp.where(held, status, Status.UNSTABLE)


def completed(problem: Chained, policy: Policy, costate: Matrices) -> tuple[Matrices, Numbers]:
    """The co-state with its linear part, if the state is extended, and the rate at which noise,
    set-points and drifts then add to the cost in each phase."""
    chain, plant, zero = quadratic_part(problem)[0], problem.plant.at(0.0), jnp.zeros(())

    def rate(costate: Matrices) -> Matrices:
        return costate_rate(
            chain, plant, policy.gains(zero, plant, costate), costate, None
        ).matrices

    running = jnp.zeros(chain.shape)
    if plant.extended:
        # The constant state cannot be stabilised, so the parts are solved for in turn.
        own = plant.quadratic_part()
        solve = vector_resolvent(own.lyapunov(chain, policy.gains(zero, own, costate)), zero)
        costate = pad(costate, 1, 1)
        linear = solve(rate(costate)[..., :-1, -1], differentiable=True)
        costate = costate.at[..., :-1, -1].set(linear).at[..., -1, :-1].set(linear)
        running = rate(costate)[..., -1, -1]
    return costate, running if plant.W is None else running + inner(plant.W, costate)


def weights_of(problem: Chained, driven: Array) -> tuple[Numbers, Numbers]:
    """The cost is the first times tr(L X0) plus the second times the running cost, over phases.

    It is a total if it is discounted or nothing drives the state, and otherwise an average.
    """
    chain, plant = problem.chain, problem.plant.at(0.0)
    if plant.W is None and not plant.extended:
        return chain.initial, jnp.zeros(chain.shape)
    weights = jnp.where(driven, 0, chain.initial), jnp.where(driven, long_run_occupancy(chain), 0)
    if problem.discount is None:
        return weights
    discounts = problem.discount > 0
    rate = jnp.where(discounts, problem.discount, 1.0)
    spent = chain_resolvent(chain, rate).T(chain.initial, differentiable=True)
    return jnp.where(discounts, chain.initial, weights[0]), jnp.where(discounts, spent, weights[1])


def is_driven(plant: Plant, gains: Gains) -> Bool[Array, ""]:
    """Whether noise, a drift, a set-point or a feedforward keeps the state from rest."""
    drivers = [] if plant.W is None else [plant.W]
    if plant.extended:
        drivers += [plant.A[..., -1], plant.Q[..., -1], gains[..., -1]]
    return jnp.array([False, *(each.any() for each in drivers)]).any()


@compiled
def _fixed_equation(problem: Chained) -> tuple[Chain, Plant, Scalar | None]:
    return jax.lax.stop_gradient((problem.chain, quadratic_part(problem)[1], problem.discount))


@compiled
def _optimum(problem: Chained, root: Newton) -> Designed:
    chain, plant = quadratic_part(problem)
    costate = with_derivative(chain, plant, root.costate)
    loops = plant.closed_loop(plant.greedy(costate))
    held = root.converged & _tails_hold(problem, loops, 0.0, proven=True)
    rootless = Status.NOT_CONVERGED if problem.ages is None else Status.UNRESOLVED
    failure = jnp.where(root.wandered, rootless, Status.NOT_STABILISABLE)
    status = jnp.where(held, Status.SUCCESS, failure)
    return _priced(problem, Observed(), costate, root.step, status, root.iterations)


def _priced(
    problem: Chained,
    policy: Policy,
    costate: Matrices,
    correction: Matrices,
    status: Array,
    steps: Array | int,
) -> Designed:
    """The error is what the last correction to the co-state changed, and rounding."""
    plant, moment = problem.plant.at(0.0), problem.second_moment[None, None, None]
    whole, running = completed(problem, policy, costate)
    gains = policy.gains(jnp.zeros(()), plant, whole)
    at_start, on_the_way = weights_of(problem, is_driven(plant, gains))
    cost = (at_start * inner(whole, moment) + on_the_way * running).sum()

    magnitude = (abs(at_start) * inner(abs(whole), abs(moment)) + abs(on_the_way * running)).sum()
    before, was_running = completed(*jax.lax.stop_gradient((problem, policy, costate - correction)))
    change = at_start * inner(whole - before, moment) + on_the_way * (running - was_running)
    if plant.extended:
        magnitude += abs(on_the_way * plant.Q[..., -1, -1]).sum()
    error = 2 * abs(change.sum()) + 1e-11 * abs(cost) + 1e-14 * magnitude
    magnitude, error = jax.lax.stop_gradient((magnitude, error))
    return Designed(cost, status, jnp.asarray(steps), magnitude, error, gains, problem.ages)


def _tails_hold(problem: Chained, loops: Loops, shift: Scalar | float, proven: bool) -> Array:
    """Whether each stay's real tail falls faster than the state grows at the greatest ages.

    A loop that is `proven` to have a finite cost may be marginal to within the root's accuracy.
    """
    tail_rates, left = problem.tails
    oldest = jax.lax.stop_gradient(loops[:, -1, 0])
    discount = 0 if problem.discount is None else jax.lax.stop_gradient(problem.discount)
    growth = 2 * spectral_abscissa(oldest) - shift - discount
    rounding = 1e-11 * abs(oldest).max((-2, -1))
    margin = -1e-7 * spectral_radius(oldest, 5) if proven else rounding
    # A state that neither grows nor decays is harmless for a stay of finite mean.
    return ((growth < tail_rates - margin) | (left & (growth <= rounding))).all()
