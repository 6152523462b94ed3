"""Discrete time: against QuantEcon's LQMarkov, and as the period of sampling shrinks."""

import functools
import math

import numpy as np

import jsmjls as sm

from .common import OUTAGE, in_turns, once, warm

MODES, BETA = 8, 0.95


def markov_problem(
    chances: np.ndarray, initial: object, A: np.ndarray, B: np.ndarray
) -> sm.Problem:
    process = sm.SemiMarkov.from_steps(chances, 1, initial=initial)
    start, rate = np.eye(A.shape[-1]), -math.log(BETA)
    return sm.Problem(process, A=A, B=B, Q=1, R=1, X0=start, horizon=math.inf, dt=1, discount=rate)


def against_quantecon(states: int, inputs: int) -> dict:
    """LQMarkov lets the control see the next mode. So the same data pose a problem of the same size
    here, and its very problem is ours on the 64 pairs of a mode and the next."""
    from quantecon import LQMarkov

    rng = np.random.default_rng(0)
    chances = rng.dirichlet(np.ones(MODES), size=MODES)
    A = rng.normal(size=(MODES, states, states)) / np.sqrt(states)
    B = rng.normal(size=(MODES, states, inputs))
    weights = [np.eye(inputs)] * MODES, [np.eye(states)] * MODES

    def theirs() -> float:
        return np.trace(LQMarkov(chances, *weights, A, B, beta=BETA).stationary_values()[0][0])

    now, following = np.divmod(np.arange(MODES**2), MODES)
    between = (following[:, None] == now[None]) * chances[now, following][None]
    pairs = markov_problem(between, (now == 0) * chances[0, following], A[now], B[now])
    modes = markov_problem(chances, 0, A, B)
    works = [theirs, lambda: sm.solve(modes).cost, lambda: sm.solve(pairs).cost]
    costs = [work() for work in works]
    times = in_turns(*works, rounds=3)
    return {
        "states": states,
        "LQMarkov, ms": 1e3 * times[0],
        "times faster, 8 modes": times[0] / times[1],
        "times faster, 64 pairs": times[0] / times[2],
        "relative difference, 64 pairs": float(abs(costs[2] / costs[0] - 1)),
    }


def sampling(problem: sm.Problem, periods: tuple[float, ...]) -> list[dict]:
    problem = problem.replace(horizon=math.inf)
    limit, rows = sm.solve(problem).cost, []
    for dt in periods:
        solve = functools.partial(sm.solve, problem.sampled(dt))
        solution = once(solve)[1]
        rows.append(
            {
                "dt": dt,
                "over the continuous cost": float(solution.cost / limit - 1),
                "relative error": float(solution.cost_error / solution.cost),
                "phases a mode": solution.controller.ages.nodes[0].size,
                "warm, ms": 1e3 * warm(solve, 0.2, least=1),
            }
        )
    return rows


def run() -> list[dict]:
    return [
        against_quantecon(4, 2),
        against_quantecon(20, 5),
        *sampling(sm.load(OUTAGE), (1e-1, 1e-2, 1e-3, 1e-4, 1e-6)),
    ]
