"""Every law that applies to a problem, side by side."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from ..control.laws import LAWS, choose_law, objection
from ..control.refinement import Options
from ..errors import InputError, Status
from ..model.problem import Problem
from ..numerics.arrays import is_plain_call
from ..progress import progress
from .checks import checked_options, raise_on_failure
from .features import refusal_of, require
from .results import Solution
from .solve import check_stabilising_gain_is_optimal, lower_bound, solved


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Mapping[str, Solution]):
    """The solution of each law by name, as `compare` returns it. It reads like a dict.

    The laws run from the one that sees most to the one that sees least.

    Attributes
    ----------
    solutions : dict
        The `Solution` of each law.
    optimum : float
        The age law's cost. Where modes are hidden or reported late, it is the cost if they were
        not, which no law can beat.
    excess : dict
        How much more each law costs than `optimum`, as a fraction of it.
    skipped : dict
        Why a law is missing.

    Examples
    --------
    >>> problem = sm.Problem(sm.Markov([[0]]), A=1, B=1, Q=1, R=1, horizon=np.inf, x0=1)
    >>> comparison = sm.compare(problem)
    >>> list(comparison), list(comparison.skipped)
    (['age', 'covariance', 'exponential'], ['occupancy'])
    >>> print(f"{comparison['age'].cost:.5f} {comparison.excess['exponential']:.0%}")
    2.41421 0%
    """

    solutions: dict[str, Solution]
    optimum: float
    skipped: dict[str, str]

    @property
    def excess(self) -> dict[str, float]:
        """How much more each law costs than the optimum, as a fraction of it."""

        def fraction(cost: float) -> float:
            if self.optimum == 0:
                return 0.0 if cost == 0 else math.inf
            return cost / self.optimum - 1

        return {law: fraction(float(solution.cost)) for law, solution in self.items()}

    def __getitem__(self, law: str) -> Solution:
        return self.solutions[law]

    def __iter__(self) -> Iterator[str]:
        return iter(self.solutions)

    def __len__(self) -> int:
        return len(self.solutions)

    def __repr__(self) -> str:
        rows = [
            f"{law:<12}{self[law].cost:>14.7g}{over:>+10.1%}" for law, over in self.excess.items()
        ]
        return "\n".join([f"{'law':<12}{'cost':>14}{'excess':>10}", *rows])


def compare(
    problem: Problem,
    *,
    order: int | None = None,
    tune: bool = False,
    rtol: float | None = None,
    laws: Iterable[str] | str | None = None,
) -> Comparison:
    """Design a controller by each law, and price them all on the problem's own process.

    It shows what is gained by timing the stays, and what is lost by taking them as exponential.

    Parameters
    ----------
    problem : Problem
        The process, the plants and the weights.
    order, tune, rtol
        As for `solve`.
    laws : list of str, optional
        The laws to compare, as a list or as "age,exponential". The default is all of them. The
        optimum is found whichever are chosen, since each excess is measured from it.

    Returns
    -------
    Comparison
        A law that does not apply, or that fails after the first, is listed under `skipped`.

    Raises
    ------
    InputError
        If a law is unknown, if none of those chosen applies, or under a JAX transformation.
    SolveError
        If the first law fails, as when the plant cannot be stabilised.

    Examples
    --------
    The actuator is dead while the plant is down, and a repair takes about one unit of time.

    >>> stays = [sm.Weibull(4, 1.5), sm.Erlang(6, 6)]
    >>> process = sm.SemiMarkov([[0, 1], [1, 0]], stays, names=["up", "down"])
    >>> problem = sm.Problem(process, A=0.3, B=[1, 0], Q=1, R=1, horizon=np.inf, x0=1)
    >>> comparison = sm.compare(problem, laws=["age", "exponential"])
    >>> list(comparison), comparison.excess["exponential"] > 0.01
    (['age', 'exponential'], True)
    """
    *_, whole = growing_comparison(problem, order=order, tune=tune, rtol=rtol, laws=laws)
    return whole


def growing_comparison(
    problem: Problem, *, laws: Iterable[str] | str | None = None, **settings: Any
) -> Iterator[Comparison]:
    """`compare`, which yields the comparison so far each time that a law joins it."""
    options = checked_options(problem, **settings)
    if not is_plain_call():
        raise InputError("problem: `compare` cannot be transformed; transform `solve` for each law")
    default = choose_law(problem, None)
    require(problem, "solve", default)
    reasons = {law: objection(problem, law) or refusal_of(problem, law) for law in _chosen(laws)}
    skipped = {law: reason for law, reason in reasons.items() if reason}
    if len(skipped) == len(reasons):
        raise InputError(f"laws: {next(iter(skipped.values()))}")
    check_stabilising_gain_is_optimal(problem)

    found: dict[str, Solution] = {}
    for law, solution in _in_turn(problem, [law for law in reasons if law not in skipped], options):
        if not found:
            raise_on_failure(solution.status)
            optimum = _optimum(problem, solution, options)
        if solution.status in (Status.SUCCESS, Status.UNSTABLE):
            found[law] = solution
        else:
            skipped[law] = Status(int(solution.status)).message
        yield Comparison(dict(found), optimum, dict(skipped))


def _chosen(laws: Iterable[str] | str | None) -> list[str]:
    """In the order of the table."""
    if laws is None:
        return list(LAWS)
    names = laws.replace(",", " ").split() if isinstance(laws, str) else laws
    names = list(names) if isinstance(names, Iterable) else []
    if not names or not all(isinstance(name, str) and name in LAWS for name in names):
        raise InputError(f"laws: expected one or more of {', '.join(LAWS)}, got {laws!r}")
    return [law for law in LAWS if law in names]


def _optimum(problem: Problem, first: Solution, options: Options) -> float:
    """The cost under the first law of the table, with every mode in view if it has to be."""
    best = next(iter(LAWS))
    if first.law == best:
        return float(first.cost)
    if objection(problem, best):
        return float(lower_bound(problem, options))
    return float(solved(problem, best, options).cost)


def _in_turn(problem: Problem, laws: list[str], options: Options) -> Iterator[tuple[str, Solution]]:
    """Each solution, as soon as it and those before it are ready.

    Most of the wait is compilation, so the laws that need fits go to a second thread.
    """

    def solve(law: str) -> Solution:
        with jax.enable_x64():
            return solved(problem, law, options)

    with ThreadPoolExecutor(1) as pool:
        beside = {law: pool.submit(solve, law) for law in laws if LAWS[law].uses_fits}
        own = (law for law in laws if law not in beside)
        found: dict[str, Solution] = {}
        for law in laws:
            # While the other thread is busy, this one works ahead.
            while law not in found and not (law in beside and beside[law].done()):
                if (ahead := next(own, None)) is None:
                    break
                found[ahead] = solve(ahead)
            if law in beside:
                with progress(f"Solving: {law} law"):
                    found[law] = beside[law].result()
            yield law, found[law]
