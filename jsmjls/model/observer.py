"""An estimator of the state, with the model of the plant that it needs in order to run."""

import functools
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..distributions.base import Scalar
from ..errors import InputError
from ..numerics.arrays import compiled
from ..numerics.linalg import expm
from .curves import Varying, at
from .problem import Problem
from .schedules import Ages, scheduled, start_of_step

Vector = Float[Array, "size"]


class Observer(eqx.Module):
    """The estimate z in dz = (A z + B u + drift) dt + H (dy - C z dt), from z = `start`.

    `gains` holds H: an array, or a curve of time, of shape (modes, states, outputs), or
    (modes, cells, nodes, states, outputs) when there are `ages`.
    """

    gains: Varying
    ages: Ages | None
    A: Varying
    B: Varying
    C: Varying
    drift: Varying | None
    reset: Float[Array, "modes states states"] | None
    start: Float[Array, "states"]

    @classmethod
    def of(cls, problem: Problem, gains: Varying, ages: Ages | None = None) -> Self:
        """The observer with these gains and the problem's own model."""
        if problem.C is None:
            raise InputError("observer_gain: goes with C, which says what is measured")
        model = (problem.A, problem.B, problem.C, problem.drift, problem.reset)
        return cls(gains, ages, *model, problem.start_mean())

    def lookup(
        self, t: Scalar, mode: Int[Array, ""], age: Scalar, dt: float | None = None
    ) -> Float[Array, "states outputs"]:
        """H at one point, unchecked."""
        return scheduled(self.gains, self.ages, dt, t, mode, age)

    def step(
        self,
        t: Scalar,
        mode: Int[Array, ""],
        age: Scalar,
        z: Vector,
        y: Vector,
        u: Vector,
        period: Scalar,
        next_mode: Int[Array, ""],
        dt: float | None = None,
    ) -> Vector:
        """The estimate one sample later, unchecked. The matrices are those of its start."""
        H, t = self.lookup(t, mode, age, dt), start_of_step(t, dt)
        closed = at(self.A, t)[mode] - H @ at(self.C, t)[mode]
        forcing = at(self.B, t)[mode] @ u + H @ y
        if self.drift is not None:
            forcing += at(self.drift, t)[mode]
        z = _held(closed, forcing, z, period) if dt is None else closed @ z + forcing
        if self.reset is None:
            return z
        return jnp.where(next_mode == mode, z, self.reset[next_mode] @ z)


def _held(F: Float[Array, "n n"], forcing: Vector, z: Vector, period: Scalar) -> Vector:
    """The exact solution of z' = F z + forcing after `period`."""
    # A forcing of unit size keeps the units of the state out of the exponential's scaling.
    size = jax.lax.stop_gradient(jnp.maximum(abs(forcing * period).max(), 1))
    top = jnp.column_stack([F * period, forcing * period / size])
    flow = expm(jnp.pad(top, ((0, 1), (0, 0))))
    return flow[:-1, :-1] @ z + size * flow[:-1, -1]


@compiled
def advanced(observer: Observer, *sample: Array, dt: float | None) -> Array:
    """`Observer.step` over arrays that broadcast. A mode out of range gives NaN."""

    step = functools.partial(observer.step, dt=dt)

    def one(*point: Any) -> Array:
        modes = jnp.stack([point[1], point[-1]])
        known = ((modes >= 0) & (modes < observer.gains.shape[0])).all()
        return jnp.where(known, step(*point), jnp.nan)

    return jnp.vectorize(one, signature="(),(),(),(n),(p),(m),(),()->(n)")(*sample)
