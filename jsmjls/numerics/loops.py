"""An iteration that a person can watch and interrupt, and that still compiles."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from ..progress import progress
from .arrays import is_plain_call

Iterate = TypeVar("Iterate")


def iterate(step: Callable[..., Iterate], state: Iterate, *args: Any, description: str) -> Iterate:
    """Apply the compiled `step(state, *args)` while `state.going`.

    A plain call returns to Python between steps, where it reports progress and notices Ctrl-C.
    """
    now: Any = state
    if not is_plain_call(state, args):
        return jax.lax.while_loop(lambda now: now.going, lambda now: step(now, *args), now)
    with progress(description) as advance:
        while now.going:
            now = step(now, *args)
            advance(1)
    return now
