"""The best fit to a tabulated target, with implicit derivatives.

Descent moves only the poles; for each choice of them the start vector is optimal (variable
projection). It runs from fresh guesses, then from shaken copies of the best, then polishes that,
all in one compiled loop.
"""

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

MOST_STARTS = 24
_FASTEST = 16  # times the reciprocal of the first block
_WIDEST_SPLIT = 40
_WALL = 0.01


class Target(Protocol):
    """What is fitted, on the grid and in its own unit of time."""

    @property
    def first(self) -> Scalar:
        """The length of the grid's first block."""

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


def best_fit(
    target: Target, unit: Scalar, order: Any, starts: ArrayLike, *, form: Form, size: int
) -> Fitted:
    """The best distribution with `order` phases, for a target whose unit of time is `unit`."""
    guesses = _guesses(target.first, order, form=form, size=size)
    optimum, loss = _search(target, order, guesses, starts, form=form)
    return _realise(target, unit, order, optimum, loss, form=form)


@functools.partial(compiled, runs_briefly=True)
def _guesses(first: Scalar, order: Order, *, form: Form, size: int) -> Float[Array, "starts size"]:
    return form.guesses(MOST_STARTS, size, order, jnp.log(2 / first))


@compiled
def _search(target: Target, order: Order, guesses: Array, starts: Array, *, form: Form) -> tuple:
    return _optimum(form, target, order, guesses, starts)


@functools.partial(compiled, runs_briefly=True)
def _realise(
    target: Target, unit: Scalar, order: Order, point: Array, loss: Scalar, *, form: Form
) -> Fitted:
    """The certified distribution at `point`: the poles, then all but the start's first entry."""
    size = len(point) // 2 + 1
    poles, start = point[:size], with_unit_mass(point[size:])
    grid = grid_for(len(poles))
    start, generator, lift = form.realise(poles, start, order, grid, target.first)
    covered = jnp.exp(poles[0]) * target.first * grid.every_node[-2] > HORIZON
    sound = covered & jnp.isfinite(loss + start.sum() + generator.sum() / unit)
    mask = jnp.where(sound, 1, jnp.nan)
    return Fitted(start * mask, generator * (mask / unit), sound, lift, loss)


def _objective(form: Form, target: Target, order: Order, poles: Poles) -> Convex:
    """The target's misfit plus the penalty on a negative density, as a function of the start."""
    grid, used = grid_for(len(poles)), jnp.arange(len(poles)) < order
    cascade = form.cascade(poles, order)
    survivals = grid.thin(grid.flow(cascade.shifted, jnp.ones(len(poles)), target.first))
    misfit = target.misfit(survivals, cascade.shift, grid)
    signs = form.signs(cascade, survivals, grid, used)
    # Soft walls keep the poles where the grid can see them.
    too_fast = used * jnp.log(cascade.rates * target.first / jnp.maximum(_FASTEST, 2 * order))
    slowest = jnp.maximum(target.slowest, 4 * HORIZON / (target.first * grid.nodes[-1]))
    too_slow, too_split = jnp.log(slowest) - poles[:1], jnp.log(cascade.splits / _WIDEST_SPLIT)
    outside = jnp.maximum(jnp.concatenate([too_fast, too_slow, too_split]), 0)
    ridge = target.ridge * ((used * poles)[1:] ** 2).sum()
    return misfit._replace(
        positive=jnp.concatenate([misfit.positive, signs], axis=1),
        counts=jnp.append(misfit.counts, jnp.full(signs.shape[1], target.penalty / signs.shape[1])),
        constant=misfit.constant + _WALL * (outside**3).sum() + ridge,
    )


def _blank(form: Form, target: Target, size: int) -> Solved:
    """A cold start for `_objective`."""
    problem = jax.eval_shape(functools.partial(_objective, form), target, size, np.zeros(size))
    return Solved.blank(size, len(problem.counts))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(
    form: Form, target: Target, order: Order, guesses: Array, starts: Array
) -> tuple[Float[Array, "2*size-1"], Scalar]:
    """The poles followed by all but the first entry of the start, and the loss there."""
    size = guesses.shape[1]
    used = jnp.arange(size) < order
    shakes = jnp.asarray(0.4 * np.random.default_rng(1).normal(size=guesses.shape))
    blank = _blank(form, target, size)

    def run(job: Array, best: Point) -> Point:
        fresh, last = 3 * job < 2 * starts, job == starts
        aim = target.guide(last)

        def profile(poles: Poles, near: Solved) -> tuple[Scalar, Solved]:
            problem, accuracy = _objective(form, aim, order, poles), jnp.where(last, 1e-4, 0.5)
            solved, duals = best_start(jax.lax.stop_gradient(problem), used, near, accuracy)
            return problem.value(solved.start, duals), solved

        # A near tie goes to the earlier minimum, so that nearby targets get the same one.
        rival = jnp.where(last, jnp.inf, best.value - jnp.minimum(0.01 * abs(best.value), 3e-5))
        found = descend(
            jax.value_and_grad(profile, has_aux=True),
            jnp.where(fresh, guesses[job], best.position + ~last * shakes[job]),
            blank,
            adam_steps=jnp.where(last, 0, 6),
            most_steps=jnp.where(last, 60 + 40 * jnp.minimum(order, 8), 16 + 6 * order),
            tolerance=jnp.where(last, 1e-10, 5e-3),
            rival=rival,
        )
        better = found.value < rival
        return jax.tree.map(lambda new, old: jnp.where(better, new, old), found, best)

    nothing = Point(guesses[0], jnp.array(jnp.inf), guesses[0], blank)
    best = jax.lax.fori_loop(0, starts + 1, run, nothing)
    return jnp.append(best.position, best.extra.start[1:]), best.value


@_optimum.defjvp
def _optimum_jvp(form: Form, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """The gradient stays zero as the target moves."""
    target, order, guesses, _ = primals
    size = guesses.shape[1]
    optimum, loss = _optimum(form, *primals)
    used = np.append(np.arange(size), np.arange(1, size)) < order

    @jax.grad
    def gradient(point: Array, target: Target) -> Scalar:
        problem = _objective(form, target, order, point[:size])
        return problem.value(with_unit_mass(used[size:] * point[size:]), None)

    hessian = jax.jacfwd(gradient)(optimum, target) + jnp.diag(jnp.where(used, 1e-14, 1))
    _, push = jax.jvp(functools.partial(gradient, optimum), (target,), (tangents[0],))
    return (optimum, loss), (-jnp.linalg.solve(hessian, push), jnp.zeros(()))
