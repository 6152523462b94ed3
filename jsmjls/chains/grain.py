"""The error from atoms of a sample that fall inside cells of the age grid.

The optimal co-state jumps at each atom, and a cell smooths over those that have no edge. What is
lost falls only as 1 / cells, and erratically, so two grids can agree by chance while both are off.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..distributions.base import Scalar
from ..distributions.empirical import Empirical
from ..model.process import Process
from ..model.stays import Stay
from ..numerics.arrays import map_alike
from .edges import room_for_anchors

_LOSS = 0.1  # relative error x atoms x cells; measured, and rarely passed


def grain(
    process: Process, edges: Float[Array, "modes cells+1"], horizon: Scalar, cells: int
) -> Scalar | None:
    """The relative error to allow for, or None if every atom is sure to have an edge."""
    if all(len(stay.kinks()) < room_for_anchors(cells) for stay in process.stays()):
        return None
    process, edges, horizon = jax.lax.stop_gradient((process, edges, horizon))
    start = 0 if process.initial_age is None else process.initial_age
    oldest = jnp.inf if process.steady else horizon + start

    def for_mode(stay: Stay, edges: Float[Array, "cells+1"]) -> Scalar:
        times, masses = stay.atoms()
        above = jnp.searchsorted(edges, times * (1 - 1e-9), method="compare_all")
        inside = (edges[above] > times * (1 + 1e-9)) & (times < oldest)
        return (inside * masses.sum(axis=1) ** 2).sum()

    return _LOSS / cells * map_alike(for_mode, process.stays(), edges).max()


def is_too_grainy(process: Process, cells: int, rtol: float) -> bool:
    """Whether `grain` would exceed half of `rtol`, judged from the samples' sizes alone."""
    parts = jax.tree.leaves(process, is_leaf=lambda part: isinstance(part, Empirical))
    sizes = [part.times.size for part in parts if isinstance(part, Empirical)]
    return any(room_for_anchors(cells) < size < 2 * _LOSS / (cells * rtol) for size in sizes)
