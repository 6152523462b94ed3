"""The paper's own route to an ME fit: ignore the sign, then repair it in two steps."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..distributions.base import HoldingTime
from ..distributions.certificate import certify
from ..distributions.phase_type import MatrixExponential
from ..distributions.rules import check_order
from ..errors import InputError, SolveError
from ..numerics.arrays import compiled, is_plain_call, require_x64
from .accuracy import as_target, curves, quadrature
from .grid import grid_for
from .table import tabulate
from .unconstrained import Unconstrained
from .variable_projection import Space, best_fit

Pair = tuple[np.ndarray, np.ndarray]

_SETTLED = 0.98  # the paper's transient ends at the 2 percent settling time
_SHARPNESS = 6.25  # 1 / d0^2 in the paper's example, whose bump has this shape in any time unit
_WIDTH = 0.45  # of the mean, as in that example
_MOST_PULLS = 25
_STARTS = 8

_curves = compiled(curves, runs_briefly=True)


class Bump(NamedTuple):
    """height * exp(-6.25 x^2 / (1 - x^2)) for |x| < 1, where x = (t - centre) / width."""

    centre: float
    width: float
    height: float

    def at(self, times: np.ndarray) -> np.ndarray:
        squares = np.minimum(((times - self.centre) / self.width) ** 2, 1 - 1e-9)
        return self.height * np.exp(-_SHARPNESS * squares / (1 - squares))


@dataclasses.dataclass(frozen=True)
class Repair:
    """Each step of the paper's repair, as `repair` returns it.

    Errors and bounds are L2 norms, relative to that of the target's density.

    Parameters
    ----------
    distribution : MatrixExponential
        The repaired fit.
    l2_error : float
        Its error.
    unconstrained_error : float
        The error of the first fit, made with no regard to sign.
    witness : float or None
        A time at which that fit was negative, or None if it needed no repair.
    bumps : tuple
        What pulled the target up (Proposition 1), each with a `centre`, `width` and `height`.
    pulled_error : float
        The error of the fit to the pulled-up target, against the true one.
    bump_bound : float
        How far that can be from its error against the pulled-up target.
    pole, zero : float or None
        Of the filter (pole / zero) (s + zero) / (s + pole), which cleared the tail
        (Proposition 2). None if no filter was needed.
    lag_bound : float
        How far `l2_error` can be from `pulled_error`.

    Examples
    --------
    >>> steps = sm.repair(sm.Weibull(4, 1), 5)
    >>> steps.witness is not None and steps.unconstrained_error < steps.l2_error
    True
    """

    distribution: MatrixExponential
    l2_error: float
    unconstrained_error: float
    witness: float | None
    bumps: tuple[Bump, ...]
    pulled_error: float
    bump_bound: float
    pole: float | None
    zero: float | None
    lag_bound: float


def repair(target: Any, order: int) -> Repair:
    """Fit with no regard to sign, then make the density non-negative as the paper does.

    Bumps raise the target under each early dip, and a lag filter clears the tail. This is for
    comparison with the paper: `fit` is more accurate at the same size.

    Parameters
    ----------
    target : HoldingTime, scipy.stats distribution or function
        A distribution with a bounded density, or that density.
    order : int
        The number of phases of the first fit, 2 or more. The filter adds one.

    Returns
    -------
    Repair
        The distribution, with the error and the bound of each step.

    Raises
    ------
    InputError
        If the density has no L2 norm, or under a JAX transformation.
    SolveError
        If no bump or filter makes the density non-negative.

    Examples
    --------
    >>> steps = sm.repair(sm.Weibull(4, 1), 5)
    >>> steps.distribution.phase_count, round(steps.l2_error, 2)
    (6, 0.07)
    """
    require_x64()
    if not is_plain_call():
        raise InputError("repair: it cannot run under a JAX transformation; `fit` can")
    if (check_order(order) or 0) < 2:
        raise InputError(f"order: a repair needs at least 2 phases, got {order}")
    density = _Density(as_target(target), order)
    first = density.fit_with([])
    pulled, bumps = _pull_up(density, first)
    final, pole, share = _lag(density, pulled)
    lift = density.total(bumps)
    added = density.weights @ lift
    return Repair(
        distribution=MatrixExponential.unchecked(final[1], final[0]),
        l2_error=density.error(final),
        unconstrained_error=density.error(first),
        witness=certify(*first).witness,
        bumps=tuple(bumps),
        pulled_error=density.error(pulled),
        bump_bound=float((added + density.norm(lift)) / (1 + added)),
        pole=pole,
        zero=pole and pole / (1 - share),
        lag_bound=2 * share * density.norm(density.of(pulled)),
    )


class _Density:
    """The target at quadrature points, where fits are compared with it."""

    def __init__(self, target: HoldingTime, order: int):
        self.order, (self.table, self.unit) = order, tabulate(target, grid=grid_for(order))
        if not self.table.square_integrable:
            raise InputError("target: the paper's repair needs a bounded density; use `fit`")
        self.times, self.weights, self.values, self.settled = map(np.asarray, _sampled(target))

    def norm(self, values: np.ndarray) -> float:
        return float(np.sqrt(self.weights @ values**2 / (self.weights @ self.values**2)))

    def of(self, pair: Pair) -> np.ndarray:
        return np.asarray(_curves(pair, self.times)[0])

    def error(self, pair: Pair) -> float:
        return self.norm(self.of(pair) - self.values)

    def total(self, bumps: list[Bump]) -> np.ndarray:
        return sum((bump.at(self.times) for bump in bumps), np.zeros_like(self.times))

    def fit_with(self, bumps: list[Bump]) -> Pair:
        """The unconstrained fit to the target plus the bumps, renormalised."""
        nodes = float(self.unit) * float(self.table.first) * grid_for(self.order).nodes
        masses = self.weights * self.total(bumps)
        beyond = masses.sum() - np.interp(nodes, self.times, np.cumsum(masses) - masses / 2)
        survival = (np.asarray(self.table.survival) + beyond) / (1 + masses.sum())
        table = self.table._replace(survival=survival, rounded=survival)
        fitted = best_fit(table, self.unit, self.order, _STARTS, Space(Unconstrained, self.order))
        if np.isnan(fitted.start).any():
            raise SolveError(f"no unconstrained fit of order {self.order} was found; use `fit`")
        return np.asarray(fitted.start), np.asarray(fitted.generator)


@compiled
def _sampled(target: HoldingTime) -> tuple:
    times, weights = quadrature(target)
    return times, weights, target.pdf(times), target.quantile(_SETTLED)


def _pull_up(density: _Density, fitted: Pair) -> tuple[Pair, list[Bump]]:
    """Raise the target under the deepest dip of the transient, and refit, until none is left."""
    bumps: list[Bump] = []
    width, margin = _WIDTH * float(density.unit), 1e-3 * density.values.max()
    for _ in range(_MOST_PULLS):
        values = np.where(density.times <= density.settled, density.of(fitted), np.inf)
        if values.min() >= 0:
            return fitted, bumps
        time, height = float(density.times[values.argmin()]), float(margin - values.min())
        near = [bump for bump in bumps if abs(bump.centre - time) < width / 4]
        old = near[0] if near else Bump(time if time > width / 100 else 0.0, width, 0.0)
        bumps = [bump for bump in bumps if bump is not old]
        bumps.append(old._replace(height=old.height + height))
        fitted = density.fit_with(bumps)
    raise SolveError("no bump made the transient non-negative; raise the order, or use `fit`")


def _lag(density: _Density, fitted: Pair) -> tuple[Pair, float | None, float]:
    """The filter delays a share 1 - pole / zero of the stays by an exponential time. For each pole
    slower than the fit's, take the least share that fills every dip; keep the most accurate."""
    if certify(*fitted).nonnegative:
        return fitted, None, 0.0
    values, decay = density.of(fitted), -np.linalg.eigvals(fitted[1]).real.max()
    dips, candidates = values < -1e-100, []
    for pole in decay * np.geomspace(0.05, 0.98, 30):
        delayed = density.of(_filtered(fitted, pole, 1))
        least = (values[dips] / (values - delayed)[dips]).max(initial=1e-12)
        for share in least * np.array([1.002, 1.02, 1.2, 2]):
            if share < 1 and (delayed[dips] > 0).all():
                error = density.norm(values + share * (delayed - values) - density.values)
                candidates.append((error, float(pole), float(share)))
    for _, pole, share in sorted(candidates):
        if certify(*(filtered := _filtered(fitted, pole, share))).nonnegative:
            return filtered, pole, share
    raise SolveError("no lag filter made the tail non-negative; raise the order, or use `fit`")


def _filtered(fitted: Pair, pole: float, share: float) -> Pair:
    start, generator = fitted
    chain = np.block([[-pole, pole * start], [np.zeros((len(start), 1)), generator]])
    return np.append(share, (1 - share) * start), chain
