"""A controller that runs on a clock and holds its input, in discrete or in continuous time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from ..distributions.base import Scalar
from ..growth.steps import whole_steps
from ..limits import MAX_PATH_STEPS
from ..numerics.arrays import take
from ..numerics.segments import Matrix, Segment, square_root
from .kalman import riccati_step
from .loop import Loop, Situation, Vector, now
from .motion import Motion, Samples, chosen, moved, normal, reset_estimate, times
from .steps import over


def on_clock(loop: Loop, time: Array) -> Array:
    """`time`, moved onto a sample if only rounding keeps it off one, so that ties are exact."""
    if loop.period is None:
        return time
    samples = time / loop.period
    near = abs(samples - jnp.round(samples)) <= 1e-9 + 1e-13 * abs(samples)
    whole = near | (loop.problem.dt is not None)
    return jnp.where(whole, loop.period * jnp.round(samples), time)


def lasting(loop: Loop, duration: Scalar) -> Scalar:
    """A duration, which in discrete time is rounded up to whole steps."""
    dt = loop.problem.dt
    return duration if dt is None else dt * whole_steps(duration, dt)


def one_period(loop: Loop, t: Scalar, mode: Int[Array, ""]) -> Segment:
    """The plant from one sample to the next, in one mode and with its matrices at time t."""
    rates, dt = loop.rates(t, Situation(mode, mode, t)), loop.problem.dt
    if dt is None:
        return over(loop, rates, jnp.asarray(loop.period))
    held = np.diag(np.arange(loop.size) >= loop.problem.states)
    (overhead,) = now(t, mode, loop.problem.overhead)
    fixed = jnp.zeros(()) if overhead is None else overhead
    return Segment(rates.drift + held, rates.weight, rates.noise, fixed)


class Clock:
    """Takes the samples of one path, and carries it across whole periods."""

    def __init__(self, loop: Loop, noise_key: PRNGKeyArray, sensor_key: PRNGKeyArray):
        self.loop, self.noise_key, self.sensor_key = loop, noise_key, sensor_key
        self.period: Any = loop.period
        self.by_mode = None
        if not loop.problem.time_varying:
            modes = jnp.arange(len(loop.controller.names))
            self.by_mode = jax.vmap(lambda mode: self._computed(jnp.zeros(()), mode))(modes)

    def next_sample(self, motion: Motion, offset: int = 0) -> Scalar:
        """When the next sample is due, or the one `offset` places after it."""
        assert motion.samples is not None
        return self.period * (motion.samples.taken + offset)

    def is_due(self, motion: Motion) -> Array:
        return self.next_sample(motion) <= motion.time

    def run(self, motion: Motion, situation: Situation, end: Scalar) -> Motion:
        """Take each sample that is due, and each whole period after it that fits before `end`."""
        # A continuous plant that varies with time takes adaptive steps, which the caller makes.
        exact = self.by_mode is not None or self.loop.problem.dt is not None

        def goes_on(state: tuple[Motion, Array]) -> Array:
            # A sample at the end waits for any jump at that same instant.
            motion, first = state
            more = self.is_due(motion) & (motion.time < end) & (motion.steps < MAX_PATH_STEPS)
            return first | more

        def tick(state: tuple[Motion, Array]) -> tuple[Motion, Array]:
            motion = state[0]
            motion = chosen(self.is_due(motion), self._sampled(motion, situation), motion)
            if exact:
                segment, root = self._whole(motion.time, situation.mode)
                later = moved(self.loop, motion, segment, self.noise_key, root)
                later = later._replace(time=self.next_sample(motion), steps=motion.steps + 1)
                fits = (self.next_sample(motion, -1) == motion.time) & (later.time <= end)
                motion = chosen(fits, later, motion)
            return motion, jnp.array(False)

        return jax.lax.while_loop(goes_on, tick, (motion, jnp.array(True)))[0]

    def _computed(self, t: Scalar, mode: Int[Array, ""]) -> tuple[Segment, Matrix | None]:
        segment = one_period(self.loop, t, mode)
        return segment, None if segment.spread is None else square_root(segment.spread)

    def _whole(self, t: Scalar, mode: Int[Array, ""]) -> tuple[Segment, Matrix | None]:
        return self._computed(t, mode) if self.by_mode is None else take(self.by_mode, mode)

    def _sampled(self, motion: Motion, situation: Situation) -> Motion:
        """Set the input from what is known, then read the sensors and predict the next sample."""
        loop, t, reported = self.loop, motion.time, situation.reported
        assert motion.samples is not None
        count, before, _, z = motion.samples
        x, covariance, prediction = motion.state[: loop.problem.states], motion.covariance, None
        if z is not None:
            z, covariance = reset_estimate(loop, before, reported, z, covariance)
        K, k = loop.law(t, situation)
        u = times(K, x if z is None else z) + (0 if k is None else k)
        if z is not None:
            C, V = self._sensor(t, situation.mode)
            y = times(C, x) + normal(jax.random.fold_in(self.sensor_key, count), square_root(V))
            if covariance is None:
                point = t, reported, t - situation.since
                prediction = loop.model.step(
                    *point, z, y, u, self.period, reported, loop.controller.dt
                )
            else:
                prediction, covariance = self._filtered(t, reported, z, y, u, covariance)
        state, samples = (
            motion.state.at[loop.own].set(u),
            Samples(count + 1, reported, z, prediction),
        )
        return motion._replace(state=state, covariance=covariance, samples=samples)

    def _sensor(self, t: Scalar, mode: Int[Array, ""]) -> tuple[Array, Matrix]:
        """C, and the covariance of one reading. White noise is averaged over a period."""
        C, V = now(t, mode, self.loop.problem.C, self.loop.problem.V)
        return C, V / self.period if self.loop.problem.dt is None else V

    def _filtered(
        self, t: Scalar, mode: Int[Array, ""], z: Vector, y: Vector, u: Vector, covariance: Matrix
    ) -> tuple[Vector, Matrix]:
        n, (segment, _), (C, V) = len(z), self._whole(t, mode), self._sensor(t, mode)
        W = jnp.zeros((n, n)) if segment.spread is None else segment.spread[:n, :n]
        H, covariance = riccati_step(covariance, segment.flow[:n, :n], C, V, W)
        unaided = times(segment.flow[:n], self.loop.joined(z, u, 1))
        return unaided + times(H, y - times(C, z)), covariance
