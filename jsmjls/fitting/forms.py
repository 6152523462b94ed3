"""The two shapes of generator that fits use, each built from unconstrained pole parameters.

In both, the first phases never feed on later ones, so a fit of `order` phases can be padded to any
larger size and share one compiled program. Squared sinh keeps a gap positive, spans many decades,
and makes a gap of zero, where the best fit often lies, an ordinary minimum.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..distributions.base import Scalar
from .grid import Grid

Order = Int[Array, ""]
Poles = Float[Array, "size"]
Realised = tuple[Float[Array, "size"], Float[Array, "size size"], Scalar]  # start, generator, lift

_GAP = 3e-4  # for each phase, between the slowest pole and the rest
_DAMPING = 0.003  # so that every ripple fades before the grid's steps outgrow it
_TIED = 1e-7  # the relative gap below which two rates of a chain are equal
_STRIDE = 10  # how much faster than the fastest pole a new one starts
HORIZON = 200  # time constants of the slowest pole, past which the density is below 1e-86


class Cascade(NamedTuple):
    """`shift` is a decay rate that can be divided out of the flow without overflow."""

    generator: Float[Array, "size size"]
    shift: Scalar
    rates: Float[Array, "size"]  # how fast each phase is
    splits: Float[Array, "size"]  # about the square root of the ratio of a pair's poles

    @property
    def shifted(self) -> Float[Array, "size size"]:
        return self.generator + self.shift * jnp.eye(len(self.generator))


class Form(Protocol):
    """A shape of generator. The class itself is passed around, as a static argument."""

    def cascade(self, poles: Poles, order: Order) -> Cascade:
        """The generator for these parameters."""

    def guesses(self, count: int, size: int, order: Order, spread: Scalar) -> Array:
        """Parameters to start from, for a target of mean one with features at exp(-spread)."""

    def signs(self, cascade: Cascade, survivals: Array, grid: Grid, used: Array) -> Array:
        """The columns whose products with the start must be positive."""

    def realise(
        self, poles: Poles, start: Array, order: Order, grid: Grid, first: Scalar
    ) -> Realised:
        """The distribution as it is handed out."""


class Growable(Form, Protocol):
    """A form in which a fit is also one of every higher order."""

    def grown(self, poles: Poles, order: Order) -> Float[Array, "2 size"]:
        """Parameters to start from, given those of a fit with one phase fewer."""


def _least_damping(constant: Array) -> Array:
    return 2 * _DAMPING * constant / jnp.sqrt(1 + constant)


class Signed:
    """Any ME distribution with a real slowest pole, as a cascade of all-pass sections.

    The phases' densities are orthogonal whatever the poles, equal ones included (Kautz's basis).
    """

    @staticmethod
    def _sections(poles: Poles, order: Order) -> tuple[Cascade, Float[Array, "size"]]:
        """The cascade, and the scale of each phase that makes the basis orthonormal."""
        index = np.arange(len(poles))
        lead = np.where(index % 2, index, index - 1).clip(0)
        slowest, floor = jnp.exp(poles[0]), 1 + _GAP * order
        # A pair of poles is the roots of z^2 + linear z + constant, with z = s / slowest + floor.
        gaps = jnp.sinh(poles * (index < order)) ** 2
        paired = (index > 0) & (lead + 1 < order)
        constant = jnp.where(paired, gaps[(lead + 1).clip(max=index[-1])], 0)
        linear = gaps[lead] + _least_damping(constant)
        single = jnp.where(index == 0, 1, floor + linear)
        damping = slowest * jnp.where(paired, 2 * floor + linear, 2 * single)
        rates = slowest * jnp.where(paired, jnp.sqrt(floor * (floor + linear) + constant), single)

        gains, together = jnp.sqrt(damping), lead[:, None] == lead[None]
        coupling = np.tri(len(index)) - np.eye(len(index)) / 2
        turning = together * (index[None] - index[:, None])
        matrix = turning * (paired * (rates - damping / 2))[:, None] - coupling * jnp.outer(
            gains, gains
        )
        scales = (-1.0) ** index * gains / rates
        generator = matrix * scales[None] / scales[:, None]
        speeds = jnp.where(paired, damping + rates, rates)
        return Cascade(generator, slowest, speeds, damping / rates), scales

    @classmethod
    def cascade(cls, poles: Poles, order: Order) -> Cascade:
        return cls._sections(poles, order)[0]

    @staticmethod
    def poles_of(generator: Float[Array, "size size"]) -> Poles:
        """The inverse of `cascade`, for a generator with no padding."""
        slowest, floor = -generator[0, 0], 1 + _GAP * len(generator)
        gaps = []
        for lead in range(1, len(generator), 2):
            block = generator[lead : lead + 2, lead : lead + 2] / slowest
            linear = -jnp.trace(block) - len(block) * floor
            if len(block) == 1:
                gaps += [linear]
            else:
                product = block[0, 0] * block[1, 1] - block[0, 1] * block[1, 0]
                constant = product - floor * (floor + linear)
                gaps += [linear - _least_damping(constant), constant]
        return jnp.append(jnp.log(slowest), jnp.arcsinh(jnp.sqrt(jnp.maximum(jnp.array(gaps), 0))))

    @staticmethod
    def guesses(count: int, size: int, order: Order, spread: Scalar) -> Float[Array, "count size"]:
        """Harmonic ripples, for peaks, and real poles up to exp(spread), for long tails."""
        draws = np.random.default_rng(0).uniform(size=(count, size + 3))
        index, jitter = np.arange(size)[None], np.exp(draws[:, 3:] - 0.5)
        style = np.arange(count)[:, None] % 4
        slowest = (1.0 + order) ** draws[:, :1]
        # Every fourth guess puts its peak well before the mean, under a slow tail.
        early = jnp.exp((style == 2) * (spread - np.log(8)) * (1 - draws[:, 2:3] ** 2))
        frequency = (1.5 + 5 * draws[:, 1:2]) * ((index + 1) // 2) * jitter**0.4 * early / slowest
        rippled = jnp.where(index % 2, jitter**2 + 2 * (early - 1), frequency**2 + (early - 1) ** 2)
        slow = jnp.exp(-0.4 * spread * draws[:, :1])
        rate = jnp.exp((spread * (0.3 + 0.7 * draws[:, 1:2]) - jnp.log(slow)) * index / order)
        # A long tail may start with a steep rise, which needs a pole faster than its peak.
        steep = (style == 3) & (spread > np.log(40))
        slow = jnp.where(steep, jnp.exp(-0.25 * spread * draws[:, :1]), slow)
        span = spread * (0.9 + 0.3 * draws[:, 1:2]) - jnp.log(slow)
        rate = jnp.where(steep, jnp.exp(span * index / jnp.maximum(order - 1, 1)), rate)
        product = rate * jnp.roll(rate, 1, axis=1) / jnp.where(steep, 4, 1)
        real, is_real = jitter * jnp.where(index % 2, rate, product), steep | (style == 0)
        gaps = jnp.arcsinh(jnp.sqrt(jnp.where(is_real, real, rippled)))
        return jnp.where(index == 0, jnp.log(jnp.where(is_real, slow, slowest)), gaps)

    @classmethod
    def grown(cls, poles: Poles, order: Order) -> Float[Array, "2 size"]:
        """With one more real pole: faster than all the others, or among them."""
        index, below = np.arange(len(poles))[None], cls.cascade(poles, order - 1)
        span = jnp.where(index[0] < order - 1, below.rates, 0).max() / below.shift
        new, single = jnp.stack([_STRIDE * span, jnp.sqrt(span) / 2])[:, None], poles[order - 2]
        # At an odd order it makes a pair with the last pole, which was single.
        pairing, old = order % 2 == 1, jnp.sinh(single) ** 2 + 0.01
        gaps = jnp.where(index == order - 1, jnp.where(pairing, old * new, new), old + new)
        changed = (index == order - 1) | (pairing & (index == order - 2))
        return jnp.where(changed, jnp.arcsinh(jnp.sqrt(gaps)), poles[None])

    @staticmethod
    def signs(
        cascade: Cascade, survivals: Float[Array, "size nodes"], grid: Grid, used: Array
    ) -> Float[Array, "size rows"]:
        """The density at each node, lowered by more than it can sag before the next one."""
        values, steps = -cascade.generator @ survivals, np.diff(grid.nodes)[None]
        before, after = steps[:, :-1], steps[:, 1:]
        sag = jnp.diff(jnp.diff(values, axis=1) / steps, axis=1) * (after**2 / (before + after) / 3)
        ends = [values[:, :1], values[:, :1] - sag[:, :1]]
        return jnp.concatenate([*ends, values[:, 1:-1] - sag], axis=1)

    @classmethod
    def realise(
        cls, poles: Poles, start: Float[Array, "size"], order: Order, grid: Grid, first: Scalar
    ) -> Realised:
        """Add as much of the slowest phase as a bound on every cell needs to prove f >= 0.

        That is nothing, or next to nothing, at a converged fit.
        """
        cascade, scales = cls._sections(poles, order)
        grid, used = grid.finer(), np.arange(len(start)) < order
        flows = grid.even_derivatives(cascade.shifted, -cascade.generator.sum(axis=1), first)
        value, bend = start @ flows[0], start @ flows[1]
        times, steps = first * grid.nodes[:-1], first * np.diff(grid.nodes)
        live = cascade.shift * times < HORIZON
        # The flow is a contraction in the orthonormal basis, which bounds the fourth derivative.
        sizes = jnp.sqrt(((flows[2] * (used * scales)[:, None]) ** 2).sum(axis=0) + 1e-300)
        growth = jnp.exp(jnp.where(live, cascade.shift * steps, 0))
        fourth = jnp.linalg.norm(start / scales) * sizes[:-1] * growth
        most_bend = jnp.maximum(bend[1:], bend[:-1]) + steps**2 / 8 * fourth
        lowest = jnp.minimum(value[1:], value[:-1]) - steps**2 / 8 * jnp.maximum(most_bend, 0)
        lift = jnp.where(live, -lowest, 0).max(initial=0) / cascade.shift
        return start.at[0].add(lift) / (1 + lift), cascade.generator, lift


class Coxian:
    """Any PH distribution without cycles, as a mixture of the tails of one chain of stages."""

    @staticmethod
    def cascade(poles: Poles, order: Order) -> Cascade:
        index = np.arange(len(poles))
        ratios = jnp.where((index > 0) & (index < order), 2 * jnp.log(jnp.cosh(poles)), 0)
        rates = jnp.exp(poles[0] + ratios.sum() - jnp.cumsum(ratios))
        generator = rates[:, None] * (np.eye(len(index), k=-1) - np.eye(len(index)))
        return Cascade(generator, jnp.exp(poles[0]) * (1 - _GAP * order), rates, jnp.ones(1))

    @staticmethod
    def guesses(count: int, size: int, order: Order, spread: Scalar) -> Float[Array, "count size"]:
        """From nearly equal rates, for peaks, to rates up to exp(spread), for long tails."""
        draws = np.random.default_rng(0).uniform(size=(count, size + 1))
        # A search may use only the first few, and golden-ratio steps spread any number evenly.
        index, reach = np.arange(size)[None], 0.618 * np.arange(count)[:, None] % 1
        width = spread * (0.03 + 1.3 * reach)
        slowest = jnp.log(order) * (1 - draws[:, :1] / 2) * (1 - reach) - 0.15 * width
        shares = (0.05 + draws[:, 1:] ** 2) * ((index > 0) & (index < order))
        ratios = width * shares / (shares.sum(axis=1, keepdims=True) + 1e-9)
        return jnp.where(index == 0, slowest, jnp.arccosh(jnp.exp(ratios / 2 + 0.01)))

    @staticmethod
    def grown(poles: Poles, order: Order) -> Float[Array, "2 size"]:
        """With one more stage: faster than all the others, or much like the slowest."""
        faster = jnp.insert(poles[:-1], 1, np.arccosh(np.sqrt(_STRIDE)))
        alike = poles.at[order - 1].set(0.2).at[0].add(1 / order)
        return jnp.stack([faster, alike])

    @staticmethod
    def signs(
        cascade: Cascade, survivals: Float[Array, "size nodes"], grid: Grid, used: Array
    ) -> Float[Array, "size size"]:
        return jnp.where(used[None], np.eye(len(used)), 1)

    @classmethod
    def realise(
        cls, poles: Poles, start: Float[Array, "size"], order: Order, grid: Grid, first: Scalar
    ) -> Realised:
        """The same mixture as a chain that starts in its first phase and may leave from any."""
        rates = cls.cascade(poles, order).rates
        # SciPy's expm divides by the gaps between rates, so a near tie is made an exact one.
        apart = jnp.append(True, rates[1:] < (1 - _TIED) * rates[:-1])
        rates = rates[jax.lax.cummax(apart * np.arange(len(rates)))]
        reaching = jnp.cumsum(jnp.maximum(start, 0)[::-1])[::-1]
        onward = reaching[1:] / jnp.where(reaching[:-1] > 0, reaching[:-1], 1)
        generator = jnp.diag(rates[:-1] * jnp.minimum(onward, 1), k=1) - jnp.diag(rates)
        return jnp.eye(len(start))[0], generator, jnp.zeros(())
