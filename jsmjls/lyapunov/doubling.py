"""An approximate inverse of the Lyapunov operator for a plant of any size, from products alone.

Freeze the closed loop F in a cell whose block of the chain is W. There the inverse is the integral
over t of exp(W t) (x) exp(F't) . exp(F t). A trapezoid sum with a short step gives it to about a
percent, and each doubling of its range takes three products. So stiffness costs only its logarithm,
and ringing and Jordan blocks cost nothing. A sweep through the cells then solves a whole stay.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..distributions.base import Scalar
from ..numerics.linalg import product, spectral_radius, symmetric
from .elimination import Elimination, kronecker
from .operator import Lyapunov

Staged = Float[Array, "stages modes cells nodes states states"]
Block = Float[Array, "modes rows states states"]  # of one cell; a row is a node at a stage

_STEP = 0.7  # of the trapezoid sum, in units of the fastest time constant
_FADED = 3e-2  # the sum ends once the integrand has fallen to this
_GROWN = 1e30  # or has risen to this: an unstable cell has no integral, and any finite sum serves


class _Flows(eqx.Module):
    """exp(W t) and exp(F t) in each cell, at t = step, 2 step, 4 step and so on."""

    step: Float[Array, "cells modes"]
    in_rows: Float[Array, "levels cells modes rows rows"]
    in_states: Float[Array, "levels cells modes states states"]
    levels: Int[Array, "cells"]
    faded: Float[Array, "cells modes"]

    def __init__(self, within: Array, loops: Array, most_levels: int):
        rate = spectral_radius(within, 3) + 2 * spectral_radius(loops, 5)
        self.step = _STEP / jnp.maximum(rate, 1e-290)

        def size(in_rows: Array, in_states: Array) -> Array:
            # Pairing entry (i, j) with (j, i) makes this independent of the units of the states.
            paired = abs(in_states * in_states.mT).sum(axis=-1).max(axis=-1)
            return abs(in_rows).sum(axis=-1).max(axis=-1) * paired

        def unfinished(state: tuple) -> Array:
            return state[2].any() & (state[0] < most_levels)

        def double(state: tuple) -> tuple:
            level, flows, going, tables, levels, faded = state
            in_rows, in_states = (jnp.where(going[..., None, None], flow, 0) for flow in flows)
            tables = tables[0].at[level].set(in_rows), tables[1].at[level].set(in_states)
            levels += going.any(axis=1)
            # Moving a factor from one flow to the other keeps both in range.
            scale = jnp.maximum(abs(in_rows).max(axis=(-2, -1), keepdims=True), 1e-100)
            in_rows, in_states = in_rows / scale, in_states * jnp.sqrt(scale)
            flows = product(in_rows, in_rows), product(in_states, in_states)
            left = size(*flows)
            faded |= going & (left <= _FADED)
            return (
                level + 1,
                flows,
                going & (left > _FADED) & (left < _GROWN),
                tables,
                levels,
                faded,
            )

        flows = tuple(_short_flow(self.step[..., None, None] * each) for each in (within, loops))
        tables = tuple(jnp.zeros((most_levels, *flow.shape)) for flow in flows)
        going, levels = jnp.ones(rate.shape, bool), jnp.zeros(len(rate), int)
        state = jax.lax.while_loop(unfinished, double, (0, flows, going, tables, levels, ~going))
        (self.in_rows, self.in_states), self.levels, self.faded = state[3:]

    def integral(self, cell: Array | int, right: Block, adjoint: bool) -> Block:
        modes, rows, states, _ = right.shape

        def double(level: Array, total: Block) -> Block:
            in_rows, in_states = self.in_rows[level, cell], self.in_states[level, cell]
            if adjoint:
                in_rows, in_states = in_rows.mT, in_states.mT
            half = (total.reshape(modes, -1, states) @ in_states).reshape(total.shape)
            later = half.mT.reshape(modes, -1, states) @ in_states
            return total + (in_rows @ later.reshape(modes, rows, -1)).reshape(total.shape)

        total = jax.lax.fori_loop(0, self.levels[cell], double, right)
        return self.step[cell][:, None, None, None] * (total - right / 2)


class Doubling(eqx.Module):
    """About the inverse of `shifts (x) I - I (x) operator`, where `shifts` couples some stages.

    The sweep cuts the jumps between modes. They are put back as if, in the time 1 / `shifts`, the
    plant were the average of those that it passes through. That is right both when jumps are rare
    and when they are far faster than the plant. `least_shift` bounds that time.
    """

    operator: Lyapunov
    flows: _Flows
    renewal_shifts: Float[Array, "stages stages"]
    scalar: Elimination  # of the chain alone, with `renewal_shifts`
    averaged: _Flows

    def __init__(
        self,
        operator: Lyapunov,
        shifts: Float[Array, "stages stages"],
        least_shift: Scalar | float = 0.0,
        most_levels: int = 26,
    ):
        self.operator, chain = operator, operator.chain
        (modes, cells, nodes), states, stages = chain.shape, operator.states, len(shifts)
        shifts = shifts.T if operator.adjoint else shifts  # all factors are the co-state's
        within = (
            kronecker(chain.within, np.eye(stages)) - kronecker(np.eye(nodes), shifts)[None, None]
        )
        loops = jnp.broadcast_to(operator.loops.mean(axis=2), (modes, cells, states, states))
        self.flows = _Flows(within.swapaxes(0, 1), loops.swapaxes(0, 1), most_levels)

        self.renewal_shifts = shifts = shifts + least_shift * np.eye(stages)
        in_time = -kronecker(np.eye(nodes), shifts)[None, None]
        self.scalar = Elimination(chain, 0.0, in_time, stepping=stages > 1)
        held = jnp.tile(shifts.sum(axis=1), nodes)[None, None, :, None]
        met = self.scalar(held * loops.reshape(modes, cells, 1, -1))
        met = product(self.scalar.sweep.arrive[:, 0], met[:, 0]).mean(axis=1)
        within = jnp.broadcast_to(-shifts, (1, modes, stages, stages))
        self.averaged = _Flows(within, met.reshape(1, modes, states, states), most_levels)

    def __call__(self, right: Staged, transposed: bool = False) -> Staged:
        stages, modes, cells, nodes, states, _ = right.shape
        adjoint = self.operator.adjoint != transposed
        columns = jnp.moveaxis(right, 0, 3).reshape(modes, cells, nodes * stages, states**2)
        entered = jnp.zeros((modes, stages, states**2))
        if adjoint:
            (entered,) = jax.vjp(self.scalar.through_jumps, entered)[1](columns)
            columns, _ = self._sweep(columns, self._damped(entered, adjoint), adjoint)
        else:
            columns, entered = self._sweep(columns, entered, adjoint)
            columns += self.scalar.through_jumps(self._damped(entered, adjoint))
        solved = columns.reshape(modes, cells, nodes, stages, states, states)
        return symmetric(jnp.moveaxis(solved, 3, 0))

    def _sweep(self, columns: Array, carried: Array, adjoint: bool) -> tuple[Array, Array]:
        """Solve cell by cell, each driven by the one that was solved before it."""
        chain, states = self.operator.chain, self.operator.states
        (modes, cells, nodes), stages = chain.shape, carried.shape[1]
        into, out_of = (chain.arrive, chain.leave) if adjoint else (chain.leave, chain.arrive)

        def substitute(carried: Array, inputs: tuple) -> tuple[Array, Array]:
            cell, right = inputs
            right = right.reshape(modes, nodes, stages, -1)
            right += into[:, cell, :, None, None] * carried[:, None]
            solved = self.flows.integral(cell, right.reshape(modes, -1, states, states), adjoint)
            onward = product(out_of[:, cell, None], solved.reshape(modes, nodes, -1))
            return onward.reshape(carried.shape), solved.reshape(modes, nodes * stages, -1)

        inputs = jnp.arange(cells), columns.swapaxes(0, 1)
        carried, solved = jax.lax.scan(substitute, carried, inputs, reverse=not adjoint)
        return solved.swapaxes(0, 1), carried

    def _damped(self, entered: Float[Array, "modes stages entries"], adjoint: bool) -> Array:
        """What the averaged plant leaves of these values, before the chain spreads them."""
        if self.operator.resets is not None:  # a reset at every jump has no such average
            return jnp.zeros_like(entered)
        shifts, states = self.renewal_shifts, self.operator.states
        right = (shifts.T if adjoint else shifts) @ entered
        damped = self.averaged.integral(0, right.reshape(*right.shape[:2], states, states), adjoint)
        return jnp.where(self.averaged.faded[0][:, None, None], damped.reshape(entered.shape), 0)


def preconditioner(operator: Lyapunov, shift: Scalar) -> Callable[[Array, bool], Array]:
    """About the inverse of `shift - operator`, or of its transpose, for a shift down to zero."""
    fastest = spectral_radius(operator.loops[:, 0, 0], 5).max()
    least_shift = 1e-3 * fastest + 1e-12 * operator.chain.fastest_rate() + 1e-100
    doubling = Doubling(operator, shift.reshape(1, 1), least_shift, most_levels=50)
    return lambda right, transposed: doubling(right[None], transposed)[0]


def _short_flow(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The exponential, for a spectral radius below one."""
    identity = jnp.broadcast_to(np.eye(matrix.shape[-1]), matrix.shape)

    def horner(total: Array, degree: Array) -> tuple[Array, None]:
        return identity + product(matrix, total) / degree, None

    return jax.lax.scan(horner, identity + matrix / 6, jnp.arange(5.0, 0, -1))[0]
