"""A preconditioner for stays that are short beside the plant's slowest motion.

The state then barely moves during a stay, so many eigenvalues of the second-moment operator crowd
just below one. They are close to those of V -> Phi' V Phi, where Phi is the flow averaged over all
stays, and that Stein operator can be inverted by doubling.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..numerics.segments import Matrix
from .flows import Scaled, final_rate

_DOUBLINGS = 48
_CROWDED = 0.05  # the change in x'x over one stay, below which averaging helps


class Averaged(NamedTuple):
    useful: Bool[Array, ""]
    visits: Float[Array, "modes"]  # each mode's share of the jumps in the long run
    powers: Float[Array, "doublings n n"]  # of the mean flow, scaled to a radius just below one

    @classmethod
    def of(cls, log_chances: Float[Array, "modes nodes modes"], flows: Scaled) -> Self:
        """From the probability of each age and next mode, and the flow up to each age."""

        def square(power: Matrix, _: None) -> tuple[Matrix, Matrix]:
            return power @ power, power

        def mix(_: Array, chain: Array) -> Array:
            chain = chain @ chain
            return chain / (chain.sum(axis=1, keepdims=True) + 1e-300)

        lazy = jnp.exp(log_chances).sum(axis=1) + np.eye(len(log_chances))
        visits = jax.lax.fori_loop(0, _DOUBLINGS, mix, lazy).mean(axis=0)
        # Ages that are rare, or by which the state has grown much, are left to the iteration.
        logs = jax.nn.logsumexp(log_chances, axis=2) + jnp.minimum(flows[1], 3)
        mean = jnp.einsum("i,ik,ikab->ab", visits, jnp.exp(logs), flows[0])
        change = final_rate(mean, 1.0)
        margin = 0.1 * abs(change) + 1e-6 * abs(mean - np.eye(len(mean))).max() + 1e-13
        powers = jax.lax.scan(square, mean * jnp.exp(-(change + margin) / 2), length=_DOUBLINGS)[1]
        return cls((abs(change) < _CROWDED) & jnp.isfinite(powers).all(), visits, powers)

    def preconditioner(self, potential: Float[Array, "modes"]) -> Callable[[Array], Array]:
        """For unknowns V_i / exp(potential_i), flattened."""
        scales = jnp.exp(jnp.clip(potential - potential.max(), -100, 0))

        def double(total: Matrix, power: Matrix) -> tuple[Matrix, None]:
            return total + power.T @ total @ power, None

        def corrected(residual: Array) -> Array:
            by_mode = residual.reshape(len(scales), *self.powers.shape[1:])
            mean = jnp.tensordot(self.visits * scales, by_mode, 1)
            solved = jax.lax.scan(double, mean, self.powers)[0]
            return (by_mode + solved[None] / scales[:, None, None]).ravel()

        return lambda residual: jax.lax.cond(self.useful, corrected, lambda same: same, residual)
