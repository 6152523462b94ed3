"""A digest of everything that decides a sweep's table, the same in every process and release."""

import dataclasses
import hashlib
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

# The fields that the first format of the journal counted by position. Any other field of these
# classes counts by name, and only where it is used, so that older journals still resume.
_POSITIONAL = {
    "Problem": ("process", "A", "B", "Q", "R", "S", "W", "horizon", "x0", "X0", "stationary"),
    "SemiMarkov": ("jumps", "holding", "initial", "names", "racing"),
    "Markov": ("generator", "initial", "names", "labels"),
    "Controller": (),
}


def fingerprint(*inputs: Any) -> str:
    digest = hashlib.sha256()
    for part in _contents(inputs):
        digest.update(part + b"\0")
    return digest.hexdigest()


def _contents(value: Any) -> Iterator[bytes]:
    """A function of time counts by its traced code, not by its address."""
    if isinstance(value, jax.Array | np.ndarray):
        yield repr(value.shape).encode() + np.asarray(value).tobytes()
    elif dataclasses.is_dataclass(value):
        kind = type(value).__name__
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.compare}
        positional = [fields.pop(name) for name in _POSITIONAL.get(kind, tuple(fields))]
        named = [(name, fields[name]) for name in sorted(fields) if not _unused(fields[name])]
        yield from _contents((kind, *positional, *named))
    elif isinstance(value, tuple | list):
        yield b"%d" % len(value)
        for each in value:
            yield from _contents(each)
    elif not callable(value):
        yield re.sub(" at 0x[0-9a-f]+", "", repr(value)).encode()


def _unused(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_unused, value))
    return value is None or value is False or (isinstance(value, str) and not value)
