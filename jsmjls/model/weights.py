"""Host-side checks of weights and covariances, and their repair after rounding. Imports no JAX."""

import warnings

import numpy as np
from jaxtyping import Float

from ..errors import InputError, JsmjlsWarning

Matrix = Float[np.ndarray, "rows columns"]

_FOUR_DIGITS = 5e-4  # the largest relative error of a number printed to four digits
_SINGLE_PRECISION = 1e-6  # how far from symmetric a product of 32-bit matrices can be


def check_weight(matrix: Matrix, where: str, *, definite: bool = False) -> None:
    """Symmetric and positive (semi)definite, to rounding, whatever the units of each state."""
    if fault := _fault(matrix, definite):
        raise InputError(f"{where}: {fault}")


def as_weight(matrix: Matrix, where: str, *, definite: bool = False) -> Matrix:
    """`matrix`, or the nearest valid weight if it fails the check only by having been rounded."""
    if not (fault := _fault(matrix, definite)):
        return matrix
    if _is_symmetric(matrix, _SINGLE_PRECISION, definite):
        nearest = (matrix + matrix.T) / 2
        if not definite and _could_be_rounded(nearest):
            nearest = nearest - _negative_part(nearest)
        if not _fault(nearest, definite):
            _warn_of_repair(where, "the nearest one that is", abs(nearest - matrix).max())
            return nearest
    raise InputError(f"{where}: {fault}")


def check_joint_weight(
    Q: Matrix, N: Matrix, R: Matrix, where: str, *, rounded: bool = False
) -> None:
    """The cost of no state and input is negative, or only by rounding if they may be `rounded`."""
    joint = np.block([[Q, N], [N.T, R]])
    if (fault := _fault(joint, False)) and not (rounded and _could_be_rounded(joint)):
        raise InputError(f"{where}: the joint weight [[Q, N], [N', R]] {fault}")


def with_joint_weight(Q: Matrix, N: Matrix, R: Matrix, where: str) -> Matrix:
    """`Q`, raised just enough if rounding has left the joint weight indefinite."""
    check_joint_weight(Q, N, R, where, rounded=True)
    if not _fault(np.block([[Q, N], [N.T, R]]), False):
        return Q
    shortfall = _negative_part(Q - N @ np.linalg.solve(R, N.T))
    _warn_of_repair(f"{where}, joint weight", "the nearest Q that mends it", abs(shortfall).max())
    return Q - shortfall


def _scale(matrix: Matrix, definite: bool) -> Matrix:
    roots = np.sqrt(abs(np.diag(matrix)) + (0 if definite else 1e-5 * abs(matrix).max()))
    return np.outer(roots, roots)


def _is_symmetric(matrix: Matrix, tolerance: float, definite: bool) -> bool:
    return bool((abs(matrix - matrix.T) <= tolerance * _scale(matrix, definite)).all())


def _fault(matrix: Matrix, definite: bool) -> str | None:
    if not matrix.any() and not definite:
        return None
    if not _is_symmetric(matrix, 1e-8, definite):
        return "must be symmetric"
    scale = _scale(matrix, definite)
    smallest = np.linalg.eigvalsh(matrix / scale).min() if scale.all() else 0
    if smallest >= (1e-13 if definite else -1e-9):
        return None
    cause = "indefinite" if smallest < -1e-9 else "singular"
    return (
        f"must be positive {'' if definite else 'semi'}definite, but is {cause} "
        f"(smallest eigenvalue {np.linalg.eigvalsh(matrix).min():.3g})"
    )


def _could_be_rounded(matrix: Matrix) -> bool:
    """Whether errors as small as those of printing could explain the negative eigenvalues.

    For any positive s, a symmetric error bounded by E is dominated by diag(s * (E @ (1 / s))).
    """
    diagonal, size = np.diag(matrix), abs(matrix).max()
    if diagonal.min() < -_SINGLE_PRECISION * np.finfo(np.float32).eps * size:
        return False  # Rounding never changes a sign.
    errors = np.maximum(_FOUR_DIGITS * abs(matrix), _last_decimal(matrix) / 2)
    own_units = np.sqrt(abs(diagonal) + np.diag(errors) + 1e-16 * size)
    return not any(
        _fault(matrix + np.diag(scale * (errors @ (1 / scale))), False)
        for scale in (np.ones(len(matrix)), own_units)
    )


def _last_decimal(matrix: Matrix) -> float:
    """The unit of the last place, if the entries look printed to a fixed number of decimals."""
    for decimals in range(9):
        if (matrix.round(decimals) == matrix).all():
            unit = 10.0**-decimals
            return unit if decimals >= 3 and 100 * unit < abs(matrix).max() else 0.0
    return 0.0


def _negative_part(matrix: Matrix) -> Matrix:
    values, vectors = np.linalg.eigh(matrix)
    part = (vectors * np.minimum(values, 0)) @ vectors.T
    return (part + part.T) / 2


def _warn_of_repair(where: str, replacement: str, change: float) -> None:
    message = (
        f"{where}: is not quite symmetric and semidefinite, as if it had been rounded; "
        f"{replacement} was used, which moves no entry by more than {change:.2g}"
    )
    warnings.warn(message, JsmjlsWarning, stacklevel=3)
