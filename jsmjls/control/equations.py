"""The paper's three equations on a chain with generator G, where F = A + B K:

    occupancy    mu'  = G'mu
    co-state     -L'  = F'L + L F + G L + Q + K'R K      -c' = G c + tr(W L)
    covariance   X'   = F X + X F' + G'X + mu W

c is the cost still to come from noise. Each equation is a diffrax term.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..chains.chain import Chain
from ..distributions.base import Scalar
from ..lyapunov.operator import Matrices, Numbers, inner
from ..ode.equation import Equation, Jacobian, State
from . import scales
from .plant import AnyPlant, Gains, Plant
from .policies import Given, Policy

UNLIKELY = 1e-12  # every mode starts with at least this probability, so none is ever 0/0
NEGLIGIBLE = 1e-100  # and is fed at this rate, so none underflows


def occupancy_rate(chain: Chain, mu: Numbers) -> Numbers:
    return chain.flow(mu)


def costate_rate(chain: Chain, plant: Plant, K: Gains, L: Matrices, c: Numbers | None) -> State:
    change = plant.lyapunov(chain, K)(L) + plant.running_cost(K)
    return State(
        change, None if c is None or plant.W is None else chain.apply(c) + inner(plant.W, L)
    )


def covariance_rate(chain: Chain, plant: Plant, K: Gains, X: Matrices, mu: Numbers | None) -> State:
    change = plant.lyapunov(chain, K).T(X)
    if mu is None or plant.W is None:
        return State(change, None)
    return State(change + mu[..., None, None] * plant.W, occupancy_rate(chain, mu))


class Occupancy(Equation):
    """mu, to relative accuracy in every mode, however unlikely."""

    chain: Chain

    def start(self) -> State:
        return State(None, self.chain.initial + UNLIKELY * self.chain.entry)

    def rate(self, t: Scalar, y: State) -> State:
        feed = NEGLIGIBLE * self.chain.fastest_rate() * self.chain.entry
        return State(None, occupancy_rate(self.chain, y.numbers) + feed)

    def jacobian(self, t: Scalar, y: State) -> Jacobian:
        return Jacobian(self.chain, self.backward)

    def scale(self, t: Scalar, y: State) -> State:
        return scales.of_occupancy(y)

    def record(self, t: Scalar, y: State) -> Numbers:
        return y.numbers


class Costate(Equation):
    """L and c under the gains of `policy`. The gains of `recorder`, if any, are tabulated."""

    backward = True
    chain: Chain
    plant: AnyPlant
    policy: Policy
    recorder: Policy | None
    terminal: Float[Array, "modes states states"]

    def start(self) -> State:
        shape = (*self.chain.shape, *self.terminal.shape[1:])
        noise = None if self.plant.at(0.0).W is None else jnp.zeros(self.chain.shape)
        return State(jnp.broadcast_to(self.terminal[:, None, None], shape), noise)

    def rate(self, t: Scalar, y: State) -> State:
        plant = self.plant.at(t)
        return costate_rate(self.chain, plant, self.policy.gains(t, plant, y.matrices), *y)

    def jacobian(self, t: Scalar, y: State) -> Jacobian:
        plant = self.plant.at(t)
        lyapunov = plant.lyapunov(self.chain, self.policy.gains(t, plant, y.matrices))
        feedback = self.policy.feedback(t, plant, y.matrices)
        return Jacobian(self.chain, self.backward, lyapunov, plant.W, feedback)

    def scale(self, t: Scalar, y: State) -> State:
        return scales.of_costate(y, self.plant.at(t))

    def record(self, t: Scalar, y: State) -> Array | None:
        if self.recorder is None:
            return None
        return self.recorder.gains(t, self.plant.at(t), y.matrices)


class Covariance(Equation):
    """X under given gains, with mu beside it if there is noise."""

    chain: Chain
    plant: AnyPlant
    policy: Given
    second_moment: Float[Array, "states states"]  # at time zero
    least_size: Scalar | float
    least_share: float = eqx.field(static=True)

    def start(self) -> State:
        mu, noisy = self.chain.initial, self.plant.at(0.0).W is not None
        return State(
            mu[..., None, None] * self.second_moment[None, None, None], mu if noisy else None
        )

    def rate(self, t: Scalar, y: State) -> State:
        plant = self.plant.at(t)
        return covariance_rate(self.chain, plant, self.policy.gains(t, plant), *y)

    def jacobian(self, t: Scalar, y: State) -> Jacobian:
        plant = self.plant.at(t)
        lyapunov = plant.lyapunov(self.chain, self.policy.gains(t, plant))
        return Jacobian(self.chain, self.backward, lyapunov.T, plant.W)

    def scale(self, t: Scalar, y: State) -> State:
        return scales.of_covariance(y, self.plant.at(t), self.least_share, self.least_size)

    def record(self, t: Scalar, y: State) -> Array:
        return y.matrices
