"""Starting JAX, which a command puts off until its input has been checked."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError, JsmjlsWarning

if TYPE_CHECKING:
    from ..io.controllers.gain_arrays import GainArrays
    from ..io.problems.problem_file import CheckedProblem
    from ..model.controller import Controller
    from ..model.problem import Problem


def start_jax() -> None:
    """Import JAX and set it up for this process."""
    import jax

    from .cache import use_cache

    jax.config.update("jax_enable_x64", True)
    use_cache()


def open_problem(path: Path) -> "Problem":
    """The problem in a file. An invalid file is refused before JAX is imported."""
    from ..io.problems.documents import located
    from ..io.problems.problem_file import read_problem

    checked = read_problem(path)
    start_jax()
    from ..io.build import build_problem

    with located(path):
        return build_problem(checked)


def open_closed_loop(
    path: Path, controller: Path | None, *, required: bool = False, period: float | None = None
) -> "tuple[Problem, Controller | None]":
    """A problem with the gains in the file `controller`, or else with its own, if it has any.

    With a sampling `period`, a continuous problem also takes a discrete controller of that step.
    """
    from ..io.controllers.controller_file import read_controller, written_gains
    from ..io.problems.documents import located
    from ..io.problems.problem_file import read_problem

    checked, gains = read_problem(path), None
    if controller is not None:
        gains = read_controller(controller)
        with located(controller):
            _check_match(gains, checked, period)
    elif checked.gains:
        with located(path):
            gains = written_gains(checked)
    elif required:
        raise InputError(f"{path}: has no gains; give each mode a `gain`, or use --controller")
    start_jax()
    from ..io.build import build_controller, build_problem

    with located(path):
        problem = build_problem(checked)
    return problem, None if gains is None else build_controller(gains)


def source_of_gains(controller: Path | None) -> str:
    """Where `open_closed_loop` found its gains, for the output."""
    return "the file's gains" if controller is None else str(controller)


def _check_match(gains: "GainArrays", problem: "CheckedProblem", period: float | None) -> None:
    from ..model.checks import check_same_clock

    names = problem.process.names
    if set(gains.names) != set(names):
        if gains.names != tuple(map(str, range(len(names)))):
            raise InputError(f"its modes are {gains.names}, but the problem's are {names}")
        message = f"the controller's modes are numbered, and were taken in order as {names}"
        warnings.warn(message, JsmjlsWarning, stacklevel=2)
    found, needed = (gains.inputs, gains.states), (problem.sizes["inputs"], problem.sizes["states"])
    if found != needed:
        raise InputError(f"its gains have shape {found}, but the problem needs {needed}")
    check_same_clock(gains.dt, problem.dt or (period if gains.dt else None))
