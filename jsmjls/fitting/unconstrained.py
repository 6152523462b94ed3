"""Any stable transfer function of unit gain, whatever the sign of its impulse response."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..distributions.base import Scalar
from .forms import Cascade, Order, Poles, Realised
from .grid import Grid
from .transfer import reflection_to_ones


class Unconstrained:
    """Schwarz's form: a chain of oscillators damped at one end, which has every stable
    denominator for one set of positive parameters. It cannot be padded."""

    @staticmethod
    def cascade(poles: Poles, order: Order) -> Cascade:
        rates, inlet = jnp.exp(poles), np.eye(len(poles))[0]
        matrix = jnp.diag(rates[1:], -1) - jnp.diag(rates[1:], 1) - jnp.diag(rates[0] * inlet)
        mirror = reflection_to_ones(jnp.linalg.solve(matrix, inlet))
        return Cascade(mirror @ matrix @ mirror, jnp.zeros(()), rates, jnp.ones(1))

    @staticmethod
    def guesses(count: int, size: int, order: Order, spread: Scalar) -> Float[Array, "count size"]:
        draws = np.random.default_rng(0).uniform(size=(count, size + 1))
        falling = np.log(size - np.arange(size))[None] + draws[:, 1:]
        return spread * (draws[:, :1] - 0.3) / 2 + falling

    @staticmethod
    def signs(cascade: Cascade, survivals: Array, grid: Grid, used: Array) -> Array:
        """Only the total mass, which is one."""
        return jnp.ones((len(used), 1))

    @classmethod
    def realise(
        cls, poles: Poles, start: Array, order: Order, grid: Grid, first: Scalar
    ) -> Realised:
        return start, cls.cascade(poles, order).generator, jnp.zeros(())
