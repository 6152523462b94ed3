"""How the closed loop moves the state during one stay, at any age, without overflow."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..distributions.base import Scalar
from ..model.controller import Controller
from ..model.curves import at
from ..numerics.arrays import take
from ..numerics.linalg import expm, product, scaled_exponentials
from ..numerics.segments import MAGNUS_NODES, MAGNUS_WEIGHTS, Matrix

Scaled = tuple[Float[Array, "*batch states states"], Float[Array, "*batch"]]  # matrix, log of scale


class Loop(eqx.Module):
    """A constant plant under stationary gains, in state units that balance it."""

    A: Float[Array, "modes states states"]
    B: Float[Array, "modes states inputs"]
    controller: Controller
    units: Float[Array, "states"]

    def __init__(self, A: Any, B: Any, controller: Controller, jump_rate: Scalar):
        self.A, self.B, self.controller = A, B, controller
        gains = abs(at(controller.gains, 0))
        gains = gains.reshape(len(A), -1, *gains.shape[-2:]).max(axis=1)
        self.units = _balancing((abs(A) + abs(B) @ gains).max(axis=0), jump_rate)

    def drift(self, mode: Int[Array, ""], age: Scalar) -> Matrix:
        drift = self.A[mode] + product(
            self.B[mode], self.controller.lookup(jnp.zeros(()), mode, age)
        )
        return drift * self.units[None] / self.units[:, None]

    def final_drift(self, mode: Int[Array, ""]) -> Matrix:
        """Past the last age at which the gain changes."""
        return self.drift(mode, jnp.asarray(jnp.inf))

    def flows(self, mode: Int[Array, ""], ages: Float[Array, "ages"], steps: Array) -> Scaled:
        """From entry to each age. `steps` are the fractions at which to cut each age cell."""
        if self.controller.ages is None:
            return _constant_flows(self.final_drift(mode), ages)
        edges = self.controller.ages.edges[mode]
        knots = (edges[:-1, None] + jnp.diff(edges)[:, None] * steps[None]).ravel()

        def magnus(start: Scalar, end: Scalar) -> Scaled:
            drifts = jax.vmap(self.drift, (None, 0))(mode, start + (end - start) * MAGNUS_NODES)
            halves = expm((end - start) * jnp.tensordot(MAGNUS_WEIGHTS, drifts, 1))
            return _unit(product(halves[1], halves[0]), jnp.zeros(()))

        def accumulate(total: Scaled, step: Scaled) -> tuple[Scaled, Scaled]:
            return _after(step, total), total

        early = jnp.minimum(ages, edges[-1])
        before = jnp.maximum(jnp.searchsorted(knots, early) - 1, 0)
        starts = jnp.concatenate([knots[:-1], knots[before]])
        flows, logs = jax.vmap(magnus)(starts, jnp.concatenate([knots[1:], early]))
        count, entry = len(knots) - 1, (jnp.eye(len(self.units)), jnp.zeros(()))
        table: Scaled = jax.lax.scan(accumulate, entry, (flows[:count], logs[:count]))[1]
        head = jax.vmap(_after)((flows[count:], logs[count:]), take(table, before))
        return jax.vmap(_after)(_constant_flows(self.final_drift(mode), ages - early), head)


def _constant_flows(drift: Matrix, ages: Float[Array, "ages"]) -> Scaled:
    identity = jnp.eye(len(drift))
    shift = jnp.where(drift.any(), 0, 1 / (1 + ages.max()))  # the time step needs a nonzero norm
    rows, logs = jax.vmap(scaled_exponentials, (0, None, None), 1)(
        identity, drift - shift * identity, ages
    )
    top = logs.max(axis=1)
    return rows * jnp.exp(logs - top[:, None])[..., None], top + shift * ages


def _unit(matrix: Matrix, log: Scalar) -> Scaled:
    size = abs(matrix).max() + 1e-300
    return matrix / size, log + jnp.log(size)


def _after(second: Scaled, first: Scaled) -> Scaled:
    return _unit(product(second[0], first[0]), first[1] + second[1])


def _balancing(sizes: Matrix, rate: Scalar) -> Float[Array, "states"]:
    """Osborne's scaling. It also fades a one-way coupling, which leaves growth rates as they are
    but would make them as sensitive to rounding as the eigenvalues of a Jordan block.
    """
    floor = 1e-6 * (jnp.diag(sizes) + rate) + 1e-30 * sizes.max() + 1e-300
    sizes = sizes * (1 - np.eye(len(sizes)))

    def sweep(_: Array, logs: Array) -> Array:
        scaled = sizes * jnp.exp(logs[None] - logs[:, None])
        step = jnp.log((scaled.sum(axis=1) + floor) / (scaled.sum(axis=0) + floor)) / 4
        return jnp.clip(logs + step, -200, 200)

    return jnp.exp(jax.lax.fori_loop(0, 100, sweep, jnp.zeros(len(sizes))))
