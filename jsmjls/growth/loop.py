"""The matrices of the closed loop whose growth is wanted, by mode and age."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..distributions.base import Scalar
from ..model.controller import Controller
from ..model.problem import Problem
from ..numerics.linalg import product
from ..numerics.segments import Matrix
from .balancing import balancing, mutually_reachable


class Loop(eqx.Module):
    """A constant plant under stationary gains. With an observer its state is [x; x - z].

    Two changes leave the growth rate as it is and make it easier to compute. The states are put in
    units that balance the loop, and one-way couplings between groups of states are dropped: they
    would make the rate as sensitive to rounding as the eigenvalues of a Jordan block.
    """

    problem: Problem
    controller: Controller
    kept: Int[Array, "states"]  # the states that are looked at
    together: Bool[Array, "states states"]  # whether two of them drive each other
    units: Float[Array, "states"]

    def __init__(
        self, problem: Problem, controller: Controller, kept: Array | None, jump_rate: Scalar
    ):
        self.problem, self.controller = problem, controller
        self.kept = jnp.arange(loop_states(problem, controller)) if kept is None else kept
        modes = jnp.arange(len(problem.process.names))

        def largest(mode: Array) -> Matrix:
            return abs(jax.vmap(self._whole_drift, (None, 0))(mode, self._probes(mode))).max(axis=0)

        sizes = jax.lax.map(largest, modes).max(axis=0) / (problem.dt or 1)
        sizes += jump_rate * abs(jax.vmap(self._whole_reset)(modes)).max(axis=0)
        sizes = sizes[self.kept][:, self.kept]
        self.together = mutually_reachable(sizes != 0)
        self.units = balancing(sizes)

    def drift(self, mode: Int[Array, ""], age: Scalar) -> Matrix:
        """F in dx = F x dt, or in x+ = F x."""
        return self._balanced(self._whole_drift(mode, age))

    def final_drift(self, mode: Int[Array, ""]) -> Matrix:
        """F past the last age at which a gain changes."""
        return self.drift(mode, jnp.asarray(jnp.inf))

    def reset(self, mode: Int[Array, ""]) -> Matrix:
        """What entering the mode does to the state."""
        return self._balanced(self._whole_reset(mode))

    def edges(self, mode: Int[Array, ""]) -> list[Float[Array, "edges"]]:
        """The edges of the age cells, for each table of gains that has them."""
        return [ages.edges[mode] for ages in age_grids(self.controller)]

    def _probes(self, mode: Int[Array, ""]) -> Float[Array, "ages"]:
        nodes = [ages.nodes[mode].ravel() for ages in age_grids(self.controller)]
        return jnp.concatenate([jnp.array([jnp.inf]), *nodes])

    def _balanced(self, whole: Matrix) -> Matrix:
        return whole[self.kept][:, self.kept] * (self.together * self.units / self.units[:, None])

    def _whole_drift(self, mode: Int[Array, ""], age: Scalar) -> Matrix:
        plant: Any = self.problem
        zero = jnp.zeros(())
        K = self.controller.lookup(zero, mode, age)[:, : plant.states]
        feedback = product(plant.B[mode], K)
        if self.controller.observer is None:
            return plant.A[mode] + feedback
        model: Any = self.controller.observer
        H = model.lookup(zero, mode, age, self.controller.dt)
        wrong_feedback = product(plant.B[mode] - model.B[mode], K)
        wrong_output = product(H, plant.C[mode] - model.C[mode])
        mismatch = plant.A[mode] - model.A[mode] + wrong_feedback - wrong_output
        estimation = model.A[mode] - product(H, model.C[mode]) - wrong_feedback
        return jnp.block([[plant.A[mode] + feedback, -feedback], [mismatch, estimation]])

    def _whole_reset(self, mode: Int[Array, ""]) -> Matrix:
        identity, observer = jnp.eye(self.problem.states), self.controller.observer
        of_state = identity if self.problem.reset is None else self.problem.reset[mode]
        if observer is None:
            return of_state
        of_estimate = identity if observer.reset is None else observer.reset[mode]
        return jnp.block([[of_state, 0 * identity], [of_state - of_estimate, of_estimate]])


def loop_states(problem: Problem, controller: Controller) -> int:
    """The length of the loop's state."""
    return problem.states * (1 if controller.observer is None else 2)


def age_grids(controller: Controller) -> list:
    """The `Ages` of the controller and of its observer, where they have them."""
    tables = (controller, controller.observer)
    return [table.ages for table in tables if table is not None and table.ages is not None]
