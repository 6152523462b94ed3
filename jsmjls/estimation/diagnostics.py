"""Checks of an estimate against its log: goodness of fit, and independence of the stays."""

import numpy as np
from scipy import special

from .likelihood import Branch, Tally
from .stays import NO_MODE, Stays
from .terms import lasting_terms

# A finding must be beyond chance and large: a long log makes the slightest flaw significant.
_BEYOND_CHANCE = 1e-3
_CLEAR_DEPENDENCE = 0.15
_CLEAR_MISFIT = 0.05
_KOLMOGOROV_ONE_PERCENT = 1.63
_FEWEST_PAIRS = 20


def distance(branch: Branch, family: str, place: np.ndarray, censored: Tally) -> float:
    """The largest gap between the fitted and the Kaplan-Meier distribution functions."""
    (times, counts), rounding = branch.ended, branch.rounding
    if family == "deterministic":
        return 0.0
    still_running = np.append(np.cumsum(censored.counts[::-1])[::-1], 0)
    # A rounded record that is censored at t may yet end at t, so it tells nothing about t.
    at_risk = still_running[np.searchsorted(censored.times, times + rounding.step / 2)]
    after = np.cumprod(1 - counts / (np.cumsum(counts[::-1])[::-1] + at_risk))
    sides = (times, np.append(1, after[:-1])), (times + rounding.step, after)
    return max(
        float(np.abs(np.exp(lasting_terms(family, place, t, rounding)[0]) - seen).max())
        for t, seen in sides
    )


def is_poor_fit(gap: float, size: int) -> bool:
    return gap > max(_CLEAR_MISFIT, _KOLMOGOROV_ONE_PERCENT / np.sqrt(size))


def dependence(stays: Stays) -> list[str]:
    """Sentences on the clearest ways in which a stay depends on those before it."""
    ranks = _ranks(stays)
    chain = np.cumsum(~stays.follows)
    correlations, memories = [], []
    for mode, name in enumerate(stays.names):
        own = np.flatnonzero(stays.mode == mode)
        led = own[stays.follows[own]]
        again = chain[own[1:]] == chain[own[:-1]]
        for what, earlier, later in (
            (f"a stay in {name!r} and the stay before it", led - 1, led),
            (f"one stay in {name!r} and the next one there", own[:-1][again], own[1:][again]),
        ):
            size, p_value = _correlation(ranks[earlier], ranks[later])
            sentence = f"the lengths of {what} have rank correlation {size:.2f}"
            correlations.append((abs(size), p_value, sentence))
        led = led[stays.next[led] != NO_MODE]
        size, p_value = _association(stays.mode[led - 1], stays.next[led])
        sentence = f"the mode after {name!r} depends on the mode before it (Cramér's V {size:.2f})"
        memories.append((size, p_value, sentence))
    level = _BEYOND_CHANCE / (len(correlations) + len(memories))
    clear = [
        [
            (size, text)
            for size, p_value, text in tests
            if size > _CLEAR_DEPENDENCE and p_value < level
        ]
        for tests in (correlations, memories)
    ]
    return [max(findings)[1] for findings in clear if findings]


def _ranks(stays: Stays) -> np.ndarray:
    """Each complete stay's place, from -1/2 to 1/2, among those of its pair. NaN for the rest."""
    complete = np.flatnonzero(stays.entered & (stays.next != NO_MODE))
    pair = (stays.mode * len(stays.names) + stays.next)[complete]
    order = np.argsort(pair, kind="stable")
    ranks = np.full(len(stays.mode), np.nan)
    for members in np.split(complete[order], np.flatnonzero(np.diff(pair[order])) + 1):
        # In single precision, a tie survives the subtraction of two times.
        relative = stays.duration[members] / stays.duration.max()
        _, tie, counts = np.unique(relative.astype("f4"), return_inverse=True, return_counts=True)
        ranks[members] = (np.cumsum(counts) - counts / 2)[tie] / len(members) - 0.5
    return ranks


def _correlation(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    both = ~np.isnan(first + second)
    first, second = first[both], second[both]
    if len(first) < _FEWEST_PAIRS or not (np.ptp(first) and np.ptp(second)):
        return 0.0, 1.0
    size = float(np.corrcoef(first, second)[0, 1])
    return size, 2 * special.ndtr(-abs(size) * np.sqrt(len(first) - 1))


def _association(before: np.ndarray, after: np.ndarray) -> tuple[float, float]:
    """Cramér's V and the chi-squared p-value, over the modes common enough for that test."""
    table = np.zeros((before.max(initial=0) + 1, after.max(initial=0) + 1))
    np.add.at(table, (before, after), 1)
    common = max(_FEWEST_PAIRS, np.sqrt(2 * len(before)))
    table = table[table.sum(axis=1) >= common][:, table.sum(axis=0) >= common]
    table = table[table.any(axis=1)][:, table.any(axis=0)]
    if min(table.shape) < 2:
        return 0.0, 1.0
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    statistic = ((table - expected) ** 2 / expected).sum()
    size = float(np.sqrt(statistic / table.sum() / (min(table.shape) - 1)))
    return size, special.chdtrc((len(table) - 1) * (table.shape[1] - 1), statistic)
