"""PH and ME distributions as transfer functions, and in the paper's normal form."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from ..distributions.phase_type import MatrixExponential
from ..distributions.rules import numbers
from ..errors import InputError, JsmjlsWarning
from ..limits import MAX_FIT_ORDER, check_limit
from ..numerics.arrays import is_traced
from .accuracy import phases_of

Polynomial = Float[np.ndarray, "coefficients"]


def to_transfer_function(distribution: Any) -> tuple[Polynomial, Polynomial]:
    """The density's Laplace transform, ``start @ inv(s I - generator) @ exits``, as a ratio.

    Parameters
    ----------
    distribution : PhaseType, MatrixExponential, Erlang or Fit
        A distribution of n phases.

    Returns
    -------
    numerator : array of shape (n,)
        Coefficients, highest power first.
    denominator : array of shape (n + 1,)
        The same, starting with one.

    Raises
    ------
    InputError
        If the distribution is not PH or ME, or under a JAX transformation.

    Examples
    --------
    >>> numerator, denominator = sm.to_transfer_function(sm.Erlang(2, 3))
    >>> np.allclose(numerator, [0, 9]), np.allclose(denominator, [1, 6, 9])
    (True, True)
    """
    if is_traced(phases := phases_of(distribution, "distribution")):
        raise InputError("to_transfer_function: it cannot run under a JAX transformation")
    start, generator = map(np.asarray, phases)
    denominator, exits = np.poly(generator).real, -generator.sum(axis=1)
    # Expand about infinity and about zero, and take each coefficient where it cancels less.
    high, high_terms = _times_series(denominator, start, generator, exits)
    low, low_terms = _times_series(
        denominator[::-1], start, np.linalg.inv(generator), np.ones(len(start))
    )
    return np.where(high_terms < low_terms[::-1], high, low[::-1]), denominator


def from_transfer_function(numerator: Any, denominator: Any) -> MatrixExponential:
    """The distribution whose density is the impulse response, once that is certified non-negative.

    Parameters
    ----------
    numerator : array of shape (m,)
        Coefficients, highest power first, with m at most n.
    denominator : array of shape (n + 1,)
        The same. The ratio must be one at s = 0.

    Returns
    -------
    MatrixExponential
        With n phases, in an orthogonal, well-conditioned basis.

    Raises
    ------
    InputError
        If the ratio is unstable, not strictly proper or not of unit gain, or if its impulse
        response is negative at some time, which the message gives.

    Examples
    --------
    The density (t - 1)^2 exp(-t) touches zero, so no PH distribution has it.

    >>> touching = sm.from_transfer_function([1, 0, 1], [1, 3, 3, 1])
    >>> round(float(touching.mean()), 6)
    3.0
    """
    top, bottom = _polynomial(numerator, "numerator"), _polynomial(denominator, "denominator")
    order = len(bottom) - 1
    check_limit("denominator", order, MAX_FIT_ORDER, "poles")
    if len(top) > order:
        raise InputError("numerator: its degree must be below the denominator's")
    if np.roots(bottom).real.max() >= 0:
        raise InputError("denominator: every root needs a negative real part")
    gain = top[-1] / bottom[-1]
    if abs(gain - 1) > 0.01:
        raise InputError(f"numerator: the gain at s = 0 must be one, but is {gain:.6g}")
    if abs(gain - 1) > 1e-9:
        message = f"numerator: the gain at s = 0 is {gain:.9g}, and was renormalised"
        warnings.warn(message, JsmjlsWarning, stacklevel=2)
    matrix, row, closing = _routh_form(top / (gain * bottom[0]), bottom / bottom[0])
    mirror = np.asarray(reflection_to_ones(closing))
    start = row @ mirror
    return MatrixExponential(mirror @ matrix @ mirror, start / start.sum())


def normal_form(distribution: Any, *, companion: bool = False) -> MatrixExponential:
    """The same density from a start in the first phase, with exit vector -generator @ ones.

    Parameters
    ----------
    distribution : PhaseType, MatrixExponential, Erlang or Fit
        The distribution to transform.
    companion : bool
        If True, give the very matrix of the paper's lemma. It is badly conditioned, so do not
        compute with it.

    Returns
    -------
    MatrixExponential
        With as many phases, and a `start` of (1, 0, ..., 0).

    Raises
    ------
    InputError
        If the distribution is not PH or ME.

    Examples
    --------
    >>> normal = sm.normal_form(sm.PhaseType([[-1, 0], [0, -4]], [0.5, 0.5]))
    >>> normal.start.tolist(), round(float(normal.mean()), 6)
    ([1.0, 0.0], 0.625)
    """
    if companion:
        return _lemma_form(*to_transfer_function(distribution))
    start, generator = phases_of(distribution, "distribution")
    first = np.eye(len(start))[0]
    change, identity = jnp.outer(jnp.ones_like(start), start - first), np.eye(len(start))
    return MatrixExponential.unchecked((identity + change) @ generator @ (identity - change), first)


def reflection_to_ones(vector: Float[Any, "n"]) -> Float[Array, "n n"]:
    """A Householder reflection that takes `vector` to a multiple of ones."""
    side = jnp.where(vector.sum() < 0, -1, 1)
    normal = vector / jnp.linalg.norm(vector) + side / np.sqrt(len(vector))
    return np.eye(len(vector)) - 2 * jnp.outer(normal, normal) / (normal @ normal)


def _lemma_form(top: Polynomial, bottom: Polynomial) -> MatrixExponential:
    matrix, change = np.eye(len(top), k=1), np.eye(len(top))
    matrix[:, 0], change[1:, 0] = -bottom[1:], (bottom[1:] - top - 1)[:-1]
    return MatrixExponential.unchecked(np.linalg.solve(change, matrix @ change), change[0])


def _times_series(
    polynomial: Polynomial, row: np.ndarray, matrix: np.ndarray, column: np.ndarray
) -> tuple[Polynomial, Polynomial]:
    """A product's leading terms with the series of row @ matrix^k @ column, and their sizes."""
    powers = np.array([np.linalg.matrix_power(matrix, k) @ column for k in range(len(row))])
    product = np.convolve(polynomial, powers @ row)
    return product[: len(row)], np.convolve(abs(polynomial), abs(powers) @ abs(row))[: len(row)]


def _routh_form(top: Polynomial, bottom: Polynomial) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A matrix, row and column whose product through the flow is a multiple of the survival.

    The rows of Routh's table are the numerators of an orthogonal basis, with a tridiagonal matrix.
    """
    order = len(bottom) - 1
    even = bottom * (np.arange(order + 1) % 2 == 0)
    table, ratios = [even, bottom - even], []
    for k in range(order):
        ratios.append(table[k][k] / table[k + 1][k + 1])
        table.append(table[k] - ratios[k] * np.append(table[k + 1][1:], 0))
    scales = 1 / np.sqrt(ratios)
    coupling = scales[1:] * scales[:-1]
    matrix = np.diag(coupling, -1) - np.diag(coupling, 1)
    matrix[0, 0] = -(scales[0] ** 2)
    basis = np.triu(np.array(table[1:-1])[:, 1:]) / scales[:, None]
    row = scipy.linalg.solve_triangular(basis.T, np.pad(top, (order - len(top), 0)), lower=True)
    return matrix, row, np.linalg.solve(matrix, np.eye(order)[0])


def _polynomial(value: Any, where: str) -> Polynomial:
    coefficients = np.atleast_1d(numbers(value, where).squeeze())
    if coefficients.ndim != 1 or not coefficients.any():
        raise InputError(f"{where}: expected a list of coefficients, not all zero")
    return np.trim_zeros(coefficients, "f")
