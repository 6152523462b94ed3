"""The recursion on mode and age, written plainly in NumPy from SciPy's distributions."""

import numpy as np


def optimum(problem, survivals, jumps, steps, ages, first_age=0):
    """The age law's cost over `steps`, from mode 0. `survivals[i](t)` is P[stay in i > t]."""
    A, B, Q, R, S = (np.asarray(getattr(problem, name))[:, None] for name in "ABQRS")
    alive = np.stack([survival(problem.dt * np.arange(ages + 1)) for survival in survivals])
    onward = alive[:, 1:] / np.maximum(alive[:, :-1], 1e-300)
    L, noise = np.repeat(S, ages, axis=1), np.zeros(onward.shape)

    def expected(values):
        chance = onward.reshape(*onward.shape, *[1] * (values.ndim - 2))
        older = np.concatenate([values[:, 1:], values[:, -1:]], axis=1)
        return chance * older + (1 - chance) * np.tensordot(jumps, values[:, :1], 1)

    for _ in range(steps):
        M, noise = expected(L), expected(noise)
        if problem.W is not None:
            noise += (M * np.asarray(problem.W)[:, None]).sum(axis=(2, 3))
        slope = B.swapaxes(2, 3) @ M @ A
        best = np.linalg.solve(R + B.swapaxes(2, 3) @ M @ B, slope)
        L = Q + A.swapaxes(2, 3) @ M @ A - slope.swapaxes(2, 3) @ best
    return (L[0, first_age] * np.asarray(problem.second_moment())).sum() + noise[0, first_age]
