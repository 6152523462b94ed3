"""How a stay ends within each cell: all that the Galerkin method needs to know of it.

The quadrature has a panel between any two neighbours among the edges, the kinks and the stay's own
landmarks. So its accuracy does not depend on the cells, and it misses no narrow peak.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..distributions.base import Scalar, joints_of
from ..model.stays import Stay
from .chain import pad_to
from .survey import LONGEST, MOST_KINKS, NODES, SHORTEST, landmarks, onward_marks

POWERS = np.arange(2 * NODES + 1)

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_TOWARDS_ZERO = np.exp(-np.array([2, 5, 10, 20, 40, 80, 160, 300]))
_BEYOND = 2.0 ** np.arange(1, 9)  # where growth may still outweigh a vanishing probability


class Endings(eqx.Module):
    """Given that each cell is reached. The cell after the last edge is the tail.

    A position runs from zero to one across a cell. In the tail it is the time u since the last
    edge, in units of that edge, and only its first two moments are meaningful.
    """

    smooth: Float[Array, "cells+1 branches powers"]  # moments of the position at which it ends
    atoms: Float[Array, "cells+1 branches powers"]
    log_survivals: Float[Array, "cells+1"]  # at each edge
    grown: Float[Array, "branches"]  # the mean of exp(growth u) - 1, through each branch

    def in_cells(self) -> tuple[Float[Array, "cells branches powers"], Float[Array, "cells"]]:
        """The moments in each cell, and the probability of surviving it. They sum to one."""
        smooth, atoms, left = self.smooth[:-1], self.atoms[:-1], self.log_survivals[:-1]
        fall = jnp.where(left > -jnp.inf, self.log_survivals[1:], 0) - jnp.nan_to_num(
            left, neginf=0
        )
        missing, found = -jnp.expm1(fall) - atoms[..., 0].sum(axis=1), smooth[..., 0].sum(axis=1)
        # A cell that is too rare to matter may fall too steeply for its panels.
        lost = (missing > 1e-6) & (found < 1e-3 * missing)
        scaled = (missing > 1e-9) & (found > 1e-9) & ~lost
        scale = jnp.where(scaled, missing / jnp.where(scaled, found, 1), 1)
        evenly = np.eye(smooth.shape[1], 1) / (POWERS + 1)
        smooth = jnp.where(lost[:, None, None], missing[:, None, None] * evenly[None], smooth)
        return atoms + scale[:, None, None] * smooth, jnp.exp(fall)


def endings(
    stay: Stay,
    edges: Float[Array, "grids cells+1"],
    start: Scalar | None,
    growth: Scalar,
    branches: int,
) -> Endings:
    """For each grid. Edges that repeat the last one bound empty cells."""
    breaks, panel_cells = _panels(stay, edges, start)
    logs = jnp.log(breaks)
    half = jnp.diff(logs)[:, None] / 2
    log_ages = logs[:-1, None] + half * (1 + _POINTS[None])
    ages = jnp.exp(log_ages)
    log_flows = stay.log_flows(ages) + log_ages[None]
    log_survivals = stay.log_survival(jnp.append(edges, breaks[0]))
    at_zero = _before_first_panel(log_flows[:, 0], log_ages[0], log_survivals[-1])
    atom_ages, atom_masses = stay.atoms()

    def for_grid(edges: Array, log_survivals: Array, panel_cells: Array) -> Endings:
        count, gaps = len(edges), jnp.append(jnp.diff(edges), 0)
        widths = jnp.where(gaps > 0, gaps, edges[-1])
        log_reached = jnp.where(jnp.isfinite(log_survivals), log_survivals, 0)

        def by_cell(masses: Array, ages: Array, cells: Array) -> Array:
            x = (ages - edges[cells, None]) / widths[cells, None]
            # The tail's high moments are unused, and could overflow.
            inside = jnp.minimum(x, 1.001)
            powers = jnp.stack([x**p if p < 2 else inside**p for p in POWERS.tolist()], axis=-1)
            return jax.ops.segment_sum(jnp.einsum("bnq,nqp->nbp", masses, powers), cells, count)

        conditional = jnp.minimum(log_flows - log_reached[panel_cells][None, :, None], 300)
        smooth = by_cell(jnp.exp(conditional) * (half * _WEIGHTS[None])[None], ages, panel_cells)
        gain = growth * jnp.maximum(ages - edges[-1], 0)
        grown = jnp.exp(jnp.minimum(conditional + gain[None], 100)) * -jnp.expm1(-gain)[None]
        grown = (grown * (half * _WEIGHTS[None])[None]).sum(axis=(1, 2))
        exact = jnp.zeros_like(smooth)
        if len(atom_ages):
            cells = (edges[None, 1:] < atom_ages[:, None]).sum(axis=1)
            masses = atom_masses.T * jnp.exp(jnp.minimum(-log_reached[cells], 300))[None]
            exact = by_cell(masses[..., None], atom_ages[:, None], cells)
        both = pad_to(jnp.stack([smooth, exact]), 2, count, branches, len(POWERS))
        smooth = both[0].at[0, : len(at_zero), 0].add(at_zero)
        return Endings(smooth, both[1], log_survivals, pad_to(grown, branches))

    return jax.vmap(for_grid)(edges, log_survivals[:-1].reshape(edges.shape), panel_cells)


def _panels(
    stay: Stay, edges: Float[Array, "grids cells+1"], start: Scalar | None
) -> tuple[Float[Array, "panels+1"], Int[Array, "grids panels"]]:
    """The ends of the panels, and the cell that each panel lies in."""
    frozen, grid, age = jax.lax.stop_gradient((stay, edges, start))
    marks, kinks = landmarks(frozen).ravel(), stay.kinks()
    first, last = jnp.minimum(marks.min(), grid[:, 1].min()), jnp.maximum(marks.max(), grid.max())
    fixed = [marks, joints_of(frozen.clocks), first * _TOWARDS_ZERO, last * _BEYOND]
    if age is not None:
        fixed.append(age + onward_marks(frozen, age, 1 / grid.max()))
    moving = [edges[:, 1:].ravel(), kinks[: 0 if len(kinks) > MOST_KINKS else None]]
    breaks = jnp.concatenate([*moving, *fixed])
    breaks = jnp.clip(breaks, SHORTEST, 2 * LONGEST)
    order = jnp.argsort(jax.lax.stop_gradient(breaks))
    # Counting edges by their rank keeps a panel of no width on the right side of its edge.
    owners = order[None, :-1] // (edges.shape[1] - 1) == np.arange(len(edges))[:, None]
    return breaks[order], jnp.cumsum(owners, axis=1)


def _before_first_panel(
    log_flows: Float[Array, "branches points"],
    log_ages: Float[Array, "points"],
    log_survival: Scalar,
) -> Float[Array, "branches"]:
    """The probability of ending all but at once, shared out by each branch's power law."""
    first, last = jnp.maximum(log_flows[:, (0, -1)], -1e3).T
    exponents = jnp.clip((last - first) / jnp.maximum(log_ages[-1] - log_ages[0], 1e-3), 1e-4, 1)
    return -jnp.expm1(log_survival) * jax.nn.softmax(first - jnp.log(exponents))
