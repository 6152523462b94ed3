"""The growth rate of E[x'x] under stationary gains, from the real holding times.

With Phi_i the flow over a stay T in mode i, let L(s) map V to E[exp(-s T) Phi_i' V_next Phi_i].
The rate is the least s at which L(s) is finite and has a spectral radius of at most one. Tails
alone decide where it is finite; a quadrature that adapts to s gives the radius.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..distributions.base import Scalar
from ..model.controller import Controller
from ..model.problem import Problem
from ..numerics.arrays import map_alike
from ..numerics.linalg import spectral_abscissa
from . import mesh
from .flows import Loop
from .radius import LIFTED_SIZE, log_radius

RTOL = 1e-8
_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 10


class Growth(NamedTuple):
    rate: Scalar
    error: Scalar
    tolerance: Scalar
    stable: Bool[Array, ""]


class _Round(NamedTuple):
    number: Int[Array, ""]
    inner_edges: Float[Array, "modes panels"]
    rate: Scalar
    error: Scalar
    margin: Scalar  # by which the log radius is below zero, where the tails set the rate


def growth(problem: Problem, controller: Controller, *, panels: int) -> Growth:
    """Rounds of finding the rate on one mesh and fitting the mesh to it, until two rates agree."""
    stays = problem.process.stays()
    sizes, modes = mesh.counts(stays), jnp.arange(len(stays))
    outline = map_alike(lambda stay: mesh.outline(stay, *sizes), stays)
    left = jnp.isfinite(outline.scale)
    loop = Loop(problem.A, problem.B, controller, (1 / outline.scale).mean())
    drifts = jax.vmap(loop.final_drift)(modes)
    speeds = abs(drifts).sum(axis=2).max(axis=1)
    scales = jnp.where(left, outline.scale, 1 / jnp.where(speeds > 0, speeds, 1))
    rounding = 1e-10 * speeds.max() + 1e-12 / scales.min()
    tails = 2 * spectral_abscissa(drifts) - outline.tail_rate
    floor, pace = tails.max(), 1 / scales.max()

    first = jnp.log(1e-12 / (1 / scales + speeds))[:, None]
    last = jnp.log(jnp.stack([1e9 * scales, 1e14 / speeds, outline.known_until]).min(0))[:, None]

    def tolerance(rate: Scalar) -> Scalar:
        return RTOL * abs(rate) + rounding

    def refine(before: _Round) -> _Round:
        inner = jnp.clip(jnp.hstack([before.inner_edges, jnp.log(outline.kinks)]), first, last)
        edges = jnp.hstack([first - 1, first, jnp.sort(inner, axis=1), last])
        smooth, mass_error = map_alike(mesh.weigh, stays, edges)
        ages = jnp.hstack([jax.vmap(mesh.ages_in)(edges).reshape(len(stays), -1), outline.atoms])
        # Rounds differ in their edges and their steps in age, so that agreement means accuracy.
        odd = before.number % 2
        steps = jnp.minimum(jnp.arange(panels + 1) / (panels - odd * panels // 4), 1)
        flows, log_scales = jax.lax.map(
            lambda own: loop.flows(own[0], own[1], steps), (modes, ages)
        )
        logs = jnp.hstack([smooth.reshape(len(stays), -1, len(stays)), outline.atom_logs])

        def tilted(rate: Scalar) -> Array:
            return logs + (2 * log_scales - rate * ages)[..., None]

        rate, found, margin = _root(
            lambda rate: log_radius(tilted(rate), flows),
            jnp.maximum(before.rate, floor + rounding),
            jnp.minimum(before.error, pace + abs(before.rate)),
            floor + rounding,
            lambda rate: tolerance(rate) / 100,
        )

        def by_panel(array: Array) -> Array:
            nodes = array[:, : smooth.shape[1] * mesh.NODES]
            return nodes.reshape(*smooth.shape[:3], *array.shape[2:])

        fractions = (jnp.arange(panels) + 0.3 + 0.4 * odd) / panels
        inner, late = jax.vmap(mesh.adapted, (0, 0, 0, 0, None))(
            edges, by_panel(tilted(rate)), by_panel(flows), mass_error, fractions
        )
        cut_short = (late / outline.known_until).max()
        error = jnp.where(found, abs(rate - before.rate) + cut_short, jnp.inf)
        return _Round(before.number + 1, inner, rate, error, margin)

    def unsettled(state: _Round) -> Array:
        wanted = (state.number < _FEWEST_ROUNDS) | (state.error > tolerance(state.rate))
        return wanted & (state.number < _MOST_ROUNDS) & ~jnp.isnan(state.rate)

    # Begin with most edges within a few decades of the stay's own scale.
    spread = np.sinh(np.linspace(-4, 4, panels)) * 0.7
    edges = jnp.log(scales)[:, None] + spread[None]
    start = _Round(jnp.array(0), edges, jnp.maximum(floor, 0), pace, jnp.zeros(()))
    end = jax.lax.while_loop(unsettled, refine, start)
    rate = jnp.where(end.margin > 0, floor, end.rate)
    rate = jnp.where(abs(rate) <= 2 * rounding, 0, rate)
    # A neutral plant that lingers for heavy-tailed times still decays, if not exponentially.
    contracts = end.margin > 1e-6 + 10 * rounding / pace
    lingers = contracts & (rate == 0) & (left | (tails < -2 * rounding)).all()
    return Growth(rate, end.error, tolerance(rate), (rate < 0) | lingers)


def working_bytes(problem: Problem, controller: Controller, panels: int) -> int:
    """Roughly what `growth` needs."""
    modes, squares = len(problem.process.names), problem.states**2
    kinks, atoms = jax.eval_shape(
        lambda p: jnp.zeros(mesh.counts(p.stays())), problem.process
    ).shape
    steps = 0 if controller.ages is None else controller.ages.edges.shape[1] * panels
    each = squares * (modes if modes * squares <= LIFTED_SIZE else 1) + modes
    return 8 * 6 * each * (modes * ((panels + kinks) * mesh.NODES + atoms) + 2 * steps)


class _Search(NamedTuple):
    point: Scalar
    last_point: Scalar
    last_value: Scalar
    low: Scalar
    high: Scalar
    number: Int[Array, ""]
    done: Bool[Array, ""]
    reliable: Bool[Array, ""]


def _root(
    function: Callable[[Scalar], tuple[Scalar, Array]],
    guess: Scalar,
    step: Scalar,
    floor: Scalar,
    tolerance: Callable[[Scalar], Scalar],
) -> tuple[Scalar, Bool[Array, ""], Scalar]:
    """Where a decreasing function crosses zero, whether that was found, and a margin: if the zero
    is below `floor`, how far the function is below zero there. Secant steps, or bisection.
    """

    def advance(search: _Search) -> _Search:
        point = search.point
        value, reliable = function(point)
        low = jnp.where(value > 0, point, search.low)
        high = jnp.where(value > 0, search.high, point)
        moved = point - search.last_point
        secant = point - value * moved / (value - search.last_value)
        outward = point + jnp.sign(value) * jnp.fmax(4 * abs(moved), step + tolerance(point))
        middle = (jnp.maximum(low, floor) + high) / 2
        fallback = jnp.where(jnp.isfinite(high - low), middle, outward)
        gaining = (abs(value) < abs(search.last_value) / 2) | (search.number == 1)
        trusted = gaining & (low <= secant) & (secant <= high) & jnp.isfinite(secant)
        following = jnp.maximum(jnp.where(trusted, secant, fallback), floor)
        # The secant's own error is about its step times the value before last.
        left_over = abs(secant - point) * jnp.minimum(10 * abs(search.last_value), 1)
        close = trusted & (abs(value) < 1e-3) & (left_over <= tolerance(point))
        done = close | (high - jnp.maximum(low, floor) <= tolerance(point)) | ~(abs(value) > 0)
        following = jnp.where(jnp.isnan(value), jnp.nan, following)
        return _Search(following, point, value, low, high, search.number + 1, done, reliable)

    nan, inf, no = jnp.array(jnp.nan), jnp.array(jnp.inf), jnp.array(False)
    start = _Search(guess, nan, nan, -inf, inf, jnp.array(0), no, no)
    end = jax.lax.while_loop(lambda search: ~search.done & (search.number < 200), advance, start)
    below_floor = jnp.isinf(end.low) & (end.point <= floor)
    return end.point, end.done & end.reliable, jnp.where(below_floor, -end.last_value, 0)
