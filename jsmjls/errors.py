"""What can go wrong, and what to do about it."""

import enum
import os
import sys
import warnings


class InputError(ValueError):
    """Bad input. The message names the field and the cause.

    Examples
    --------
    >>> sm.Weibull(shape=-1, scale=1)
    Traceback (most recent call last):
    jsmjls.errors.InputError: Weibull.shape: must be positive, got -1
    """


class SolveError(RuntimeError):
    """A numerical failure. The message names the remedy.

    Examples
    --------
    >>> sm.solve(sm.Problem(sm.Markov([[0]]), A=1, B=0, Q=1, R=1, horizon=np.inf, x0=1))
    Traceback (most recent call last):
    jsmjls.errors.SolveError: the plant cannot be stabilised ...
    """


class JsmjlsWarning(UserWarning):
    """A result that stands, but deserves a second look.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=sm.JsmjlsWarning):
    ...     sm.Markov(np.zeros((3, 3)), initial=[0.333, 0.333, 0.333])
    Traceback (most recent call last):
    jsmjls.errors.JsmjlsWarning: initial: probabilities sum to 0.999 and were renormalised
    """


def warn(message: str) -> None:
    """Issue a `JsmjlsWarning` that points at the first caller outside this package."""
    package, frame, level = os.path.dirname(__file__) + os.sep, sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JsmjlsWarning, stacklevel=level)


class Status(enum.IntEnum):
    """How a computation ended. Under a JAX transformation it is an array of these codes.

    Examples
    --------
    >>> print(sm.Status(2).message)
    the integration ran out of steps; raise max_steps ...
    """

    SUCCESS = 0
    INVALID_INPUT = 1
    TOO_MANY_STEPS = 2
    DIVERGED = 3
    UNRESOLVED = 4
    NOT_STABILISABLE = 5
    UNSTABLE = 6
    NOT_CONVERGED = 7
    NOT_DETECTABLE = 8

    @property
    def message(self) -> str:
        """The cause and the remedy, in words."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: "success",
    Status.INVALID_INPUT: (
        "a parameter is outside its range or not finite; build the same problem outside any JAX "
        "transformation to learn which"
    ),
    Status.TOO_MANY_STEPS: (
        "the integration ran out of steps; raise max_steps (a plain call gives what it needed in "
        "stats['max_steps']), loosen rtol, shorten the horizon, or use horizon=inf"
    ),
    Status.DIVERGED: (
        "the cost grew past the floating-point range; shorten the horizon, or check that the "
        "controller can hold every unstable mode"
    ),
    Status.UNRESOLVED: (
        "the age grid or the steps do not resolve this problem; raise cells (a plain call gives "
        "what it needed in stats['cells']), tighten rtol, or shorten the horizon"
    ),
    Status.NOT_STABILISABLE: (
        "the plant cannot be stabilised in mean square under this law; give the unstable modes "
        "more control authority or shorter stays, or use a finite horizon"
    ),
    Status.UNSTABLE: (
        "the closed loop is not mean-square stable, so its cost is infinite; use the age law, or "
        "a finite horizon"
    ),
    Status.NOT_CONVERGED: "the iteration did not converge; loosen rtol, or rescale the state",
    Status.NOT_DETECTABLE: (
        "no observer under this law can follow the plant in mean square; let C see the unstable "
        "states, shorten the stays in which it does not, give W a share in every marginal state, "
        "or use a finite horizon"
    ),
}
