"""The observer's gain H = P C'V^-1 in each phase, where P is the covariance of its error there.

With Y = mu P, the error's second moment obeys the covariance equation

    Y' = (A - H C) Y + Y (A - H C)' + G'Y + mu (W + H V H')

and this H makes it least. With no end, P is the root of the coupled Riccati equation for the dual
plant on the chain run backwards in time.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...chains.chain import Chain
from ...chains.occupancy import started_steady
from ...distributions.base import Scalar
from ...errors import Status
from ...lyapunov.operator import Numbers
from ...numerics.arrays import compiled, replaced
from ...numerics.linalg import diagonal, symmetric
from ...ode.effort import Effort
from ...ode.equation import Equation, Jacobian, State
from ...ode.integrate import integrate
from .. import scales
from ..chained import Chained
from ..equations import UNLIKELY, occupancy_rate
from ..laws.design import map_gains
from ..outcome import Designed
from ..plant import AnyPlant, Gains, Plant
from ..riccati import Newton, dual_lyapunov, stabilising_root, with_derivative
from .sensors import Sensors

_RESTARTS = 1e-8  # for each jump out of the slowest mode
_TRICKLE = 1e-20  # the chance of passing into a cell that no stay reaches
_LOOSER = 30  # on a grid, where the cost feels an error in H only to second order


def observer_gains(
    problem: Chained, sensors: Sensors, tolerance: Scalar, *, effort: Effort
) -> Designed:
    """H by phase, on an unpadded age grid or on a chain with one phase in each mode.

    Only its gains, status and steps mean anything: the cost is found by pricing them.
    """
    on_grid, zero = problem.ages is not None, jnp.zeros(())
    chain = _design_chain(problem.chain, steady=problem.stationary or on_grid)
    if problem.stationary:
        fixed_chain, dual = _fixed_equation(chain, problem.plant, sensors)
        root = stabilising_root(fixed_chain, dual, None, tolerance, fixed_chain.initial)
        gains, status = _constant_gains(chain, problem.plant, sensors, root)
        return Designed(zero, status, root.iterations, zero, zero, gains, problem.ages)
    equation = Filter(chain, problem.plant, sensors)
    path = integrate(equation, problem.horizon, _LOOSER**on_grid * tolerance, effort)
    return Designed(zero, path.status, path.steps, zero, zero, path.table, problem.ages)


def mean_observer_gains(
    problem: Chained, sensors: Sensors, tolerance: Scalar, *, effort: Effort
) -> Designed:
    """H by mode, from the mean of P over the mode's ages: the dual of the paper's Theorem 2."""
    found = observer_gains(problem, sensors, tolerance, effort=effort)
    assert found.gains is not None
    mu = _design_chain(problem.chain, steady=True).initial
    return replaced(found, gains=map_gains(lambda H: _mean(H, mu), found.gains), ages=None)


class Filter(Equation):
    """Y and mu under the best gain, which is tabulated."""

    chain: Chain
    plant: AnyPlant
    sensors: Sensors

    def start(self) -> State:
        mu = self.chain.initial
        return State(mu[..., None, None] * symmetric(self.sensors.start)[None, None, None], mu)

    def rate(self, t: Scalar, y: State) -> State:
        dual, gains = self._best(t, y)
        noise = y.numbers[..., None, None] * dual.running_cost(gains)
        change = dual_lyapunov(self.chain, dual, gains)(y.matrices) + noise
        return State(change, occupancy_rate(self.chain, y.numbers))

    def jacobian(self, t: Scalar, y: State) -> Jacobian:
        dual, gains = self._best(t, y)
        lyapunov = dual_lyapunov(self.chain, dual, gains)
        return Jacobian(self.chain, self.backward, lyapunov, dual.running_cost(gains))

    def scale(self, t: Scalar, y: State) -> State:
        """Relative in P, since a rare phase needs a sound gain too."""
        mu = abs(y.numbers).sum(axis=2, keepdims=True)
        sizes = abs(diagonal(y.matrices)).sum(axis=2, keepdims=True)
        sizes += 1e-3 * mu[..., None] * sizes.sum(axis=(0, 1), keepdims=True)
        sizes += 1e-5 * sizes.sum(axis=-1, keepdims=True)
        rare = jnp.minimum(1 + jnp.sqrt(1e-4 / mu), 1e2)
        return State(scales.of_entries(rare[..., None] * sizes), rare * mu)

    def record(self, t: Scalar, y: State) -> Array:
        return -self._best(t, y)[1].mT

    def _best(self, t: Scalar, y: State) -> tuple[Plant, Gains]:
        dual = self.sensors.dual(self.plant.at(t), t)
        return dual, dual.greedy(y.matrices / y.numbers[..., None, None])


@compiled
def _design_chain(chain: Chain, *, steady: bool) -> Chain:
    """The chain with a positive occupancy at the start, which H divides by.

    An age grid starts steady, since the real start is an atom in age.
    """
    chain = _reaching_every_phase(chain)
    if steady:
        return started_steady(chain)
    return dataclasses.replace(chain, initial=chain.initial + UNLIKELY * chain.entry)


def _reaching_every_phase(chain: Chain) -> Chain:
    """With rare restarts in every mode, and a trickle past the end of a bounded stay."""
    modes, cells, nodes = chain.shape
    fixed = jax.lax.stop_gradient(chain)
    leaving = (abs(fixed.exits) * fixed.routes.sum(axis=-1)[:, None, None]).max(axis=(1, 2, 3))
    slowest = jnp.where(leaving > 0, leaving, jnp.inf).min()
    restart = jnp.where(jnp.isfinite(slowest), _RESTARTS * slowest, 1e-30)

    cut = ~fixed.leave.any(axis=2, keepdims=True) & (np.arange(cells) < cells - 1)[None, :, None]
    trickle = jnp.where(cut, _TRICKLE * abs(fixed.within).max(axis=(2, 3))[..., None], 0)
    return dataclasses.replace(
        chain,
        within=chain.within - restart * np.eye(nodes)[None, None],
        leave=chain.leave + trickle,
        exits=jnp.concatenate([chain.exits, jnp.full((*chain.shape, 1), restart)], axis=-1),
        routes=jnp.concatenate([chain.routes, jnp.full((modes, 1, modes), 1 / modes)], axis=1),
    )


@compiled
def _mean(gains: Float[Array, "*times modes cells nodes states outputs"], mu: Numbers) -> Array:
    return jnp.einsum("mck,...mckij->...mij", mu / mu.sum(axis=(1, 2), keepdims=True), gains)


@compiled
def _fixed_equation(chain: Chain, plant: AnyPlant, sensors: Sensors) -> tuple[Chain, Plant]:
    return jax.lax.stop_gradient((chain, sensors.dual(plant.at(0.0), 0.0)))


@compiled
def _constant_gains(
    chain: Chain, plant: AnyPlant, sensors: Sensors, root: Newton
) -> tuple[Array, Array]:
    dual = sensors.dual(plant.at(0.0), 0.0)
    covariance = with_derivative(chain, dual, root.costate, chain.initial)
    on_grid = chain.shape[1] > 1
    failure = jnp.where(on_grid & root.wandered, Status.UNRESOLVED, Status.NOT_DETECTABLE)
    return -dual.greedy(covariance).mT, jnp.where(root.converged, Status.SUCCESS, failure)
