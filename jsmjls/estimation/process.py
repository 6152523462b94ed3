"""From stays to a process, one mode at a time."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax, xlogy

from ..errors import JsmjlsWarning, SolveError
from ..model.covariance import ModeCovariance, Observed
from ..model.process import SemiMarkov
from ..numerics.arrays import require_x64
from ..progress import progress
from .branches import family_choices, split_stays
from .covariance import mode_covariance, parameter_slopes
from .diagnostics import dependence, distance, is_poor_fit
from .families import FAMILIES, check_family
from .likelihood import Branch, Likelihood, Tally
from .maximum import Fit, covariance
from .result import Estimate, HoldingEstimate
from .search import best_fit, extrapolates
from .stays import NO_MODE, Stays
from .terms import holding_time

_OBSERVED_POINTS = 16


class _ModeEstimate(NamedTuple):
    transitions: np.ndarray
    errors: np.ndarray
    holding: list[HoldingEstimate]
    log_likelihood: float
    parameter_count: int
    covariance: ModeCovariance


def fit_process(stays: Stays, family: str | None, *, highest_maximum: bool = False) -> Estimate:
    """The likeliest process, with holding times of `family` or else of the best by AIC."""
    require_x64()
    family, size = check_family(family), len(stays.names)
    ended = stays.next != NO_MODE
    counts = np.zeros((size, size), dtype=int)
    np.add.at(counts, (stays.mode[ended], stays.next[ended]), 1)
    notes = list(stays.notes)
    modes = []
    with progress("Fitting the modes", size) as advance:
        for mode in range(size):
            modes.append(_fit_mode(stays, mode, counts[mode], family, highest_maximum, notes))
            advance(1)
    if findings := dependence(stays):
        notes.append(
            f"successive stays are dependent: {'; '.join(findings)}. A semi-Markov process leaves "
            "this out, so the standard errors are too small; more modes may capture it"
        )
    notes = list(dict.fromkeys(notes))
    for note in notes:
        warnings.warn(note, JsmjlsWarning, stacklevel=3)
    transitions = np.stack([mode.transitions for mode in modes])
    holding = [_holding_entry(mode.holding) for mode in modes]
    log_likelihood = float(sum(mode.log_likelihood for mode in modes))
    process = SemiMarkov(transitions, holding, _initial_mode(stays, counts), stays.names)
    blocks = tuple(mode.covariance for mode in modes)
    return Estimate(
        process=process.with_covariance(blocks),
        counts=counts,
        censored=np.bincount(stays.mode[~ended], minlength=size),
        transitions=transitions,
        transition_errors=np.stack([mode.errors for mode in modes]),
        holding=tuple(each for mode in modes for each in mode.holding),
        log_likelihood=log_likelihood,
        aic=2 * sum(mode.parameter_count for mode in modes) - 2 * log_likelihood,
        step=stays.step,
        gaps=stays.gaps,
        time_unit=stays.time_unit,
        bands=stays.bands,
        notes=tuple(notes),
        reading=stays.reading,
        covariance=blocks,
    )


def _initial_mode(stays: Stays, counts: np.ndarray) -> int:
    """The log's first mode or, if that is never left, the commonest first mode that is."""
    is_left = counts.sum(axis=1) > 0
    starts = stays.mode[:1] if stays.starts is None else stays.starts[stays.starts != NO_MODE]
    if len(starts) and is_left[starts[0]]:
        return int(starts[0])
    usable = starts[is_left[starts]]
    return int(np.bincount(usable).argmax() if len(usable) else stays.mode[is_left[stays.mode]][0])


def _fit_mode(
    stays: Stays, mode: int, jumps: np.ndarray, family: str | None, highest: bool, notes: list[str]
) -> _ModeEstimate:
    name = f"mode {stays.names[mode]!r}"
    transitions, errors = np.zeros((2, len(jumps)))
    if not jumps.any():
        notes.append(f"{name} has no observed exit, so it is treated as never left")
        empty = ModeCovariance(stays.names[mode], (), np.zeros(0), np.zeros((0, 0)))
        return _ModeEstimate(transitions, errors, [], 0.0, 0, empty)
    branches, censored = split_stays(stays, mode, notes)
    likelihood = Likelihood(branches, censored)
    choices = family_choices(branches, censored, family, name, notes)
    fit, passed_over = best_fit(likelihood, choices, highest=highest)
    if not np.isfinite(fit.log_likelihood):
        raise SolveError(f"{name}: the likelihood has no finite maximum; try another family")
    if censored.counts.any() and (passed_over or extrapolates(likelihood, fit)):
        notes.append(_extrapolation_note(name, passed_over))
    spread = covariance(likelihood.binned(), fit)
    shares = softmax(fit.point[:, 2])
    share_slopes = np.diag(shares) - np.outer(shares, shares)
    share_variances = np.diag(share_slopes @ spread[2::3, 2::3] @ share_slopes)
    log_likelihood = fit.log_likelihood
    for branch, share, variance in zip(branches, shares, share_variances, strict=True):
        # Within a pool the length of a stay says nothing of its next mode, so counts decide.
        targets = list(branch.targets)
        within = jumps[targets] / jumps[targets].sum()
        transitions[targets] = share * within
        binomial = within * (1 - within) / jumps[targets].sum()
        errors[targets] = np.sqrt(within**2 * variance + share**2 * binomial)
        log_likelihood += xlogy(jumps[targets], within).sum()
    holding = _holding_estimates(stays.names, mode, likelihood, fit, spread)
    for each, branch in zip(holding, branches, strict=True):
        notes.extend(_doubts(each, branch))
    sizes = sum(FAMILIES[each].size for each in fit.families) + np.count_nonzero(jumps) - 1
    block = mode_covariance(stays.names, mode, branches, fit, spread, jumps)
    block = dataclasses.replace(block, observed=_observed(holding, likelihood, fit))
    return _ModeEstimate(transitions, errors, holding, log_likelihood, int(sizes), block)


def _holding_estimates(
    names: tuple[str, ...], mode: int, likelihood: Likelihood, fit: Fit, spread: np.ndarray
) -> list[HoldingEstimate]:
    times, counts = likelihood.censored
    expected = likelihood.censored_by_branch(fit.families, fit.point)
    estimates = []
    for index, (branch, family) in enumerate(zip(likelihood.branches, fit.families, strict=True)):
        place, own = fit.point[index, :2], slice(3 * index, 3 * index + 2)
        distribution = holding_time(family, *place)
        errors = _standard_errors(family, place, spread[own, own])
        estimates.append(
            HoldingEstimate(
                mode=names[mode],
                next=tuple(names[target] for target in branch.targets),
                family=family,
                distribution=distribution,
                parameters={name: float(getattr(distribution, name)) for name in errors},
                standard_errors=errors,
                distance=distance(branch, family, place, Tally(times, expected[index])),
                durations=np.repeat(*branch.ended),
                censored=np.repeat(times, counts),
                censored_shares=np.repeat(expected[index] / counts, counts),
            )
        )
    return estimates


def _observed(
    holding: list[HoldingEstimate], likelihood: Likelihood, fit: Fit
) -> tuple[Observed, ...]:
    """A censored stay counts for each branch by the chance that it was bound there."""
    expected = likelihood.censored_by_branch(fit.families, fit.point)
    found = []
    for estimate, branch, cut in zip(holding, likelihood.branches, expected, strict=True):
        keys = [f"holding_to.{name}" for name in estimate.next] if holding[1:] else ["holding"]
        paths = tuple(f"modes.{estimate.mode}.{key}" for key in keys)
        points = _kaplan_meier_points(branch.ended, Tally(likelihood.censored[0], cut))
        found.append(Observed(paths, len(estimate.durations), *points))
    return tuple(found)


def _kaplan_meier_points(ended: Tally, censored: Tally) -> list[tuple[float, ...]]:
    """Times and survivals, evenly spaced in probability. Each is at the middle of its step, where
    a smooth curve would cross it."""
    times, index = np.unique(np.concatenate([ended[0], censored[0]]), return_inverse=True)
    leaving = np.bincount(index, np.concatenate([ended[1], censored[1]]))
    endings = np.bincount(index[: len(ended[0])], ended[1], len(times))
    seen = endings > 0
    after = np.cumprod(1 - endings[seen] / np.cumsum(leaving[::-1])[::-1][seen])
    middle = (after + np.append(1, after[:-1])) / 2
    levels = after[-1] + (1 - after[-1]) * np.linspace(0.02, 0.98, _OBSERVED_POINTS)
    chosen = np.unique(np.searchsorted(-after, -levels))
    return [tuple(float(f"{x:.4g}") for x in each[chosen]) for each in (times[seen], middle)]


def _standard_errors(family: str, place: np.ndarray, spread: np.ndarray) -> dict[str, float]:
    """By the delta method."""
    slopes = parameter_slopes(family, place)
    return {name: float(np.sqrt(slope @ spread @ slope)) for name, slope in slopes.items()}


def _extrapolation_note(name: str, passed_over: float) -> str:
    note = f"{name}: many stays outlast the record, so their length is an extrapolation"
    if not passed_over:
        return note
    return (
        f"{note}. They were taken to end in the commonest jump; giving them to another raises the "
        f"log-likelihood by {passed_over:.1f}, and `highest_maximum` (--highest-maximum) "
        "returns that fit"
    )


def _doubts(estimate: HoldingEstimate, branch: Branch) -> list[str]:
    pair = f"mode {estimate.mode!r} to {', '.join(map(repr, estimate.next))}"
    if branch.is_instant:
        return [
            f"{pair}: the stay is shorter than the log can show, as it always starts and ends "
            f"within one step of {branch.rounding.step:g}. Its mean is set to a quarter of a step, "
            "which is a guess with no standard error"
        ]
    doubts = []
    if np.isnan(list(estimate.standard_errors.values())).any():
        doubts.append(
            f"{pair}: the stays do not determine the {estimate.family} parameters, which have no "
            "standard errors; try another family"
        )
    if is_poor_fit(estimate.distance, len(estimate.durations)):
        doubts.append(
            f"{pair}: the {estimate.family} fit is poor, missing the observed distribution by "
            f"{estimate.distance:.2f}; try another family, or use the stays themselves as `samples`"
        )
    return doubts


def _holding_entry(estimates: list[HoldingEstimate]) -> Any:
    if len(estimates) > 1:
        return {target: each.distribution for each in estimates for target in each.next}
    return estimates[0].distribution if estimates else None
