"""Phase-type (PH) and matrix-exponential (ME) distributions."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..errors import InputError
from ..numerics.arrays import as_array, is_traced
from ..numerics.linalg import scaled_exponentials, spectral_abscissa
from .base import HoldingTime, Phases, Scalar, Times, log_or_minus_infinity
from .rules import check_order, check_phases


class Phased(HoldingTime):
    """Survival `start @ expm(generator t) @ ones`. The start defaults to the first phase."""

    signed: ClassVar[bool]
    generator: Float[Array, "phases phases"]
    start: Float[Array, "phases"]

    def __init__(self, generator: Any, start: Any = None, *, order: int | None = None):
        name = type(self).__name__
        if not is_traced(generator, start):
            generator, start = check_phases(generator, start, name, signed=self.signed)
        self.generator = as_array(generator)
        self.start = as_array(np.eye(1, len(self.generator))[0] if start is None else start)
        self.order = check_order(order, f"{name}.order")
        if self.generator.shape != self.start.shape * 2:
            shapes = f"{self.generator.shape} and {self.start.shape}"
            raise InputError(f"{name}: generator and start disagree in shape: {shapes}")

    @classmethod
    def unchecked(cls, generator: Any, start: Any) -> Self:
        """Skip the host checks, for a pair that is known to be a distribution."""
        self = object.__new__(cls)
        for name, value in {"generator": generator, "start": start}.items():
            object.__setattr__(self, name, as_array(value))
        object.__setattr__(self, "order", None)
        return self

    def _log_readout(self, t: Times, closing: Float[Array, "phases"]) -> Times:
        rows, log_scale = scaled_exponentials(self.start, self.generator, t.ravel())
        return (log_or_minus_infinity(rows @ closing) + log_scale).reshape(t.shape)

    def _log_pdf(self, t: Times) -> Times:
        return self._log_readout(t, -self.generator.sum(axis=1))

    def _log_survival(self, t: Times) -> Times:
        return jnp.minimum(self._log_readout(t, jnp.ones_like(self.start)), 0)

    def moment(self, k: int) -> Scalar:
        row = self.start
        for j in range(1, k + 1):
            row = j * jnp.linalg.solve(-self.generator.T, row)
        return row.sum()

    def tail_rate(self) -> Scalar:
        return -spectral_abscissa(self.generator)

    def is_valid(self) -> Bool[Array, ""]:
        slack = 1e-9 * jnp.abs(self.generator).max()
        valid = jnp.isfinite(slack) & (abs(self.start.sum() - 1) < 1e-6 * abs(self.start).sum())
        if self.signed:
            return valid & jax.lax.stop_gradient(self)._density_looks_nonnegative()
        between = self.generator - jnp.diag(jnp.diag(self.generator))
        exits = -self.generator.sum(axis=1)
        signs = (self.start.min() >= 0) & (between.min() >= -slack) & (exits.min() >= -slack)
        return valid & signs & (exits.max() > 0)

    def _density_looks_nonnegative(self) -> Bool[Array, ""]:
        # Traced values never meet the certificate. A grid proves nothing, but catches blunders.
        mean = self.mean()
        rows, log_scale = scaled_exponentials(
            self.start, self.generator, mean * jnp.linspace(0, 4, 256) ** 2
        )
        density = rows @ -self.generator.sum(axis=1) * jnp.exp(log_scale)
        return (mean > 0) & (density.min() * mean > -1e-3) & (density[-1] * mean < 1)

    @property
    def phase_count(self) -> int:
        return self.start.shape[-1]

    def phases(self) -> Phases:
        return self.start, self.generator


class PhaseType(Phased):
    """The time until a Markov chain leaves a set of phases (PH).

    Its survival is ``start @ expm(generator t) @ ones``. The phases are used exactly, with no fit.

    Parameters
    ----------
    generator : array, shape (phases, phases)
        The rates between phases. What a row lacks of summing to zero is its rate of exit.
    start : array, shape (phases,), optional
        The probability of starting in each phase. By default the first is certain.
    order : int, optional
        The number of phases to use wherever the distribution has to be fitted.

    Raises
    ------
    InputError
        If a rate is negative, a row sums to more than zero, or the stay may never end.

    Examples
    --------
    >>> diagnose_then_repair = sm.PhaseType([[-2, 2], [0, -1]])
    >>> round(float(diagnose_then_repair.mean()), 3)
    1.5
    """

    signed = False


class MatrixExponential(Phased):
    """A phase-type distribution freed of its sign rules (ME).

    Its survival is ``start @ expm(generator t) @ ones``, but rates and starting weights may be
    negative, so fewer phases give a sharper shape. The density is certified to be non-negative.

    Parameters
    ----------
    generator : array, shape (phases, phases)
        Every eigenvalue needs a negative real part.
    start : array, shape (phases,), optional
        Weights that sum to one. By default all is on the first phase.
    order : int, optional
        The number of phases to use wherever the distribution has to be fitted.

    Raises
    ------
    InputError
        If the density is negative somewhere, or cannot be shown not to be.

    Examples
    --------
    This density is ``(t - 1)^2 exp(-t)``. It touches zero at 1, which no PH density can do.

    >>> stay = sm.MatrixExponential([[-1, 0, 0], [1, -1, 0], [0, 1, -1]], [1, -2, 2])
    >>> np.round(stay.pdf([0, 1, 2]), 3).tolist()
    [1.0, 0.0, 0.135]
    """

    signed = True
