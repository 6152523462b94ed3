"""Is a matrix-exponential density non-negative for every t >= 0? Imports no JAX.

On a cell of width h, a function lies within h^1.5 ||f''|| / sqrt(48) of its chord, and the L2 norm
of f'' over the cell is a quadratic form in the state at its left end. A cell whose bound is below
zero is halved, until every cell is cleared or a negative value turns up. Past the last cell, the
norm of the flow bounds the density by 1e-70 of its scale.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

_ROUNDING = 1e-13  # how far the entries of a computed realisation may be from those intended
_MOST_ROUNDING = 1e-6  # no dip deeper than this share of the peak is ever put down to rounding
_LOST = 1e-2  # rounding above this share of the terms is too erratic to be estimated
_VANISHED = 1e-70
_COPIES = 6
_PROOF_FLOATS = 2**24
_SEARCH_CELLS = 2**11


class Certificate(NamedTuple):
    """What `certify` found.

    Attributes
    ----------
    nonnegative : bool
        Whether the density was proved to be non-negative at all times.
    witness : float or None
        A time at which it is negative. None if there is no such time, or if the question could
        not be settled, in which case `nonnegative` is False too.

    Examples
    --------
    >>> sm.certify([1, 0], [[-2, 2], [0, -2]])
    Certificate(nonnegative=True, witness=None)
    """

    nonnegative: bool
    witness: float | None


class _Level(NamedTuple):
    """What all cells of one width share."""

    width: float
    flow: Float[np.ndarray, "n n"]
    sag: Float[np.ndarray, "n rank"]  # |state @ sag| bounds the distance from the chord
    noise: float  # rounding's effect on the density up to t = width, relative to its terms


def certify(start: Any, generator: Any) -> Certificate:
    """Prove that a matrix-exponential density is non-negative, or find where it is not.

    The density is ``start @ expm(generator t) @ -generator @ ones``. It is bounded between sample
    points too, so no narrow dip is missed. Values within the rounding error of the entries count as
    zero, so a density may touch zero. It runs on the host, and cannot be traced.

    Parameters
    ----------
    start : array, shape (phases,)
        The starting weights, which may be negative.
    generator : array, shape (phases, phases)
        Every eigenvalue needs a negative real part.

    Returns
    -------
    Certificate

    Examples
    --------
    >>> sm.certify([-1, 2], [[-1, 0], [0, -2]]).nonnegative  # the slower term is negative
    False
    """
    start, generator = np.asarray(start, float), np.asarray(generator, float)
    between = generator - np.diag(np.diag(generator))
    exits = _ROUNDING * np.abs(generator).sum(axis=1) - generator.sum(axis=1)
    if min(start.min(), between.min(), exits.min()) >= 0:
        return Certificate(True, None)
    dominant = np.linalg.eigvals(generator).real.max()
    if dominant >= 0:
        return Certificate(False, None)
    with np.errstate(all="ignore"):
        proof = _bisect(start, generator, 0.0, max(_PROOF_FLOATS // len(start), _SEARCH_CELLS))
        if not proof.nonnegative:
            return proof
        # What is left is too small to matter to any sum, but may still have the wrong sign.
        # With the slowest decay divided out, that shows as far out as the entries determine it.
        witness = _bisect(start, generator, dominant, _SEARCH_CELLS).witness
    return Certificate(witness is None, witness)


def _bisect(start: np.ndarray, generator: np.ndarray, shift: float, budget: int) -> Certificate:
    """Branch and bound on density(t) exp(-shift t), from the widest cells to the narrowest."""
    exits, terms = -generator.sum(axis=1), np.abs(generator).sum(axis=1)
    levels = _levels(start, generator, shift)
    complete = bool(np.abs(levels[-1].flow).max() < _VANISHED)
    peak = max(abs(start @ level.flow @ exits) * np.exp(shift * level.width) for level in levels)
    states, times, noise = np.empty((0, len(start))), np.empty(0), np.empty(0)
    witness, log_depth = None, -np.inf

    for wider, level in zip(levels[:0:-1], levels[-2::-1], strict=True):
        # Halve the open cells, and take in [width, 2 width]. Together these cover (0, horizon].
        states = np.vstack([states, states @ level.flow, start @ level.flow])
        times = np.concatenate([times, times + level.width, [level.width]])
        noise = np.concatenate([noise, noise, [wider.noise]])

        values = states @ exits
        lowest = np.minimum(values, states @ (level.flow @ exits))
        bounds = lowest - np.linalg.norm(states @ level.sag, axis=1)
        sizes = np.abs(states) @ terms
        rounding = np.where(noise < _LOST, noise * sizes, np.inf)
        slack = np.fmin(rounding, _MOST_ROUNDING * peak * np.exp(-shift * times))

        depths = np.where(values < -slack, np.log(-values) + shift * times, -np.inf)
        if depths.max() > log_depth:
            witness, log_depth = float(times[depths.argmax()]), depths.max()
        # Once there is a witness, only cells that could hold a much deeper one stay open.
        cleared = (bounds >= -2 * slack) | (np.log(-bounds / 2) + shift * times < log_depth)
        kept = np.flatnonzero(~cleared)
        if len(kept) > budget:
            kept, complete = kept[np.argpartition((lowest / sizes)[kept], budget)[:budget]], False
        states, times, noise = states[kept], times[kept], noise[kept]
    return Certificate(complete and witness is None and not len(times), witness)


def _levels(start: np.ndarray, generator: np.ndarray, shift: float) -> list[_Level]:
    """Double the width from a rounding error until the flow vanishes or loses all meaning."""
    identity, terms = np.eye(len(start)), np.abs(generator).sum(axis=1)
    # Copies with their last digits shaken show how much of a value is rounding.
    shake = _ROUNDING * np.random.default_rng(0).normal(size=(_COPIES, len(start) + 1, len(start)))
    shake[0] = 0
    starts = start + shake[:, 0] * np.abs(start).max() * (start != 0)
    copies = generator + shake[:, 1:] * np.abs(generator).max(axis=1)[:, None] * (generator != 0)
    exits, shifted = -copies.sum(axis=2), copies - shift * identity

    width = 2.0**-46 / terms.max()
    change = width * shifted  # flow - identity, which keeps its digits while the flow is near one
    flows = identity + change
    root = np.sqrt(width) * (shifted[0] @ shifted[0] @ exits[0])[None]  # of the Gramian of f''
    levels, noise = [], _ROUNDING
    while width * terms.max() < (1e12 if shift else 1e18) and np.abs(flows[0]).max() < 1e100:
        states = np.einsum("ci,cij->cj", starts, flows)
        values = (states * exits).sum(axis=1)
        spread = np.abs(values - values[0]).max() / (np.abs(states[0]) @ terms)
        noise = max(noise, 8 * np.nan_to_num(spread, nan=np.inf))
        levels.append(_Level(width, flows[0], width**1.5 / np.sqrt(48) * root.T, noise))
        if np.abs(flows[0]).max() < _VANISHED:
            break
        root = np.linalg.qr(np.vstack([root, root @ flows[0].T]), mode="r")
        change = 2 * change + change @ change
        flows = identity + change if np.abs(flows[0]).max() > 0.5 else flows @ flows
        width *= 2
    return levels
