"""Loading files. Each is checked in full before JAX is imported to build its contents."""

from pathlib import Path
from typing import TYPE_CHECKING

from .controllers.controller_file import read_controller
from .problems.documents import located, read_document
from .problems.problem_file import read_problem
from .problems.process_file import read_process, read_tables
from .tables.text import PathLike

if TYPE_CHECKING:
    from ..model.controller import Controller
    from ..model.problem import Problem
    from ..model.process import Process


def load(path: PathLike) -> "Problem":
    """Read a problem file.

    Parameters
    ----------
    path : str or path
        A TOML or JSON file, whatever its name. Files that it names are relative to its folder.

    Returns
    -------
    Problem

    Raises
    ------
    InputError
        If the file cannot be read or is not valid. The message gives the path to the field.

    Examples
    --------
    >>> problem = sm.load("examples/outage.toml")
    >>> problem.process.names, problem.states
    (('up', 'down'), 2)
    """
    checked = read_problem(path)
    from .build import build_problem

    with located(path):
        return build_problem(checked)


def load_process(path: PathLike) -> "Process":
    """Read the jump process in a process file or a problem file.

    Parameters
    ----------
    path : str or path
        A TOML or JSON file.

    Returns
    -------
    SemiMarkov or Markov
        The second if the file gives only `rates`.

    Raises
    ------
    InputError
        If the file cannot be read or is not valid. The message gives the path to the field.

    Examples
    --------
    >>> sm.load_process("examples/outage.toml").transitions.tolist()
    [[0.0, 1.0], [1.0, 0.0]]
    """
    document = read_document(path)
    with located(path):
        checked = read_process(*read_tables(document), Path(path).parent)
    from .build import build_process

    with located(path):
        return build_process(checked)


def load_controller(path: PathLike) -> "Controller":
    """Read a controller, with its feedforward and its observer if it has them.

    Parameters
    ----------
    path : str or path
        A controller file, a gain table, or a problem file whose modes each have a `gain`. They
        are told apart by their contents.

    Returns
    -------
    Controller

    Raises
    ------
    InputError
        If the file cannot be read or is not valid. The message gives the path to the field.

    Examples
    --------
    >>> sm.save(sm.Controller(jnp.array([[[-2.0]]]), None, ("on",)), "controller.npz")
    >>> sm.load_controller("controller.npz")(0, [3.0], "on").tolist()
    [-6.0]
    """
    checked = read_controller(path)
    from .build import build_controller

    return build_controller(checked)
