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
    """The problem in a TOML or JSON file."""
    checked = read_problem(path)
    from .build import build_problem

    with located(path):
        return build_problem(checked)


def load_process(path: PathLike) -> "Process":
    """The jump process in a process file or a problem file."""
    document = read_document(path)
    with located(path):
        checked = read_process(*read_tables(document), Path(path).parent)
    from .build import build_process

    with located(path):
        return build_process(checked)


def load_controller(path: PathLike) -> "Controller":
    """The controller in a controller file or a gain table, or the `gain`s of a problem file."""
    checked = read_controller(path)
    from .build import build_controller

    return build_controller(checked)
