"""The plant and its controller as one linear system, between two events."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..distributions.base import Scalar
from ..model.controller import Controller
from ..model.curves import Varying, at
from ..model.problem import Problem
from ..numerics.linalg import inverse, product
from ..numerics.segments import Matrix, Rates

Vector = Float[Array, "size"]


class Situation(NamedTuple):
    """The true mode, and the mode that the controller has believed `since` some time."""

    mode: Int[Array, ""]
    reported: Int[Array, ""]
    since: Scalar


class Loop(eqx.Module):
    """The state is x, then a part of the controller's own, then a 1 if anything is affine.

    The controller's part is the held input if it runs on a clock. Otherwise it is the estimate z,
    or nothing if x is measured.
    """

    problem: Problem
    controller: Controller
    period: Scalar | None  # between samples; in discrete time it is dt
    kalman: bool = eqx.field(static=True)
    units: Vector | None = None  # of the state, in which steps are sized and their errors measured

    @property
    def estimates(self) -> bool:
        """Whether the controller acts on an estimate of the state."""
        return self.problem.C is not None

    @property
    def own_states(self) -> int:
        if self.period is not None:
            return self.problem.inputs
        return self.problem.states if self.estimates else 0

    @property
    def affine(self) -> bool:
        observer = self.controller.observer
        drifts = observer is not None and observer.drift is not None
        return self.problem.affine or self.controller.affine or drifts

    @property
    def size(self) -> int:
        return self.problem.states + self.own_states + self.affine

    @property
    def noisy(self) -> bool:
        """Whether noise enters between events."""
        return self.problem.W is not None or (self.estimates and self.period is None)

    @property
    def model(self) -> Any:
        """What the estimator takes for A, B, C, drift and reset."""
        return self.problem if self.kalman else self.controller.observer

    @property
    def own(self) -> slice:
        """Where the controller's part is in the state."""
        return slice(self.problem.states, self.problem.states + self.own_states)

    @property
    def is_forced(self) -> bool:
        """Whether noise, a drift or a set-point keeps the cost from dying away."""
        given = self.problem.W is not None or self.problem.overhead is not None
        return given or self.estimates or self.affine

    @property
    def idealised_by_stability(self) -> bool:
        """Whether `stability` can only judge a simpler loop than this one."""
        held = self.period is not None and self.problem.dt is None
        return held or self.kalman or self.problem.detection is not None

    def is_averaged(self) -> Array | bool:
        """Whether the cost is an average over the long run."""
        discount = self.problem.discount
        return self.problem.stationary and self.is_forced and (discount is None or discount == 0)

    def joined(self, x: Array | None = None, own: Array | None = None, one: Any = None) -> Array:
        """Blocks side by side, along the last axis, with zeros for those left out."""
        one = None if one is None else jnp.asarray(one, float)[..., None]
        rows = next(block for block in (x, own, one) if block is not None).shape[:-1]
        blocks = zip(
            (x, own, one), (self.problem.states, self.own_states, self.affine), strict=True
        )
        filled = [jnp.zeros((*rows, int(n))) if b is None else b for b, n in blocks if n]
        return jnp.concatenate(filled, axis=-1)

    def law(self, t: Scalar, situation: Situation) -> tuple[Float[Array, "inputs states"], Any]:
        """The gain K, and the feedforward k or None."""
        gains = self.controller.lookup(t, situation.reported, t - situation.since)
        return (gains[:, :-1], gains[:, -1]) if self.controller.affine else (gains, None)

    def control(self, t: Scalar, situation: Situation) -> Float[Array, "inputs size"]:
        """The matrix that gives the input from the loop's state."""
        if self.period is not None:
            return self.joined(own=jnp.eye(self.problem.inputs))
        K, k = self.law(t, situation)
        return self.joined(own=K, one=k) if self.estimates else self.joined(x=K, one=k)

    def rates(self, t: Scalar, situation: Situation, covariance: Matrix | None = None) -> Rates:
        """The loop at one instant. `covariance` is that of a Kalman filter."""
        problem, mode = self.problem, situation.mode
        A, B, drift, W = now(t, mode, problem.A, problem.B, problem.drift, problem.W)
        control = self.control(t, situation)
        rows = [self.joined(x=A, one=drift) + product(B, control)]
        noise = self._padded(W) if self.noisy else None
        if self.estimates and self.period is None:
            estimator, sensor_noise = self._estimator(t, situation, control, covariance)
            rows.append(estimator)
            noise = self._padded(W).at[self.own, self.own].set(sensor_noise)
        weight = self._weight(t, mode, control)
        return Rates(self._padded(jnp.vstack(rows)), weight, noise, problem.discount)

    def terminal_cost(self, t: Scalar, mode: Int[Array, ""], x: Vector) -> Scalar:
        """The cost at the horizon t."""
        (x_ref,), discount = now(t, mode, self.problem.x_ref), self.problem.discount
        error = x if x_ref is None else x - x_ref
        cost = error @ self.problem.S[mode] @ error
        return cost if discount is None else jnp.exp(-discount * t) * cost

    def _estimator(
        self, t: Scalar, situation: Situation, control: Array, covariance: Matrix | None
    ) -> tuple[Float[Array, "states size"], Matrix]:
        """The rows of z in the drift, and the intensity of the sensor noise that reaches it."""
        model, reported = self.model, situation.reported
        A, B, C, drift = now(t, reported, model.A, model.B, model.C, model.drift)
        if covariance is None:
            H = model.lookup(t, reported, t - situation.since)
        else:
            H = product(product(covariance, C.T), inverse(at(model.V, t)[reported]))
        sensor, V = now(t, situation.mode, self.problem.C, self.problem.V)
        unforced = self.joined(x=product(H, sensor), own=A - product(H, C), one=drift)
        return unforced + product(B, control), product(H, product(V, H.T))

    def _weight(self, t: Scalar, mode: Int[Array, ""], control: Array) -> Matrix:
        problem = self.problem
        Q, R, N, x_ref, u_ref = now(
            t, mode, problem.Q, problem.R, problem.N, problem.x_ref, problem.u_ref
        )

        def of_error(matrix: Float[Array, "rows states"]) -> Float[Array, "rows size"]:
            """The matrix that gives `matrix` (x - x_ref) from the loop's state."""
            offset = None if x_ref is None else -product(matrix, x_ref[:, None])[:, 0]
            return self.joined(x=matrix, one=offset)

        effort = control if u_ref is None else control - self.joined(one=u_ref)
        weight = of_error(of_error(Q).T) + product(effort.T, product(R, effort))
        if N is None:
            return weight
        cross = product(effort.T, of_error(N.T))
        return weight + cross + cross.T

    def _padded(self, matrix: Array | None) -> Matrix:
        if matrix is None:
            return jnp.zeros((self.size, self.size))
        return jnp.pad(matrix, [(0, self.size - length) for length in matrix.shape])


def now(t: Scalar, mode: Int[Array, ""], *fields: Varying | None) -> list[Any]:
    """Each field's value at a time in a mode, or None where there is no such field."""
    return [None if field is None else at(field, t)[mode] for field in fields]
