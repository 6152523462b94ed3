"""The search over families, and over the local maxima of one mode's likelihood."""

import numpy as np

from .families import FAMILIES
from .likelihood import Branch, Likelihood
from .maximum import Fit, maximise

Choices = list[tuple[str, ...]]  # the families that each branch may take

_HEAVY_CENSORING = 0.05  # past this share of the stays, branches compete for the censored ones
_JOINT_BRANCHES = 4  # with more, a trial moves only the branch on trial
_FAR_BEYOND = 2  # a mean this many times the longest stay on record is an extrapolation


def best_fit(likelihood: Likelihood, choices: Choices, *, highest: bool) -> tuple[Fit, float]:
    """The fit of least AIC, and the gain in log-likelihood of any maximum that was passed over.

    Under heavy censoring there is a local maximum for each branch that could hold the long stays.
    The highest may owe its lead to a tail that was never observed. Unless `highest` is set, the
    long stays then go with the commonest jump.
    """
    binned = likelihood.binned()
    hosts = np.argsort(-likelihood.jumps, kind="stable")[:_JOINT_BRANCHES].tolist()
    best = _search(binned, choices, [None, *hosts] if _is_coupled(binned) else [None])
    passed_over = 0.0
    if not highest and _is_coupled(binned) and extrapolates(binned, best):
        usual = _search(binned, choices, hosts[:1])
        if usual.log_likelihood < best.log_likelihood - 1:
            best, passed_over = usual, best.log_likelihood - usual.log_likelihood
    return maximise(likelihood, best.families, best.point), passed_over


def extrapolates(likelihood: Likelihood, fit: Fit) -> bool:
    """Whether the mean of some branch lies far beyond every stay on record."""
    tallies = [likelihood.censored, *(branch.ended for branch in likelihood.branches)]
    longest = max(tally.times.max(initial=0) for tally in tallies)
    longest = max(longest, likelihood.branches[0].rounding.step)
    logs = [FAMILIES[f].log_mean(*row[:2]) for f, row in zip(fit.families, fit.point, strict=True)]
    return max(logs) > np.log(_FAR_BEYOND * longest)


def _is_coupled(likelihood: Likelihood) -> bool:
    censored, jumps = likelihood.censored.counts.sum(), likelihood.jumps
    return len(jumps) > 1 and censored > _HEAVY_CENSORING * jumps.sum()


def _search(likelihood: Likelihood, choices: Choices, hosts: list[int | None]) -> Fit:
    """Open with one family throughout, then try the others a branch at a time."""
    coupled = _is_coupled(likelihood)
    # The last choice has the heaviest tail, which suits the host of long stays.
    ends = (0, -1) if coupled else (0,)
    openings = {tuple(c[end].replace("erlang", "gamma") for c in choices): None for end in ends}
    fits = [
        maximise(likelihood, families, _start(likelihood, families, host))
        for families in openings
        for host in hosts
    ]
    best = min(fits, key=lambda fit: fit.aic)
    opening = best.families
    for turn, index in enumerate([*range(len(choices))] * 2):
        if turn == len(choices) and (not coupled or best.families == opening):
            break
        moving = None if coupled and len(choices) <= _JOINT_BRANCHES else [index]
        trials = [
            maximise(likelihood, *start, moving)
            for family in choices[index]
            if family != best.families[index]
            for start in _with_family(likelihood, best, index, family)
        ]
        allowed = [fit for fit in (best, *trials) if fit.families[index] in choices[index]]
        best = min(allowed, key=lambda fit: fit.aic)
    return maximise(likelihood, best.families, best.point)


def _with_family(
    likelihood: Likelihood, fit: Fit, index: int, family: str
) -> list[tuple[tuple[str, ...], np.ndarray]]:
    """Starts for `fit` with another family in one branch."""
    families = (*fit.families[:index], family, *fit.families[index + 1 :])
    a, b, _ = fit.point[index]
    if family == "erlang":  # the whole shapes on either side of the gamma fit
        shapes = {max(whole(np.exp(-2 * b) - 1e-9), 1) for whole in (np.floor, np.ceil)}
        places = [(a, -np.log(shape) / 2) for shape in sorted(shapes)]
    elif _is_coupled(likelihood):  # stay near the same local maximum
        places = [(a, max(b, _start(likelihood, families, None)[index, 1]))]
    else:
        places = [tuple(_start(likelihood, families, None)[index, :2])]
    points = np.repeat(fit.point[None], len(places), axis=0)
    points[:, index, :2] = places
    return [(families, point) for point in points]


def _start(likelihood: Likelihood, families: tuple[str, ...], host: int | None) -> np.ndarray:
    """A point from moments, in which branch `host` takes every censored stay as its own."""
    censored = likelihood.censored

    def row(branch: Branch, family: str, is_host: bool) -> tuple[float, float, float]:
        odds = np.log(branch.jumps + is_host * censored.counts.sum())
        if family == "deterministic" or branch.is_instant:
            return np.log(branch.mean), 0.0, odds
        times, counts = branch.ended
        if is_host:
            times, counts = np.append(times, censored.times), np.append(counts, censored.counts)
        mean = max(times @ counts / branch.size, branch.mean)
        deviation = np.sqrt(np.average((times / mean - 1) ** 2, weights=counts))
        # Wide enough that no stay starts out absurdly far into the tail.
        longest = max(times.max(), censored.times.max(initial=0) * (len(families) == 1), mean)
        spread = max(deviation, branch.rounding.step / mean / 2, np.log(longest / mean) / 8, 1e-6)
        return np.log(mean), np.log(min(spread, 2)), odds

    pairs = enumerate(zip(likelihood.branches, families, strict=True))
    return np.array([row(branch, family, index == host) for index, (branch, family) in pairs])
