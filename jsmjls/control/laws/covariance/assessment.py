"""The cost of gains by cluster, its gradient, and the step of policy iteration.

With G_p the greedy gain of phase p, the gradient in a cluster's gain K is -2 sum_p R (G_p - K) X_p.
Theorem 1 says that it vanishes. Holding L and X fixed and solving for K is one step.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ....distributions.base import Scalar
from ....numerics.linalg import diagonal, product
from ...chained import Chained
from ...outcome import Designed

Table = Float[Array, "times clusters inputs states"]  # one time only, over an infinite horizon
Diagonals = Float[Array, "times clusters 1 states"]

RAREST = 1e-11  # a smaller share of X, in a cluster or after decay, leaves the gain as it was
_UNCENTRED = 1e-3  # the share of a state's squared mean that counts towards its size


class StationaryPoint(Designed):
    residual: Scalar = eqx.field(kw_only=True)


class Assessment(eqx.Module):
    """What one backward and one forward pass say of `gains`."""

    gains: Table
    cost: Scalar
    status: Int[Array, ""]
    downhill: Table  # half the negative gradient
    R: Float[Array, "times clusters inputs inputs"]  # times the weight of that time in an integral
    X: Float[Array, "times clusters states states"]
    sizes: Diagonals  # of each state in X
    noise: Diagonals  # the part of X that cannot be trusted

    @classmethod
    def blank(cls, gains: Table) -> "Assessment":
        """A placeholder of the right shapes."""
        *batch, inputs, states = gains.shape
        R, X = jnp.zeros((*batch, inputs, inputs)), jnp.zeros((*batch, states, states))
        zero, sizes = jnp.zeros(()), X[..., :1, :]
        return cls(gains, zero, jnp.zeros((), int), jnp.zeros_like(gains), R, X, sizes, sizes)


def mode_sums(
    gains: Float[Array, "modes inputs states"],
    greedy: Float[Array, "modes cells nodes inputs states"],
    X: Float[Array, "modes cells nodes states states"],
) -> tuple[Float[Array, "modes inputs states"], Float[Array, "modes states states"]]:
    """The sums of (G_p - K) X_p and of X_p over each mode's phases."""
    return product(greedy - gains[:, None, None], X).sum((1, 2)), X.sum((1, 2))


def assessed(
    problem: Chained,
    gains: Table,
    cost: Scalar,
    status: Array,
    R: Float[Array, "times modes inputs inputs"],
    missed: Float[Array, "times modes inputs states"],
    X: Float[Array, "times modes states states"],
) -> Assessment:
    """From the `mode_sums` at each time."""
    shares = abs(diagonal(X)).sum(axis=-1)[..., None, None] + 1e-140
    mean_R = cluster_sums(problem, shares * R) / cluster_sums(problem, shares)
    downhill, X = cluster_sums(problem, product(R, missed)), cluster_sums(problem, X)

    squares = diagonal(X)[..., None, :]
    total = abs(squares).sum(axis=1, keepdims=True)
    extended = problem.plant.extended
    total += 1e-8 * total[..., : -1 if extended else None].sum(axis=-1, keepdims=True)
    least = RAREST * jax.lax.cummax(total) + 1e-140
    # On an age grid an all but impossible mode can get a slightly negative share of X, which a
    # gain would exploit.
    dip = jnp.maximum(-squares / (total + 1e4 * least), 0).max(axis=(0, 3), keepdims=True)
    noise, sizes = least + 10 * dip * total, abs(squares)
    if extended:
        # K acts on the deviations from the mean, which a distant set-point would swamp.
        of_mean = X[..., -1:, :] ** 2 / (sizes[..., -1:] + noise[..., -1:])
        sizes = jnp.maximum(sizes - of_mean, _UNCENTRED * sizes)
    return Assessment(gains, cost, jnp.asarray(status, int), downhill, mean_R, X, sizes, noise)


def cluster_sums(problem: Chained, by_mode: Float[Array, "times modes *shape"]) -> Array:
    """The sum over the modes of each cluster."""
    clusters = np.array(problem.clusters)
    if (clusters == np.arange(len(clusters))).all():
        return by_mode
    return jnp.einsum("mc,tm...->tc...", np.eye(clusters.max() + 1)[clusters], by_mode)


def for_modes(problem: Chained, by_cluster: Table) -> Float[Array, "times modes inputs states"]:
    """Each mode takes its cluster's value."""
    return by_cluster[:, np.array(problem.clusters)]
