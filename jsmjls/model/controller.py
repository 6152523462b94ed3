"""Feedback gains by time, mode and, for the age law, time since the last jump."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..distributions.base import Scalar
from ..errors import InputError
from ..numerics.arrays import as_array, compiled, is_traced
from .checks import mode_index
from .curves import Curve, Piecewise, Varying, at, lagrange
from .matrices import MatrixField
from .problem import Problem


class Ages(eqx.Module):
    """Where an age law keeps its gains: polynomials through `nodes`, in the cells between `edges`.

    One more cell, with a constant gain, holds every age past the last edge.
    """

    edges: Float[Array, "modes cells"]
    nodes: Float[Array, "modes cells nodes"]

    def locate(self, mode: Int[Array, ""], age: Scalar) -> tuple[Array, Float[Array, "nodes"]]:
        """The cell that holds `age`, and the weights of its nodes there."""
        cell = jnp.sum(self.edges[mode, 1:] < age)
        nodes = self.nodes[mode, cell]
        # Where survival falls steeply the nodes crowd left: do not extrapolate far past them.
        return cell, lagrange(nodes, jnp.minimum(age, 2 * nodes[-1] - nodes[-2]))


class Controller(eqx.Module):
    """The law u = K x, as `solve` returns it. Past its horizon it keeps its last gain.

    `gains` is an array, or a curve of time, of shape (modes, inputs, states), or
    (modes, cells, nodes, inputs, states) when there are `ages`.
    """

    gains: Varying
    ages: Ages | None
    names: tuple[str, ...] = eqx.field(static=True)
    law: str | None = eqx.field(static=True, default=None)
    labels: tuple[str | None, ...] = eqx.field(static=True, default=())  # of the modes' clusters

    def gain(
        self, t: ArrayLike, mode: Any, age: ArrayLike | None = None
    ) -> Float[Array, "*batch inputs states"]:
        """The matrix K. `mode` is an index or a name; arrays of arguments broadcast."""
        if age is None and self.ages is not None:
            raise InputError("age: the age law needs the time since the last jump")
        age = 0.0 if age is None else age
        for name, value in {"t": t, "age": age}.items():
            if not is_traced(value) and not (np.asarray(value) >= 0).all():
                raise InputError(f"{name}: must be a number, zero or more")
        return _gains(self, as_array(t), self._index(mode), as_array(age))

    def __call__(
        self, t: ArrayLike, x: ArrayLike, mode: Any, age: ArrayLike | None = None
    ) -> Float[Array, "*batch inputs"]:
        """The control u = K x."""
        gain, state = self.gain(t, mode, age), jnp.atleast_1d(as_array(x))
        if state.shape[-1] != gain.shape[-1]:
            raise InputError(f"x: expected shape ({gain.shape[-1]},), got {state.shape}")
        return jnp.einsum("...ij,...j->...i", gain, state)

    @property
    def stationary(self) -> bool:
        """Whether the gains are constant in time."""
        return not isinstance(self.gains, Curve)

    def lookup(self, t: Scalar, mode: Int[Array, ""], age: Scalar) -> Float[Array, "inputs states"]:
        """`gain` for one point, unchecked, reading only the entries that it needs."""
        index: tuple[Array, ...] = (mode,)
        weights = jnp.ones(())
        if self.ages is not None:
            cell, weights = self.ages.locate(mode, age)
            index = (mode, cell)
        if isinstance(table := self.gains, Piecewise):
            piece, in_time = table.locate(t)
            nodes = jnp.arange(len(in_time))
            values = jax.vmap(lambda node: table.values[piece, node, *index])(nodes)
            return jnp.tensordot(weights, jnp.tensordot(in_time, values, 1), weights.ndim)
        return jnp.tensordot(weights, at(self.gains, t)[index], weights.ndim)

    def _index(self, mode: Any) -> Any:
        if is_traced(mode):
            return mode
        if isinstance(mode, str) and mode not in self.names and mode in self.labels:
            return np.asarray(self.labels.index(mode))
        modes = np.asarray(mode)
        distinct, inverse = np.unique(modes, return_inverse=True)
        indices = np.array([mode_index(each, self.names, "mode") for each in distinct.tolist()])
        return indices[inverse].reshape(modes.shape)


@compiled
def _gains(controller: Controller, t: Array, mode: Array, age: Array) -> Array:
    t, mode, age = jnp.broadcast_arrays(t, mode, age)
    gains = jax.vmap(controller.lookup)(t.ravel(), mode.ravel(), age.ravel())
    known = (mode >= 0) & (mode < len(controller.names))
    return jnp.where(known[..., None, None], gains.reshape(*t.shape, *gains.shape[1:]), jnp.nan)


def as_controller(problem: Problem, value: Any) -> Controller:
    """A `Controller` for the problem's modes, from one or from gains in any matrix form."""
    names, shape = problem.process.names, (problem.inputs, problem.states)
    value = getattr(value, "controller", value)
    if not isinstance(value, Controller):
        return Controller(MatrixField("gain", names, *shape).read(value), None, names)
    if value.gains.shape[-2:] != shape or len(value.names) != len(names):
        raise InputError(
            f"controller: expected gains of shape {shape} for {len(names)} modes, "
            f"got {value.gains.shape[-2:]} for {len(value.names)}"
        )
    unnamed = tuple(map(str, range(len(names))))
    if value.names == names or (unnamed in (value.names, names) and {*value.names} != {*names}):
        return value
    if set(value.names) != set(names):
        raise InputError(f"controller: its modes are {value.names}, but the problem's are {names}")
    order = np.array([value.names.index(name) for name in names])
    if isinstance(value.gains, Piecewise):
        gains: Any = Piecewise(value.gains.knots, value.gains.values[:, :, order])
    elif isinstance(curve := value.gains, Curve):
        gains = MatrixField("gain", names, *shape).read(lambda t: curve(t)[order])
    else:
        gains = curve[order]
    return Controller(gains, jax.tree.map(lambda leaf: leaf[order], value.ages), names, value.law)
