"""The control laws, one to a file, and the table to choose them from."""

from ...errors import InputError
from ...model.problem import Problem
from . import age, covariance, exponential, occupancy
from .design import Law

# From the law that sees most to the one that sees least.
LAWS = {
    "age": Law(
        age.design,
        "Sets its gains by the mode and by how long that mode has lasted, so it can prepare for a "
        "jump that is due.",
    ),
    "covariance": Law(
        covariance.design,
        "Needs no timer: it sets its gains by the mode as far as that is known, and tunes them on "
        "the real stays.",
        sees_the_mode=False,
    ),
    "occupancy": Law(
        occupancy.design,
        "Needs no timer: it sets its gains by the mode, averaged over how long that mode is likely "
        "to have lasted.",
        has_stationary_form=False,
        uses_fits=True,
    ),
    "exponential": Law(
        exponential.design,
        "The usual Markov design. It knows only the mean stays, and takes a jump to be as likely "
        "at one moment as at any other.",
        is_memoryless=True,
    ),
}


def objection(problem: Problem, law: str) -> str | None:
    """Why a law does not apply to a problem, if it does not."""
    if problem.process.hidden and LAWS[law].sees_the_mode:
        return (
            f"the {law} law has to see the mode, and this process has hidden modes, which share a "
            "cluster; use the covariance law"
        )
    if problem.detection is not None and LAWS[law].sees_the_mode:
        return (
            f"the {law} law has to see the mode, and with `detection` it is reported late or "
            "wrongly; use the covariance law"
        )
    if problem.stationary and not LAWS[law].has_stationary_form:
        return (
            f"the {law} law weighs phases by their probability at each time, and has no "
            "stationary form; over an infinite horizon use the age or the covariance law"
        )
    return None


def choose_law(problem: Problem, law: str | None) -> str:
    """The law asked for, checked, or else the first that applies."""
    if law is None:
        return next(name for name in LAWS if not objection(problem, name))
    if law not in LAWS:
        raise InputError(f"law: expected one of {', '.join(LAWS)}, got {law!r}")
    if reason := objection(problem, law):
        raise InputError(f"law: {reason}")
    return law
