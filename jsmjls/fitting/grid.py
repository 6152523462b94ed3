"""The times at which a fit is examined: even steps that double with every octave."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..distributions.base import Scalar
from ..numerics.opaque import without_derivative

Square = Float[Array, "n n"]

OCTAVES = 32  # after the first block
FULL_OCTAVES = 14
_THINNING = 3  # an octave that is not full has 2^3 times fewer steps
_EXTRA_HALVINGS = 4  # of the shortest step, after which Taylor's series is exact


@dataclasses.dataclass(frozen=True)
class Grid:
    """`cells` steps, a power of two, in each of [0, 1), [1, 2), [2, 4) and so on.

    Times are in units of the first block, [0, 1). Octaves after the first `full` are thinned. For
    a density that starts steeply, `depth` thinned octaves divide [0, 1/8) further.
    """

    cells: int
    depth: int = 0
    full: int = FULL_OCTAVES

    @functools.cached_property
    def nodes(self) -> Float[np.ndarray, "nodes"]:
        fine = np.arange(self.cells) / self.cells
        thin = fine[:: 2**_THINNING]
        early, late = self._early, np.arange(self.full, OCTAVES)
        return np.concatenate(
            [
                2.0 ** -(self.depth + _THINNING) * thin,
                np.outer(2.0**early, 1 + thin).ravel(),
                fine[len(thin) :],
                np.outer(2.0 ** np.arange(self.full), 1 + fine).ravel(),
                np.outer(2.0**late, 1 + thin).ravel(),
            ]
        )

    @functools.cached_property
    def shallow(self) -> Int[np.ndarray, "nodes"]:
        """The index of the first node, from each one on, that the grid of no depth has too."""
        return np.searchsorted(self.nodes, np.ceil(self.nodes * self.cells) / self.cells)

    def finer(self) -> "Grid":
        """Four times as many steps, and no thinning of the late octaves."""
        return Grid(4 * self.cells, self.depth, OCTAVES)

    def flow(
        self, matrix: Square, column: Float[Array, "n"], first: Scalar
    ) -> Float[Array, "n nodes"]:
        """`expm(matrix t) @ column` at `first * nodes`."""
        powers = self._powers(matrix, first)
        starts = powers[self._starts - self._shortest] @ column
        return self._filled(powers, jnp.concatenate([column[None], starts]))

    def even_derivatives(
        self, matrix: Square, column: Float[Array, "n"], first: Scalar
    ) -> Float[Array, "3 n nodes"]:
        """The flow, and its second and fourth derivatives.

        Each factor of the matrix is paired with a stretch of flow, which damps the rounding errors
        that a power of a stiff matrix would blow up.
        """
        powers, index = self._powers(matrix, first), self._starts - self._shortest
        identity = jnp.eye(len(column))[None]
        whole, half, quarter = (jnp.concatenate([identity, powers[index - k]]) for k in range(3))
        half, quarter = matrix[None] @ half, matrix[None] @ quarter
        quarter = quarter @ quarter
        starts = jnp.stack([whole, half @ half, quarter @ quarter]) @ column
        return jax.vmap(self._filled, (None, 0))(powers, starts)

    @property
    def _early(self) -> np.ndarray:
        return np.arange(-self.depth, 0) - _THINNING

    @property
    def _starts(self) -> np.ndarray:
        """The binary logarithms of the times at which the blocks start, apart from time zero."""
        return np.concatenate([self._early, [-_THINNING], np.arange(OCTAVES)])

    @property
    def _shortest(self) -> int:
        return 1 - self.cells.bit_length() - self.depth - _EXTRA_HALVINGS

    def _powers(self, matrix: Square, first: Scalar) -> Float[Array, "powers n n"]:
        """`expm(matrix first 2^k)` for each k from `_shortest`, by scaling and squaring."""
        small, identity = matrix * (first * 2.0**self._shortest), jnp.eye(len(matrix))

        def horner(change: Square, degree: Scalar) -> tuple[Square, None]:
            return small @ (identity + change) / degree, None

        # Within the first block the identity is left out, so that short steps keep their digits.
        def square(power: Square, flags: Array) -> tuple[Square, Square]:
            left_out, restore = flags
            squared = power @ power + 2 * left_out * power + restore * identity
            return squared, power + left_out * identity

        change, _ = jax.lax.scan(horner, jnp.zeros_like(small), jnp.arange(6.0, 0, -1))
        exponents = np.arange(self._shortest, OCTAVES)
        flags = np.column_stack([exponents < 0, exponents == -1]).astype(float)
        return jax.lax.scan(square, change, jnp.asarray(flags))[1]

    def _filled(self, powers: Array, starts: Float[Array, "blocks n"]) -> Float[Array, "n nodes"]:
        """From the value at the start of each block to those at all its nodes, by doubling."""
        bits, size = self.cells.bit_length() - 1, starts.shape[1]
        lengths = np.concatenate([[-self.depth - _THINNING], self._early, [0], np.arange(OCTAVES)])
        full = slice(self.depth + 1, self.depth + self.full + 2)

        def doubled(values: Array, exponents: np.ndarray, times: int) -> Array:
            for bit in range(times):
                later = powers[exponents + bit - self._shortest] @ values
                values = jnp.concatenate([values, later], axis=2)
            return values

        thin = doubled(starts[..., None], lengths - bits + _THINNING, bits - _THINNING)
        fine = doubled(thin[full], lengths[full] - bits, _THINNING)
        fine = fine.reshape(-1, size, 2**_THINNING, thin.shape[2]).transpose(1, 0, 3, 2)
        fine, thin = fine.reshape(size, -1), thin.swapaxes(0, 1)
        # The first block starts at 1/8 here, so its last eighth belongs to the next.
        parts = [
            thin[:, : full.start].reshape(size, -1),
            fine[:, : self.cells - thin.shape[2]],
            fine[:, self.cells :],
            thin[:, full.stop :].reshape(size, -1),
        ]
        return jnp.concatenate(parts, axis=1)


@jax.custom_jvp
def binned(times: Float[Array, "times"]) -> Float[Array, "times"]:
    """Identity on times that will be shared linearly between two nodes, which gets a first
    derivative right and loses the second. So a second derivative is refused."""
    return times


@binned.defjvp
def _binned_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    reason = (
        "fit: it has no second derivative in observed durations or in a fixed stay within a "
        "mixture, since those are binned; take differences of the gradient"
    )
    return without_derivative(primals[0], reason), tangents[0]


def grid_for(size: int, depth: int = 0) -> Grid:
    """The grid for fits of up to `size` phases."""
    return Grid(1 << (max(8 * size, 128) - 1).bit_length(), depth)
