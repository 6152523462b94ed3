"""Arrays in MATLAB, NumPy and text files. Nothing here unpickles, or imports JAX."""

import contextlib
import io
import math
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...distributions.rules import numbers
from ...errors import InputError
from ...limits import MAX_FILE_BYTES, check_limit
from ..tables.text import read_bytes
from .documents import located
from .schema import MatrixFile, suggestion

ZIP_START, MATLAB_START = b"PK\x03\x04", b"MATLAB"


def matrix_from_file(source: MatrixFile, folder: Path) -> np.ndarray:
    """The array that `{ file, name }` points at. A single entry counts as a number."""
    path = beside(folder, source.file)
    suffix = path.suffix.lower()
    if suffix in (".mat", ".npz", ".npy"):
        data = read_bytes(path)
        with located(path):
            value = (
                _from_matlab(data, source.name)
                if suffix == ".mat"
                else _from_numpy(data, source.name)
            )
    else:
        from ..tables.reading import read_matrix

        sheet = source.sheet or (source.name if suffix in (".xlsx", ".xlsm") else None)
        value = read_matrix(path, sheet=sheet, decimal=source.decimal)
    matrix = numbers(value, str(path))
    if suffix == ".mat" and matrix.ndim == 3:  # MATLAB stacks matrices along the last axis
        matrix = np.moveaxis(matrix, -1, 0)
    return matrix.reshape(()) if matrix.size == 1 else matrix


def beside(folder: Path, name: str) -> Path:
    """A file named in another file: relative to that one's folder, with either kind of slash."""
    if "\0" in name:
        raise InputError(f"{name!r} is not the name of a file")
    return folder / name.strip().replace("\\", "/")


def numpy_arrays(data: bytes, names: Sequence[str] | None = None) -> dict[str, np.ndarray]:
    """The named members of an .npz archive, or all of them."""
    with _readable(".npz"):
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        check_limit("the unpacked size", size, MAX_FILE_BYTES, "bytes")
        archive = np.load(io.BytesIO(data), allow_pickle=False)
        return {name: np.asarray(archive[name]) for name in names or archive.files}


def matlab_variables(data: bytes, names: Sequence[str]) -> dict[str, Any]:
    """Those of `names` that a .mat file holds, each measured before it is unpacked."""
    import scipy.io

    for name, shape in _matlab_shapes(data).items():
        if name in names:
            check_limit(
                f"the unpacked size of {name}", 8 * math.prod(shape), MAX_FILE_BYTES, "bytes"
            )
    with _readable(".mat"):
        return scipy.io.loadmat(io.BytesIO(data), variable_names=names)


def _matlab_shapes(data: bytes) -> dict[str, tuple[int, ...]]:
    import scipy.io

    if data.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
        raise InputError("this kind of .mat file cannot be read; save it with the option -v7")
    with _readable(".mat"):
        return {name: shape for name, shape, _ in scipy.io.whosmat(io.BytesIO(data))}


def _from_matlab(data: bytes, name: str | None) -> Any:
    """`name` may reach into a struct, as in `plant.A`."""
    first, *fields = name.split(".") if name else [None]
    variable = _chosen(first, list(_matlab_shapes(data)))
    value = matlab_variables(data, [variable])[variable]
    for field in fields:
        if not value.dtype.names or value.size != 1:
            raise InputError(f"{name}: only a single struct has fields")
        value = value.flat[0][_chosen(field, value.dtype.names)]
    if value.dtype.kind in "OV":
        raise InputError(
            f"{name or variable} is a struct, a cell array or an object; name a field, as in "
            f"'{variable}.A', or save each matrix as a variable of its own"
        )
    check_limit("the size", 8 * math.prod(value.shape), MAX_FILE_BYTES, "bytes")  # if sparse
    return value


def _from_numpy(data: bytes, name: str | None) -> np.ndarray:
    if not data.startswith((ZIP_START, b"\x93NUMPY")):
        raise InputError("not a file from numpy.save or numpy.savez")
    with _readable("NumPy"):
        loaded = np.load(io.BytesIO(data), allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        return loaded
    name = _chosen(name, loaded.files)
    return numpy_arrays(data, [name])[name]


def _chosen(name: str | None, names: Sequence[str]) -> str:
    if not names:
        raise InputError("holds no arrays")
    if name is None and len(names) > 1:
        raise InputError(f"holds {', '.join(names[:20])}; choose one with `name`")
    if name is not None and name not in names:
        raise InputError(f"has no array {name!r}; {suggestion(name, names[:50], 'names')}")
    return name or names[0]


@contextlib.contextmanager
def _readable(kind: str) -> Iterator[None]:
    """These readers have no error class of their own for a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"not a readable {kind} file: {error}") from None
