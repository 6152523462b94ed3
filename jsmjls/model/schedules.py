"""Reading a table of gains at a time, a mode and an age."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..distributions.base import Scalar
from ..numerics.arrays import compiled
from .checks import STEP_ROUNDING
from .curves import Piecewise, Varying, at, lagrange


class Ages(eqx.Module):
    """Where an age law keeps its gains: polynomials through `nodes`, in the cells between `edges`.

    One more cell, with a constant gain, holds every age past the last edge.
    """

    edges: Float[Array, "modes cells"]
    nodes: Float[Array, "modes cells nodes"]

    def locate(
        self, mode: Int[Array, ""], age: Scalar, dt: float | None = None
    ) -> tuple[Array, Float[Array, "nodes"]]:
        """The cell that holds `age`, and the weights of its nodes there.

        An age on an edge belongs to the cell that ends there, but in discrete time to the one
        that starts there.
        """
        age = start_of_step(age, dt)
        cell = jnp.sum(self.edges[mode, 1:] < (age if dt is None else age + dt / 4))
        nodes = self.nodes[mode, cell]
        if len(nodes) == 1:
            return cell, jnp.ones(1)
        # Where survival falls steeply the nodes crowd left: do not extrapolate far past them.
        return cell, lagrange(nodes, jnp.minimum(age, 2 * nodes[-1] - nodes[-2]))


def start_of_step(time: Scalar, dt: float | None) -> Scalar:
    """In discrete time, when the step that holds `time` began, forgiving rounding."""
    return time if dt is None else dt * jnp.floor(time / dt * (1 + 1e-9) + STEP_ROUNDING)


def scheduled(
    gains: Varying,
    ages: Ages | None,
    dt: float | None,
    t: Scalar,
    mode: Int[Array, ""],
    age: Scalar,
) -> Float[Array, "rows columns"]:
    """The gain at one point, reading only the entries that it needs."""
    index: tuple[Array, ...] = (mode,)
    weights, t = jnp.ones(()), start_of_step(t, dt)
    if ages is not None:
        cell, weights = ages.locate(mode, age, dt)
        index = (mode, cell)
    if isinstance(table := gains, Piecewise):
        piece, in_time = table.locate(t)
        nodes = jnp.arange(len(in_time))
        values = jax.vmap(lambda node: table.values[piece, node, *index])(nodes)
        return jnp.tensordot(weights, jnp.tensordot(in_time, values, 1), weights.ndim)
    return jnp.tensordot(weights, at(gains, t)[index], weights.ndim)


@compiled
def scheduled_at(
    table: Varying, ages: Ages | None, t: Array, mode: Array, age: Array, *, dt: float | None
) -> Array:
    """`scheduled` over arrays that broadcast. A mode out of range gives NaN."""
    t, mode, age = jnp.broadcast_arrays(t, mode, age)
    gains = jax.vmap(lambda *point: scheduled(table, ages, dt, *point))(
        t.ravel(), mode.ravel(), age.ravel()
    )
    known = (mode >= 0) & (mode < table.shape[0])
    return jnp.where(known[..., None, None], gains.reshape(*t.shape, *gains.shape[1:]), jnp.nan)
