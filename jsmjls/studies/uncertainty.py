"""What the sampling error of an estimated process does to the cost."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from ..errors import InputError, SolveError, warn
from ..limits import MAX_SWEEP_POINTS
from ..model.controller import Controller
from ..model.covariance import ModeCovariance
from ..model.curves import curves_in
from ..model.problem import Problem
from ..model.process import SemiMarkov
from ..numerics.arrays import is_plain_call
from .checks import check_call
from .evaluate import controller_for
from .sweep.points import Columns
from .sweep.run import sweep

Costs = Float[np.ndarray, "points"]  # infinite where the loop is unstable, and NaN on failure

_TIGHTEST_RTOL, _LOOSEST_RTOL = 1e-4, 1e-2
_NUMERICAL_SHARE = 0.2  # of the standard error, allowed as a bound on the error of one draw


class Uncertainty(eqx.Module):
    """How far a cost can be trusted, as `uncertainty` returns it.

    Attributes
    ----------
    cost : float
        On the process as it was estimated, to a relative error of 1e-4 at most.
    standard_error : float
        The standard deviation of the costs that are finite.
    interval : (float, float)
        Holds the share `level` of the draws, with equal tails. An end may be infinite.
    unstable_share : float
        The share of draws with an infinite cost or, under gains that do not vary with time, with
        a loop that is not mean-square stable.
    contributions : dict
        The share of the cost's variance that comes from the stays in each mode, largest first.
    level : float
    costs : array, shape (draws,)
        The cost of each draw, or NaN where it could not be found.

    Examples
    --------
    >>> log = {"state": ["up", "down"] * 3, "hours": [10, 1, 20, 2, 25, 3]}
    >>> process = sm.estimate(log, mode="state", duration="hours", family="exponential").process
    >>> problem = sm.Problem(process, A=-1, B=1, Q=[1, 9], R=1, W=1, horizon=np.inf, x0=0)
    >>> sm.uncertainty(problem, 0, draws=50).costs.shape
    (50,)
    """

    cost: float
    standard_error: float
    interval: tuple[float, float]
    unstable_share: float
    contributions: dict[str, float]
    level: float
    costs: Costs

    def __repr__(self) -> str:
        shares = ", ".join(f"{mode!r}: {share:.2f}" for mode, share in self.contributions.items())
        return (
            f"Uncertainty(cost={self.cost:.6g}, standard_error={self.standard_error:.2g}, "
            f"interval=({self.interval[0]:.4g}, {self.interval[1]:.4g}), "
            f"unstable_share={self.unstable_share:.3g}, contributions={{{shares}}})"
        )


def uncertainty(
    problem: Problem,
    controller: Any = None,
    *,
    draws: int = 1000,
    level: float = 0.9,
    seed: int = 0,
    law: str | None = None,
) -> Uncertainty:
    """Carry the sampling error of an estimated process through to the cost.

    Processes are drawn from the normal approximation to the estimate's error, in the logs of
    positive parameters and the log odds of jumps, and priced as one sweep. The families of the
    holding times, the plant and the start are taken as known.

    Parameters
    ----------
    problem : Problem
        Its process must come from `estimate`, directly or through a file, and be unchanged.
    controller : Controller, Solution or array of shape ([modes,] inputs, states), optional
        Gains to hold fixed, in any form that `evaluate` takes. Without them the law is designed
        again for each draw, which shows how well the best attainable cost is known.
    draws : int
        The number of processes to draw.
    level : float
        The probability of the interval, between 0 and 1.
    seed : int
        The same seed gives the same draws.
    law : str, optional
        The law to design, as for `solve`. Not with a `controller`.

    Returns
    -------
    Uncertainty
        With `cost`, `standard_error`, `interval`, `unstable_share` and `contributions`.

    Raises
    ------
    InputError
        If the process has no record of its error or has changed since it was estimated, if an
        option is out of range, or under a JAX transformation.
    SolveError
        If the cost cannot be found on the estimate itself, or on most of the draws.

    Warns
    -----
    JsmjlsWarning
        If the log did not determine some parameter, or if some draws fail and are left out.

    Examples
    --------
    Twelve repairs say little about a plant that drifts away while it is down:

    >>> log = {"state": ["up", "down"] * 12, "hours": [10, 0.5, 20, 1, 30, 1.5] * 4}
    >>> process = sm.estimate(log, mode="state", duration="hours", family="exponential").process
    >>> B = {"up": 1, "down": 0}
    >>> problem = sm.Problem(process, A=0.35, B=B, Q=1, R=1, W=1, horizon=np.inf, x0=0)
    >>> result = sm.uncertainty(problem, -2, draws=200)
    >>> round(result.unstable_share, 1), result.interval[1], next(iter(result.contributions))
    (0.2, inf, 'down')
    """
    check_call(problem, None)
    _check_options(draws, level, seed)
    blocks = _covariance(problem)
    controller = None if controller is None else controller_for(problem, controller)
    size = sum(len(block.mean) for block in blocks)

    # The estimate, and one standard deviation each way along each axis of its error.
    axes = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    probes, reason = _costs(problem, _parameters(blocks, axes), controller, law, _TIGHTEST_RTOL)
    if np.isnan(probes[0]):
        raise SolveError(reason)
    variances = _relative_variances(probes)
    rtol = np.clip(_NUMERICAL_SHARE * np.sqrt(variances.sum()), _TIGHTEST_RTOL, _LOOSEST_RTOL)

    drawn = _parameters(blocks, _latin_hypercube(int(draws), size, int(seed)))
    costs, reason = _costs(problem, drawn, controller, law, float(rtol))
    found = _without_failures(costs, reason)
    unstable = np.isinf(costs) | _unstable_in_the_long_run(problem, drawn, controller)
    finite = found[np.isfinite(found)]
    return Uncertainty(
        cost=float(probes[0]),
        standard_error=float(finite.std(ddof=1)) if len(finite) > 1 else np.inf,
        interval=(_quantile(found, (1 - level) / 2), _quantile(found, (1 + level) / 2)),
        unstable_share=float(unstable[~np.isnan(costs)].mean()),
        contributions=_shares_by_mode(problem.process.names, blocks, variances),
        level=float(level),
        costs=costs,
    )


def _check_options(draws: Any, level: Any, seed: Any) -> None:
    def is_one(value: Any, kinds: str) -> bool:
        return np.ndim(value) == 0 and np.asarray(value).dtype.kind in kinds

    if not is_plain_call():
        raise InputError("problem: `uncertainty` cannot run under jit, vmap or grad")
    if not is_one(draws, "iu") or not 2 <= draws <= MAX_SWEEP_POINTS:
        limit = f"{MAX_SWEEP_POINTS:,}"
        raise InputError(f"draws: must be a whole number from 2 to {limit}, got {draws!r}")
    if not is_one(level, "f") or not 0 < level < 1:
        raise InputError(f"level: must be a probability between 0 and 1, as 0.9 is, got {level!r}")
    if not is_one(seed, "iu") or seed < 0:
        raise InputError(f"seed: must be a whole number, zero or more, got {seed!r}")


def _covariance(problem: Problem) -> tuple[ModeCovariance, ...]:
    """The record of each mode that has one, or a refusal that says why there is none."""
    process = problem.process
    if not isinstance(process, SemiMarkov) or not process.sampling.modes:
        raise InputError(
            "process: has no record of its sampling error, which only an estimate from a log "
            "carries. Take it from `estimate`, or write its file again with `jsmjls estimate --out`"
        )
    if mismatch := process.sampling.mismatch(process.stay_parameters()):
        raise InputError(
            f"process: the record of its sampling error no longer holds, since {mismatch}"
        )
    blocks = process.sampling.modes
    unknown = "; ".join(f"{path}: {reason}" for block in blocks for path, reason in block.unknown)
    if not any(block.coordinates for block in blocks):
        why = unknown or "the estimate took every stay as exact"
        raise InputError(f"process: no parameter has a sampling error to draw from ({why})")
    if unknown:
        warn(f"the interval is too narrow, as some parameters are held fixed ({unknown})")
    recorded = {block.mode for block in blocks}
    for name, holding in zip(process.names, process.holding, strict=True):
        if holding is not None and name not in recorded:
            warn(f"mode {name!r} has no record of its sampling error, so it is taken as exact")
    return blocks


def _latin_hypercube(draws: int, size: int, seed: int) -> Float[np.ndarray, "draws size"]:
    """Standard normal draws, one in each of `draws` equally likely slices of every axis."""
    generator = np.random.default_rng(seed)
    slices = generator.permuted(np.tile(np.arange(draws), (size, 1)), axis=1).T
    return ndtri((slices + generator.random((draws, size))) / draws)


def _parameters(
    blocks: Sequence[ModeCovariance], normals: Float[np.ndarray, "points size"]
) -> Columns:
    """The parameters, by path, at points given in standard deviations from the estimate."""
    columns: Columns = {}
    for block, own in zip(blocks, _by_mode(blocks, normals), strict=True):
        variances, axes = np.linalg.eigh(block.matrix)
        root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
        columns |= block.parameters(block.mean + own @ root)
    return columns


def _by_mode(blocks: Sequence[ModeCovariance], values: np.ndarray) -> list[np.ndarray]:
    return np.split(values, np.cumsum([len(block.mean) for block in blocks])[:-1], axis=-1)


def _costs(
    problem: Problem, columns: Columns, controller: Controller | None, law: str | None, rtol: float
) -> tuple[Costs, str]:
    """The cost at each point, and the reason for the first that failed."""
    table = sweep(problem, columns, grid=False, controller=controller, law=law, rtol=rtol)
    status = table.status.values
    unstable = np.isin(status, ("unstable", "not_stabilisable", "not_detectable"))
    costs = np.where(unstable, np.inf, np.where(status == "success", table.cost.values, np.nan))
    return costs, next(iter(table.reason.values[np.isnan(costs)]), "")


def _without_failures(costs: Costs, reason: str) -> Costs:
    failed = np.isnan(costs)
    count = f"{failed.sum():,} of {len(costs):,} draws failed"
    if failed.mean() >= 0.5:
        raise SolveError(f"{count}: {reason}")
    if failed.any():
        warn(f"{count} and are left out, which may narrow the interval: {reason}")
    return costs[~failed]


def _unstable_in_the_long_run(
    problem: Problem, columns: Columns, controller: Controller | None
) -> Bool[np.ndarray, "points"] | bool:
    """A horizon or a discount keeps an unstable loop's cost finite, so price it without either."""
    if controller is None or (problem.stationary and problem.discount is None):
        return False
    if curves_in((problem.A, problem.B, problem.C, problem.V, controller)):
        return False
    unused = dict.fromkeys(("N", "drift", "x_ref", "u_ref", "overhead", "discount"))
    endless = problem.replace(horizon=np.inf, Q=1, R=1, S=0, W=0, X0=1, **unused)
    return np.isinf(_costs(endless, columns, controller, None, _LOOSEST_RTOL)[0])


def _relative_variances(probes: Costs) -> Float[np.ndarray, "size"]:
    """The variance along each axis over the square of the cost, from a parabola through its probes.

    The parabola is fitted to the reciprocal of the cost. To first order that changes nothing, and
    it stays finite where a probe is unstable.
    """
    probes = np.where(np.isnan(probes), probes[0], probes)
    inverse = probes.min() / probes if 0 < probes.min() < np.inf else np.zeros_like(probes)
    ahead, behind = np.split(inverse[1:] - inverse[0], 2)
    return (ahead - behind) ** 2 / 4 + (ahead + behind) ** 2 / 2


def _shares_by_mode(
    names: Sequence[str], blocks: Sequence[ModeCovariance], variances: Float[np.ndarray, "size"]
) -> dict[str, float]:
    shares = dict.fromkeys(names, 0.0)
    for block, own in zip(blocks, _by_mode(blocks, variances), strict=True):
        shares[block.mode] = float(own.sum() / (variances.sum() or 1))
    return dict(sorted(shares.items(), key=lambda item: -item[1]))


def _quantile(costs: Costs, probability: float) -> float:
    """The draw of rank k, from 0, stands for the middle of its slice: (k + 1/2) / draws."""
    rank = np.clip(probability * len(costs) - 0.5, 0, len(costs) - 1)
    below, above = np.sort(costs)[[int(np.floor(rank)), int(np.ceil(rank))]]
    return float(above if np.isinf(above) else below + (above - below) * (rank % 1))
