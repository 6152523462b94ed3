"""The matrices of a problem in the form that the equations use.

Set-points and drifts make a plain problem in the extended state [x; 1], whose gains are [K k].
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..chains.chain import Chain
from ..distributions.base import Scalar
from ..lyapunov.operator import Loops, Lyapunov, Matrices, phase_product
from ..model.curves import Curve, Varying, at, curves_in
from ..model.problem import Problem
from ..numerics.linalg import inverse, materialised, product, symmetric

Gains = Float[Array, "modes #cells #nodes inputs states"]

_VARYING = ("A", "B", "Q", "R", "N", "W", "drift", "x_ref", "u_ref")


class Plant(eqx.Module):
    """A plant and its weights at one time, with axes to broadcast over phases."""

    A: Loops
    B: Float[Array, "modes 1 1 states inputs"]
    Q: Loops
    R: Float[Array, "modes 1 1 inputs inputs"]
    N: Float[Array, "modes 1 1 states inputs"] | None
    W: Loops | None
    resets: Float[Array, "modes states states"] | None
    steering: Gains  # -R^-1 B'
    offset: Gains | None  # -R^-1 N'
    extended: bool = eqx.field(static=True)

    def at(self, t: Scalar | float) -> "Plant":
        return self

    def closed_loop(self, gains: Gains) -> Loops:
        return materialised(self.A + product(self.B, gains))

    def lyapunov(self, chain: Chain, gains: Gains) -> Lyapunov:
        """The co-state's operator under these gains."""
        return Lyapunov(chain, self.closed_loop(gains), self.resets)

    def running_cost(self, gains: Gains) -> Loops:
        """Q + K'R K + N K + K'N'."""
        weighted = product(self.R, gains)
        weighted = weighted if self.N is None else weighted + 2 * self.N.mT
        return materialised(symmetric(self.Q + product(gains.mT, weighted)))

    def greedy(self, costate: Matrices) -> Gains:
        """The gain that is best for this co-state: -R^-1 (B'L + N')."""
        gains = phase_product(costate, self.steering.mT).mT
        return gains if self.offset is None else gains + self.offset

    def riccati_terms(self) -> tuple[Loops, Loops, Loops]:
        """(A, G, Q) of a mode's own equation A'L + L A - L G L + Q = 0."""
        authority = -product(self.B, self.steering)
        if self.offset is None:
            return self.A, authority, self.Q
        return self.closed_loop(self.offset), authority, self.running_cost(self.offset)

    def hamiltonian(self) -> Array:
        """Its eigenvalues are the poles of each mode's own optimal loop, and their mirrors."""
        A, authority, Q = self.riccati_terms()
        return jnp.block([[A, -authority], [-Q, -A.mT]])

    def quadratic_part(self) -> "Plant":
        """Without the constant state, if there is one."""
        if not self.extended:
            return self

        def cut(matrices: Any, rows: int | None, columns: int | None) -> Any:
            return None if matrices is None else matrices[..., :rows, :columns]

        squares = {name: cut(getattr(self, name), -1, -1) for name in ("A", "Q", "W", "resets")}
        tall = {name: cut(getattr(self, name), -1, None) for name in ("B", "N")}
        wide = {name: cut(getattr(self, name), None, -1) for name in ("steering", "offset")}
        return dataclasses.replace(self, **squares, **tall, **wide, extended=False)


class VaryingPlant(eqx.Module):
    """A problem's matrices as they were given, some of which may vary with time."""

    fields: dict[str, Varying | None]
    resets: Float[Array, "modes states states"] | None
    R_inverse: Float[Array, "modes inputs inputs"] | None  # kept if it is constant
    extended: bool = eqx.field(static=True)

    def at(self, t: Scalar | float) -> Plant:
        now: Any = {name: None if f is None else at(f, t) for name, f in self.fields.items()}
        A, B, N, resets = now["A"], now["B"], now["N"], self.resets
        # Only the symmetric part of a weight counts, so that a derivative may nudge one entry.
        Q, R, W = jax.tree.map(symmetric, (now["Q"], now["R"], now["W"]))
        R_inverse = inverse(R) if self.R_inverse is None else self.R_inverse
        if self.extended:
            Q, N = _about_set_points(Q, R, N, now["x_ref"], now["u_ref"])
            A, B, W = pad(A, 1, 1), pad(B, 1, 0), None if W is None else pad(W, 1, 1)
            A = A if now["drift"] is None else A.at[:, :-1, -1].set(now["drift"])
            resets = None if resets is None else pad(resets, 1, 1).at[:, -1, -1].set(1)
        steering, offset = jax.tree.map(lambda each: -product(R_inverse, each.mT), (B, N))
        matrices = jax.tree.map(
            lambda each: each[:, None, None], (A, B, Q, R, N, W, steering, offset)
        )
        A, B, Q, R, N, W, steering, offset = matrices
        return Plant(A, B, Q, R, N, W, resets, steering, offset, self.extended)


AnyPlant = Plant | VaryingPlant


def plant_of(problem: Problem, extended: bool = False) -> AnyPlant:
    """With `extended`, in the state [x; 1]. Without it, set-points and drifts are left out."""
    fields = {name: getattr(problem, name) for name in _VARYING}
    if not extended:
        fields |= dict.fromkeys(("drift", "x_ref", "u_ref"))
    R_inverse = None if isinstance(problem.R, Curve) else inverse(symmetric(problem.R))
    plant = VaryingPlant(fields, problem.reset, R_inverse, extended)
    return plant if curves_in(fields) else plant.at(0.0)


def terminal_weight(problem: Problem, extended: bool) -> Float[Array, "modes states states"]:
    S = symmetric(problem.S)
    if not extended:
        return S
    target = None if problem.x_ref is None else at(problem.x_ref, problem.horizon)
    error = _error_map(S, target)
    return product(error.mT, product(S, error))


def start_moment(problem: Problem, extended: bool) -> Float[Array, "states states"]:
    """E[x x'] at time zero."""
    second = symmetric(problem.second_moment())
    if not extended:
        return second
    mean = problem.start_mean()
    return jnp.block([[second, mean[:, None]], [mean[None], jnp.ones((1, 1))]])


def pad(matrices: Array, rows: int, columns: int) -> Array:
    """With rows and columns of zeros added."""
    return jnp.pad(matrices, [(0, 0)] * (matrices.ndim - 2) + [(0, rows), (0, columns)])


def _error_map(like: Array, x_ref: Array | None) -> Float[Array, "modes states states+1"]:
    """[I, -x_ref], which takes [x; 1] to x - x_ref."""
    identity = pad(jnp.broadcast_to(jnp.eye(like.shape[-1]), like.shape), 0, 1)
    return identity if x_ref is None else identity.at[..., -1].set(-x_ref)


def _about_set_points(
    Q: Array, R: Array, N: Array | None, x_ref: Array | None, u_ref: Array | None
) -> tuple[Array, Array | None]:
    """The weights on [x; 1] and u that equal these on x - x_ref and u - u_ref."""
    error = _error_map(Q, x_ref)
    Q, N = product(error.mT, product(Q, error)), None if N is None else product(error.mT, N)
    if u_ref is None:
        return Q, N
    held = jnp.zeros((*u_ref.shape, Q.shape[-1])).at[..., -1].set(u_ref)
    crossed = -product(held.mT, R)
    Q -= symmetric(product(crossed if N is None else crossed + 2 * N, held))
    return Q, crossed if N is None else N + crossed
