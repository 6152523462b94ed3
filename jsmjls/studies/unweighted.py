"""A state that neither decays nor is weighed has no optimal stabilising gain: find and name it."""

import numpy as np
import scipy.linalg
from jaxtyping import Float

from ..model.problem import Problem
from ..numerics.arrays import is_traced

_ROUNDING = 1e-10
_MARGINAL = 1e-7  # a real part this small, relative to the plant's rates, counts as zero


def unweighted_marginal_state(problem: Problem) -> str | None:
    """A message that names such a state, common to all modes or in a mode that is never left."""
    if not problem.stationary or is_traced(problem) or problem.reset is not None:
        return None
    if problem.discount is not None and problem.discount > 0:
        return None
    A, B, Q, R = (np.asarray(getattr(problem, name)) for name in "ABQR")
    if problem.dt is not None:
        A = A - np.eye(problem.states)
    if problem.N is not None:
        offset = np.linalg.solve(R, np.asarray(problem.N).mT)
        A, Q = A - B @ offset, Q - np.asarray(problem.N) @ offset
    if (np.linalg.eigvalsh(Q)[:, 0] > _ROUNDING * abs(Q).max((1, 2))).all():
        return None
    kept = [mode for mode, left in enumerate(np.asarray(_is_left(problem))) if not left]
    for modes in (list(range(len(A))), *([mode] for mode in kept)):
        if (direction := _direction(A[modes], Q[modes], problem.dt is not None)) is not None:
            names = problem.state_names or [f"x[{index}]" for index in range(problem.states)]
            parts = [name for name, share in zip(names, direction, strict=True) if share > 1e-3]
            what = f"state {parts[0]}" if len(parts) == 1 else f"motion of {', '.join(parts)}"
            where = f" in mode {problem.process.names[modes[0]]!r}" if len(modes) < len(A) else ""
            return (
                f"Q leaves the marginal {what} unweighted{where}: it neither decays nor costs "
                "anything, so no stabilising gain is optimal; give it a weight in Q, a discount, "
                "or a finite horizon"
            )
    return None


def _is_left(problem: Problem) -> list[bool]:
    process = problem.process
    if hasattr(process, "holding"):
        return [entry is not None for entry in process.holding]
    return list(np.diagonal(process.generator) < 0)  # type: ignore[attr-defined]


def _direction(
    A: Float[np.ndarray, "modes states states"],
    Q: Float[np.ndarray, "modes states states"],
    steps: bool,
) -> Float[np.ndarray, "states"] | None:
    """The share of each state in a motion that no Q sees and that no A makes grow or decay.

    With `steps`, A is the change over one step.
    """
    poles = np.linalg.eigvals(A)
    fastest = abs(poles).max()
    poles = abs(1 + poles) - 1 if steps else poles
    if (abs(poles.real).min(axis=1) > 1e-5 * abs(A).max()).any():
        return None
    _, (units, _) = scipy.linalg.matrix_balance(abs(A).max(axis=0), permute=False, separate=True)
    A, Q = A * units / units[:, None], Q * units * units[:, None]
    rate = abs(A).max() or 1.0
    roots = np.sqrt(abs(np.diagonal(Q, axis1=1, axis2=2)))[..., None]
    rows = np.concatenate(Q / np.where(roots > 0, roots, 1))
    unseen = _null_space(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300))
    while unseen.size:  # shrink to the part that every A keeps unseen
        moved = A @ unseen / rate
        staying = _null_space(np.concatenate(moved - unseen @ (unseen.T @ moved)))
        if staying.shape[1] == unseen.shape[1]:
            break
        unseen = unseen @ staying
    if not unseen.size:
        return None
    poles, shapes = np.linalg.eig(unseen.T @ A @ unseen)
    poles = abs(1 + poles) - 1 if steps else poles
    if not (abs(poles.real).min(axis=1) <= _MARGINAL * fastest + 1e-14 * rate).all():
        return None
    motion = abs(unseen @ shapes[0][:, abs(poles[0].real).argmin()])
    return motion / motion.max()


def _null_space(matrix: np.ndarray) -> np.ndarray:
    _, values, rows = np.linalg.svd(matrix, full_matrices=False)
    return rows[values <= _ROUNDING].T
