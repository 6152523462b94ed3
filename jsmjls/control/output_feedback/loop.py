"""Any gains with any observer, as a plain problem in [x; e], where e = x - z is the error.

The observer runs its own model, written with hats, which need not be the plant:

    de = ((dA - H dC) x + (A^ - H C^) e + dB u + d drift) dt + dw - H dv,    dA = A - A^

and u = K x - K e + k. If the model is right, e goes its own way.
"""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...chains.survey import Pace
from ...distributions.base import Scalar
from ...model.controller import Controller
from ...model.curves import Curve, Varying, at
from ...model.observer import Observer
from ...model.problem import Problem
from ...numerics.arrays import compiled, replaced
from ...numerics.linalg import product, symmetric
from ...ode.effort import Effort
from ..chained import Chained, Chains, needs_grid, on_true_chain
from ..plant import AnyPlant, Plant, pad
from ..policies import Given
from .paces import pace_of_observer
from .sensors import Sensors, driven, noise_of


def on_true_loop(
    problem: Problem,
    controller: Controller,
    effort: Effort,
    extended: bool = False,
    least_pace: Pace | None = None,
) -> Chains:
    """`on_true_chain` for the whole loop: with C, the state is [x; e], or [x; e; 1]."""
    if problem.C is None:
        return on_true_chain(problem, controller, effort, extended, least_pace)
    observer, sensors = controller.observer, Sensors.of(problem)
    assert observer is not None
    extended = extended or observer.drift is not None
    if needs_grid(problem, controller):
        own = pace_of_observer(observer, problem.horizon)
        least_pace = own if least_pace is None else jax.tree.map(jnp.maximum, own, least_pace)
    fine, coarse = on_true_chain(problem, controller, effort, extended, least_pace)
    mean = problem.start_mean()
    coarse = None if coarse is None else joined(coarse, sensors, observer, mean)
    return Chains(joined(fine, sensors, observer, mean), coarse)


def loop_gains(problem: Problem, controller: Controller) -> Varying:
    """The gains on the state of `on_true_loop`."""
    if problem.C is None:
        return controller.gains
    gains = _OnEstimate(controller.gains, problem.states)
    return gains if isinstance(controller.gains, Curve) else gains(0.0)


class _OnEstimate(Curve):
    """[K, -K, k], from [K k]."""

    gains: Varying
    states: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.gains.shape[:-1], self.gains.shape[-1] + self.states)

    def __call__(self, t: Scalar | float) -> Array:
        K, k = jnp.split(at(self.gains, t), [self.states], axis=-1)
        return jnp.concatenate([K, -K, k], axis=-1)


class JointPlant(eqx.Module):
    """The plant and the observer's error together. `gains` gives H in each phase."""

    plant: AnyPlant
    sensors: Sensors
    model: Observer
    gains: Given

    def at(self, t: Scalar | float) -> Plant:
        plant, model, (C, V) = self.plant.at(t), self.model, self.sensors.at(t)
        own, states = plant.quadratic_part(), C.shape[-1]
        H = self.gains.by_phase(t)
        A_hat, B_hat, C_hat = (at(each, t)[:, None, None] for each in (model.A, model.B, model.C))
        on_state = own.A - A_hat - product(H, C - C_hat)
        blocks = [on_state, A_hat - product(H, C_hat)]
        if plant.extended:
            drift = 0 if model.drift is None else at(model.drift, t)[:, None, None, :, None]
            blocks.append(jnp.broadcast_to(plant.A[..., :-1, -1:] - drift, (*H.shape[:-1], 1)))

        rows, columns = (functools.partial(_widened, states=states, axis=axis) for axis in (-2, -1))
        error = slice(states, 2 * states)
        A = rows(columns(plant.A))
        A = jnp.broadcast_to(A, (*H.shape[:3], *A.shape[3:]))
        W = jnp.broadcast_to(driven(noise_of(own)), on_state.shape)
        W = jnp.block([[W, W], [W, W + symmetric(product(H, product(V, H.mT)))]])
        return dataclasses.replace(
            plant,
            A=A.at[..., error, :].set(jnp.concatenate(blocks, axis=-1)),
            B=rows(plant.B).at[..., error, :].set(own.B - B_hat),
            Q=rows(columns(plant.Q)),
            N=None if plant.N is None else rows(plant.N),
            W=pad(W, plant.extended, plant.extended),
            resets=_joint_resets(own.resets, model.reset, plant.extended),
            steering=columns(plant.steering),
            offset=None if plant.offset is None else columns(plant.offset),
        )


@functools.partial(compiled, runs_briefly=True)
def joined(
    problem: Chained, sensors: Sensors, observer: Observer, mean: Float[Array, "states"]
) -> Chained:
    """The problem on its chain, with the error of this observer among its states."""
    states, gains = len(mean), Given.of(observer.gains, observer.ages, problem.ages)
    plant = JointPlant(problem.plant, sensors, replaced(observer, gains=None, ages=None), gains)
    terminal = _widened(_widened(problem.terminal, states, -1), states, -2)

    constant = terminal.shape[-1] - 2 * states
    means = jnp.concatenate([mean, mean - observer.start, jnp.ones(constant)])
    spread = pad(jnp.tile(symmetric(sensors.start), (2, 2)), constant, constant)
    moment = spread + jnp.outer(means, means)
    # Following a fixed first stay off the grid needs a plant that is the same at every age.
    return replaced(problem, plant=plant, terminal=terminal, second_moment=moment, first_stay=None)


def _joint_resets(real: Array | None, modelled: Array | None, extended: bool) -> Array | None:
    """x <- J x and z <- J^ z, so e <- (J - J^) x + J^ e."""
    given = real if modelled is None else modelled
    if given is None:
        return None
    identity = jnp.broadcast_to(np.eye(given.shape[-1]), given.shape)
    J, J_hat = (identity if each is None else each for each in (real, modelled))
    resets = jnp.block([[J, jnp.zeros_like(J)], [J - J_hat, J_hat]])
    return pad(resets, 1, 1).at[:, -1, -1].set(1) if extended else resets


def _widened(matrices: Array, states: int, axis: int) -> Array:
    """With zeros for e, between x and the constant state."""
    x, constant = jnp.split(matrices, [states], axis=axis)
    return jnp.concatenate([x, jnp.zeros_like(x), constant], axis=axis)
