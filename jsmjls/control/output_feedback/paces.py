"""How quickly the estimate's error changes in each mode, which an age grid has to resolve."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...chains.survey import Pace
from ...distributions.base import Scalar
from ...lyapunov.operator import Loops, inner
from ...model.curves import at, curves_in
from ...model.observer import Observer
from ...numerics.arrays import compiled
from ...numerics.linalg import inverse, product, spectral_abscissa, spectral_radius
from ..chained import Chained
from ..riccati import own_flows
from .sensors import Sensors

_DOUBLINGS = 28  # so a stay may span 1e8 of the fastest time constant
_JUMPS = 4  # over which the error is followed from mode to mode
_STEEPEST = 1e7  # times a mode's own rate


@functools.partial(compiled, runs_briefly=True)
def pace_of_observer(observer: Observer, horizon: Scalar) -> Pace:
    """Under given gains."""
    observer, horizon = jax.lax.stop_gradient((observer, horizon))

    def pace(t: Scalar) -> tuple[Array, Array]:
        H = at(observer.gains, t)
        H = H[:, None] if observer.ages is None else H[:, :, 0]
        loops = at(observer.A, t)[:, None] - product(H, at(observer.C, t)[:, None])
        return spectral_radius(loops, 7).max(axis=1), spectral_abscissa(loops).max(axis=1)

    return _fastest(pace, horizon, varying=bool(curves_in(observer)))


@functools.partial(compiled, runs_briefly=True)
def pace_of_design(memoryless: Chained, sensors: Sensors) -> Pace:
    """Under good gains, for a problem on its memoryless chain.

    A sensor that comes back meets the error that grew without it, and at first removes it far
    faster than its own steady filter would.
    """
    problem, sensors = jax.lax.stop_gradient((memoryless, sensors))
    jumps = product(problem.chain.exits[:, 0], problem.chain.routes)[:, 0]
    rates = jumps.sum(axis=1)
    left = rates > 0
    stays = jnp.minimum(2 / jnp.where(left, rates, 1), problem.horizon)
    sources = (jumps > 0) / jnp.maximum((jumps > 0).sum(axis=0, keepdims=True), 1)

    def pace(t: Scalar) -> tuple[Array, Array]:
        dual = sensors.dual(problem.plant.at(t), t)
        A, information, W = dual.riccati_terms()
        cayley = 2.0 ** (_DOUBLINGS + 1) / stays[:, None, None]
        flow, G, H = own_flows(A, information, W, cayley, _DOUBLINGS)
        identity = np.eye(A.shape[-1])[None, None, None]

        def follow(entered: Loops, _: None) -> tuple[Loops, Array]:
            kept = product(entered, inverse(product(G, entered) + identity))
            leaving = jnp.nan_to_num(H + product(flow.mT, product(kept, flow)), posinf=0, neginf=0)
            entered = jnp.tensordot(sources.T, leaving, 1)
            if dual.resets is not None:
                J = dual.resets[:, None, None]
                entered = product(J.mT, product(entered, J))
            return entered, inner(entered, information)[:, 0, 0]

        start = (not problem.stationary) * sensors.start[None, None, None] + jnp.zeros_like(A)
        first = jnp.nan_to_num(jax.lax.scan(follow, start, length=_JUMPS)[1]).max(axis=0)
        own = spectral_radius(dual.hamiltonian(), 7)[:, 0, 0]
        steepest = _STEEPEST * jnp.maximum(own, rates)
        return jnp.clip(first, own, steepest), spectral_abscissa(A)[:, 0, 0]

    return _fastest(pace, problem.horizon, varying=bool(curves_in((problem.plant, sensors))))


def _fastest(
    pace: Callable[[Scalar], tuple[Float[Array, "modes"], ...]], horizon: Scalar, varying: bool
) -> Pace:
    times = horizon * np.linspace(0.1, 1, 4) if varying else jnp.zeros(1)
    rates, growths = jax.vmap(pace)(times)
    return Pace(2 * rates.max(axis=0), 2 * growths.max(axis=0))
