"""The stabilising fixed point of a Riccati recursion, by Newton's method with a falling shift.

It starts from a definite value, improved by some plain steps. An iterate stays definite while the
shift exceeds the loop's growth, and one that does not is tried again with a larger shift. So no
stabilising gain is needed to begin, and if there is none the shift can never fall.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...chains.chain import Chain
from ...distributions.base import Scalar
from ...lyapunov.operator import Matrices
from ...numerics.linalg import diagonal, is_definite, symmetric
from .. import scales
from ..plant import Plant
from .recursion import step_back
from .stein import Stein, resolvent

_PLAIN_STEPS = 20
_MOST_ITERATIONS = 200
_NOISE = 1e-4  # a relative step below this that has stopped shrinking is rounding


class Recursion(eqx.Module):
    """A Riccati recursion, for a control or for an observer."""

    @abc.abstractmethod
    def step(self, value: Matrices) -> tuple[Matrices, Stein]:
        """The next value, and its derivative."""

    @abc.abstractmethod
    def start(self) -> Matrices:
        """A definite value of a plausible size."""

    @abc.abstractmethod
    def by_mode(self, value: Matrices) -> Float[Array, "modes states states"]:
        """What must be definite if the loop is stable."""


class Control(Recursion):
    chain: Chain  # the discounted P
    plant: Plant

    def step(self, value: Matrices) -> tuple[Matrices, Stein]:
        now = step_back(self.chain, self.plant, None, symmetric(value))
        return now.costate, now.stein

    def start(self) -> Matrices:
        _, authority, Q = self.plant.riccati_terms()
        identity = typical(Q, authority) * np.eye(Q.shape[-1])
        return jnp.broadcast_to(identity, (*self.chain.shape, *identity.shape))

    def by_mode(self, value: Matrices) -> Float[Array, "modes states states"]:
        return self.chain.on_entry(value)


def typical(weight: Array, authority: Array) -> Scalar:
    """The size of a scalar root, for a plant that neither grows nor decays."""
    weight, authority = abs(weight).max(), abs(authority).max()
    unit = jnp.where(authority > 0, 1 / authority, weight)
    size = jnp.where(weight > 0, weight + jnp.sqrt(weight * unit), unit)
    return jnp.where(size > 0, size, 1.0)


class Root(eqx.Module):
    """An iterate, and the step that led to it."""

    value: Matrices
    step: Matrices
    moved: Scalar  # that step's largest relative entry
    shift: Scalar
    converged: Bool[Array, ""]
    stable: Bool[Array, ""]
    iterations: Int[Array, ""]


def stabilising_root(recursion: Recursion, tolerance: Scalar) -> Root:
    """Its value moves with the recursion by the implicit function theorem, to any order."""
    fixed, tolerance = jax.lax.stop_gradient((recursion, tolerance))
    start = fixed.start()

    def going(now: Root) -> Array:
        return ~now.stable & (now.iterations < _MOST_ITERATIONS) & (now.shift < 1e30)

    value = jax.lax.fori_loop(0, _PLAIN_STEPS, lambda _, value: fixed.step(value)[0], start)
    no, zero = jnp.array(False), jnp.zeros(())
    first = Root(value, 0 * value, zero + np.inf, zero, no, no, zero.astype(int))
    root = jax.lax.while_loop(going, lambda now: _improved(now, fixed, start, tolerance), first)
    return eqx.tree_at(lambda root: root.value, root, _with_derivative(recursion, root.value))


def _improved(now: Root, recursion: Recursion, start: Matrices, tolerance: Scalar) -> Root:
    """One step or, after the last, the proof that the root stabilises."""
    proving, identity = now.converged, np.eye(start.shape[-1])[None, None, None]
    sizes = abs(diagonal(now.value)) + 1e-30 * diagonal(start)
    units = scales.of_entries(sizes + 1e-10 * sizes.sum(axis=-1, keepdims=True) + 1e-280)
    following, stein = recursion.step(now.value)
    right = jnp.where(proving, units * identity, following - now.value)
    step = resolvent(stein, now.shift, 1e-3, units)(right)

    after = recursion.by_mode(jnp.where(proving, step, 1.01 * now.value + step))
    after /= scales.of_entries(abs(diagonal(recursion.by_mode(units * identity))) + 1e-280)
    margin = 1e-3 * abs(after).max((-2, -1), keepdims=True) + 1e-9
    sound = is_definite(after + margin * identity[0, 0])
    moved = abs(step / units).max()
    stalled = (moved < _NOISE) & (moved > 0.9 * now.moved)
    converged = sound & (now.shift < 1e-13) & ((moved < 0.1 * tolerance) | stalled)

    taken, afresh = sound & ~proving, ~sound & (proving | (now.shift == 0))
    fall = jnp.where(moved < 1e-2, 1e-3, jnp.where(moved < 0.2, 1 / 30, 1 / 4))
    return Root(
        value=now.value + jnp.where(taken, step, jnp.where(proving & ~sound, start, 0)),
        step=jnp.where(taken, step, now.step),
        moved=jnp.where(taken, moved, now.moved),
        shift=jnp.where(afresh, 1, now.shift * jnp.where(sound, fall, 3)),
        converged=converged,
        stable=proving & sound,
        iterations=now.iterations + 1,
    )


@jax.custom_jvp
def _with_derivative(recursion: Recursion, root: Matrices) -> Matrices:
    return root


@_with_derivative.defjvp
def _implicit(primals: tuple, tangents: tuple) -> tuple[Matrices, Matrices]:
    root = _with_derivative(*primals)
    _, pushed, stein = jax.jvp(lambda of: of.step(root), primals[:1], tangents[:1], has_aux=True)
    return root, resolvent(stein, 0.0, 1e-10)(pushed, differentiable=True)
