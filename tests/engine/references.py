"""Independent methods in NumPy and SciPy, and a quick compiler."""

import numpy as np
from scipy.integrate import solve_ivp

from jsmjls.numerics.arrays import compiled


def at(matrix, t):
    return np.asarray(matrix(t) if callable(matrix) else matrix)


def coupled_riccati(problem, generator, span=None, terminal=None):
    """The co-state of each mode at the start of `span`, for a Markov chain in plain view."""
    shape = problem.S.shape

    def rate(t, flat):
        L = flat.reshape(shape)
        A, B, Q, R = (at(getattr(problem, name), t) for name in "ABQR")
        steered = L @ B @ np.linalg.solve(R, B.mT) @ L
        return -(A.mT @ L + L @ A + Q - steered + np.tensordot(generator, L, 1)).ravel()

    start, end = span or (0, float(problem.horizon))
    terminal = np.ravel(problem.S if terminal is None else terminal)
    return solve_ivp(rate, (end, start), terminal, rtol=1e-10, atol=1e-12).y[:, -1].reshape(shape)


def coupled_riccati_cost(problem, generator):
    costate = np.tensordot(problem.process.initial, coupled_riccati(problem, generator), 1)
    return float(np.sum(costate * problem.second_moment()))


def dense_generator(chain):
    """G, entry by entry from the factors of a chain."""
    modes, cells, nodes = chain.shape
    within, leave, arrive = map(np.asarray, (chain.within, chain.leave, chain.arrive))
    jumps = np.einsum("mckr,mrj->mckj", chain.exits, chain.routes)
    G = np.zeros((modes, cells, nodes) * 2)
    for mode, cell in np.ndindex(modes, cells):
        G[mode, cell, :, mode, cell] += within[mode, cell]
        if cell + 1 < cells:
            G[mode, cell, :, mode, cell + 1] += np.outer(leave[mode, cell], arrive[mode, cell + 1])
        for target in range(modes):
            G[mode, cell, :, target, 0] += np.outer(jumps[mode, cell, :, target], arrive[target, 0])
    return G.reshape(modes * cells * nodes, -1)


def quickly(function):
    """`jax.jit` without optimisation: these programs take far longer to compile than to run."""
    return compiled(function, runs_briefly=True)
