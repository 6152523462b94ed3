"""The differential equations on a chain: co-state, covariance and occupancy."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..chains.chain import Chain
from ..distributions.base import Scalar
from ..lyapunov.operators import Matrices, Plant, costate_operator, covariance_operator, inner
from ..lyapunov.resolvent import chain_resolvent, eliminates, resolvent
from ..numerics.linalg import diagonal, product, settled, spectral_radius, symmetric
from ..ode.equation import Equation, Solve
from .policies import Given, Policy

Numbers = Float[Array, "modes cells nodes"]
Pair = tuple[Matrices, Numbers | None]  # the numbers are there only with noise

_UNDERFLOW = 1e-290
UNLIKELY = 1e-12  # every mode starts with at least this probability, so none is ever 0/0
NEGLIGIBLE = 1e-100  # and is fed at this rate, so none underflows


class Occupancy(Equation):
    """mu' = mu G, to relative accuracy in every mode, however unlikely."""

    chain: Chain

    def start(self) -> Numbers:
        return self.chain.initial + UNLIKELY * self.chain.entry

    def rate(self, t: Scalar, y: Numbers) -> Numbers:
        return self.chain.flow(y) + NEGLIGIBLE * self.chain.fastest_rate() * self.chain.entry

    def inverse(self, t: Scalar, y: Numbers, shift: Scalar) -> Solve:
        return self.jumps_inverse(shift)

    def scale(self, t: Scalar, y: Numbers) -> Array:
        # A mode that is rarely occupied weighs little in the cost, so it may have fewer digits.
        size = abs(y).sum(axis=(1, 2), keepdims=True)
        return size * jnp.minimum(1 + jnp.sqrt(1e-2 / size), 1e3)

    def record(self, t: Scalar, y: Numbers) -> Numbers:
        return y


class _Quadratic(Equation):
    plant: eqx.AbstractVar[Plant]
    policy: eqx.AbstractVar[Policy]

    def loops(self, t: Scalar, y: Pair) -> Array:
        plant = self.plant.at(t)
        return plant.closed_loop(self.policy.gains(t, plant, y[0]))

    def plant_rate(self, t: Scalar, y: Pair) -> Scalar:
        return 2 * spectral_radius(self.loops(t, y), 2).max()

    @property
    def cheap_inverse(self) -> bool:
        return eliminates(self.chain, self.plant.A.shape[-1])


class Costate(_Quadratic):
    """-L' = F'L + L F + Q + K'RK + G L, and the cost still to come from noise, -c' = tr(W L) + G c.

    `recorder` gives what is tabulated: usually the policy, sometimes another, or nothing.
    """

    backward = True
    chain: Chain
    plant: Plant
    policy: Policy
    recorder: Policy | None

    def start(self, terminal: Float[Array, "modes states states"]) -> Pair:
        shape = (*self.chain.shape, *terminal.shape[1:])
        costate = jnp.broadcast_to(symmetric(terminal)[:, None, None], shape)
        return costate, None if self.plant.W is None else jnp.zeros(self.chain.shape)

    def cost(self, y: Pair, second_moment: Float[Array, "states states"]) -> Scalar:
        costate, noise = y
        to_come = inner(costate, second_moment[None, None, None]) + (0 if noise is None else noise)
        start = self.chain.initial
        return (start * to_come).sum()

    def rate(self, t: Scalar, y: Pair) -> Pair:
        (costate, noise), plant = y, self.plant.at(t)
        gains = self.policy.gains(t, plant, costate)
        change = costate_operator(self.chain, plant.closed_loop(gains), costate)
        change += settled(symmetric(plant.running_cost(gains)))
        if noise is None or plant.W is None:
            return change, None
        return change, inner(plant.W, costate) + self.chain.apply(noise)

    def inverse(self, t: Scalar, y: Pair, shift: Scalar) -> Solve:
        plant = self.plant.at(t)
        gains = self.policy.gains(t, plant, y[0])

        def feedback(change: Matrices) -> Matrices:
            slope = product(plant.R, gains - plant.greedy(y[0]))
            return 2 * symmetric(product(self.policy.gains(t, plant, change).mT, slope))

        loops, coupled = plant.closed_loop(gains), feedback if self.policy.feeds_back else None
        solve = resolvent(self.chain, loops, shift, feedback=coupled)
        if (W := plant.W) is None:
            return lambda right, implicit: (solve(right[0], implicit), None)
        solve_noise = chain_resolvent(self.chain, shift)

        def solve_both(right: Any, implicit: bool) -> Pair:
            costate = solve(right[0], implicit)
            return costate, solve_noise(right[1] + inner(W, costate), implicit)

        return solve_both

    def scale(self, t: Scalar, y: Pair) -> Pair:
        costate, noise = y
        sizes = abs(diagonal(costate)).mean(axis=2, keepdims=True)
        # An unweighted state starts as a high power of time, which relative control would chase.
        floor = 1e-5 * sizes.sum(axis=-1, keepdims=True) + 1e-9 * sizes.max()
        sizes += jnp.where(diagonal(self.plant.at(t).Q) > 0, 0, floor)
        if noise is not None:
            noise = abs(noise).mean(axis=2, keepdims=True) + 1e-6 * abs(noise).max() + _UNDERFLOW
        return _entry_scales(sizes), noise

    def record(self, t: Scalar, y: Pair) -> Array | None:
        return None if self.recorder is None else self.recorder.gains(t, self.plant.at(t), y[0])


class Covariance(_Quadratic):
    """X' = F X + X F' + mu W + G'X, with the occupancy mu beside it if there is noise."""

    chain: Chain
    plant: Plant
    policy: Given
    least_share: float = eqx.field(static=True)  # of the whole; a mode with less has fewer digits
    least_size: Scalar  # and so has the whole, once it has decayed below this

    def start(self, second_moment: Float[Array, "states states"]) -> Pair:
        occupancy = self.chain.initial
        covariance = occupancy[..., None, None] * symmetric(second_moment)[None, None, None]
        return covariance, None if self.plant.W is None else occupancy

    def rate(self, t: Scalar, y: Pair) -> Pair:
        (covariance, occupancy), W = y, self.plant.at(t).W
        change = covariance_operator(self.chain, self.loops(t, y), covariance)
        if occupancy is None or W is None:
            return change, None
        return change + occupancy[..., None, None] * W, self.chain.flow(occupancy)

    def inverse(self, t: Scalar, y: Pair, shift: Scalar) -> Solve:
        solve = resolvent(self.chain, self.loops(t, y), shift).T
        if (W := self.plant.at(t).W) is None:
            return lambda right, implicit: (solve(right[0], implicit), None)
        solve_occupancy = chain_resolvent(self.chain, shift).T

        def solve_both(right: Any, implicit: bool) -> Pair:
            occupancy = solve_occupancy(right[1], implicit)
            return solve(right[0] + occupancy[..., None, None] * W, implicit), occupancy

        return solve_both

    def scale(self, t: Scalar, y: Pair) -> Pair:
        covariance, occupancy = y
        sizes = abs(diagonal(covariance)).sum(axis=(1, 2), keepdims=True)
        sizes += self.least_share * sizes.sum(axis=0, keepdims=True) + self.least_size
        sizes += 1e-5 * sizes.sum(axis=-1, keepdims=True)
        return _entry_scales(sizes), None if occupancy is None else jnp.ones((1, 1, 1))

    def record(self, t: Scalar, y: Pair) -> Array:
        return y[0]


def _entry_scales(sizes: Float[Array, "*batch n"]) -> Float[Array, "*batch n n"]:
    """Entry (i, j) of a semidefinite matrix is measured against its two diagonal entries."""
    if sizes.shape[-1] == 1:
        return sizes[..., None] + _UNDERFLOW
    roots = jnp.sqrt(sizes + _UNDERFLOW)
    return roots[..., :, None] * roots[..., None, :]
