"""The error of a cost, measured by running it again.

The pass that is returned runs on the finer grid. A check runs on the coarser grid with looser
steps. Where it differs by enough to matter, a second check on that grid, with the first pass's
steps, tells the error in age from the error in time. An exact chain has only the one error, and so
has an infinite horizon or discrete time.
"""

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..distributions.base import Scalar
from ..errors import Status
from ..machine import cores
from ..numerics.arrays import compiled, is_eager, is_plain_call, made_once, replaced, select, take
from ..numerics.kernel import in_any_of_batch
from ..ode.effort import QUICK, TRACED, Effort
from ..progress import Advance, showing
from .chained import Chained, Chains
from .outcome import Outcome, first_failure, summary_of

Found = TypeVar("Found", bound=Outcome)
Result = TypeVar("Result")
# Of a problem on a chain, other arguments and a step's tolerance, with the keyword `effort`.
Stage = Callable[..., Result]

_LOOSER = 16  # the first check's tolerance, whose error is then several times that of the others
_CLOSE = 2  # times a step's tolerance, which is itself well within the cost's
_CHANCE = 0.05  # of the tolerance: two grids that agree more closely may do so by chance
_SLOW = 3  # an error that falls as 1 / cells is up to this many times the gap between the grids
_USELESS = 0.05  # a relative error past which a cost is withheld

_beside = ThreadPoolExecutor(thread_name_prefix="jsmjls")
_compiled: set[tuple] = set()
_whole = made_once(compiled)


def measured(
    stage: Stage[Found], chains: Chains, *args: Any, tolerance: Scalar | float, effort: Effort
) -> Found:
    """Run `stage`, and add its errors. A failure has no finite number."""
    fine, coarse = chains
    looser = [] if fine.stationary or fine.dt else [_LOOSER * tolerance]
    tolerances = looser if coarse is None else [*looser, tolerance]
    other, fixed = fine if coarse is None else coarse, args
    plain = is_plain_call(chains, args, tolerance)
    if not plain:
        other, fixed = jax.lax.stop_gradient((other, args))
    eager = is_eager(other, fixed, tolerance)
    # A small problem's checks share the program of the pass that they check.
    shares = fine.is_small and eager
    brief = effort if shares else dataclasses.replace(effort, tabulates=False)

    def check(tolerance: Scalar | float) -> Outcome:
        return summary_of(run(stage, other, *fixed, tolerance, effort=brief))

    def main() -> Found:
        return run(stage, fine, *args, tolerance, effort=effort)

    if not tolerances:
        return judged(main(), fine, [])
    if eager:
        sizes = fine.chain.shape, fine.terminal.shape, *map(np.shape, jax.tree.leaves(args))
        shape = stage, effort, sizes, fine.stationary
        # Two threads that met the same new program would both compile it.
        waits = cores() == 1 or (shares and plain and shape not in _compiled)
        with _meanwhile(lambda: check(tolerances[0]), waits) as first_check:
            found = jax.block_until_ready(main())
            checks = [first_check()]
        _compiled.add(shape)
        if tolerances[1:]:
            numbers = found.cost, checks[0].cost, tolerance
            with np.errstate(invalid="ignore", over="ignore"):
                if not _agree(
                    *map(np.asarray, numbers if plain else jax.lax.stop_gradient(numbers))
                ):
                    checks.append(check(tolerance))
    else:
        found = main()
        checks = _traced_checks(check, jax.lax.stop_gradient(found.summary()), tolerances)
    chance = 0.0 if looser else _CHANCE * tolerance
    return judged(found, fine, checks[::-1], on_grid=coarse is not None, chance=chance)


def _agree(cost: Any, check: Any, tolerance: Any) -> Any:
    """Whether the two errors together are too small for either to need refining."""
    return abs(cost - check).max() <= _CLOSE * tolerance * abs(cost).max()


def _traced_checks(
    check: Callable[[Scalar], Outcome], found: Outcome, tolerances: list
) -> list[Outcome]:
    """One program runs each in turn. A check that is not needed repeats the one before."""

    def in_turn(state: tuple[Outcome, Array], tolerance: Scalar) -> tuple[tuple, Outcome]:
        before, wanted = state

        def again() -> Outcome:
            return jax.tree.map(
                lambda new, old: jnp.asarray(new, old.dtype), check(tolerance), before
            )

        now = select(wanted, jax.lax.cond(in_any_of_batch(wanted), again, lambda: before), before)
        return (now, ~_agree(found.cost, now.cost, tolerances[-1])), now

    start = jax.tree.map(jnp.asarray, found), jnp.array(True)
    stacked = jax.lax.scan(in_turn, start, jax.lax.stop_gradient(jnp.stack(tolerances)))[1]
    return [take(stacked, index) for index in range(len(tolerances))]


def run(stage: Stage[Result], problem: Chained, *args: Any, effort: Effort) -> Result:
    """One pass. Short work is one compiled program, and long work returns to Python as it goes."""
    if is_plain_call(problem, args) and (
        not problem.is_small or effort.steps > max(QUICK.steps, TRACED.steps)
    ):
        return stage(problem, *args, effort=effort)
    return _whole(stage)(problem, *args, effort=effort)


def judged(
    found: Found,
    problem: Chained,
    checks: list[Outcome],
    on_grid: bool = False,
    chance: Scalar | float = 0.0,
) -> Found:
    """`found` with the errors that its checks show, the loosest last, and its final status. The
    relative error in age is at least `chance`."""
    plain = is_plain_call(found)
    xp: Any = np if plain or is_eager(found.cost, problem.valid) else jnp

    def fetch(value: Any) -> Any:
        return xp.asarray(value if plain else jax.lax.stop_gradient(value))

    valid, main = fetch(problem.valid), summary_of(found, fetch)
    passes = [main, *(summary_of(each, fetch) for each in checks)]
    time_error, age_error = main.time_error, xp.zeros(())
    statuses = [~valid * Status.INVALID_INPUT, main.status]
    statuses.append(~xp.isfinite(main.cost).all() * Status.DIVERGED)

    def gap(one: Outcome, other: Outcome) -> Scalar:
        sound = (one.status == Status.SUCCESS) & (other.status == Status.SUCCESS)
        largest = abs(one.cost - other.cost).max()
        return xp.where(sound & (largest < np.inf), largest, np.inf)

    with np.errstate(invalid="ignore", over="ignore"):
        if on_grid:
            # A grid too coarse for its problem can blow up where a finer one does not.
            age_error = xp.fmax(gap(main, passes[1]), fetch(chance) * abs(main.cost).max())
            if problem.grain is not None:
                grain = fetch(problem.grain)
                age_error = xp.where(grain > 0, _SLOW, 1) * age_error + grain * abs(main.cost).max()
            statuses.append((passes[1].status == Status.TOO_MANY_STEPS) * Status.TOO_MANY_STEPS)
        if len(checks) > on_grid:
            time_error = time_error + xp.where(age_error < np.inf, gap(*passes[-2:]) / 2, 0)
        useless = time_error + age_error > _USELESS * abs(main.cost).max() + 1e-6 * main.magnitude
    status = first_failure(*statuses, useless * Status.UNRESOLVED, xp=xp)
    found = replaced(found, status=status, time_error=time_error, age_error=age_error)
    if xp is np and status == Status.SUCCESS:
        return found
    spoilt = _masked(found)
    if xp is np and status == Status.UNRESOLVED:  # refinement reads which error is to blame
        return replaced(spoilt, time_error=time_error, age_error=age_error)
    return spoilt


@compiled
def _masked(found: Found) -> Found:
    return found.masked()


@contextlib.contextmanager
def _meanwhile(check: Callable[[], Outcome], waits: bool) -> Iterator[Callable[[], Outcome]]:
    """Run a check on another thread or, if it `waits`, when its result is asked for."""
    abandoned = threading.Event()

    def advance(count: int) -> None:
        if abandoned.is_set():
            raise CancelledError

    def silent(description: str, total: int | None) -> contextlib.AbstractContextManager[Advance]:
        return contextlib.nullcontext(advance)

    def on_thread() -> Outcome:
        with jax.enable_x64(), showing(silent):
            return jax.block_until_ready(check())

    try:
        yield check if waits else _beside.submit(on_thread).result
    finally:
        abandoned.set()
