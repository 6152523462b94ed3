"""The same laws in SciPy: `solve_ivp` on a vectorised NumPy right-hand side."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.integrate import solve_ivp
from threadpoolctl import ThreadpoolController

import jsmjls as sm
from jsmjls.control.chained import on_true_chain
from jsmjls.ode.effort import QUICK

from .common import in_turns


def occupancy_cost(problem: sm.Problem, rtol: float, method: str = "RK45") -> float:
    """Theorem 2, for Erlang stays of one shape."""
    process, horizon = problem.process, float(problem.horizon)
    A, B, Q, R = (np.asarray(getattr(problem, name)) for name in "ABQR")
    modes, states, phases = len(A), A.shape[-1], process.holding[0].shape
    rates = np.array([float(stay.rate) for stay in process.holding])
    generator = np.kron(np.diag(rates), np.eye(phases, k=1) - np.eye(phases))
    generator[phases - 1 :: phases, ::phases] += rates[:, None] * np.asarray(process.transitions)
    start = np.kron(np.asarray(process.initial), np.eye(phases)[0])
    entry = np.tile(1e-12 * np.eye(phases)[0], (modes, 1))  # the limit in modes not yet entered
    options = {"method": method, "rtol": rtol, "atol": 1e-2 * rtol}
    occupancy = solve_ivp(
        lambda _, mu: mu @ generator, (0, horizon), start, dense_output=True, **options
    ).sol
    steering = -np.linalg.solve(R, B.mT)

    def rate(t: float, flat: np.ndarray) -> np.ndarray:
        L = flat.reshape(modes, phases, states, states)
        weights = np.maximum(occupancy(t).reshape(modes, phases), 0) + entry
        weights /= weights.sum(axis=1, keepdims=True)
        K = steering @ (weights[:, None] @ L.reshape(modes, phases, -1)).reshape(A.shape)
        half = (L.reshape(modes, -1, states) @ (A + B @ K)).reshape(L.shape)
        jumps = (generator @ L.reshape(modes * phases, -1)).reshape(L.shape)
        return -(half + half.mT + (Q + K.mT @ R @ K)[:, None] + jumps).ravel()

    terminal = np.zeros(modes * phases * states**2)
    L = solve_ivp(rate, (horizon, 0), terminal, t_eval=[0], **options).y.reshape(-1, states, states)
    return float(np.sum(np.tensordot(start, L, 1) * np.asarray(problem.second_moment())))


@dataclasses.dataclass(frozen=True)
class AgeRiccati:
    """The age law's Riccati equation on a given grid, with a plant for each phase."""

    problem: sm.Problem
    generator: scipy.sparse.csr_array
    start: np.ndarray

    @classmethod
    def on_grid(cls, problem: sm.Problem, cells: int) -> "AgeRiccati":
        chain = on_true_chain(problem, None, dataclasses.replace(QUICK, cells=cells)).fine.chain
        start = np.ravel(chain.initial)
        generator = chain.apply(np.eye(len(start)).reshape(*chain.shape, -1))
        return cls(problem, scipy.sparse.csr_array(np.reshape(generator, (len(start), -1))), start)

    def cost(self, rtol: float, method: str) -> float:
        """Implicit methods get the sparse Jacobian, and solve for upper triangles alone."""
        A, B, Q, R, S = (np.asarray(getattr(self.problem, name))[:, None] for name in "ABQRS")
        phases, states = len(self.start), A.shape[-1]
        shape = len(A), phases // len(A), states, states
        root = B @ np.linalg.cholesky(np.linalg.inv(R))

        def rate(_: float, flat: np.ndarray) -> np.ndarray:
            L = flat.reshape(shape)
            tall = L.reshape(len(A), -1, states)
            half, steered = (
                (tall @ A[:, 0]).reshape(shape),
                (tall @ root[:, 0]).reshape(*shape[:3], -1),
            )
            jumps = (self.generator @ L.reshape(phases, -1)).reshape(shape)
            return (half + half.mT - steered @ steered.mT + Q + jumps).ravel()

        horizon, terminal = float(self.problem.horizon), np.broadcast_to(S, shape).ravel()
        options = {"rtol": rtol, "atol": 1e-2 * rtol}
        if method not in ("BDF", "Radau"):
            L = solve_ivp(rate, (0, horizon), terminal, method, [horizon], **options).y[:, 0]
        else:
            pack, unpack = _triangles(phases, states)
            chain_part = scipy.sparse.kron(self.generator, scipy.sparse.eye_array(states**2))

            def jacobian(_: float, packed: np.ndarray) -> Any:
                F = A - root @ root.mT @ (unpack @ packed).reshape(shape)
                local = _lyapunov_blocks(F.reshape(phases, states, states))
                return (pack @ (chain_part + local) @ unpack).tocsc()

            def packed_rate(t: float, packed: np.ndarray) -> np.ndarray:
                return pack @ rate(t, unpack @ packed)

            start = packed_rate, (0, horizon), pack @ terminal, method, [horizon]
            L = unpack @ solve_ivp(*start, jac=jacobian, **options).y[:, 0]
        mean = (self.start @ L.reshape(phases, -1)).reshape(states, states)
        return float(np.sum(mean * np.asarray(self.problem.second_moment())))


def _triangles(count: int, states: int) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
    """From `count` symmetric matrices to their upper triangles, and back."""
    rows, columns = np.triu_indices(states)
    upper, lower = np.eye(states**2)[np.stack([rows * states + columns, columns * states + rows])]
    each = scipy.sparse.eye_array(count)
    maps = upper, np.maximum(upper, lower).T
    pack, unpack = (scipy.sparse.kron(each, scipy.sparse.csr_array(m), "csr") for m in maps)
    return pack, unpack


def _lyapunov_blocks(F: np.ndarray) -> scipy.sparse.csr_array:
    """The matrix of L -> F'L + L F in each phase."""
    phases, states, _ = F.shape
    identity = np.eye(states)
    blocks = np.einsum("pki,jl->pijkl", F, identity) + np.einsum("ik,plj->pijkl", identity, F)
    layout = blocks.reshape(phases, states**2, -1), np.arange(phases), np.arange(phases + 1)
    local = scipy.sparse.bsr_array(layout).tocsr()
    local.eliminate_zeros()
    return local


def at_its_best(work: Callable[[], Any]) -> Callable[[], Any]:
    """`work` with the better of one thread and all of them."""
    libraries = ThreadpoolController()

    def limited(threads: int | None) -> Any:
        with libraries.limit(limits=threads):
            return work()

    choices = [functools.partial(limited, threads) for threads in (1, None)]
    return choices[int(np.argmin(in_turns(*choices, rounds=2)))]
