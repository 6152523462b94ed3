"""A differential equation on a chain, as a diffrax term, and the structure of its Jacobian."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..chains.chain import Chain
from ..distributions.base import Scalar
from ..lyapunov.doubling import Doubling
from ..lyapunov.gmres import Linear
from ..lyapunov.operator import Loops, Lyapunov, Matrices, Numbers, inner
from ..lyapunov.resolvent import chain_resolvent, resolvent, transposed
from ..numerics.linalg import spectral_radius


class State(NamedTuple):
    """A symmetric matrix and a number for each phase. Either may be absent."""

    matrices: Any  # Matrices | None
    numbers: Any  # Numbers | None


class Equation(diffrax.AbstractTerm):
    """An initial value problem over the horizon.

    Solvers step in s, which is t for a forward equation and -t for a backward one.
    """

    backward: ClassVar[bool] = False
    chain: eqx.AbstractVar[Chain]

    @abc.abstractmethod
    def start(self) -> State: ...

    @abc.abstractmethod
    def rate(self, t: Scalar, y: State) -> State:
        """dy/ds."""

    @abc.abstractmethod
    def jacobian(self, t: Scalar, y: State) -> "Jacobian": ...

    @abc.abstractmethod
    def scale(self, t: Scalar, y: State) -> State:
        """What an error in each entry is relative to."""

    @abc.abstractmethod
    def record(self, t: Scalar, y: State) -> Array | None:
        """What to tabulate over time."""

    def time(self, s: Any) -> Scalar:
        """t from s, or s from t."""
        return -s if self.backward else s

    def vf(self, t: Any, y: State, args: Any = None) -> State:
        return self.rate(self.time(t), y)

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return t1 - t0

    def prod(self, vf: State, control: Any) -> State:
        return jax.tree.map(lambda slope: control * slope, vf)

    def norm(self, s: Scalar, change: State, y: State) -> Scalar:
        """The root mean square of `change` relative to `y`; infinite if anything is not finite.

        `change` may have a leading axis of stages.
        """

        def mean_square(change: Array, scale: Array) -> Scalar:
            scale = scale.reshape((1,) * (change.ndim - scale.ndim) + scale.shape)
            return jnp.where(scale < 1e300, (change / scale) ** 2, jnp.inf).mean()

        squares = jax.tree.map(mean_square, change, self.scale(self.time(s), y))
        norm = jnp.sqrt(sum(jax.tree.leaves(squares)))
        return jnp.where(jnp.isfinite(norm), jnp.maximum(norm, 1e-100), jnp.inf)


def equation_of(terms: Any) -> Equation:
    """The equation inside the wrapper that `diffeqsolve` puts around a term."""
    return terms if isinstance(terms, Equation) else terms.term


@dataclasses.dataclass(frozen=True)
class Jacobian:
    """`lyapunov` on the matrices and the chain on the numbers, joined one way by the noise W.

    Backward, the numbers gain tr(W L). Forward, the matrices gain mu W.
    """

    chain: Chain
    backward: bool
    lyapunov: Lyapunov | None = None
    noise: Loops | None = None
    feedback: Linear | None = None  # through gains that move with the matrices

    def plant_rate(self) -> Scalar:
        """About the spectral radius, less the chain's part."""
        if self.lyapunov is None:
            return jnp.zeros(())
        return 2 * spectral_radius(self.lyapunov.loops, 2).max()

    def inverse(self, shift: Scalar, like: State) -> Callable[[State, bool], State]:
        """Return a solver for (shift I - J) v = b. Its flag asks for a differentiable solution."""
        for_matrices: Any = self.lyapunov and resolvent(
            self.lyapunov, shift, self.feedback, stepping=True
        )
        for_numbers: Any = like.numbers is not None and chain_resolvent(self.chain, shift, True)

        def solve(right: State, differentiable: bool) -> State:
            return self._in_turn(
                lambda matrices: for_matrices(matrices, differentiable),
                lambda numbers: (for_numbers if self.backward else for_numbers.T)(
                    numbers, differentiable
                ),
                right,
                self.backward,
            )

        return solve

    def rough_inverse(
        self, shifts: Float[Array, "stages stages"]
    ) -> Callable[[State, bool], State]:
        """Return an approximate solver for (shifts (x) I - I (x) J) v = b, where v has a leading
        axis of stages. Its flag asks for the transpose."""
        assert self.lyapunov is not None
        doubling = Doubling(self.lyapunov, shifts)

        def for_numbers(right: Float[Array, "stages modes cells nodes"]) -> Array:
            by_phase = jnp.moveaxis(right, 0, -1)
            solved = doubling.scalar(by_phase.reshape(*by_phase.shape[:2], -1, 1))
            return jnp.moveaxis(solved.reshape(by_phase.shape), -1, 0)

        def solve(right: State, flipped: bool) -> State:
            backward = self.backward != flipped
            return self._in_turn(
                lambda matrices: doubling(matrices, flipped),
                for_numbers if backward else transposed(for_numbers),
                right,
                backward,
            )

        return solve

    def _in_turn(
        self, for_matrices: Linear, for_numbers: Linear, right: State, backward: bool
    ) -> State:
        matrices: Matrices = right.matrices
        numbers: Numbers = right.numbers
        if numbers is None:
            return State(for_matrices(matrices), None)
        if matrices is None:
            return State(None, for_numbers(numbers))
        W = np.zeros((1, 1)) if self.noise is None else self.noise
        W = W.reshape((1,) * (matrices.ndim - W.ndim) + W.shape)
        if backward:
            matrices = for_matrices(matrices)
            return State(matrices, for_numbers(numbers + inner(matrices, jnp.asarray(W))))
        numbers = for_numbers(numbers)
        return State(for_matrices(matrices + numbers[..., None, None] * W), numbers)
