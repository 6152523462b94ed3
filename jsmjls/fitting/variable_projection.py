"""The best fit to a tabulated target, with implicit derivatives.

Descent moves only the poles; for each choice of them the start vector is optimal (variable
projection). It runs from fresh guesses, then from shaken copies of the best, then polishes that,
all in one compiled loop.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..distributions.base import Scalar
from ..numerics.arrays import compiled
from .adam_bfgs import Point, descend
from .forms import HORIZON, Form, Order, Poles
from .grid import Grid, grid_for
from .interior_point import Convex, Solved, best_start, with_unit_mass

Parameters = Float[Array, "2*size-1"]  # the poles, then all but the first entry of the start

MOST_STARTS = 24
# A polish that lowers the loss by this much was far from a minimum, and is run again.
_UNSETTLED, _MOST_POLISHES = 1e-3, 12
_FASTEST = 16  # times the reciprocal of the target's shortest time
_WIDEST_SPLIT = 40
_WALL = 0.01


class Target(Protocol):
    """What is fitted, on the grid and in its own unit of time."""

    @property
    def first(self) -> Scalar:
        """The length of the grid's first block."""

    @property
    def shortest(self) -> Scalar:
        """The shortest time that a fit should resolve."""

    @property
    def slowest(self) -> Scalar:
        """The slowest decay that a fit may have."""

    @property
    def ridge(self) -> ArrayLike:
        """A pull on the gaps between poles, which settles them where the loss is flat."""

    @property
    def penalty(self) -> float:
        """The weight of the logarithmic penalty on a density that nears zero."""

    def guide(self, exact: Bool[Array, ""]) -> "Target":
        """What the search aims at until `exact`, the polish."""

    def misfit(self, survivals: Float[Array, "size nodes"], shift: Scalar, grid: Grid) -> Convex:
        """The loss, given each phase's survival times exp(shift t)."""


@dataclasses.dataclass(frozen=True)
class Space:
    """The fits that share a compiled program: up to `size` phases of one form, on one grid."""

    form: Form
    size: int
    depth: int = 0

    @property
    def grid(self) -> Grid:
        return grid_for(self.size, self.depth)


class Found(NamedTuple):
    """`rough` holds the poles before the polish, which nearby targets share."""

    parameters: Parameters
    loss: Scalar
    rough: Poles


class Fitted(NamedTuple):
    """Padded with unused phases, and NaN on failure. `loss` has no derivative."""

    start: Float[Array, "size"]
    generator: Float[Array, "size size"]
    nonnegative: Bool[Array, ""]
    lift: Scalar  # the mass added to prove the density non-negative
    loss: Scalar


def padded_size(order: int) -> int:
    """Orders of one size share a compiled program."""
    return -(-order // 4) * 4


def best_fit(target: Target, unit: Scalar, order: Any, starts: Any, space: Space) -> Fitted:
    """The best distribution with `order` phases, for a target whose unit of time is `unit`."""
    fixed = jax.lax.stop_gradient(target)
    guesses = fresh_guesses(fixed.first, order, space=space)
    found = search(fixed, order, guesses, (2 * starts + 2) // 3, starts, space=space)
    return realise(target, unit, order, found, space=space)


@functools.partial(compiled, runs_briefly=True)
def fresh_guesses(first: Scalar, order: Order, *, space: Space) -> Float[Array, "starts size"]:
    return space.form.guesses(MOST_STARTS, space.size, order, jnp.log(2 / first))


@compiled
def search(
    target: Target, order: Order, guesses: Array, fresh: Array, starts: Array, *, space: Space
) -> Found:
    """Descend `starts` times, of which the first `fresh` are from `guesses`. No derivative."""
    used = jnp.arange(space.size) < order
    shakes = 0.4 * np.random.default_rng(1).normal(size=guesses.shape)
    objective = jax.jit(functools.partial(_objective, space))  # so that it is traced once
    rows = objective.eval_shape(target.guide(starts == 0), order, guesses[0]).counts.size
    blank = Solved.blank(space.size, rows)

    def run(job: Array, state: tuple[Point, Poles]) -> tuple[Point, Poles]:
        best, last = state[0], job >= starts
        aim = target.guide(last)

        def profile(poles: Poles, near: Solved) -> tuple[Scalar, Solved]:
            problem, accuracy = objective(aim, order, poles), jnp.where(last, 1e-4, 0.5)
            solved, duals = best_start(jax.lax.stop_gradient(problem), used, near, accuracy)
            return problem.value(solved.start, duals), solved

        # A near tie goes to the earlier minimum, so that nearby targets get the same one.
        rival = jnp.where(last, jnp.inf, best.value - jnp.minimum(0.01 * abs(best.value), 3e-5))
        found = descend(
            jax.value_and_grad(profile, has_aux=True),
            jnp.where(job < fresh, guesses[job], best.position + ~last * jnp.asarray(shakes)[job]),
            blank,
            adam_steps=jnp.where(last, 0, 6),
            most_steps=jnp.where(last, 60 + 40 * jnp.minimum(order, 8), 16 + 6 * order),
            tolerance=jnp.where(last, 1e-10, 5e-3),
            rival=rival,
        )
        better = found.value < rival
        rough = jnp.where(job > starts, state[1], best.position)
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), found, best), rough

    nothing = Point(guesses[0], jnp.array(jnp.inf), guesses[0], blank)

    def unfinished(state: tuple) -> Array:
        job, _, gained = state
        return (job <= starts) | ((gained > _UNSETTLED) & (job < starts + _MOST_POLISHES))

    def next_job(state: tuple) -> tuple:
        job, before, _ = state
        after = run(job, before)
        return job + 1, after, before[0].value - after[0].value

    _, (best, rough), _ = jax.lax.while_loop(unfinished, next_job, (0, (nothing, guesses[0]), 0.0))
    return Found(jnp.append(best.position, best.extra.start[1:]), best.value, rough)


@functools.partial(compiled, runs_briefly=True)
def realise(target: Target, unit: Scalar, order: Order, found: Found, *, space: Space) -> Fitted:
    """The certified distribution that `search` found, differentiable in the target."""
    parameters = _stationary(space, target, order, found.parameters)
    poles, start = parameters[: space.size], with_unit_mass(parameters[space.size :])
    start, generator, lift = space.form.realise(poles, start, order, space.grid, target.first)
    covered = jnp.exp(poles[0]) * target.first * space.grid.nodes[-1] > HORIZON
    sound = covered & jnp.isfinite(found.loss + start.sum() + generator.sum() / unit)
    mask = jnp.where(sound, 1, jnp.nan)
    return Fitted(start * mask, generator * (mask / unit), sound, lift, found.loss)


def _objective(space: Space, target: Target, order: Order, poles: Poles) -> Convex:
    """The target's misfit plus the penalty on a negative density, as a function of the start."""
    grid, used = space.grid, jnp.arange(space.size) < order
    cascade = space.form.cascade(poles, order)
    survivals = grid.flow(cascade.shifted, jnp.ones(space.size), target.first)
    misfit = target.misfit(survivals, cascade.shift, grid)
    signs = space.form.signs(cascade, survivals, grid, used)
    # Soft walls keep the poles where the grid can see them.
    too_fast = used * jnp.log(cascade.rates * target.shortest / jnp.maximum(_FASTEST, 2 * order))
    slowest = jnp.maximum(target.slowest, 4 * HORIZON / (target.first * grid.nodes[-1]))
    too_slow, too_split = jnp.log(slowest) - poles[:1], jnp.log(cascade.splits / _WIDEST_SPLIT)
    outside = jnp.maximum(jnp.concatenate([too_fast, too_slow, too_split]), 0)
    ridge = target.ridge * ((used * poles)[1:] ** 2).sum()
    return misfit._replace(
        positive=jnp.concatenate([misfit.positive, signs], axis=1),
        counts=jnp.append(misfit.counts, jnp.full(signs.shape[1], target.penalty / signs.shape[1])),
        constant=misfit.constant + _WALL * (outside**3).sum() + ridge,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _stationary(space: Space, target: Target, order: Order, parameters: Parameters) -> Parameters:
    """Identity on a minimum of the loss, with the derivative of that minimum in the target."""
    return parameters


@_stationary.defjvp
def _stationary_jvp(space: Space, primals: tuple, tangents: tuple) -> tuple[Parameters, Parameters]:
    """The implicit function theorem: the gradient stays zero as the target moves.

    The rule is evaluated at `_stationary` itself, so its own derivatives are right too.
    """
    (target, order, _), size = primals, space.size
    optimum = _stationary(space, *primals)
    used = np.append(np.arange(size), np.arange(1, size)) < order

    @jax.jit
    @jax.grad
    def gradient(point: Parameters, target: Target) -> Scalar:
        problem = _objective(space, target, order, point[:size])
        return problem.value(with_unit_mass(used[size:] * point[size:]), None)

    hessian = jax.jacfwd(gradient)(optimum, target) + jnp.diag(jnp.where(used, 1e-14, 1))
    _, change = jax.jvp(functools.partial(gradient, optimum), (target,), (tangents[0],))
    return optimum, -jnp.linalg.solve(hessian, change)
