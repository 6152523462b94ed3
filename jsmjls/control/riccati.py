"""The stabilising root of the coupled algebraic Riccati equation, with every phase seen.

Newton's method starts from each mode's own solution, which is close for a real plant. Where a mode
has none, or the start misleads, it starts from a definite co-state with a shift that falls to zero.
While the shift exceeds the loop's growth rate each iterate stays definite, and a step that does not
is tried again with a larger one. So no stabilising gain is needed to begin, and if there is none
the shift can never fall.

Given a steady occupancy mu, the equation is that of the chain run backwards in time, whose
generator is G[q, p] mu_q / mu_p. For the dual plant that is an observer's equation. It is applied
as the adjoint operator on mu times the unknown, so the reversed chain is never formed.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..chains.chain import Chain
from ..distributions.base import Scalar
from ..lyapunov.operator import Loops, Lyapunov, Matrices, Numbers
from ..lyapunov.resolvent import resolvent
from ..numerics.arrays import compiled
from ..numerics.compensated import Precise
from ..numerics.linalg import diagonal, inverse, is_definite, product, spectral_radius, symmetric
from ..numerics.loops import iterate
from . import scales
from .equations import costate_rate
from .plant import Gains, Plant

_MOST_ITERATIONS = 400
_MOST_REJECTIONS = 80
_MOST_NEAR = 20
_MOST_DOUBLINGS = 45
_MOST_CORRECTIONS = 3
_NOISE = 1e-4  # a relative step below this that has stopped shrinking is rounding


class Newton(eqx.Module):
    """An iterate, and the step that led to it."""

    costate: Matrices
    step: Matrices
    moved: Scalar  # that step's largest relative entry
    shift: Scalar
    rate: Scalar  # the fastest of the optimal loops
    size: Scalar  # typical of the co-state
    unproven: Bool[Array, ""]  # whether a root would still have to be shown to stabilise
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    rejections: Int[Array, ""]
    near: Int[Array, ""]  # small steps that were taken with no shift

    @property
    def going(self) -> Bool[Array, ""]:
        return _going(self.converged, self.unproven, self.iterations, self.rejections, self.near)

    @property
    def wandered(self) -> Bool[Array, ""]:
        """Whether it failed as on a grid with a cell too wide: with stabilising gains but no root,
        or stuck on a modest co-state, where a plant that cannot be held would have a huge one."""
        stuck = (self.shift > 1e3 * self.rate) & (abs(self.costate).max() < 1e8 * self.size)
        return ~self.converged & ((self.near > 3) | stuck)


def stabilising_root(
    chain: Chain,
    plant: Plant,
    discount: Scalar | None,
    tolerance: Scalar,
    mu: Numbers | None = None,
) -> Newton:
    """None of the arguments may carry a derivative; `with_derivative` adds it."""
    start = _start(chain, plant, discount)
    return iterate(_step, start, chain, plant, discount, tolerance, mu, description="Newton step")


def residual(chain: Chain, plant: Plant, costate: Matrices, mu: Numbers | None = None) -> Matrices:
    costate = symmetric(costate)
    gains = plant.greedy(costate)
    if mu is None:
        return costate_rate(chain, plant, gains, costate, None).matrices
    mass = mu[..., None, None]
    return dual_lyapunov(chain, plant, gains)(mass * costate) / mass + plant.running_cost(gains)


def dual_lyapunov(chain: Chain, dual: Plant, gains: Gains) -> Lyapunov:
    """The covariance's operator for the loop whose transpose is that of `dual` under `gains`."""
    resets = None if dual.resets is None else dual.resets.mT
    return Lyapunov(chain, dual.closed_loop(gains).mT, resets, adjoint=True)


@jax.custom_jvp
def with_derivative(
    chain: Chain, plant: Plant, root: Matrices, mu: Numbers | None = None
) -> Matrices:
    """`root`, moving with the equation by the implicit function theorem, to any order."""
    return root


@with_derivative.defjvp
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Matrices, Matrices]:
    (chain, plant, _, mu), root = primals, with_derivative(*primals)
    _, pushed = jax.jvp(
        lambda chain, plant, mu: residual(chain, plant, root, mu),
        (chain, plant, mu),
        (*tangents[:2], tangents[3]),
    )
    solve = _inverse_jacobian(chain, plant, root, mu, jnp.zeros(()), 1e-8)
    return root, solve(pushed, True)


def _inverse_jacobian(
    chain: Chain,
    plant: Plant,
    costate: Matrices,
    mu: Numbers | None,
    shift: Scalar,
    tolerance: Scalar | float,
    units: Array | float = 1.0,
) -> Callable[[Matrices, bool], Matrices]:
    """Return a solver for (shift I - J) v = b, where J is the Jacobian of `residual`. Its flag asks
    for a differentiable solution."""
    gains = plant.greedy(costate)
    if mu is None:
        return resolvent(plant.lyapunov(chain, gains), shift, tolerance=tolerance, scales=units)
    mass = mu[..., None, None]
    units = jax.lax.stop_gradient(mass * units)
    solve = resolvent(dual_lyapunov(chain, plant, gains), shift, tolerance=tolerance, scales=units)
    return lambda right, differentiable: solve(mass * right, differentiable) / mass


@compiled
def _going(
    converged: Array, unproven: Array, iterations: Array, rejections: Array, near: Array
) -> Array:
    able = (iterations < _MOST_ITERATIONS) & (rejections < _MOST_REJECTIONS) & (near < _MOST_NEAR)
    return able & (~converged | unproven)


@compiled
def _start(chain: Chain, plant: Plant, discount: Scalar | None) -> Newton:
    A, authority, Q = plant.riccati_terms()
    A = A if discount is None else A - discount / 2 * np.eye(A.shape[-1])[None, None, None]
    rates = spectral_radius(plant.hamiltonian(), 5)
    rate = jnp.where(rates.max() > 1e-100, 2 * rates.max(), jnp.maximum(chain.fastest_rate(), 1.0))
    reach = abs(authority).max()
    size = abs(Q).max() / rate + jnp.where(reach > 0, rate / reach, 0)
    size = jnp.where(size > 0, size, 1.0)

    own, found = _own_solutions(A, authority, Q, 1.1 * rates + 1e-3 * rate)
    costate = jnp.where(found, own, size * np.eye(A.shape[-1])[None, None, None])
    costate = jnp.broadcast_to(costate, (*chain.shape, *A.shape[-2:]))
    # A semidefinite root stabilises if it is reached from above, or if Q weighs every state by
    # more than rounding could hide.
    faint = 1e-8 * (Q + rate * own) * np.eye(A.shape[-1])[None, None, None]
    unproven = found & ~is_definite(Q - faint)
    shift, none = jnp.where(found, 0, rate), jnp.zeros((), int)
    step, no = jnp.zeros_like(costate), jnp.array(False)
    return Newton(
        costate, step, jnp.array(jnp.inf), shift, rate, size, unproven, no, none, none, none
    )


@compiled
def _step(
    now: Newton,
    chain: Chain,
    plant: Plant,
    discount: Scalar | None,
    tolerance: Scalar,
    mu: Numbers | None,
) -> Newton:
    """One step or, after the last, the proof that the root stabilises."""
    identity = np.eye(plant.A.shape[-1])[None, None]
    weights = chain.arrive if mu is None else mu / mu.sum(axis=2, keepdims=True)

    def arrived(costate: Matrices) -> Float[Array, "modes cells states states"]:
        return (weights[..., None, None] * costate).sum(axis=2)

    old = arrived(now.costate)
    sizes = abs(diagonal(old)) + 1e-30 * now.size
    sizes += 1e-10 * sizes.sum(axis=-1, keepdims=True)
    units = scales.of_entries(sizes)
    proving = now.converged
    leaky = chain.discounted(discount)
    if mu is None:
        missed = _precise_residual(chain, plant, discount, now.costate)
    else:
        missed = residual(leaky, plant, now.costate, mu)
    # Far from the root, a rough step could slip past a loop that is barely stable.
    accuracy = jnp.where(now.shift == 0, 1e-3, 1e-8)
    solve = _inverse_jacobian(leaky, plant, now.costate, mu, now.shift, accuracy, units[:, :, None])
    step = solve(jnp.where(proving, (units * identity)[:, :, None], missed), False)

    change = arrived(step) / units
    after = jnp.where(proving, change * now.rate, 1.01 * old / units + change)
    sound = is_definite(after + 1e-3 * identity * abs(after).max((-2, -1), keepdims=True))
    moved = abs(change).max()
    unshifted = now.shift < 1e-12 * now.rate
    stalled = (moved < _NOISE) & (moved > 0.9 * now.moved)
    converged = sound & (proving | (unshifted & ((moved < 0.1 * tolerance) | stalled)))

    halving = abs(moved / now.moved - 0.5) < 0.1  # as Newton's steps do near a double root
    taken, misled = sound & ~proving, ~sound & (now.unproven | (now.shift == 0))
    shift = now.shift * jnp.where(sound, jnp.where(moved < 0.1, 1 / 30, 1 / 4), 3)
    costate = jnp.where(taken, now.costate + step, now.costate)
    return Newton(
        costate=jnp.where(misled, now.size * identity[None], costate),
        step=jnp.where(taken, step, now.step),
        moved=jnp.where(taken, moved, now.moved),
        shift=jnp.where(misled, now.rate, shift),
        rate=now.rate,
        size=now.size,
        unproven=now.unproven & taken,
        converged=converged,
        iterations=now.iterations + 1,
        rejections=now.rejections + ~sound,
        near=now.near + (taken & unshifted & (moved < 0.05) & ~halving),
    )


def _precise_residual(
    chain: Chain, plant: Plant, discount: Scalar | None, costate: Matrices
) -> Matrices:
    """`residual` with far less rounding, which a loop with a slow pole would amplify."""
    gains = plant.greedy(costate)
    steered = Precise.product(costate, plant.B)
    steered = steered if plant.N is None else steered.plus(plant.N)
    steered = steered.plus(*Precise.product(gains.mT, plant.R / 2))
    half = Precise.product(costate, plant.A).plus(*steered.times(gains))
    own = sum(half.plus(*half.mT).plus(plant.Q))
    if plant.resets is None:
        # The rows of G sum to zero, so what all phases share need not be rounded by it.
        entered = costate[:, :1, :1]
        jumps = chain.apply(costate - entered[diagonal(entered).sum(axis=-1).argmin()][None])
    else:
        jumps = chain.apply(costate, Lyapunov(chain, plant.A, plant.resets).reset)
    return own + jumps if discount is None else own + jumps - discount * costate


def _own_solutions(
    A: Loops, authority: Loops, Q: Loops, cayley: Float[Array, "modes 1 1"]
) -> tuple[Loops, Bool[Array, ""]]:
    """Each mode's own stabilising solution, and whether every mode has one.

    Doubling can lose every digit of an ill-conditioned solution. Its error solves a far milder
    Riccati equation of the same form, so it is corrected in the same way.
    """

    def correct(state: tuple) -> tuple:
        H, missed, _, turns = state
        flow, _, change = own_flows(
            A - product(authority, H), authority, missed, cayley, _MOST_DOUBLINGS
        )
        found = (abs(flow).max() <= 1e-10) & jnp.isfinite(change).all()
        H = jnp.where(found, H + symmetric(change), H)
        half = product(H, A - product(authority, H) / 2)
        missed = half + half.mT + Q
        rough = abs(missed).max() > 1e-10 * abs(half).max()
        return H, missed, found & rough & (turns + 1 < _MOST_CORRECTIONS), turns + found

    A, authority, Q = jnp.broadcast_arrays(A, authority, Q)
    H, *_, turns = jax.lax.while_loop(lambda state: state[2], correct, (0 * Q, Q, True, 0))
    return H, jnp.greater(turns, 0)


def own_flows(
    A: Loops, authority: Loops, Q: Loops, cayley: Float[Array, "modes 1 1"], doublings: int
) -> tuple[Loops, Loops, Loops]:
    """(F, G, H) such that each mode's own Riccati equation takes L to H + F'L (I + G L)^-1 F in the
    time 2^(doublings + 1) / cayley. This is structure-preserving doubling (Chu, Fan and Lin)."""
    identity, cayley = jnp.eye(A.shape[-1])[None, None, None], cayley[..., None, None]
    shifted = A - cayley * identity
    undone = inverse(shifted)
    joined = 2 * cayley * inverse(shifted.mT + product(Q, product(undone, authority)))

    def going(state: tuple) -> Array:
        return (abs(state[0]).max() > 1e-10) & (state[-1] < doublings)

    def double(state: tuple) -> tuple:
        flow, G, H, count = state
        damping = inverse(identity + product(G, H))
        damped = product(damping, flow)
        G += product(flow, product(product(damping, G), flow.mT))
        H += product(flow.mT, product(H, damped))
        return product(flow, damped), symmetric(G), symmetric(H), count + 1

    G, H = product(undone, product(authority, joined)), product(joined, product(Q, undone))
    return jax.lax.while_loop(going, double, (identity + joined.mT, G, H, 0))[:3]
