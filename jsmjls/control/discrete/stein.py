"""The operator of one step, L -> F' E[L] F, and solving with it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...chains.chain import Chain
from ...distributions.base import Scalar
from ...lyapunov.gmres import Linear, gmres
from ...lyapunov.operator import Loops, Matrices
from ...lyapunov.resolvent import Inverse
from ...numerics.arrays import replaced
from ...numerics.linalg import product, symmetric

_MOST_DOUBLINGS = 60
_FADED = 1e-8  # the size of the doubled operator at which a rough sum is complete


class Stein(eqx.Module):
    """L -> F' E[L] F, where E is the expectation over the next phase, or its adjoint on X.

    A jump into a mode with the reset J meets J'L J. On `columns` it is l -> F' E[l].
    """

    chain: Chain  # the factors of P
    loops: Loops
    resets: Float[Array, "modes states states"] | None
    adjoint: bool = eqx.field(static=True, default=False)
    columns: bool = eqx.field(static=True, default=False)

    def __call__(self, values: Matrices) -> Matrices:
        if self.adjoint:
            return self.jumped(self.moved(values, self.loops))
        return self.moved(self.jumped(values), self.loops)

    def moved(self, values: Array, F: Array) -> Array:
        """F'L F, or F X F'."""
        F = F.mT if self.adjoint else F
        return product(F.mT, values if self.columns else product(values, F))

    def jumped(self, values: Matrices) -> Matrices:
        """E[L] or, as the adjoint, where X is one step later."""

        def reset(flat: Float[Array, "modes entries"]) -> Float[Array, "modes entries"]:
            if self.resets is None:
                return flat
            return self.moved(flat.reshape(-1, *values.shape[3:]), self.resets).reshape(flat.shape)

        return (self.chain.flow if self.adjoint else self.chain.apply)(values, reset)

    @property
    def T(self) -> "Stein":
        return replaced(self, adjoint=not self.adjoint)


def resolvent(
    stein: Stein, shift: Scalar | float, tolerance: float, scales: Array | float = 1.0
) -> Inverse:
    """Return the inverse of 1 + shift - stein, to `tolerance` in entries measured by `scales`.

    GMRES joins the stays, each of which a sweep over its ages solves. The result is NaN if a single
    stay has no finite cost.
    """
    fixed, total = jax.lax.stop_gradient((stein, 1 + jnp.asarray(shift)))
    tidy = (lambda values: values) if stein.columns else symmetric

    def operator(values: Matrices) -> Matrices:
        return (1 + shift) * tidy(values) - stein(tidy(values))

    def solver(stein: Stein, unit: Array | float) -> Linear:
        def scaled(values: Matrices) -> Matrices:
            return total * unit * values - stein(unit * values)

        def roughly(right: Matrices) -> Matrices:
            return tidy(_sweep(stein, total, right)) / unit

        return lambda right: unit * gmres(scaled, roughly, tidy(right), tolerance)

    return Inverse(operator, solver(fixed, scales), solver(fixed.T, 1.0))


def _sweep(stein: Stein, total: Scalar, right: Matrices) -> Matrices:
    """Solve with the jumps left out, cell by cell. The nodes of a cell share their mean loop."""
    chain = stein.chain
    loops = jnp.broadcast_to(stein.loops, (*chain.shape, *stein.loops.shape[-2:]))
    within = (chain.within.mT if stein.adjoint else chain.within) / total

    def cross(passed: Float[Array, "modes 1 rows columns"], cell: tuple) -> tuple[Array, Array]:
        within, leave, arrive, F, right = cell
        leave, arrive = leave[..., None, None] / total, arrive[..., None, None]
        source = right / total + (
            arrive * passed if stein.adjoint else leave * stein.moved(passed, F)
        )
        values = _doubled(stein, within, F.mean(axis=1, keepdims=True), source)
        onward = leave * stein.moved(values, F) if stein.adjoint else arrive * values
        return onward.sum(axis=1, keepdims=True), values

    cells = (each.swapaxes(0, 1) for each in (within, chain.leave, chain.arrive, loops, right))
    nothing = jnp.zeros_like(right[:, 0, :1])
    return jax.lax.scan(cross, nothing, tuple(cells), reverse=not stein.adjoint)[1].swapaxes(0, 1)


def _doubled(
    stein: Stein,
    within: Float[Array, "modes nodes nodes"],
    F: Float[Array, "modes 1 states states"],
    source: Float[Array, "modes nodes rows columns"],
) -> Float[Array, "modes nodes rows columns"]:
    """The sum over k of within^k (x) F'^k source F^k, by Smith's doubling."""
    sides = 1 if stein.columns else 2

    def balanced(within: Array, F: Array) -> tuple[Array, Array]:
        # F may grow while the chance of staying falls, so its size moves to that chance.
        size = abs(F).max(axis=(2, 3), keepdims=True) + 1e-100
        return within * size[:, 0] ** sides, F / size

    def going(state: tuple) -> Array:
        size = abs(state[0]).max()
        return (size > _FADED) & (size < np.inf) & (state[-1] < _MOST_DOUBLINGS)

    def double(state: tuple) -> tuple:
        within, F, total, count = state
        flat = stein.moved(total, F).reshape(*total.shape[:2], -1)
        total += product(within, flat).reshape(total.shape)
        return *balanced(product(within, within), product(F, F)), total, count + 1

    left, _, total, _ = jax.lax.while_loop(going, double, (*balanced(within, F), source, 0))
    return jnp.where(abs(left).max() <= _FADED, total, jnp.nan)
