"""Which law and verb takes which feature of a problem, and which features cannot be joined."""

import dataclasses
from collections.abc import Callable

from ..control import laws
from ..errors import InputError
from ..model.problem import Problem
from ..model.process import SemiMarkov

LAWS = tuple(reversed(laws.LAWS))
VERBS = ("solve", "evaluate", "moments", "simulate", "stability")


@dataclasses.dataclass(frozen=True)
class Feature:
    """Something that a problem may use, with the laws and the verbs that take it."""

    description: str
    is_used: Callable[[Problem], bool]
    laws: tuple[str, ...] = LAWS
    verbs: tuple[str, ...] = VERBS


def _given(name: str) -> Callable[[Problem], bool]:
    return lambda problem: getattr(problem, name) is not None


def _is_under_way(problem: Problem) -> bool:
    return problem.process.steady or problem.process.initial_age is not None


def _has_timed_clusters(problem: Problem) -> bool:
    return isinstance(problem.process, SemiMarkov) and problem.process.hidden


FEATURES = {
    "N": Feature("a cross weight", _given("N")),
    "drift": Feature("a drift", _given("drift")),
    "x_ref": Feature("a set-point for the state", _given("x_ref")),
    "u_ref": Feature("a set-point for the input", _given("u_ref")),
    "reset": Feature("resets of the state", _given("reset")),
    "discount": Feature("discounting", _given("discount")),
    "initial_age": Feature("a stay already under way", _is_under_way),
    "steady": Feature("a steady start", lambda problem: problem.process.steady),
    "C": Feature("output feedback", _given("C"), ("exponential", "occupancy", "age")),
    "P0": Feature("a random start about x0", _given("P0")),
    "detection": Feature("late or wrong detection", _given("detection"), ("covariance",)),
    "clusters": Feature("clusters of semi-Markov modes", _has_timed_clusters, ("covariance",)),
    "dt": Feature("discrete time", _given("dt"), ("exponential", "covariance", "age")),
}

# Pairs of features that have no exact cost together. `simulate` and `stability` need none.
APART: tuple[tuple[str, str], ...] = (
    ("C", "detection"),
    ("C", "clusters"),
    ("dt", "detection"),
    ("steady", "detection"),
)
_EXACT_VERBS = ("solve", "evaluate", "moments")


def features_of(problem: Problem) -> list[str]:
    """The names of the features that the problem uses."""
    return [name for name, feature in FEATURES.items() if feature.is_used(problem)]


def require(problem: Problem, verb: str, law: str | None = None) -> None:
    """Refuse, by name, a feature that this verb or law does not take, or a pair that none does."""
    used = features_of(problem)
    for first, second in APART if verb in _EXACT_VERBS else ():
        if first in used and second in used:
            raise InputError(
                f"{first} and {second}: {FEATURES[first].description} cannot be combined with "
                f"{FEATURES[second].description} in `{verb}`; `simulate` takes both"
            )
    for name in used:
        feature = FEATURES[name]
        if verb not in feature.verbs:
            raise _refusal(name, f"`{verb}`", feature.verbs)
        if law is not None and law not in feature.laws:
            raise _refusal(name, f"the {law} law", feature.laws)


def refusal_of(problem: Problem, law: str) -> str | None:
    """Why the law does not take this problem's features, if it does not."""
    try:
        require(problem, "solve", law)
    except InputError as error:
        return str(error)
    return None


def _refusal(name: str, subject: str, takers: tuple[str, ...]) -> InputError:
    others = f"; these do: {', '.join(takers)}" if takers else ""
    return InputError(f"{name}: {subject} does not take {FEATURES[name].description}{others}")
