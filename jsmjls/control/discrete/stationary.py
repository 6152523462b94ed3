"""The infinite horizon, as the fixed point of the recursion."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...chains.chain import Chain
from ...chains.occupancy import long_run_occupancy
from ...chains.steps import transition
from ...distributions.base import Scalar
from ...errors import Status
from ...lyapunov.operator import Loops, Matrices, Numbers, inner
from ...lyapunov.resolvent import chain_resolvent
from ...numerics.arrays import replaced
from ...numerics.linalg import is_definite, spectral_radius
from ..outcome import Designed
from ..plant import Gains, Plant, pad
from ..policies import Given
from ..stationary import is_driven
from .recursion import stein_of, step_back
from .riccati import Control, stabilising_root
from .stein import resolvent
from .stepped import Stepped


def optimum(problem: Stepped, tolerance: Scalar) -> Designed:
    """The stabilising solution when the mode and its age are seen."""
    recursion = Control(*quadratic_part(problem))
    root = stabilising_root(recursion, tolerance)
    held = root.stable & tails_hold(problem, recursion.step(root.value)[1].loops, proven=True)
    status = jnp.where(held, Status.SUCCESS, Status.NOT_STABILISABLE)
    return _priced(problem, None, root.value, root.step, status, root.iterations)


def cost_of(problem: Stepped, policy: Given) -> Designed:
    """The cost of constant gains, and whether they are mean-square stable."""
    own, whole = quadratic_part(problem)[1], problem.plant.at(0.0)
    gains = policy.gains(jnp.zeros(()), whole)
    costate, correction, status = costate_of(problem, gains[..., : own.A.shape[-1]])
    return _priced(problem, gains, costate, correction, status, 1)


def quadratic_part(problem: Stepped) -> tuple[Chain, Plant]:
    """The discounted P and the plant in x alone, which decide K and stability."""
    return transition(problem.chain, problem.decay), problem.plant.at(0.0).quadratic_part()


def costate_of(problem: Stepped, gains: Gains) -> tuple[Matrices, Matrices, Array]:
    """The co-state of constant gains K, its last correction, and whether it is finite."""
    chain, plant = quadratic_part(problem)
    stein, identity = stein_of(chain, plant, gains), np.eye(gains.shape[-1])[None, None, None]
    inverse = resolvent(stein, 0.0, 1e-8)

    def solve(total: Matrices, is_witness: Array) -> tuple[Matrices, Matrices]:
        right = jnp.where(is_witness, identity, plant.running_cost(gains) - inverse.operator(total))
        solved = inverse(right, differentiable=True)
        return jnp.where(is_witness, total, total + solved), solved

    nothing = jnp.zeros((*chain.shape, *identity.shape[-2:]))
    costate, solutions = jax.lax.scan(solve, nothing, jnp.arange(3) == 0)
    witness, correction = solutions[0], solutions[-1]
    # The loop is stable just if a definite weight gives a definite co-state on entering each mode.
    stable = is_definite(jax.lax.stop_gradient(chain.on_entry(witness)))
    stable &= tails_hold(problem, stein.loops, proven=False)
    lost = jnp.isnan(costate).any() * Status.NOT_CONVERGED
    return costate, correction, jnp.where(stable, lost, Status.UNSTABLE)


def completed(
    problem: Stepped, gains: Gains | None, costate: Matrices
) -> tuple[Matrices, Numbers, Gains]:
    """The co-state with its linear part, if the state is extended, what noise, set-points and
    drifts then add to the cost in a step of each phase, and the whole gains."""
    (chain, own), plant = quadratic_part(problem), problem.plant.at(0.0)
    if plant.extended:
        # The constant state cannot be stabilised, so the parts are solved for in turn.
        costate = pad(costate, 1, 1)
        first = step_back(chain, plant, gains, costate)
        stein = replaced(stein_of(chain, own, first.gains[..., :-1]), columns=True)
        linear = resolvent(stein, 0.0, 1e-12)(first.costate[..., :-1, -1:], differentiable=True)
        costate = costate.at[..., :-1, -1:].set(linear).at[..., -1:, :-1].set(linear.mT)
    last = step_back(chain, plant, gains, costate)
    running = jnp.zeros(chain.shape) + last.noise + problem.overhead_at(jnp.zeros(()))
    return costate, running + (last.costate[..., -1, -1] if plant.extended else 0), last.gains


def weights_of(problem: Stepped, gains: Gains) -> tuple[Numbers, Numbers]:
    """The cost is the first times tr(L X0) plus the second times a step's cost, over phases.

    It is a total if it is discounted or nothing drives the state, and otherwise an average.
    """
    chain, plant = problem.chain, problem.plant.at(0.0)
    if plant.W is None and problem.overhead is None and not plant.extended:
        return chain.initial, jnp.zeros(chain.shape)
    averaged = is_driven(plant, gains) | problem.overhead_at(jnp.zeros(())).any()
    spent = jnp.where(averaged, long_run_occupancy(chain), 0)
    if problem.discount is not None:
        discounts = problem.discount > 0
        interest = jnp.expm1(jnp.where(discounts, problem.discount * problem.step, 1.0))
        total = chain_resolvent(chain, interest).T(chain.initial, differentiable=True)
        averaged, spent = averaged & ~discounts, jnp.where(discounts, (1 + interest) * total, spent)
    return jnp.where(averaged, 0, chain.initial), spent


def _priced(
    problem: Stepped,
    gains: Gains | None,
    costate: Matrices,
    correction: Matrices,
    status: Array,
    iterations: Array | int,
) -> Designed:
    """The error is what the last correction to the co-state would cost, and rounding."""
    chain, moment = problem.chain, problem.second_moment[None, None, None]
    whole, running, gains = completed(problem, gains, costate)
    at_start, on_the_way = weights_of(problem, gains)
    cost = (at_start * inner(whole, moment) + on_the_way * running).sum()

    magnitude = (abs(at_start) * inner(abs(whole), abs(moment)) + abs(on_the_way * running)).sum()
    if problem.plant.at(0.0).extended:
        magnitude += abs(on_the_way * problem.plant.at(0.0).Q[..., -1, -1]).sum()
    sizes = abs(chain.on_entry(correction)).max(), abs(chain.on_entry(costate)).max()
    error = (sizes[0] / (sizes[1] + 1e-300) + 1e-11) * abs(cost) + 1e-14 * magnitude
    magnitude, error = jax.lax.stop_gradient((magnitude, error))
    return Designed(cost, status, jnp.asarray(iterations), magnitude, error, gains, problem.ages)


def tails_hold(problem: Stepped, loops: Loops, proven: bool) -> Array:
    """Whether each stay's real tail falls faster than the state grows at the greatest ages.

    A loop that is `proven` to have a finite cost may be marginal to within the root's accuracy.
    """
    rates, left = problem.tails
    decay = jax.lax.stop_gradient(problem.decay)
    growth = 2 * jnp.log(spectral_radius(loops[:, -1, 0], 46)) + jnp.log(decay)
    outrun = growth < rates * problem.step + (1e-9 if proven else -1e-11)
    # A state that neither grows nor decays is harmless for a stay of finite mean.
    return (outrun | (left & (growth <= 1e-11))).all()
