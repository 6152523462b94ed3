"""Compiled programs, kept in the user's cache folder between runs.

JAX's own cache is keyed by the traced program, and tracing is most of the wait that remains. This
one is keyed by the shapes of the arguments, and by everything that could change the program: this
package's files, the libraries' versions and the processor. It never makes a run fail.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs

from ..errors import InputError
from ..files import atomic_path
from ..model.covariance import SamplingRecord
from ..numerics.arrays import run_programs_with
from ..numerics.internals import can_store_programs, loaded_program, stored_program

_MOST_BYTES = 512 * 2**20
_SUFFIX = ".program"
_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "optax", "lineax", "optimistix", "numpy")


def use_cache() -> None:
    """JSMJLS_CACHE names another folder or, if it is empty, turns the cache off."""
    folder = os.environ.get("JSMJLS_CACHE", platformdirs.user_cache_dir("jsmjls"))
    folder = folder if can_store_programs() else ""
    run_programs_with(_Cache(Path(folder)) if folder else None)
    if folder:
        # A program that came from JAX's own cache would be stored here without its machine code.
        jax.config.update("jax_enable_compilation_cache", False)


class _Cache:
    def __init__(self, folder: Path):
        self.folder = folder
        self.loaded: dict[Path, Any] = {}

    def __call__(self, name: str, program: Callable[[], Any], static: tuple, args: tuple) -> Any:
        try:
            key, devices = _identity(name, static, args)
        except (pickle.PicklingError, AttributeError, TypeError):
            return program()(static, *args)
        path = self.folder / f"{key}{_SUFFIX}"
        if path not in self.loaded:
            stored = _read(path, args, devices)
            self.loaded[path] = stored or self._write(
                path, program().lower(static, *args).compile()
            )
        return self.loaded[path](*args)

    def _write(self, path: Path, executable: Any) -> Any:
        with contextlib.suppress(OSError, InputError, ValueError, pickle.PickleError, RuntimeError):
            code, outputs = stored_program(executable)
            # The structure of an Equinox module does not survive pickling, but a module does.
            payload = pickle.dumps((code, outputs.unflatten([0] * outputs.num_leaves)))
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            with atomic_path(path) as scratch:
                scratch.write_bytes(hashlib.sha256(payload).digest() + payload)
            self._prune()
        return executable

    def _prune(self) -> None:
        """Remove the programs that were used longest ago."""
        files = [(path.stat(), path) for path in self.folder.glob(f"*{_SUFFIX}")]
        kept = 0
        for facts, path in sorted(files, key=lambda entry: -entry[0].st_mtime):
            kept += facts.st_size
            if kept > _MOST_BYTES:
                path.unlink(missing_ok=True)


class _Signature(pickle.Pickler):
    """Pickles a device, which `pickle` itself refuses, as its name, and keeps a list of them."""

    def __init__(self, file: io.BytesIO):
        super().__init__(file)
        self.fast = True  # equal values give equal bytes, whether or not they are one object
        self.devices: list[Any] = []

    def persistent_id(self, value: Any) -> str | None:
        if isinstance(value, SamplingRecord):  # no program depends on it
            return "sampling record"
        if not isinstance(value, jax.Device):
            return None
        self.devices.append(value)
        return str(value)


def _identity(name: str, static: tuple, args: tuple) -> tuple[str, list[Any]]:
    """A program's key, and its devices: those among its static arguments, or else the first."""
    leaves, structure = jax.tree.flatten(args)
    types = [(str(kind), kind.weak_type) for kind in map(jax.typeof, leaves)]
    signature = _Signature(file := io.BytesIO())
    signature.dump((name, static, structure, types))
    key = hashlib.sha256(_environment() + file.getvalue()).hexdigest()
    return key, signature.devices or jax.devices()[:1]


def _read(path: Path, args: tuple, devices: list[Any]) -> Any:
    try:
        # A program is code, so only the user's own files are trusted.
        if hasattr(os, "getuid") and path.stat().st_uid != os.getuid():
            return None
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() != stored[:32]:
            return None
        _prepare_lapack()
        code, blank = pickle.loads(stored[32:])
        inputs, outputs = jax.tree.structure((args, {})), jax.tree.structure(blank)
        executable = loaded_program(code, inputs, outputs, devices)
        with contextlib.suppress(OSError):
            path.touch()
        return executable
    except (OSError, RuntimeError, pickle.UnpicklingError):
        return None


@functools.cache
def _prepare_lapack() -> None:
    """JAX loads LAPACK when it first lowers a call to it, which a stored program skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


@functools.cache
def _environment() -> bytes:
    from importlib.metadata import version

    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    processor = platform.processor() if sys.platform != "linux" else ""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        processor = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    settings = sorted((k, v) for k, v in os.environ.items() if k.startswith(("XLA_", "JAX_")))
    devices = [device.device_kind for device in jax.devices()]
    facts = code, sys.version, list(map(version, _LIBRARIES)), processor, devices, settings
    return repr(facts).encode()
