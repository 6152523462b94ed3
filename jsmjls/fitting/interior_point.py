"""With the poles fixed, the best start vector is a convex problem. This solves it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from ..distributions.base import Scalar

_MOST_STEPS = 60
_REACH = 0.95


class Convex(NamedTuple):
    """Minimise |start @ design - wanted|^2 - counts @ log(start @ positive) + constant.

    The logarithms are a likelihood's terms and, with tiny counts, the penalty on a negative
    density.
    """

    design: Float[Array, "size residuals"]
    wanted: Float[Array, "residuals"]
    positive: Float[Array, "size rows"]
    counts: Float[Array, "rows"]
    constant: Scalar

    def value(self, start: Float[Array, "size"], duals: Float[Array, "rows"] | None) -> Scalar:
        """With `duals`, the Lagrangian: the same at the optimum, and more accurate near it."""
        products = start @ self.positive
        if duals is None:
            logs = self.counts @ jnp.log(products)
        else:
            logs = self.counts @ (jnp.log(self.counts / duals) - 1) + duals @ products
        return ((start @ self.design - self.wanted) ** 2).sum() - logs + self.constant


class Solved(NamedTuple):
    """An optimum of `Convex`. `slack` is `start @ positive` with the columns scaled to size one."""

    start: Float[Array, "size"]
    slack: Float[Array, "rows"]
    duals: Float[Array, "rows"]

    @classmethod
    def blank(cls, size: int, rows: int) -> "Solved":
        return cls(jnp.zeros(size), jnp.ones(rows), jnp.ones(rows))


def with_unit_mass(free: Float[Array, "free"]) -> Float[Array, "size"]:
    """A start vector from all its entries but the first."""
    return jnp.concatenate([1 - free.sum(keepdims=True), free])


def best_start(
    problem: Convex, used: Bool[Array, "size"], near: Solved, accuracy: Scalar
) -> tuple[Solved, Float[Array, "rows"]]:
    """Primal-dual Newton steps from the solution of a nearby problem, or from `Solved.blank`.

    Also returns the duals for `Convex.value`. A start that did not converge is NaN.
    """
    sizes = jnp.abs(problem.positive * used[:, None]).max(axis=0) + 1e-300
    positive, mask = problem.positive / sizes[None], used[1:, None]
    rows, offset = (positive[1:] - positive[:1]) * mask, positive[0]
    design = (problem.design[1:] - problem.design[:1]) * mask
    curvature = 2 * design @ design.T + jnp.diag(1.0 * ~used[1:])
    pull = 2 * design @ (problem.wanted - problem.design[0])
    counts, jitter = problem.counts, 1 + 1e-15 * np.eye(len(pull))

    def newton(state: tuple) -> tuple:
        free, pair, _, steps = state
        slack, duals = pair
        gap, products = (free @ rows + offset) / slack - 1, slack * duals
        matrix = curvature + (rows * (duals / slack)[None]) @ rows.T
        factor = jax.lax.linalg.cholesky(matrix * jitter, symmetrize_input=False)
        force = pull - curvature @ free

        def towards(aim: Array) -> tuple[Array, Array, Array]:
            """The step, its relative change to the pair, and how much of that keeps it positive."""
            move = cho_solve((factor, True), force + rows @ (aim / slack - duals * gap))
            slack_move = move @ rows / slack + gap
            moves = jnp.stack([slack_move, aim / products - 1 - slack_move])
            return move, moves, _REACH / jnp.maximum(-moves.min(axis=1, keepdims=True), _REACH)

        # Mehrotra's rule: the less a full step would achieve, the further to stay from the walls.
        _, moves, lengths = towards(counts)
        excess = jnp.abs(products - counts).mean() + 1e-300
        left = jnp.abs(products * (1 + lengths * moves).prod(axis=0) - counts).mean()
        floor = excess * jnp.minimum(left / excess, 1) ** 2
        move, moves, lengths = towards(jnp.maximum(counts, floor) - products * moves.prod(axis=0))
        error = jnp.where(floor > counts[-1], 1, jnp.abs(moves).max())
        return free + lengths[0] * move, pair * (1 + lengths * moves), error, steps + 1

    # Back away from the walls by as much as the problem has moved.
    gap = jnp.abs(near.start[1:] @ rows + offset - near.slack)
    slack = near.slack + gap
    pair = jnp.stack([slack, jnp.maximum(near.duals, 0.03 * (gap * near.duals).max() / slack)])
    free, (slack, duals), error, _ = jax.lax.while_loop(
        lambda state: (state[2] > accuracy) & (state[3] < _MOST_STEPS),
        newton,
        (near.start[1:], pair, 1.0, 0),
    )
    return Solved(
        with_unit_mass(jnp.where(error < 0.9, free, jnp.nan)), slack, duals
    ), duals / sizes
