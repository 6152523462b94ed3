"""Late and wrong detection, as a plain problem on pairs of a true mode and a report.

A stay splits at the delay. Until then it is *pending*, and the last report holds. What is left of
it is *reported*. Both parts are semi-Markov stays, so every solver takes the new problem, in which
the pairs that share a report form a cluster.
"""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..distributions.base import Scalar
from ..errors import InputError
from ..model.controller import Controller
from ..model.curves import Curve, Varying, at
from ..model.detection import Detection
from ..model.fields import BY_MODE
from ..model.problem import Problem
from ..model.process import Process
from ..model.split_stays import Interrupted, remainder, rerouted
from ..model.stays import Stay
from ..numerics.arrays import compiled, is_traced, map_alike, replaced
from ..numerics.linalg import product, spectral_abscissa
from .chained import paces_of
from .outcome import Outcome

_INSTANT = 1e-7  # of the shortest time scale; it stands in for a delay of zero


class Pairs(NamedTuple):
    """The true mode and the report of each new mode.

    The pending pairs come first, by report, and then the reported ones. The first stay is known
    from the start and gets no report, so it may need modes of its own, which come last.
    """

    true: Int[np.ndarray, "pairs"]
    report: Int[np.ndarray, "pairs"]
    pending: slice
    reported: slice
    first: Int[np.ndarray, "modes"]  # where a start in each mode is

    @classmethod
    def of(cls, problem: Problem) -> Self:
        assert problem.detection is not None
        modes, confused = len(problem.process.names), problem.detection.confusion is not None
        every, alike = np.indices((modes, modes)).reshape(2, -1), np.tile(np.arange(modes), (2, 1))
        blocks = [every, every if confused else alike]
        end = modes**2 + blocks[1].shape[1]
        first = (modes + 1) * np.arange(modes)
        if confused or problem.process.initial_age is not None:
            blocks, first = [*blocks, alike], end + np.arange(modes)
        report, true = np.hstack(blocks)
        return cls(true, report, slice(modes**2), slice(modes**2, end), first)


class Detected(Process):
    """The process of the pairs."""

    parts: tuple[Stay, ...]
    initial: Float[Array, "modes"]
    initial_age: Scalar | None
    valid: Bool[Array, ""]  # whether the problem that it came from is
    names: tuple[str, ...] = eqx.field(static=True)
    labels: tuple[str | None, ...] = eqx.field(static=True)
    steady: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    def most_phases(self) -> None:
        return None

    def stays(self) -> list[Stay]:
        return list(self.parts)

    def links(self) -> Bool[np.ndarray, "modes modes"]:
        return np.array([stay.probabilities() for stay in self.parts]) > 0

    def memoryless(self) -> Self:
        raise InputError("detection: a fixed delay has no memoryless form")

    def is_valid(self) -> Bool[Array, ""]:
        return self.valid


class _Rows(Curve):
    """A curve by mode, with its modes repeated or reordered."""

    curve: Curve
    rows: tuple[int, ...] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.rows), *self.curve.shape[1:])

    def __call__(self, t: Scalar | float) -> Array:
        return self.curve(t)[np.array(self.rows)]


def is_late(problem: Problem) -> bool:
    """Whether a report may differ from the true mode."""
    detection = problem.detection
    if detection is None:
        return False
    return detection.confusion is not None or is_traced(detection) or np.any(detection.delay).item()


def without_detection(problem: Problem) -> Problem:
    """The problem with every mode reported at once."""
    return replaced(problem, detection=None)


def closed_loop_on_pairs(
    problem: Problem, controller: Controller, *, any_start: bool = False
) -> tuple[Problem, Controller]:
    """A plain problem and controller with the same closed loop. With `any_start`, it holds for a
    start in every mode."""
    if problem.detection is None:
        return problem, controller
    if problem.dt is not None or (controller.observer is not None and problem.C is not None):
        raise InputError(
            f"{'dt' if problem.dt else 'C'} and detection: only `simulate` takes both together"
        )
    if controller.ages is not None:
        raise InputError(
            "controller: its gains depend on the age of the stay, which a late detector does not "
            "report; give gains by mode, or use `simulate`"
        )
    if not is_late(problem):
        return without_detection(problem), controller
    paired = on_pairs(problem, controller.gains, any_start=any_start)
    gains = _rows(controller.gains, Pairs.of(problem).report)
    names, labels = paired.process.names, paired.process.labels
    return paired, replaced(controller, gains=gains, names=names, labels=labels)


@compiled
def on_pairs(problem: Problem, gains: Varying | None, *, any_start: bool = False) -> Problem:
    """The plain problem on pairs. `gains`, by report, are those that will be priced, if known."""
    pairs = Pairs.of(problem)
    process, lasts = _process(problem, pairs, _delays(problem, gains))
    fields: dict[str, Any] = {name: _rows(getattr(problem, name), pairs.true) for name in BY_MODE}
    if problem.reset is not None:  # a report is no jump
        jumped = np.arange(len(pairs.true)) < pairs.pending.stop
        fields["reset"] = jnp.where(jumped[:, None, None], fields["reset"], np.eye(problem.states))
    if problem.stationary or any_start:
        fields |= _without_impossible(problem, pairs, lasts, gains, any_start)
    return replaced(problem, process=process, detection=None, **fields)


def with_instant_error(found: Outcome, detection: Detection) -> Outcome:
    """`found` with the error of taking a delay of zero as an instant."""
    return replaced(found, age_error=found.age_error + _instant_error(found.cost, detection.delay))


@compiled
def _instant_error(cost: Scalar, delay: Float[Array, "modes"]) -> Scalar:
    applies = (delay == 0).any() & jnp.isfinite(cost)
    return jnp.where(applies, 3 * _INSTANT * abs(jax.lax.stop_gradient(cost)), 0)


def by_true_mode(problem: Problem, by_pair: Float[Array, "... pairs"]) -> Float[Array, "... modes"]:
    """Add up the probabilities of the pairs of each true mode."""
    if not is_late(problem):
        return by_pair
    return by_pair @ np.eye(len(problem.process.names))[Pairs.of(problem).true]


def _rows(value: Varying | None, rows: np.ndarray) -> Any:
    if isinstance(value, Curve):
        return _Rows(value, tuple(rows.tolist()))
    return None if value is None else value[rows]


def _delays(problem: Problem, gains: Varying | None) -> Float[Array, "modes"]:
    """A grid needs a stay of some length. The derivative at zero is the one from the right."""
    assert problem.detection is not None
    delay, stays = problem.detection.delay, problem.process.stays()
    shortest = map_alike(lambda stay: stay.time_scale(), stays).min()
    rate = paces_of(problem.with_process(None), gains).rate.max() + 1 / shortest
    rate += 1 / problem.horizon
    instant = _INSTANT / jnp.where(rate > 1e-100, rate, 1)
    return delay + jax.lax.stop_gradient(jnp.maximum(instant - delay, 0))


def _confusion(problem: Problem) -> Float[Array, "modes modes"]:
    assert problem.detection is not None
    confusion = problem.detection.confusion
    if confusion is None:
        return jnp.eye(len(problem.process.names))
    return confusion / confusion.sum(axis=1, keepdims=True)  # keeps derivatives on the simplex


def _process(
    problem: Problem, pairs: Pairs, delays: Float[Array, "modes"]
) -> tuple[Detected, Bool[Array, "modes"]]:
    """Also whether a stay in each mode can last until it is reported."""
    process, count = problem.process, len(pairs.true)
    stays, names, index = process.stays(), process.names, np.arange(count)
    remainders, lasts = zip(*map(remainder, stays, delays), strict=True)
    is_reported = np.isin(index, index[pairs.reported])
    reports = _confusion(problem)[:, pairs.report] * (
        is_reported[None] & (pairs.true[None] == np.arange(len(stays))[:, None])
    )

    def part(pair: int, mode: int, report: int) -> Stay:
        def to_pending(by_mode: Array) -> Array:
            room = report * len(stays), count - (report + 1) * len(stays)
            return jnp.pad(by_mode, [(0, 0)] * (by_mode.ndim - 1) + [room])

        stay = rerouted((remainders if is_reported[pair] else stays)[mode], to_pending)
        pending = pair < pairs.pending.stop
        return Interrupted.of(stay, delays[mode], reports[mode]) if pending else stay

    detected = Detected(
        parts=tuple(map(part, index.tolist(), pairs.true, pairs.report)),
        initial=jnp.zeros(count).at[pairs.first].set(process.initial),
        initial_age=process.initial_age,
        valid=problem.is_valid(),
        names=tuple(f"{n}: {names[pairs.true[n]]} as {names[pairs.report[n]]}" for n in index),
        labels=tuple(str(process.clusters[report]) for report in pairs.report),
    )
    return detected, jnp.stack(lasts)


def _without_impossible(
    problem: Problem,
    pairs: Pairs,
    lasts: Bool[Array, "modes"],
    gains: Varying | None,
    any_start: bool,
) -> dict[str, Array]:
    """A and B, with a fast stable plant in the pairs that cannot occur.

    Stability is judged in every mode, reached or not, and these must not count. A wrong report of
    probability zero is kept if its loop is stable, for the derivative in that probability.
    """
    A, B = at(problem.A, 0.0), at(problem.B, 0.0)
    made, loops = _confusion(problem) > 0, A[:, None]
    if gains is not None:
        loops += product(B[:, None], at(gains, 0.0)[None, ..., : problem.states])
        if not any_start and problem.detection and problem.detection.confusion is not None:
            made |= spectral_abscissa(jax.lax.stop_gradient(loops)) < 0
    made &= lasts[:, None]
    heard = made.any(axis=0) | (problem.process.initial > 0) | any_start
    reported = made[pairs.true, pairs.report][pairs.reported]
    possible = heard[pairs.report].at[pairs.reported].set(reported)[:, None, None]
    speed = jax.lax.stop_gradient(abs(loops).sum(axis=-1).max())
    decay = -jnp.where(speed > 0, speed, 1) * np.eye(problem.states)[None]
    return {"A": jnp.where(possible, A[pairs.true], decay), "B": possible * B[pairs.true]}
