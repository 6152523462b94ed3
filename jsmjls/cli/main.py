"""The `jsmjls` command: dispatch, messages and exit codes.

Each of `COMMANDS` is a function in a module of its name. Its docstring is its help, with an
example. It imports anything heavy inside its body, checks its input, calls `startup.start_jax`
(or `startup.open_problem`), and ends with `output.show`. To fail, it raises `InputError` or
`SolveError`.
"""

import gc
import os
import sys
import warnings
from collections.abc import Callable, Sequence

import cyclopts

from .. import __version__
from ..errors import InputError, JsmjlsWarning, SolveError
from ..progress import showing
from .compare import compare
from .estimate import estimate
from .evaluate import evaluate
from .fit import fit
from .interrupt import INTERRUPTED, stopping_on_interrupt
from .options import attach_negative_values
from .sensitivity import sensitivity
from .simulate import simulate
from .solve import solve
from .stability import stability
from .status import StatusLine
from .sweep import sweep
from .uncertainty import uncertainty

COMMANDS: Sequence[Callable[..., None]] = (
    compare,
    solve,
    evaluate,
    simulate,
    stability,
    sensitivity,
    sweep,
    fit,
    estimate,
    uncertainty,
)
FAILED, BAD_INPUT, BROKEN_PIPE = 1, 2, 141

_HELP = """Optimal quadratic control of semi-Markov jump linear systems.

Example: `jsmjls compare examples/two_modes.toml`
"""


def main() -> None:
    """Run as a process of its own."""
    # Importing and tracing JAX makes many objects and little garbage: look for it less often.
    gc.set_threshold(100_000)
    with stopping_on_interrupt():
        # A name that the terminal cannot encode must not lose the result.
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
        code = run(sys.argv[1:])
    if code == BROKEN_PIPE:
        os._exit(code)  # an ordinary exit would try the pipe again
    gc.freeze()  # and not at all on the way out
    sys.exit(code)


def run(arguments: Sequence[str]) -> int:
    """Run one command and return its exit code."""
    status = StatusLine(sys.stderr)
    try:
        with warnings.catch_warnings(), showing(status.task):
            warnings.simplefilter("default", JsmjlsWarning)
            warnings.showwarning = lambda message, *_, **__: status.say(f"warning: {message}")
            command, bound, _ = _application().parse_args(attach_negative_values(arguments))
            command(*bound.args, **bound.kwargs)
            sys.stdout.flush()
        return 0
    except BrokenPipeError:
        return BROKEN_PIPE
    except cyclopts.CycloptsError as error:
        named = [each.__name__ for each in COMMANDS if each.__name__ in arguments[:1]]
        code, message = BAD_INPUT, f"{error} See `{' '.join(['jsmjls', *named])} --help`."
    except InputError as error:
        code, message = BAD_INPUT, str(error)
    except SolveError as error:
        code, message = FAILED, str(error)
    except MemoryError:
        code, message = FAILED, "out of memory; use fewer states, phases or paths"
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        code = FAILED
        message = f"{type(error).__name__}: {error} (`python -X dev -m jsmjls` shows where)"
    if INTERRUPTED.is_set():  # an import that is cut short fails in its own way
        raise KeyboardInterrupt
    status.say(f"error: {message}")
    return code


def _application() -> cyclopts.App:
    application = cyclopts.App(
        name="jsmjls",
        help=_HELP,
        version=__version__,
        default_parameter=cyclopts.Parameter(negative=()),
        print_error=False,
        exit_on_error=False,
    )
    for place, command in enumerate(COMMANDS):
        application.command(command, sort_key=place)
    return application
