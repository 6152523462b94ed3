"""A stay in discrete time, which lasts ceil(T / dt) steps.

The first steps are summed one by one. Later ones are reached through the same quadrature as in
continuous time, with each node shared between the whole steps on either side of it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.checks import STEP_ROUNDING
from ..model.stays import Stay
from . import mesh

Nodes = tuple[Float[Array, "nodes"], Float[Array, "nodes modes"]]  # ages, and log probabilities

_FIRST_STEP = np.geomspace(1e-14, 1, 40)  # edges within it, as a density may be unbounded at zero
_AROUND_MEAN = np.arange(-3, 4)  # A stay that is narrower than a step has panels one step wide.


def whole_steps(times: Array, dt: float | Array) -> Array:
    """How many steps stays of these lengths last, forgiving rounding."""
    return jnp.maximum(jnp.ceil(times / dt * (1 - 1e-12) - STEP_ROUNDING), 1)


def first_steps(stay: Stay, kinks: Float[Array, "kinks"], dt: float, count: int) -> Nodes:
    """The chance of leaving after each of the first `count` steps, atoms aside."""
    ends = dt * np.arange(1, count + 1)
    inside = jnp.clip(kinks, dt * _FIRST_STEP[0], ends[-1])
    edges = jnp.sort(jnp.concatenate([dt * _FIRST_STEP[:-1], ends, inside]))
    logs = mesh.weigh(stay, jnp.log(jnp.append(edges[0] / 2, edges)))[0]
    logs = jax.nn.logsumexp(logs, axis=1)
    step = jnp.searchsorted(jnp.asarray(ends), edges)
    top = jnp.maximum(jax.ops.segment_max(logs, step, count), -1e300)
    totals = jax.ops.segment_sum(jnp.exp(logs - top[step]), step, count)
    return jnp.asarray(ends), top + jnp.log(totals)


def aligned_kinks(outline: mesh.Outline, dt: float) -> Float[Array, "modes kinks"]:
    """The kinks, and the ends of the steps that hold them or lie near the mean."""
    below = jnp.floor(outline.kinks / dt)
    near_mean = jnp.round(outline.scale / dt)[:, None] + _AROUND_MEAN[None]
    return jnp.hstack([outline.kinks, dt * jnp.hstack([below, below + 1, near_mean]).clip(min=0)])


def shared(
    ages: Float[Array, "panels nodes"], dt: float, stride: Array
) -> tuple[Float[Array, "2 panels nodes"], Float[Array, "2 panels nodes"]]:
    """Two whole ages for each node, `stride` steps apart, and the log of the share of each.

    On average, rounding up adds half a step. In a panel within one step it is done exactly.
    """
    position = ages / dt + 0.5
    below = stride * jnp.floor(position / stride)
    share = (position - below) / stride
    middle = whole_steps(ages.mean(axis=1, keepdims=True), dt)
    within = (abs(ages / dt + 0.5 - middle) <= 0.5 + 1e-12 * middle).all(axis=1, keepdims=True)
    below, share = jnp.where(within, middle, below), jnp.where(within, 0, share)
    return dt * jnp.stack([below, below + stride]), jnp.log(jnp.stack([1 - share, share]))
