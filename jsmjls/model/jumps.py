"""Host-side checks of how a process jumps, starts and is observed. Imports no JAX."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..distributions.rules import numbers, probabilities
from ..errors import InputError
from .checks import mode_index


def jump_row(row: Any, mode: int, where: str) -> np.ndarray:
    """The probabilities of the next mode, for a mode that is left."""
    if numbers(row, where)[mode] != 0:
        raise InputError(
            f"{where}: a mode cannot jump to itself; a mode that is never left has no holding time"
        )
    return probabilities(row, where)


def check_generator(generator: np.ndarray, names: Sequence[str]) -> None:
    """Non-negative rates, in rows that sum to zero."""
    for mode, row in enumerate(generator):
        where = f"generator, mode {names[mode]!r}"
        if np.delete(numbers(row, where), mode).min(initial=0) < 0:
            raise InputError(f"{where}: a rate to another mode cannot be negative")
        if abs(row.sum()) > 1e-9 * np.abs(row).max():
            raise InputError(f"{where}: the row must sum to zero, but sums to {row.sum():.6g}")


def geometric_stay(row: Any, mode: int, dt: float, where: str) -> tuple[np.ndarray, float]:
    """From a row of a discrete chain, the next mode's probabilities and the rate of the stay.

    An exponential stay of that rate outlasts each step with the chance `row[mode]`. The rate is
    zero for a mode that is never left, and infinite for one that lasts a single step.
    """
    others = probabilities(row, where)
    staying, others[mode] = others[mode], 0
    leaving = others.sum()
    if not leaving or not staying:
        return others, np.inf if leaving else 0.0
    return others / leaving, -(np.log1p(-leaving) if leaving < 0.5 else np.log(staying)) / dt


def checked_initial_age(value: Any) -> tuple[float | None, bool]:
    """The age of the first stay, or None if it is fresh, and whether the start is steady."""
    if isinstance(value, str) and value.strip().lower() == "steady":
        return None, True
    age = np.asarray(0 if value is None else value)
    if age.ndim or age.dtype.kind not in "iuf" or not 0 <= age < np.inf:
        raise InputError(f'initial_age: must be a number, zero or more, or "steady", got {value!r}')
    return float(age) or None, False


def check_long_run(links: np.ndarray, names: Sequence[str]) -> None:
    """Refuse a steady start unless the jumps that can happen lead to one long run."""
    reach = links | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        reach = reach.astype(float) @ reach > 0
    recurrent = np.flatnonzero((reach <= reach.T).all(axis=1)).tolist()
    first = recurrent[0]
    if apart := [mode for mode in recurrent if not reach[first, mode]]:
        raise InputError(
            f'initial_age: "steady" needs one long run, but modes {names[first]!r} and '
            f"{names[apart[0]]!r} never lead to each other"
        )
    if len(recurrent) == 1:
        raise InputError(
            f'initial_age: "steady" needs jumps that go on, but mode {names[first]!r} is never '
            "left; give `initial` instead"
        )


def cluster_labels(clusters: Any, names: Sequence[str]) -> tuple[str | None, ...]:
    """The label of each mode's cluster, from labels by mode or from lists of members."""
    if clusters is None:
        return (None,) * len(names)
    if not isinstance(clusters, Mapping):
        clusters = clusters.tolist() if hasattr(clusters, "tolist") else list(clusters)
        if not all(isinstance(members, list | tuple | set | range) for members in clusters):
            if len(clusters) != len(names):
                raise InputError(f"clusters: expected {len(names)} labels, got {len(clusters)}")
            return tuple(None if label is None else str(label) for label in clusters)
        clusters = dict(enumerate(clusters))
    labels: dict[int, str] = {}
    for label, members in clusters.items():
        for member in members:
            if labels.setdefault(mode_index(member, names, "clusters"), str(label)) != str(label):
                raise InputError(f"clusters: mode {member!r} is in two clusters")
    return tuple(labels.get(mode) for mode in range(len(names)))
