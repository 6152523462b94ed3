"""The cost over a finite horizon, of gains that are polynomials on fixed pieces of time."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ....distributions.base import Scalar
from ....model.curves import Piecewise, lobatto
from ....numerics.linalg import diagonal
from ....ode.effort import Effort
from ....ode.integrate import integrate
from ....ode.plan import RECORD_NODES
from ...chained import Chained
from ...equations import Covariance
from ...finite import at_start, backward_pass
from ...outcome import first_failure
from ...policies import Given, Observed
from .assessment import Assessment, Table, assessed, for_modes, mode_sums
from .lbfgs import Objective

_PIECES = 96
_SURPRISE = 2e-5  # the share of the cost that is given to starting along each axis instead
_DECAYED = 1e-7  # of its start, below which X has fewer digits
_RARE = 1e-4  # and so has a mode with a smaller share of it
_NODES = lobatto(RECORD_NODES)
_WEIGHTS = np.linalg.solve(np.vander(_NODES).T, 1 / np.arange(RECORD_NODES, 0, -1))


class Scheduled(Objective):
    """A backward pass for L, and a forward pass for X.

    X is singular for a known start. So a little of the cost comes from other starts, and the
    controller then handles states that it did not expect.
    """

    problem: Chained
    knots: Float[Array, "pieces+1"]
    tolerance: Scalar
    effort: Effort = eqx.field(static=True)

    def __call__(self, gains: Table) -> Assessment:
        problem, tolerance, effort = self.problem, self.tolerance, self.effort
        plant, moment, policy = problem.plant, problem.second_moment, Given(self.curve(gains))
        backward = backward_pass(problem, policy, Observed(), tolerance, effort)
        expected = at_start(problem.chain, backward.end, moment, tolerance)[0]

        # The surprise is the gradient of the factor that multiplies the cost.
        own = np.arange(len(moment)) < len(moment) - plant.extended
        values = own * abs(diagonal(jnp.tensordot(problem.chain.initial, backward.end.matrices, 3)))
        values += 1e-9 * values.sum() + 1e-140
        factor = jnp.exp(_SURPRISE * (own * jnp.log(values)).sum())
        moment += jnp.diag(own * _SURPRISE * expected / values)

        chain, least = problem.chain.discounted(problem.discount), (own * diagonal(moment)).sum()
        equation = Covariance(chain, plant, policy, moment, _DECAYED * least, _RARE)
        # The error of a nearly singular X must stay below the penalty, or X turns indefinite.
        forward = integrate(equation, problem.horizon, tolerance / 5, effort)

        def at_time(row: tuple[Scalar, Scalar, Array]) -> tuple[Array, ...]:
            t, weight, K = row
            R = factor * weight * plant.at(t).R[:, 0, 0]
            return R, *mode_sums(K, backward.table(t), forward.table(t))

        weights = (jnp.diff(self.knots)[:, None] * _WEIGHTS[None]).ravel()
        sums = jax.lax.map(at_time, (times_in(self.knots), weights, for_modes(problem, gains)))
        status = first_failure(backward.status, forward.status)
        return assessed(problem, gains, factor * expected, status, *sums)

    def curve(self, gains: Table) -> Piecewise:
        """The gains of each mode as a function of time."""
        by_mode = for_modes(self.problem, gains)
        return Piecewise(self.knots, by_mode.reshape(-1, RECORD_NODES, *by_mode.shape[1:]))


def times_in(knots: Float[Array, "pieces+1"]) -> Float[Array, "times"]:
    """Where the gains are kept."""
    return (knots[:-1, None] + jnp.diff(knots)[:, None] * _NODES[None]).ravel()


def choose_knots(steps: Array, rate: Scalar, horizon: Scalar) -> Float[Array, "pieces+1"]:
    """Some are even, and some follow the steps that the age law needed. The rest crowd to both
    ends, where X opens up from its singular start and L leaves its terminal value, at this rate."""
    width = 0.05 / (rate + 1 / horizon)
    near = width * jnp.expm1(np.linspace(0, 1, 200) * jnp.log1p(horizon / width))
    times = jnp.sort(jnp.clip(jnp.concatenate([near, horizon - near, steps]), 0, horizon))
    following = jnp.interp(times, steps, jnp.append(0, jnp.cumsum(jnp.diff(steps) > 0)) * 1.0)
    from_start, to_end = jnp.log1p(times / width), -jnp.log1p((horizon - times) / (10 * width))
    parts = zip((0.3, 0.4, 0.05, 0.25), (following, from_start, to_end, times), strict=True)
    position = sum(share * (part - part[0]) / (part[-1] - part[0]) for share, part in parts)
    knots = jnp.interp(np.linspace(0, 1, _PIECES + 1), position, times)
    return knots.at[0].set(0).at[-1].set(horizon)
