"""The moments of the closed loop, from the forward recursion for the second moment of [x; 1]."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...chains.chain import Chain
from ...chains.steps import transition, whole_steps
from ...distributions.base import Scalar
from ...errors import Status
from ...lyapunov.operator import Matrices, Numbers
from ...model.controller import Controller
from ...model.curves import Piecewise, Varying
from ...model.problem import Problem
from ...model.schedules import Ages, start_of_step
from ...numerics.arrays import compiled, replaced
from ...numerics.linalg import product, symmetric
from ...ode.effort import Effort
from ...ode.equation import State
from ...ode.integrate import Path
from ..moments import Spread, read_spread
from ..output_feedback.loop import loop_gains
from ..plant import Gains, Plant
from ..refinement import Options, settle
from .loop import on_true_loop
from .recursion import march, stein_of
from .stepped import Stepped, clock_of, has_ages


def spread(
    problem: Problem, controller: Controller, times: Float[Array, "times"], options: Options
) -> Spread:
    """At the steps that hold these times."""
    dt = clock_of(problem)
    times = start_of_step(times, dt)
    span = dt * jnp.maximum(whole_steps(times.max(), dt), 1)
    over_span = replaced(problem, horizon=span, stationary=False, discount=None)
    return settle(
        _spread if problem.C is None else _spread_with_error,
        over_span,
        lambda effort: on_true_loop(over_span, controller, effort, extended=True),
        loop_gains(problem, controller),
        controller.ages,
        times,
        options=options,
        on_grid=has_ages(problem, controller),
    )[0]


def step_forward(chain: Chain, plant: Plant, gains: Gains, X: Matrices, mu: Numbers) -> Matrices:
    """E[x x'; phase] one step later. `chain` holds P."""
    stein = stein_of(chain, plant, gains).T
    moved = symmetric(stein.moved(X, stein.loops))
    return stein.jumped(moved if plant.W is None else moved + mu[..., None, None] * plant.W)


@compiled
def _spread(
    problem: Stepped,
    gains: Varying,
    ages: Ages | None,
    times: Float[Array, "times"],
    tolerance: Scalar,
    *,
    effort: Effort,
    estimated: bool = False,
) -> Spread:
    chain, policy = transition(problem.chain), problem.given(gains, ages)
    wanted = whole_steps(times, problem.step)[:, None]

    def step(state: tuple[Matrices, Array], index: Scalar) -> tuple[tuple[Matrices, Array], None]:
        (X, rows), t = state, problem.step * index
        plant = problem.plant.at(t)
        K, by_mode = policy.gains(t, plant), X.sum(axis=(1, 2))
        power = (product(K, X) * K).sum()
        row = jnp.concatenate([by_mode[:, -1, -1], power[None], by_mode.sum(axis=0).ravel()])
        later = step_forward(chain, plant, K, X, X[..., -1, -1])
        return (later, jnp.where(wanted == index, row[None], rows)), None

    X = chain.initial[..., None, None] * problem.second_moment[None, None, None]
    rows = jnp.zeros((len(times), len(X) + 1 + problem.second_moment.size))
    (X, rows), _ = march(step, (X, rows), problem.count + 1, effort.steps + 1)
    status = (problem.count > effort.steps) * Status.TOO_MANY_STEPS
    order = jnp.arange(len(times) + 1.0)
    path = Path(State(X, None), Piecewise(order, rows[:, None]), status, problem.count.astype(int))
    return read_spread(path, order[:-1], 1e-14 * (problem.count + 10), estimated=estimated)


def _spread_with_error(problem: Stepped, *args: object, effort: Effort) -> Spread:
    return _spread(problem, *args, effort=effort, estimated=True)
