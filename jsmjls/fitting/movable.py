"""An ME fit that can be moved freely by gradient descent, and stays a distribution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from ..distributions.base import Phases, Scalar
from ..distributions.phase_type import Phased
from .forms import Order, Poles, Signed
from .grid import grid_for
from .interior_point import Convex, Solved, best_start, with_unit_mass

_PENALTY = 1e-12  # at each node


class Movable(NamedTuple):
    """A fit in the parameters of its own search, padded so that several stack."""

    poles: Poles
    start: Float[Array, "size"]
    order: Order
    first: Scalar
    recognised: Bool[Array, ""]  # a PH fit that stood in for an ME one has another form

    @classmethod
    def of(cls, fit: Phased, size: int) -> "Movable":
        order, poles = jnp.array(len(fit.start)), Signed.poles_of(fit.generator)
        cascade = Signed.cascade(poles, order)
        gap = jnp.abs(cascade.generator - fit.generator).max() / jnp.abs(fit.generator).max()
        poles, start = (jnp.pad(each, (0, size - len(poles))) for each in (poles, fit.start))
        return cls(poles, start, order, 1 / cascade.rates.max(), gap < 1e-6)

    def moved(self, change: Float[Array, "2 size"]) -> Phases:
        """The changed poles, with the non-negative density nearest to the changed start.

        Good fits touch zero, so descent must be able to slide along that boundary.
        """
        size, grid = len(self.poles), grid_for(len(self.poles))
        used, poles = jnp.arange(size) < self.order, self.poles + change[0]
        cascade = Signed.cascade(poles, self.order)
        survivals = grid.flow(cascade.shifted, jnp.ones(size), self.first)
        signs = Signed.signs(cascade, survivals, grid, used)
        counts = jnp.full(signs.shape[1], _PENALTY)
        nearest = Convex(jnp.eye(size), self.start + used * change[1], signs, counts, jnp.zeros(()))
        blank = Solved.blank(size, len(counts))
        free = best_start(stop_gradient(nearest), used, blank, jnp.array(1e-4))[0].start[1:]

        @jax.grad
        def gradient(free: Array, problem: Convex) -> Scalar:
            return problem.value(with_unit_mass(used[1:] * free), None)

        # Implicit differentiation: a Newton step whose value is zero.
        hessian = (
            jax.jacfwd(gradient)(free, stop_gradient(nearest)) + np.eye(size - 1) * ~used[None, 1:]
        )
        step = jnp.linalg.solve(hessian, gradient(free, nearest))
        fixed = stop_gradient(poles), with_unit_mass(free), self.order, grid, self.first
        start = with_unit_mass(Signed.realise(*fixed)[0][1:] - (step - stop_gradient(step)))
        return start, cascade.generator
