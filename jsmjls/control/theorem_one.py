"""The covariance law, Theorem 1: gains that make sum_p (R K + B'L_p) X_p vanish in each cluster.

Each assessment is a backward pass for L and a forward pass for X under the current gains. Where X
is singular that condition leaves the gain free. So a small penalty ties it to an earlier one, and a
little of the cost comes from other starts: the controller then handles states it did not expect.
Nothing here is differentiated, since at a stationary point the cost does not feel the gains.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..distributions.base import Scalar
from ..errors import Status
from ..lyapunov.resolvent import resolvent
from ..model.curves import Piecewise, Varying, lobatto
from ..numerics.linalg import diagonal, inverse, product, spectral_radius
from ..ode.effort import Effort
from ..ode.integrate import integrate
from ..ode.plan import RECORD_NODES
from . import stationary
from .chained import Chained
from .equations import Covariance
from .finite import at_start, backward_pass
from .lbfgs import Assessment, descend
from .outcome import Designed, first_failure
from .policies import Given, Observed

Table = Float[Array, "times modes inputs states"]  # one time only, over an infinite horizon

_PIECES = 96
_MOST_PASSES = 300
_TIES = np.array([1.0, 1e-2, 1e-4, 1e-6])  # relative to X; the first round only measures X
_RAREST = 1e-11  # a smaller share of X, in a mode or after decay, leaves the gain as it was
_SURPRISE = 1e-5  # the share of the cost that is given to starting along each axis instead


class StationaryPoint(Designed):
    residual: Scalar = eqx.field(kw_only=True)


class _Notes(eqx.Module):
    """What one round measures, to set the penalties of the next."""

    spread: Float[Array, "times modes 1 states"]
    surprise: Float[Array, "states"]


def finite(
    problem: Chained, start: Piecewise, tolerance: Scalar, effort: Effort
) -> StationaryPoint:
    """Gains as piecewise polynomials in time, improved from `start`."""
    plant, moment = problem.plant, problem.second_moment
    chain = problem.chain.discounted(problem.discount)
    rate = 2 * spectral_radius(plant.at(0.0).closed_loop(start(0.0)[:, None, None]), 5).max()
    knots = _knots(start.knots, rate, problem.horizon)
    fractions, widths = lobatto(RECORD_NODES), jnp.diff(knots)[:, None]
    times = (knots[:-1, None] + widths * fractions[None]).ravel()
    exactness = np.linalg.solve(np.vander(fractions).T, 1 / np.arange(RECORD_NODES, 0, -1))
    R = jax.vmap(lambda t: plant.at(t).R[:, 0, 0])(times)
    R *= (widths * exactness[None]).reshape(-1, 1, 1, 1)  # so that sums over times are integrals

    def curve(gains: Table) -> Piecewise:
        return Piecewise(knots, gains.reshape(_PIECES, RECORD_NODES, *gains.shape[1:]))

    def assess(anchor: Assessment, tie: Scalar, gains: Table) -> Assessment:
        policy, surprise = Given(curve(gains)), jnp.diag(anchor.notes.surprise)
        backward = backward_pass(problem, policy, Observed(), tolerance / 2, effort)
        least = _RAREST * jnp.trace(moment)
        equation = Covariance(chain, plant, policy, moment + surprise, least, 1e-4)
        forward = integrate(equation, problem.horizon, tolerance, effort)
        greedy, X = (jax.vmap(table)(times) for table in (backward.table, forward.table))
        status = first_failure(backward.status, forward.status)
        expected = at_start(chain, backward.end, moment, tolerance)[0]
        mean = jnp.tensordot(chain.initial, backward.end.matrices, 3)
        cost, values = expected + (surprise * mean).sum(), diagonal(mean)
        found = _assessment(problem, R, anchor, tie, gains, cost, status, greedy, X)
        fair = _SURPRISE * expected / (values + 1e-9 * values.sum() + 1e-290)
        return eqx.tree_at(lambda found: found.notes.surprise, found, fair)

    def round_(best: Assessment, tie: Scalar) -> tuple[Assessment, Array]:
        most = jnp.where(tie == _TIES[0], 1, _MOST_PASSES)
        return descend(functools.partial(assess, best, tie), best, _target(tolerance, tie), most)

    best, passes = jax.lax.scan(round_, _blank(problem, jax.vmap(start)(times)), jnp.asarray(_TIES))
    # Padded to the size of the start, the gains are priced by the same compiled program.
    gains = curve(best.gains).padded(len(start.values))
    return _result(best, best.status, passes.sum(), gains)


def constant(problem: Chained, start: Array, tolerance: Scalar) -> StationaryPoint:
    """The best constant gains over an infinite horizon.

    If `start` is not stable, a discount makes it so, and then falls to zero as the gains improve.
    """
    chain, plant = stationary.quadratic_part(problem)
    at_zero, on_the_way = stationary.weights_of(problem, stationary.is_driven(plant, start))
    source = at_zero[..., None, None] * problem.second_moment[None, None, None]
    source += 0 if plant.W is None else on_the_way[..., None, None] * plant.W
    size = abs(jnp.trace(source.sum((0, 1, 2)))) + 1e-100
    everywhere = size * chain.entry[..., None, None] * np.eye(start.shape[-1])[None, None, None]
    blank = _blank(problem, jnp.nan_to_num(start)[None])
    rate = 2 * spectral_radius(plant.closed_loop(blank.gains[0, :, None, None]), 5).max() + 1e-100

    def assess(anchor: Assessment, tie: Scalar, discount: Scalar, gains: Table) -> Assessment:
        shaped = gains[0, :, None, None]
        costate, _, status = stationary.costate_of(problem, shaped, discount)
        # Stability concerns every state, so all of them are excited until it is reached.
        excited = source + (discount > 0) * everywhere
        X = resolvent(plant.lyapunov(chain, shaped).T, discount)(excited)[None]
        R, cost, greedy = plant.R[None, :, 0, 0], (excited * costate).sum(), plant.greedy(costate)
        return _assessment(problem, R, anchor, tie, gains, cost, status, greedy[None], X)

    def going(state: tuple) -> Array:
        _, reached, trying, settled, passes = state
        hopeful = (reached == 0) | (trying < 0.999 * reached)
        return hopeful & (settled < len(_TIES)) & (passes < 10 * _MOST_PASSES)

    def round_(state: tuple) -> tuple:
        best, reached, trying, settled, passes = state
        tie = jnp.asarray(_TIES)[jnp.where(trying > 0, 1, settled)]
        most = jnp.where(trying > 0, 12, jnp.where(settled == 0, 1, _MOST_PASSES))
        found, count = descend(
            functools.partial(assess, best, tie, trying), best, _target(tolerance, tie), most
        )
        stable = found.status == Status.SUCCESS
        best = jax.tree.map(lambda new, old: jnp.where(stable, new, old), found, best)
        retreat = jnp.where(jnp.isinf(reached), 2 * trying + rate, (reached + trying) / 2)
        reached = jnp.where(stable, trying, reached)
        return (
            best,
            reached,
            jnp.where(stable, 0, retreat),
            settled + (reached == 0),
            passes + count,
        )

    state = blank, jnp.asarray(jnp.inf), jnp.zeros(()), 0, 0
    best, reached, _, _, passes = jax.lax.while_loop(going, round_, state)
    status = jnp.where(reached == 0, Status.SUCCESS, Status.NOT_STABILISABLE)
    return _result(best, status, passes, best.gains[0])


def _result(best: Assessment, status: Array, passes: Array, gains: Varying) -> StationaryPoint:
    size, zero = abs(best.cost), jnp.zeros(())
    return StationaryPoint(best.cost, status, passes, size, zero, gains, residual=best.residual)


def _assessment(
    problem: Chained,
    R: Float[Array, "times modes inputs inputs"],
    anchor: Assessment,
    tie: Scalar,
    gains: Table,
    cost: Scalar,
    status: Array,
    greedy: Float[Array, "times modes cells nodes inputs states"],
    X: Float[Array, "times modes cells nodes states states"],
) -> Assessment:
    """Of the cost plus the penalty tr(D'R D diag(weights)), where D = gains - anchor.gains."""
    in_mode, together = X.sum((2, 3)), functools.partial(_cluster_sum, problem)
    sizes = diagonal(in_mode)[..., None, :]
    total = abs(sizes).sum(axis=1, keepdims=True)
    total += 1e-8 * total.sum(axis=-1, keepdims=True)
    least = _RAREST * jax.lax.cummax(total) + 1e-140
    # On an age grid an all but impossible mode can get a slightly negative share of X. The penalty
    # must outweigh it, or the gain there would feed on it.
    dip = jnp.maximum(-sizes / (total + least), 0).max(axis=(0, 3), keepdims=True)
    spread = abs(sizes) + (least + 10 * dip * total) / _TIES[-1]

    drift = gains - anchor.gains
    pull = drift * tie * anchor.notes.spread
    missed = product(greedy - gains[:, :, None, None], X).sum((2, 3))
    padded = in_mode + jnp.maximum(tie * anchor.notes.spread, _TIES[-1] * spread) * np.eye(
        X.shape[-1]
    )
    share, members = spread.sum(axis=-1, keepdims=True), together(jnp.ones_like(spread[..., :1]))
    return Assessment(
        gains=gains,
        cost=cost + (product(R, drift) * pull).sum(),
        status=status,
        downhill=together(product(R, missed - pull)) / members,
        left=members * inverse(together(share * R) / together(share)),
        right=inverse(together(padded)),
        notes=_Notes(spread, anchor.notes.surprise),
    )


def _blank(problem: Chained, start: Table) -> Assessment:
    """Each cluster's mean gain, not yet assessed."""
    gains = _cluster_sum(problem, start) / _cluster_sum(problem, jnp.ones_like(start))
    left, right = product(0 * gains, gains.mT), product(0 * gains.mT, gains)
    zero, notes = jnp.zeros(()), _Notes(right[..., :1, :], right[0, 0, 0])
    return Assessment(gains, zero, zero.astype(int), 0 * gains, left, right, notes)


def _cluster_sum(problem: Chained, table: Float[Array, "times modes *shape"]) -> Array:
    """Each mode gets the sum over its cluster."""
    clusters = np.array(problem.clusters)
    if len(set(clusters)) == len(clusters):
        return table
    return jnp.einsum("ij,tj...->ti...", 1.0 * (clusters[:, None] == clusters[None]), table)


def _target(tolerance: Scalar, tie: Scalar) -> Scalar:
    """The cost's error is about the residual's square, and its gradient's about the residual."""
    return jnp.sqrt(tolerance) * jnp.where(tie == _TIES[-1], 0.1, 1)


def _knots(steps: Array, rate: Scalar, horizon: Scalar) -> Float[Array, "pieces+1"]:
    """Half follow the steps that the starting law needed. The rest crowd to both ends, where X
    opens up from its singular start and L leaves its terminal value."""
    width = 0.02 / (rate + 1 / horizon)
    near = width * jnp.expm1(np.linspace(0, 1, 200) * jnp.log1p(horizon / width))
    times = jnp.sort(jnp.clip(jnp.concatenate([near, horizon - near, steps]), 0, horizon))
    following = jnp.interp(times, steps, jnp.append(0, jnp.cumsum(jnp.diff(steps) > 0)) * 1.0)
    from_start, to_end = jnp.log1p(times / width), -jnp.log1p((horizon - times) / (10 * width))
    parts = zip((0.5, 0.35, 0.15), (following, from_start, to_end), strict=True)
    position = sum(share * (part - part[0]) / (part[-1] - part[0]) for share, part in parts)
    knots = jnp.interp(np.linspace(0, 1, _PIECES + 1), position, times)
    return knots.at[0].set(0).at[-1].set(horizon)
