"""Where to cut the age axis of one mode into cells.

Each cell takes an equal share of the error that `difficulty.py` predicts. The first cell and the
end of the grid both depend on the count of cells, so two grids share neither, and their difference
shows the error of both. The choice has no derivative, except that some edges
are *anchors*, which move with a kink or with the initial age and stretch the cells between them.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..distributions.base import Scalar
from ..model.stays import Stay
from .difficulty import Difficulty, difficulty
from .survey import FLANKS, MOST_KINKS, Survey, landmarks
from .survey import Pace as Pace

Count = TypeVar("Count", int, Array)

TAIL_SHARE = 1e-10  # of the mean stay, below which the tail's own length is free to choose


def age_edges(
    survey: Survey, growth: Scalar, horizon: Scalar, start: Scalar | None, cells: tuple[int, ...]
) -> Float[Array, "grids capacity+1"]:
    """For each count of cells, edges from zero to the end of the grid, which then repeats."""
    anchors = survey.kinks if start is None else jnp.append(survey.kinks, start)
    model = difficulty(survey, growth, horizon, start)

    def for_grid(count: Int[Array, ""]) -> Float[Array, "capacity+1"]:
        limit, depth = _reach(survey, horizon, start, count), jnp.minimum(12 + 0.6 * count, 32)
        end = _tail_is_true(model, survey.ages, limit, depth)
        end = jnp.minimum(end, _growth_is_resolved(survey, growth, horizon, start, count))
        end = jnp.maximum(end, _tail_is_free(model, survey, growth, horizon))
        if start is not None:
            end = jnp.maximum(end, start * (1 + 1e-6))
        end = jnp.where(
            survey.last <= jnp.minimum(1.02 * end, limit), limit, jnp.minimum(end, limit)
        )
        kept = _anchored(survey, start, limit, count) & (anchors < end * (1 - 1e-11))
        fixed = jnp.append(0, jnp.sort(jnp.append(jnp.where(kept, anchors, end), end)))
        shares = _shares(model, survey, start, end, depth)
        return _between(fixed, kept.sum(), survey.ages, shares, count, max(cells))

    return jax.vmap(for_grid)(jnp.array(cells))


def following(
    edges: Float[Array, "grids cells+1"], stay: Stay, start: Scalar | None
) -> Float[Array, "grids cells+1"]:
    """The same edges, but those on anchors move with them and stretch the cells in between."""
    marks, kinks = landmarks(stay), stay.kinks()
    anchors = [kinks] if 0 < len(kinks) <= MOST_KINKS else []
    anchors += [marks[:, FLANKS].ravel()] if len(marks) > 1 else []
    anchors += [] if start is None else [start[None]]
    if not anchors:
        return edges
    moving = jnp.nan_to_num(jnp.concatenate(anchors), posinf=0)
    fixed = jax.lax.stop_gradient(moving)

    def for_grid(edges: Float[Array, "cells+1"]) -> Float[Array, "cells+1"]:
        on = abs(edges[:, None] - fixed[None]) < 1e-13 * edges[:, None]
        shifts = (on & (jnp.cumsum(on, axis=1) == 1)) @ (moving - fixed)
        held = on.any(axis=1) | (edges == 0) | (edges == edges[-1])
        gaps = edges[None] - edges[:, None]
        below = jnp.where(held[None] & (gaps <= 0), gaps, -jnp.inf).argmax(axis=1)
        above = jnp.where(held[None] & (gaps >= 0), gaps, jnp.inf).argmin(axis=1)
        share = (edges - edges[below]) / jnp.where(held, 1, edges[above] - edges[below])
        return edges + (1 - share) * shifts[below] + share * shifts[above]

    return jax.vmap(for_grid)(edges)


def room_for_anchors(cells: Count) -> Count:
    """Kinks may take three quarters of the edges."""
    return 3 * cells // 4 - 1


def wanted_tail_hazard(survey: Survey) -> Scalar:
    """A tail at most this quick makes the oldest gain hold the state on the real tail too."""
    return jnp.maximum(survey.tail_rate, 1e-3 * survey.slow)


def _reach(survey: Survey, horizon: Scalar, start: Scalar | None, count: Array) -> Scalar:
    """The greatest age that the horizon shows, with a margin that takes in no further kink."""
    oldest = horizon + (0 if start is None else start)
    beyond = jnp.where(survey.kinks > oldest, survey.kinks, jnp.inf).min()
    margin = jnp.minimum(2 * horizon / count, 0.999 * jnp.nan_to_num(beyond - oldest))
    return jnp.minimum(oldest + margin, survey.last)


def _anchored(
    survey: Survey, start: Scalar | None, limit: Scalar, count: Array
) -> Bool[Array, "anchors"]:
    """Which kinks get an edge: all if there is room, and otherwise corners and heavy atoms."""
    kinks, masses, room = survey.kinks, survey.kink_masses, room_for_anchors(count)
    if start is not None:
        kinks, masses = jnp.append(kinks, start), jnp.append(masses, 2)
    earlier = np.tri(len(kinks), k=-1, dtype=bool)
    repeated = (earlier & (abs(kinks[:, None] - kinks[None]) <= 1e-11 * kinks[None])).any(axis=1)
    kept = (kinks > 1e-9 * jnp.minimum(limit, 1 / survey.fast)) & (kinks < limit) & ~repeated
    ranks = jnp.where(masses > 0, masses, 1.5) * kept
    # Equal atoms are all left out together, so that those with an edge do not crowd one end.
    return kept & ((ranks[None] >= 0.99 * ranks[:, None]).sum(axis=1) <= room)


def _shares(
    model: Difficulty, survey: Survey, start: Scalar | None, end: Scalar, depth: Scalar
) -> Float[Array, "probes"]:
    """Each interval's share of the cells. That of the last one runs on past the end."""
    ages, widths = survey.ages, jnp.diff(survey.ages, prepend=0)
    inside = jnp.clip((end - ages) / (widths + 1e-300) + 1, 0, 1)
    # An error far below the tail's is not worth a cell, and tiny cells spoil the linear algebra.
    sizes = jnp.maximum(jnp.exp(model.log_errors / 8) - jnp.exp(-(depth + 4) / 8), 0)
    sizes *= jnp.minimum(1e4 * survey.fast * ages, 1)[None] ** 0.25
    modelled = (jnp.minimum(model.spans, 10) * sizes).sum(axis=0)
    modelled *= 0.75 / (modelled @ inside + 0.01)
    # The rest are graded from where transients begin, in case the model has missed something.
    offset = jnp.minimum(0.05 / survey.fast, end)
    since = jnp.append(0, ages)
    graded = jnp.diff(jnp.cbrt(since + offset))
    if start is not None:
        graded = jnp.maximum(graded, jnp.diff(jnp.cbrt(jnp.maximum(since - start, 0) + offset)))
    graded *= jnp.exp(model.log_weights / 10)
    return (modelled + (1 - modelled @ inside) * graded / (graded @ inside + 1e-300)) * (inside > 0)


def _tail_is_true(
    model: Difficulty, ages: Float[Array, "probes"], limit: Scalar, depth: Scalar
) -> Scalar:
    """The age from which a constant hazard errs by under exp(-depth), or the bulk of the cost."""
    widths = jnp.diff(ages, prepend=0)
    costs = jnp.where(ages - widths < limit, model.log_weights + jnp.log(widths), -jnp.inf)
    return jnp.where((model.log_tail_errors > -depth) | (costs == costs.max()), ages, 0).max()


def _growth_is_resolved(
    survey: Survey, growth: Scalar, horizon: Scalar, start: Scalar | None, count: Array
) -> Scalar:
    """How far the cells can follow a state that grows while survival falls. What it costs beyond
    that is left to the tail, which is matched to the growth."""
    common = jnp.append(
        True, survey.log_survivals[:-1] - survey.log_start > np.log(1e-3 * TAIL_SHARE)
    )
    followed = (0 if start is None else start) + 2 * count / growth
    light = jnp.isinf(horizon) & (growth > 0) & (growth < survey.tail_rate)
    return jnp.where(light, jnp.maximum(followed, jnp.where(common, survey.ages, 0).max()), jnp.inf)


def _tail_is_free(model: Difficulty, survey: Survey, growth: Scalar, horizon: Scalar) -> Scalar:
    """Where control must hold the state on a heavy tail, the age from which a slow tail is either
    true or too rare to change the mean stay. Elsewhere zero."""
    wanted = jnp.log(wanted_tail_hazard(survey))
    common = survey.log_survivals - survey.log_start > wanted + jnp.log(TAIL_SHARE * model.mean)
    early = jnp.append(True, (common & (survey.log_hazards > wanted))[:-1])
    heavy = jnp.isinf(horizon) & (growth >= survey.tail_rate)
    return jnp.where(heavy & early, survey.ages, 0).max()


def _between(
    anchors: Float[Array, "anchors"],
    inner: Int[Array, ""],
    ages: Float[Array, "probes"],
    shares: Float[Array, "probes"],
    count: Array,
    capacity: int,
) -> Float[Array, "capacity+1"]:
    """Edges on the anchors, and by equal shares in between. Anchors rise from zero through `inner`
    others to the end, and each stretch between two gets a cell at least."""
    ages, end, index = jnp.append(0, ages), anchors[-1], np.arange(capacity + 1)
    positions = jnp.append(0, jnp.cumsum(shares)) + 1e-3 * ages / end
    at = _interp(anchors, ages, positions)
    numbers = jnp.round(at / at[-1] * (count - inner - 1)) + np.arange(len(anchors))
    edges = _interp(_interp(index, numbers, at), positions, ages)
    on = numbers[None] == index[:, None]
    return jnp.where(index >= count, end, jnp.where(on.any(axis=1), on @ anchors, edges))


def _interp(x: Array | np.ndarray, known: Array, values: Array) -> Float[Array, "n"]:
    """`jnp.interp`, in a fraction of the compiled code."""
    right = jnp.clip((x[:, None] >= known[None]).sum(axis=1), 1, len(known) - 1)
    (x0, y0), (x1, y1) = (jnp.stack([known, values])[:, index] for index in (right - 1, right))
    return y0 + jnp.clip((x - x0) / (x1 - x0 + 1e-300), 0, 1) * (y1 - y0)
