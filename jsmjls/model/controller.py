"""Feedback gains by time, mode and, for the age law, time since the last jump."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..distributions.base import Scalar
from ..errors import InputError
from ..numerics.arrays import as_array, is_traced
from .checks import check_same_clock, mode_index, mode_order
from .curves import Curve, Varying, reordered
from .fields import LABELS
from .matrices import FieldReader
from .observer import Observer, advanced
from .problem import Problem
from .schedules import Ages as Ages
from .schedules import scheduled, scheduled_at


class Controller(eqx.Module):
    """The law u = K x + k, as `solve` and `load_controller` return it.

    Call it for the control. Past its horizon it keeps its last gain, and in discrete time it
    holds each gain for a step. It is a pytree, so it can be passed through `jit` and `vmap`.

    Parameters
    ----------
    gains : array of shape (modes, inputs, states)
        K by mode. A solver's may vary with time, and have the axes (cells, nodes) after the
        modes where there are `ages`.
    ages : Ages or None
        The grid of ages on which the age law keeps its gains.
    names : tuple of str
        The modes.
    law : str, optional
        The law that gave the gains.
    labels : tuple, optional
        The label of each mode's cluster, or None.
    affine : bool, optional
        Whether `gains` has one more column, the feedforward k.
    observer : Observer, optional
        The estimator, for a problem with `C`. Its first estimate is ``observer.start``.
    dt : float, optional
        The step, in discrete time.
    state_names, input_names, time_unit : optional
        As in `Problem`.

    Examples
    --------
    >>> gains = jnp.array([[[-2.0, 1.0]], [[-0.5, 0.0]]])
    >>> controller = sm.Controller(gains, None, ("up", "down"), affine=True)
    >>> controller.gain(0, "up").tolist(), controller.feedforward(0, "up").tolist()
    ([[-2.0]], [1.0])
    >>> controller(0, [3.0], "up").tolist()
    [-5.0]
    """

    gains: Varying
    ages: Ages | None
    names: tuple[str, ...] = eqx.field(static=True)
    law: str | None = eqx.field(static=True, default=None)
    labels: tuple[str | None, ...] = eqx.field(static=True, default=())  # of the modes' clusters
    affine: bool = eqx.field(static=True, default=False, kw_only=True)
    observer: Observer | None = eqx.field(default=None, kw_only=True)
    dt: float | None = eqx.field(static=True, default=None, kw_only=True)
    state_names: tuple[str, ...] | None = eqx.field(static=True, default=None, kw_only=True)
    input_names: tuple[str, ...] | None = eqx.field(static=True, default=None, kw_only=True)
    time_unit: str | None = eqx.field(static=True, default=None, kw_only=True)

    def gain(
        self, t: ArrayLike, mode: Any, age: ArrayLike | None = None
    ) -> Float[Array, "*batch inputs states"]:
        """The matrix K. Arrays of arguments broadcast.

        Parameters
        ----------
        t : float or array
            The time.
        mode : int, str or array of them
            The mode, by index or name, or a cluster's label. With `Detection`, the last report.
        age : float or array, optional
            The time since the last jump, which only the age law needs.

        Returns
        -------
        array of shape (..., inputs, states)

        Raises
        ------
        InputError
            If the mode is unknown, `t` or `age` is negative, or a needed `age` is missing.
        """
        whole = self._checked(self, t, mode, age)
        return whole[..., :-1] if self.affine else whole

    def feedforward(
        self, t: ArrayLike, mode: Any, age: ArrayLike | None = None
    ) -> Float[Array, "*batch inputs"]:
        """The vector k, zero without a drift or a set-point. Arrays of arguments broadcast.

        Parameters
        ----------
        t : float or array
            The time.
        mode : int, str or array of them
            The mode, by index or name, or a cluster's label. With `Detection`, the last report.
        age : float or array, optional
            The time since the last jump, which only the age law needs.

        Returns
        -------
        array of shape (..., inputs)

        Raises
        ------
        InputError
            If the mode is unknown, `t` or `age` is negative, or a needed `age` is missing.
        """
        last = self._checked(self, t, mode, age)[..., -1]
        return last if self.affine else last - last

    def observer_gain(
        self, t: ArrayLike, mode: Any, age: ArrayLike | None = None
    ) -> Float[Array, "*batch states outputs"]:
        """The matrix H of the observer. Arrays of arguments broadcast.

        Parameters
        ----------
        t : float or array
            The time.
        mode : int, str or array of them
            The mode, by index or name, or a cluster's label. With `Detection`, the last report.
        age : float or array, optional
            The time since the last jump, which only the age law needs.

        Returns
        -------
        array of shape (..., states, outputs)

        Raises
        ------
        InputError
            If the mode is unknown, `t` or `age` is negative, or a needed `age` is missing.
            Also if there is no observer.
        """
        return self._checked(self._observer(), t, mode, age)

    def __call__(
        self, t: ArrayLike, x: ArrayLike, mode: Any, age: ArrayLike | None = None
    ) -> Float[Array, "*batch inputs"]:
        """The control u = K x + k. With an observer, `x` is its estimate."""
        whole, state = self._checked(self, t, mode, age), _vector(x, self.states, "x")
        if not self.affine:
            return jnp.einsum("...ij,...j->...i", whole, state)
        return jnp.einsum("...ij,...j->...i", whole[..., :-1], state) + whole[..., -1]

    def advance(
        self,
        t: ArrayLike,
        z: ArrayLike,
        y: ArrayLike,
        mode: Any,
        age: ArrayLike | None = None,
        *,
        period: ArrayLike | None = None,
        u: ArrayLike | None = None,
        next_mode: Any = None,
    ) -> Float[Array, "*batch states"]:
        """The observer's estimate one sample later. Arrays of arguments broadcast.

        In continuous time this solves ``z' = A z + B u + drift + H (y - C z)`` exactly, with y,
        u and the matrices held at their values at the sample, so a stiff plant is safe. In
        discrete time it is the predictor ``z+ = A z + B u + drift + H (y - C z)``.

        Parameters
        ----------
        t : float or array
            The time of this sample.
        z : array of shape (..., states)
            The estimate now. The first is ``controller.observer.start``.
        y : array of shape (..., outputs)
            The measurement now, which is C x plus noise.
        mode : int, str or array of them
            The mode now.
        age : float or array, optional
            The time since the last jump, which only the age law needs.
        period : float, optional
            The time to the next sample. Needed in continuous time; otherwise it is `dt`.
        u : array of shape (..., inputs), optional
            The input really applied, as after saturation. By default, this controller's at `z`.
        next_mode : int or str, optional
            The mode at the next sample. If it is another, its reset is applied to the result.

        Returns
        -------
        array of shape (..., states)

        Raises
        ------
        InputError
            If there is no observer, `period` is missing or is not `dt`, or a shape is wrong.

        Examples
        --------
        >>> model = {"A": 0.5, "B": 1, "C": 1, "V": 1, "Q": 1, "R": 1, "x0": 0}
        >>> lines = [f"{key} = {value}" for key, value in model.items()]
        >>> lines += ["dt = 1", "horizon = 9", "[modes.on]", "gain = -0.5", "observer_gain = 0.25"]
        >>> with open("loop.toml", "w") as file:
        ...     print(*lines, sep="\\n", file=file)
        >>> controller = sm.load_controller("loop.toml")
        >>> controller.advance(0, controller.observer.start, [2.0], "on").tolist()
        [0.5]
        """
        observer = self._observer()
        u = self(t, z, mode, age) if u is None else u
        vectors = (
            _vector(z, self.states, "z"),
            _vector(y, observer.gains.shape[-1], "y"),
            _vector(u, self.inputs, "u"),
        )
        t, index, age = self._point(observer, t, mode, age)
        following = index if next_mode is None else self._index(next_mode)
        sample = (t, index, age, *vectors, self._period(period), following)
        return advanced(observer, *sample, dt=self.dt)

    @property
    def stationary(self) -> bool:
        """Whether the gains are constant in time."""
        return not isinstance(self.gains, Curve)

    @property
    def states(self) -> int:
        """The length of x."""
        return self.gains.shape[-1] - self.affine

    @property
    def inputs(self) -> int:
        """The length of u."""
        return self.gains.shape[-2]

    def lookup(self, t: Scalar, mode: Int[Array, ""], age: Scalar) -> Float[Array, "inputs width"]:
        """K, or [K k] if the law is affine, at one point and unchecked."""
        return scheduled(self.gains, self.ages, self.dt, t, mode, age)

    def _observer(self) -> Observer:
        if self.observer is None:
            raise InputError("controller: has no observer; it comes from a problem with C and V")
        return self.observer

    def _period(self, period: Any) -> Scalar:
        if period is None and self.dt is None:
            raise InputError("period: give the time from this sample to the next")
        period = as_array(self.dt if period is None else period)
        if not is_traced(period):
            if not (np.isfinite(period).all() and np.min(np.asarray(period)) >= 0):
                raise InputError("period: must be a number, zero or more")
            if self.dt is not None and not np.allclose(period, self.dt, rtol=1e-9, atol=0):
                raise InputError(f"period: this controller runs in steps of dt = {self.dt:g}")
        return period

    def _checked(self, table: "Controller | Observer", t: Any, mode: Any, age: Any) -> Array:
        point = self._point(table, t, mode, age)
        return scheduled_at(table.gains, table.ages, *point, dt=self.dt)

    def _point(self, table: "Controller | Observer", t: Any, mode: Any, age: Any) -> tuple:
        if age is None and table.ages is not None:
            raise InputError("age: the age law needs the time since the last jump")
        age = 0.0 if age is None else age
        for name, value in {"t": t, "age": age}.items():
            if not is_traced(value) and not (np.asarray(value) >= 0).all():
                raise InputError(f"{name}: must be a number, zero or more")
        return as_array(t), self._index(mode), as_array(age)

    def _index(self, mode: Any) -> Any:
        if is_traced(mode):
            return mode
        if isinstance(mode, str) and mode not in self.names and mode in self.labels:
            return np.asarray(self.labels.index(mode))
        modes = np.asarray(mode)
        distinct, inverse = np.unique(modes, return_inverse=True)
        indices = np.array([mode_index(each, self.names, "mode") for each in distinct.tolist()])
        return indices[inverse].reshape(modes.shape)


def _vector(value: Any, size: int, name: str) -> Array:
    vector = jnp.atleast_1d(as_array(value))
    if vector.shape[-1] != size:
        raise InputError(f"{name}: expected shape ({size},), got {vector.shape}")
    return vector


def labelled(
    problem: Problem,
    gains: Varying,
    ages: Ages | None = None,
    law: str | None = None,
    *,
    observer: Observer | None = None,
) -> Controller:
    """A controller with the problem's names and clock. It is affine if `gains` is [K k]."""
    process = problem.process
    return Controller(
        gains,
        ages,
        process.names,
        law,
        process.labels if any(label is not None for label in process.labels) else (),
        affine=gains.shape[-1] == problem.states + 1,
        observer=observer,
        dt=problem.dt,
        **{name: getattr(problem, name) for name in LABELS},
    )


def as_controller(problem: Problem, value: Any, observer: Any = None) -> Controller:
    """A `Controller` for the problem's modes, from one or from gains in any matrix form.

    Gains with one more column are [K k]. `observer` holds gains H in any matrix form, or is an
    `Observer`, and replaces the controller's own.
    """
    value = getattr(value, "controller", value)
    if isinstance(value, Controller):
        controller = _matched(value, problem)
    else:
        controller = dataclasses.replace(labelled(problem, _read_gains(problem, value)), labels=())
    if observer is not None:
        if not isinstance(observer, Observer):
            reader = FieldReader(
                "observer_gain", controller.names, (problem.states, problem.outputs)
            )
            observer = Observer.of(problem, reader.read(observer))
        controller = dataclasses.replace(controller, observer=observer)
    outputs = None if controller.observer is None else controller.observer.gains.shape[-1]
    if outputs and problem.outputs not in (None, outputs):
        raise InputError(
            f"controller: its observer reads {outputs} outputs, but C gives {problem.outputs}"
        )
    return controller


def _read_gains(problem: Problem, value: Any) -> Varying:
    def read(columns: int) -> Varying:
        return FieldReader("gain", problem.process.names, (problem.inputs, columns)).read(value)

    try:
        return read(problem.states)
    except InputError as plain:
        try:
            return read(problem.states + 1)
        except InputError:
            raise plain from None


def _matched(controller: Controller, problem: Problem) -> Controller:
    """The controller, checked against the problem, with its modes in the problem's order."""
    own, names = controller.names, problem.process.names
    found, shape = (controller.inputs, controller.states), (problem.inputs, problem.states)
    if found != shape or len(own) != len(names):
        raise InputError(
            f"controller: expected gains of shape {shape} for {len(names)} modes, "
            f"got {found} for {len(own)}"
        )
    check_same_clock(controller.dt, problem.dt)
    if (order := mode_order(own, names)) is None:
        raise InputError(f"controller: its modes are {own}, but the problem's are {names}")
    if order == sorted(order):
        return controller
    moved = reordered(controller, order)
    if controller.observer is not None:  # Its start is the one array that does not go by mode.
        moved = eqx.tree_at(lambda each: each.observer.start, moved, controller.observer.start)
    labels = tuple(controller.labels[mode] for mode in order) if controller.labels else ()
    return dataclasses.replace(moved, names=names, labels=labels)
