"""Results that have no derivative, and say so."""

from typing import Any, TypeVar

import jax

from ..errors import InputError

Tree = TypeVar("Tree")


def without_derivative(inputs: Tree, reason: str) -> Tree:
    """`inputs` unchanged, but differentiating through them raises instead of giving zero."""
    identity = jax.custom_jvp(lambda tree: tree)

    @identity.defjvp
    def refuse(*_: Any) -> Any:
        raise InputError(reason)

    return identity(inputs)
