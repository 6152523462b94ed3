"""Sorting the stays in a mode into branches, and the families that each can support."""

import numpy as np

from ..errors import InputError
from .families import CANDIDATES
from .likelihood import Branch, Tally
from .stays import NO_MODE, Stays
from .terms import SAME_DURATION, Rounding

POOLED_BELOW = 10  # complete stays: a pair with fewer shares its holding time
SHAPE_FROM = 5  # complete stays: with fewer, no shape is chosen

_RESOLVED = 1 / 3  # the largest share of one-step stays that leaves the shape below a step knowable


def split_stays(stays: Stays, mode: int, notes: list[str]) -> tuple[list[Branch], Tally]:
    """The branches of a mode that is left, and its censored stays.

    The time left in a stay whose start was not seen has another distribution than a whole stay,
    so it is not fitted, unless there is nothing else.
    """
    own, name = stays.mode == mode, f"mode {stays.names[mode]!r}"
    after, durations, entered = stays.next[own], stays.duration[own], stays.entered[own]
    ended = after != NO_MODE
    whole, partial = (ended & entered).sum(), (ended & ~entered).sum()
    if not whole:
        notes.append(f"{name}: no stay was seen from start to end, so first stays count as whole")
        entered = np.ones_like(entered)
    elif partial > max(whole, POOLED_BELOW):
        notes.append(
            f"{name}: {partial} of its {whole + partial} stays began before recording did, and are "
            "not fitted; if each record starts as its mode is entered, set `starts_at_entry` "
            "(--starts-at-entry)"
        )
    complete = ended & entered
    if not stays.step and (instant := complete & (durations == 0)).any():
        durations = np.where(instant, stays.duration[stays.duration > 0].min() / 2, durations)
        notes.append(
            f"{name}: {instant.sum()} stays have no length: each is shorter than the log can show, "
            "and counts as half the shortest in the log; if times are rounded, give `step`"
        )
    zeros_recorded = not stays.duration[(stays.next != NO_MODE) & stays.entered].all()
    # A record is likelier to start in a long stay, so first jumps favour the slow branches. They
    # are counted only while that bias stays well below the standard error.
    counted = ended if partial**2 <= whole else complete
    branches = []
    for targets in _pools(after[ended], after[complete], durations[complete]):
        member = np.isin(after, targets)
        tally = Tally(*np.unique(durations[member & complete], return_counts=True))
        rounding = _rounding(stays, tally, zeros_recorded)
        branches.append(
            Branch(tuple(sorted(targets)), int((member & counted).sum()), tally, rounding)
        )
    if any(b.rounding.shortest and not b.rounding.unseen for b in branches):
        notes.append(
            f"many stays last a single step of {stays.step:g}, so shorter ones are being missed: "
            "the estimate describes the process only as seen at that step"
        )
    censored = durations[~ended & entered & (durations > 0)]
    return branches, Tally(*np.unique(censored, return_counts=True))


def family_choices(
    branches: list[Branch], censored: Tally, family: str | None, name: str, notes: list[str]
) -> list[tuple[str, ...]]:
    """The families to try in each branch."""
    longest = max(branches, key=lambda branch: branch.ended.times[-1])
    outlasted = censored.times.max(initial=0) > longest.ended.times[-1] * (1 + SAME_DURATION / 4)

    def choose(branch: Branch) -> tuple[str, ...]:
        times = branch.ended.times
        equal = np.ptp(times) <= branch.rounding.blur + SAME_DURATION / 4 * times[-1]
        fixed = equal and (branch.is_instant or not (outlasted and branch is longest))
        if family == "deterministic" and not fixed:
            raise InputError(f"family: the stays in {name} differ, so they are not deterministic")
        if family in ("deterministic", "exponential"):
            return (family,)
        if branch.is_instant and branch.size < SHAPE_FROM:
            return ("exponential",)
        if fixed and branch.size >= SHAPE_FROM:
            notes.append(f"{name}: {branch.size} stays last the same, so their time is fixed")
            return ("deterministic",)
        if branch.size < SHAPE_FROM and (fixed or family is None):
            notes.append(
                f"{name}: too few complete stays ({branch.size}) to show a shape, so the holding "
                "time is exponential"
            )
            return ("exponential",)
        if branch.size < SHAPE_FROM and equal:
            notes.append(
                f"{name}: the {family} shape rests on a single length of complete stay, and on the "
                "censored stays that outlast it"
            )
        return (family,) if family else CANDIDATES

    return [choose(branch) for branch in branches]


def _pools(jumps: np.ndarray, after: np.ndarray, durations: np.ndarray) -> list[list[int]]:
    """Pairs with few stays share a pool. If that is still small, it joins the likest pair."""
    targets = np.unique(jumps).tolist()
    rare = [target for target in targets if (after == target).sum() < POOLED_BELOW]
    pools = [[target] for target in targets if target not in rare]
    in_rare = np.isin(after, rare)
    if not pools or in_rare.sum() >= POOLED_BELOW:
        return [*pools, rare]
    typical = np.median(durations[in_rare] if in_rare.any() else durations)
    min(pools, key=lambda pool: abs(np.median(durations[after == pool[0]]) - typical)).extend(rare)
    return pools


def _rounding(stays: Stays, ended: Tally, zeros_recorded: bool) -> Rounding:
    step, blur = stays.step, stays.step * stays.blurred
    single = ended.counts[ended.times < 1.5 * step].sum() / ended.counts.sum()
    # Stays of one step alone would be likeliest under a holding time of zero.
    if not step or zeros_recorded or single == 1:
        return Rounding(step, blur)
    return Rounding(step, blur, step, bool(single <= _RESOLVED))
