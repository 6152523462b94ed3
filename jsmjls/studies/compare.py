"""Every law that applies to a problem, side by side."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor

import jax

from ..control.laws import LAWS, choose_law, objection
from ..control.refinement import Options
from ..errors import InputError, Status
from ..model.problem import Problem
from ..numerics.arrays import is_plain_call
from ..progress import progress
from .attempts import checked_options, raise_on_failure
from .features import refusal_of, require
from .results import Solution
from .solve import check_stabilising_gain_is_optimal, lower_bound, solved


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Mapping[str, Solution]):
    """The solution of each law, by name, from the one that sees most to the one that sees least.

    `optimum` is the age law's cost or, where modes are hidden, the cost if they were not: a bound.
    `skipped` says why a law is missing.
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
    problem: Problem, *, order: int | None = None, tune: bool = False, rtol: float | None = None
) -> Comparison:
    """Solve with each law that applies. The options are those of `solve`.

    A failure of the default law raises; one of another law is listed under `skipped`.
    """
    options = checked_options(problem, rtol=rtol, order=order, tune=tune)
    if not is_plain_call():
        raise InputError("problem: `compare` cannot be transformed; transform `solve` for each law")
    default = choose_law(problem, None)
    require(problem, "solve", default)
    check_stabilising_gain_is_optimal(problem)
    reasons = {law: objection(problem, law) or refusal_of(problem, law) for law in LAWS}
    skipped = {law: reason for law, reason in reasons.items() if reason}
    solutions = _solve_all(options, problem, [law for law in LAWS if law not in skipped])
    raise_on_failure(solutions[default].status)
    found: dict[str, Solution] = {}
    for law, solution in solutions.items():
        if solution.status in (Status.SUCCESS, Status.UNSTABLE):
            found[law] = solution
        else:
            skipped[law] = Status(int(solution.status)).message
    optimum = found["age"].cost if "age" in found else lower_bound(problem, options)
    return Comparison(found, float(optimum), skipped)


def _solve_all(options: Options, problem: Problem, laws: list[str]) -> dict[str, Solution]:
    """The laws that need no fit go to a second thread, since most of the wait is compilation."""
    found: dict[str, Solution] = {}

    def solve_each(*some: str) -> None:
        with jax.enable_x64():
            for law in filter(laws.__contains__, some):
                found[law] = solved(problem, law, options)
                advance(1)

    with progress("Comparing laws", len(laws)) as advance, ThreadPoolExecutor(1) as pool:
        beside = pool.submit(solve_each, "exponential", "age")
        solve_each("occupancy", "covariance")
        beside.result()
    return {law: found[law] for law in laws}
