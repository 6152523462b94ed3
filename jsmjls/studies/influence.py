"""The first-order cost of an error in a holding-time density: the paper's equation for it, solved
by one reverse pass.

Atoms of mass zero are mixed into each distribution. The derivative of the cost with respect to the
mass at time t is the effect of moving probability there.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..control.outcome import Outcome
from ..control.pricing import price
from ..control.refinement import Options
from ..distributions.base import HoldingTime, Scalar, Times
from ..model.controller import Controller
from ..model.problem import Problem
from ..numerics.arrays import compiled
from ..ode.effort import Effort

_PROBES = 200
_COVERED = 0.999  # of each distribution


class _Probed(HoldingTime):
    """`base`, with `masses` moved to `times`. Correct to first order about masses of zero."""

    base: HoldingTime
    times: Float[Array, "probes"]
    masses: Float[Array, "probes"]

    def _log_pdf(self, t: Times) -> Times:
        return self.base.log_pdf(t) - self.masses.sum()

    def _log_survival(self, t: Times) -> Times:
        log_base = self.base.log_survival(t)
        beyond = jnp.append(jnp.cumsum(self.masses[::-1])[::-1], 0)
        added = beyond[jnp.searchsorted(self.times, t, side="right")]
        return log_base - self.masses.sum() + added * jnp.exp(jnp.minimum(-log_base, 50))

    def atoms(self) -> tuple[Array, Array]:
        times, masses = self.base.atoms()
        kept = masses * (1 - self.masses.sum())
        return jnp.concatenate([times, self.times]), jnp.concatenate([kept, self.masses])

    def kinks(self) -> Array:
        return self.base.kinks()

    def support_end(self) -> Scalar:
        return self.base.support_end()

    def moment(self, k: int) -> Scalar:
        return self.base.moment(k)

    def tail_rate(self) -> Scalar:
        return self.base.tail_rate()

    def is_valid(self) -> Bool[Array, ""]:
        return self.base.is_valid()


class Influence(Outcome):
    """For each of the process's holding times, some times and the curve there."""

    times: list[Float[Array, "probes"]]
    curves: list[Float[Array, "probes"]]


@compiled
def influence(
    problem: Problem, controller: Controller, rtol: Scalar, tightening: Scalar, *, effort: Effort
) -> Influence:
    # Crowded towards zero, where a fast loop feels the density most.
    spacing = jnp.linspace(0, 1, _PROBES + 1)[1:] ** 2
    clocks = problem.process.holding_times()
    times = [spacing * jnp.minimum(each.quantile(_COVERED), problem.horizon) for each in clocks]

    def cost(masses: list[Array]) -> tuple[Scalar, Outcome]:
        probes = iter(zip(times, masses, strict=True))
        process = problem.process.map_holding(lambda base: _Probed(base, *next(probes)))
        probed = problem.with_process(process)
        found, _ = price(probed, controller, Options(rtol, effort=effort, tightening=tightening))
        return found.cost, found

    curves, found = jax.grad(cost, has_aux=True)([jnp.zeros(_PROBES) for _ in clocks])
    return Influence(**vars(found), times=times, curves=curves)
