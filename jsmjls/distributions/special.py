"""Special functions in log form, where the library's versions underflow."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.scipy import special

from .base import Scalar, Times


def log_power(x: Times, exponent: Scalar) -> Times:
    """log(x ** exponent) for x >= 0, with finite derivatives at zero."""
    at_zero = jnp.where(exponent == 0, 0.0, jnp.where(exponent > 0, -jnp.inf, jnp.inf))
    return jnp.where(x == 0, at_zero, exponent * jnp.log(jnp.where(x == 0, 1.0, x)))


def log_gamma_survival(shape: Scalar, x: Times) -> Times:
    """The log of the regularised upper incomplete gamma function."""
    far = x > shape + 25 * jnp.sqrt(shape) + 100
    near_value = jnp.log(_upper_gamma(shape, jnp.where(far, shape, x)))
    x = jnp.where(far, x, 2 * shape + 100)
    # Legendre's continued fraction converges in a few terms this far out.
    fraction = x + 13 - shape
    for term in range(6, 0, -1):
        fraction = x + 2 * term - 1 - shape - term * (term - shape) / fraction
    far_value = shape * jnp.log(x) - x - special.gammaln(shape) - jnp.log(fraction)
    return jnp.where(far, far_value, near_value)


@jax.custom_jvp
def _upper_gamma(shape: Scalar, x: Times) -> Times:
    """`gammaincc`, whose derivative in the shape can be differentiated again."""
    return special.gammaincc(shape, x)


@functools.partial(_upper_gamma.defjvp, symbolic_zeros=True)
def _upper_gamma_jvp(primals: tuple, tangents: tuple) -> tuple[Times, Times]:
    (shape, x), (in_shape, in_x) = primals, tangents
    change = jnp.zeros_like(x)
    if not isinstance(in_shape, SymbolicZero):
        change += _slope_in_shape(shape, x) * in_shape
    if not isinstance(in_x, SymbolicZero):
        change -= _log_time_density(shape, x) * (in_x / x)
    return _upper_gamma(shape, x), change


@jax.custom_jvp
def _slope_in_shape(shape: Scalar, x: Times) -> Times:
    return -jax.lax.igamma_grad_a(jnp.broadcast_to(shape, x.shape), x)


@_slope_in_shape.defjvp
def _slope_in_shape_jvp(primals: tuple, tangents: tuple) -> tuple[Times, Times]:
    """JAX has no second derivative in the shape. A central difference gives it to about 1e-8."""
    (shape, x), (in_shape, in_x) = primals, tangents
    step = jax.lax.stop_gradient(1e-4 * jnp.minimum(shape, jnp.sqrt(shape)))
    slopes = jax.vmap(_slope_in_shape, (0, None))(shape + step * np.array([-1, 0, 1]), x)
    mixed = _log_time_density(shape, x) * (special.digamma(shape) - jnp.log(x))
    return slopes[1], (slopes[2] - slopes[0]) / (2 * step) * in_shape + mixed * (in_x / x)


def _log_time_density(shape: Scalar, x: Times) -> Times:
    """The density of log X at log x, for a gamma variable X of unit rate."""
    return jnp.exp(shape * jnp.log(x) - x - special.gammaln(shape))
