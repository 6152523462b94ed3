"""The growth rate of E[x'x] under stationary gains, from the real holding times.

With Phi_i the flow over a stay T in mode i, let L(s) map V to E[exp(-s T) Phi_i' V_next Phi_i].
The rate is the least s at which L(s) is finite and has a spectral radius of at most one. Tails
alone decide where it is finite; a quadrature that adapts to s gives the radius.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..distributions.base import Scalar
from ..model.controller import Controller
from ..model.problem import Problem
from ..model.stays import Stay
from ..numerics.arrays import map_alike
from . import mesh, steps
from .averaging import Averaged
from .flows import final_rate, flows
from .loop import Loop, age_grids, loop_states
from .radius import LIFTED_SIZE, log_radius
from .root import root

RTOL = 1e-8
_FEWEST_ROUNDS, _PATIENT_ROUNDS, _MOST_ROUNDS = 2, 6, 10
_STEPS_PER_PANEL = 8  # In discrete time, this many first steps are summed for each panel.


class Growth(NamedTuple):
    rate: Scalar
    error: Scalar
    tolerance: Scalar
    stable: Bool[Array, ""]
    only_a_bound: Bool[Array, ""]  # whether the true rate may be anywhere below this one
    groups: Int[Array, "states"]  # a label shared by states that drive each other


class _Round(NamedTuple):
    number: Int[Array, ""]
    inner_edges: Float[Array, "modes panels"]
    rate: Scalar
    error: Scalar
    improving: Bool[Array, ""]
    margin: Scalar  # by which the log radius is below zero, where the tails set the rate
    only_a_bound: Bool[Array, ""]


class _Nodes(NamedTuple):
    """Every stay as weighted ages. The nodes of the panels come first."""

    ages: Float[Array, "modes nodes"]
    logs: Float[Array, "modes nodes modes"]  # of the chance of each age and next mode
    smooth: Float[Array, "modes panels points modes"]  # the same, for whole nodes of the panels
    mass_error: Float[Array, "modes panels"]


def growth(
    problem: Problem, controller: Controller, kept: Array | None = None, *, panels: int
) -> Growth:
    """Find the rate on one mesh and fit the mesh to it, in rounds, until two rates agree.

    `kept` picks the states of the loop to look at, and by default all.
    """
    stays, dt = problem.process.stays(), problem.dt
    sizes, modes = mesh.counts(stays), jnp.arange(len(stays))
    outline = map_alike(lambda stay: mesh.outline(stay, *sizes), stays)
    left, lengths = jnp.isfinite(outline.scale), jnp.maximum(outline.scale, dt or 0)
    loop = Loop(problem, controller, kept, (1 / lengths).mean())
    drifts, states = jax.vmap(loop.final_drift)(modes), len(loop.units)
    speeds = abs(drifts if dt is None else (drifts - np.eye(states)) / dt).sum(axis=2).max(axis=1)
    scales = jnp.where(left, lengths, 1 / jnp.where(speeds > 0, speeds, 1))
    rounding = 1e-10 * speeds.max() + 1e-13 / scales.min() + (0 if dt is None else 1e-15 / dt)
    tails, floor_error = _tail_rates(drifts, outline.tail_rate, dt)
    floor, pace = tails.max(), 1 / scales.max()

    youngest = 1e-12 / (1 / scales + speeds)
    # A heavy tail may hold the mean of a stay at ages far beyond the mean itself.
    reach = jnp.where(outline.tail_rate > 0, 1e9, 1e30) * scales
    oldest = jnp.stack([reach, 1e14 / speeds, outline.known_until]).min(axis=0)
    kinks = outline.kinks if dt is None else steps.aligned_kinks(outline, dt)

    def tolerance(rate: Scalar) -> Scalar:
        return RTOL * abs(rate) + rounding

    def refine(before: _Round) -> _Round:
        # Rounds differ in their edges and their steps in age, so that agreement means accuracy.
        odd = before.number % 2
        fineness = panels - odd * panels // 4
        cuts = jnp.minimum(2 * jnp.arange(panels // 2) / fineness, 1)
        start = youngest if dt is None else jnp.full(len(stays), dt * _STEPS_PER_PANEL * fineness)
        first, last = jnp.log(start)[:, None], jnp.log(jnp.maximum(oldest, 2 * start))[:, None]
        inner = jnp.clip(jnp.hstack([before.inner_edges, jnp.log(kinks)]), first, last)
        edges = jnp.hstack([first - 1, first, jnp.sort(inner, axis=1), last])
        nodes = _nodes(stays, outline, edges, dt, _STEPS_PER_PANEL * panels, 1 + odd)
        matrices, log_scales = jax.lax.map(
            lambda own: flows(loop, own[0], own[1], cuts), (modes, nodes.ages)
        )
        averaged = None
        if len(stays) * states**2 > LIFTED_SIZE:
            averaged = Averaged.of(nodes.logs, (matrices, log_scales))

        def tilt(rate: Scalar) -> Float[Array, "modes nodes 1"]:
            return (2 * log_scales - rate * nodes.ages)[..., None]

        def least_slope(rate: Scalar) -> Scalar:
            """The log radius falls with the rate at about the mean age under the tilt."""
            shares = jax.nn.softmax(nodes.logs + tilt(rate), axis=(1, 2)).sum(axis=2)
            return jnp.nanmin(jnp.append((shares * nodes.ages).sum(axis=1), jnp.inf))

        guess = jnp.maximum(jnp.nan_to_num(before.rate, neginf=0), floor + rounding)
        found = root(
            lambda rate: log_radius(
                nodes.logs + tilt(rate),
                matrices,
                averaged,
                jnp.minimum(tolerance(rate) * least_slope(rate) / 100, 1e-8),
            ),
            guess,
            jnp.minimum(before.error, pace + abs(guess)),
            floor + rounding,
            lambda rate: tolerance(rate) / 100,
        )
        rate = found.point

        def by_panel(array: Array) -> Array:
            own = array[:, : nodes.smooth.shape[1] * mesh.NODES]
            return own.reshape(*nodes.smooth.shape[:3], *array.shape[2:])

        fractions = (jnp.arange(panels) + 0.3 + 0.4 * odd) / panels
        tilted = nodes.smooth + by_panel(tilt(rate))
        inner, late = jax.vmap(mesh.adapted, (0, 0, 0, 0, None))(
            edges, tilted, by_panel(matrices), nodes.mass_error, fractions
        )
        cut_short = (late / outline.known_until).max()
        unconverged = jnp.maximum(found.radius.error - found.margin, 0) / least_slope(rate)
        change = jnp.where(rate == before.rate, 0, abs(rate - before.rate))
        error = jnp.where(found.found, 2 * change + cut_short + unconverged, jnp.inf)
        bound = found.radius.only_a_bound & (found.margin == 0)
        improving = error < before.error / 2
        return _Round(before.number + 1, inner, rate, error, improving, found.margin, bound)

    def unsettled(state: _Round) -> Array:
        wanted = (state.number < _FEWEST_ROUNDS) | (state.error > tolerance(state.rate))
        allowed = state.number < jnp.where(state.improving, _MOST_ROUNDS, _PATIENT_ROUNDS)
        return wanted & allowed & ~jnp.isnan(state.rate)

    # Begin with most edges within a few decades of the stay's own scale.
    spread = np.sinh(np.linspace(-4, 4, panels)) * 0.7
    edges, no = jnp.log(scales)[:, None] + spread[None], jnp.array(False)
    start = _Round(jnp.array(0), edges, jnp.maximum(floor, 0), pace, no, jnp.zeros(()), no)
    end = jax.lax.while_loop(unsettled, refine, start)
    rate = jnp.where(end.margin > 0, floor, end.rate)
    rate = jnp.where(abs(rate) <= 2 * rounding, 0, rate)
    error = end.error + rounding + jnp.fmax(floor + floor_error - jnp.maximum(rate, floor), 0)
    # A neutral plant that lingers for heavy-tailed times still decays, if not exponentially.
    contracts = end.margin > 1e-6 + 10 * rounding / pace
    lingers = contracts & (rate == 0) & (left | (tails < -2 * rounding)).all()
    groups = loop.together.argmax(axis=1)
    return Growth(rate, error, tolerance(rate), (rate < 0) | lingers, end.only_a_bound, groups)


def _tail_rates(
    drifts: Float[Array, "modes states states"], decays: Float[Array, "modes"], dt: float | None
) -> tuple[Float[Array, "modes"], Scalar]:
    """The growth that each mode's longest stays bring, and how far rounding can move the largest.

    A repeated eigenvalue moves by a root of the rounding error, which a nudge of that size shows.
    """
    nudges = 1 + 1e-15 * np.cos(np.arange(drifts[0].size) ** 2).reshape(drifts.shape[1:])
    variants = jnp.stack([drifts, drifts * nudges[None], drifts / nudges[None]])
    tails = jax.vmap(jax.vmap(lambda drift: final_rate(drift, dt)))(variants) - decays[None]
    return tails[0], 2 * jnp.nan_to_num(jnp.ptp(tails.max(axis=1)))


def _nodes(
    stays: list[Stay],
    outline: mesh.Outline,
    edges: Float[Array, "modes edges"],
    dt: float | None,
    first_steps: int,
    stride: Array,
) -> _Nodes:
    modes = len(stays)
    smooth, mass_error = map_alike(mesh.weigh, stays, edges)
    ages = jax.vmap(mesh.ages_in)(edges)
    if dt is None:
        parts = [(ages, smooth), (outline.atoms, outline.atom_logs)]
    else:
        # The steps that are summed one by one take the place of the first panel.
        smooth = smooth.at[:, 0].set(-jnp.inf)
        whole, shares = jax.vmap(steps.shared, (0, None, None))(ages, dt, stride)
        early, early_logs = map_alike(
            lambda stay, kinks: steps.first_steps(stay, kinks, dt, first_steps),
            stays,
            outline.kinks,
        )
        summed = early < jnp.exp(edges[:, 1:2]) + dt / 2
        parts = [
            (whole, smooth[:, None] + shares[..., None]),
            (early, jnp.where(summed[..., None], early_logs, -jnp.inf)),
            (dt * steps.whole_steps(outline.atoms, dt), outline.atom_logs),
        ]
    ages = jnp.hstack([own.reshape(modes, own[0].size) for own, _ in parts])
    logs = jnp.hstack([logs.reshape(modes, own[0].size, modes) for own, logs in parts])
    # Over short stays the rate hangs on the last digits of the total probability, so make it one.
    beyond = map_alike(lambda stay, edge: stay.log_survival(jnp.exp(edge)), stays, edges[:, -1])
    total = jnp.logaddexp(jax.nn.logsumexp(logs, axis=(1, 2)), beyond)
    excess = jnp.where(abs(total) < 1e-3, total, 0)
    return _Nodes(ages, logs - excess[:, None, None], smooth, mass_error)


def working_bytes(problem: Problem, controller: Controller, panels: int) -> int:
    """Roughly what `growth` needs."""
    modes, squares = len(problem.process.names), loop_states(problem, controller) ** 2
    kinks, atoms = jax.eval_shape(
        lambda p: jnp.zeros(mesh.counts(p.stays())), problem.process
    ).shape
    nodes = (panels + kinks) * mesh.NODES
    if problem.dt is not None:
        nodes = 2 * (nodes + 2 * kinks * mesh.NODES) + _STEPS_PER_PANEL * panels
    cuts = sum(ages.edges.shape[1] for ages in age_grids(controller)) * panels // 2
    each = squares * (modes if modes * squares <= LIFTED_SIZE else 1) + modes
    return 8 * 6 * each * (modes * (nodes + atoms) + cuts)
