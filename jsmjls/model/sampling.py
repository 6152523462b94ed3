"""The discrete problem that a zero-order hold makes of a continuous one.

With the input held, [x; u; 1] has no input, and one step of it is a `Segment`.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..distributions.base import Scalar
from ..errors import InputError
from ..numerics.arrays import compiled, is_eager, is_traced
from ..numerics.linalg import diagonal, symmetric
from ..numerics.segments import (
    MAGNUS_NODES,
    MAGNUS_WEIGHTS,
    Rates,
    Segment,
    halvings,
    join,
    no_time,
    short_segment,
)
from .checks import check_dt, check_whole_steps
from .curves import Curve, Function, Piecewise, Stacked, Varying, at, curves_in
from .slots import Problem

Fields = dict[str, Any]

_INTEGRATED = ("A", "B", "Q", "R", "N", "W", "drift", "x_ref", "u_ref")
_SPARE_HALVINGS = 4  # take Taylor's series from nine digits to all of them
_MAGNUS_STEPS = 8  # in a step of a time-varying plant


def sampled_fields(problem: Problem, dt: Any) -> Fields:
    """The arguments of `Problem` that sampling changes."""
    if problem.dt is not None:
        raise InputError(f"dt: this problem is in discrete time already, with dt = {problem.dt:g}")
    if (dt := check_dt(dt)) is None:
        raise InputError("dt: must be a positive number, got None")
    if not is_traced(problem.horizon):
        check_whole_steps(float(problem.horizon), dt, "horizon")
    given = {name: getattr(problem, name) for name in _INTEGRATED}
    if curves_in(given):
        fields = _tables(given, problem.discount, problem.horizon, dt)
    else:
        fields = _one_step(given, problem.discount, jnp.zeros(()), dt)
        weighs_the_end = not problem.stationary and (is_traced(problem.S) or np.any(problem.S))
        if problem.affine and weighs_the_end:
            fields["x_ref"] = _ending_at(fields["x_ref"], problem.x_ref, problem.horizon, dt)
    if not is_traced(fields) and not all(np.isfinite(x).all() for x in jax.tree.leaves(fields)):
        raise InputError(f"dt: over {dt:g} the plant grows past the floating-point range")
    return fields | {"dt": dt, "V": _averaged(problem.V, dt)}


@functools.partial(compiled, runs_briefly=True)
def _one_step(given: Fields, discount: Scalar | None, t: Scalar, dt: Scalar | float) -> Fields:
    """The fields of the step that starts at t."""
    states = given["A"].shape[-1]

    def rates(time: Scalar) -> Rates:
        return jax.vmap(lambda now: _held(now, discount))(_at(given, time))

    def over(rates: Rates) -> Segment:
        return _doubled(rates, abs(rates.drift[:, :states, :states]).sum(axis=-1).max())

    if not curves_in(given):
        step = over(jax.tree.map(lambda rate: dt * rate, rates(t)))
        return jax.vmap(_read)(step, given)

    def extend(so_far: Segment, part: tuple[Array, Array]) -> tuple[Segment, None]:
        samples = jax.vmap(rates)(t + dt * (part[0] + MAGNUS_NODES) / _MAGNUS_STEPS)
        weights = part[1] * dt / _MAGNUS_STEPS
        mixed = jax.tree.map(lambda rate: jnp.tensordot(weights, rate, 1), samples)
        return jax.vmap(join)(so_far, over(mixed)), None

    modes, size, _ = rates(t).drift.shape
    nothing = no_time(size, noisy=given["W"] is not None, discounted=discount is not None)
    start = jax.tree.map(lambda leaf: jnp.stack([leaf] * modes), nothing)
    parts: Any = np.arange(2 * _MAGNUS_STEPS) // 2, np.tile(MAGNUS_WEIGHTS, (_MAGNUS_STEPS, 1))
    return jax.vmap(_read)(jax.lax.scan(extend, start, parts)[0], _at(given, t))


def _at(given: Fields, t: Scalar) -> Fields:
    return {name: None if value is None else at(value, t) for name, value in given.items()}


def _targets(now: Fields) -> Float[Array, "states+inputs"]:
    sizes = zip(("x_ref", "u_ref"), now["B"].shape, strict=True)
    return jnp.concatenate([jnp.zeros(n) if now[name] is None else now[name] for name, n in sizes])


def _held(now: Fields, discount: Scalar | None) -> Rates:
    """Of one mode, in the state [x; u; 1]."""
    states, inputs = now["B"].shape
    N = jnp.zeros((states, inputs)) if now["N"] is None else now["N"]
    load = jnp.zeros(states) if now["drift"] is None else now["drift"]
    drift = jnp.pad(jnp.column_stack([now["A"], now["B"], load]), ((0, inputs + 1), (0, 0)))
    error = jnp.column_stack([np.eye(states + inputs), -_targets(now)])
    weight = error.T @ symmetric(jnp.block([[now["Q"], N], [N.T, now["R"]]])) @ error
    noise = None if now["W"] is None else jnp.pad(symmetric(now["W"]), (0, inputs + 1))
    return Rates(drift, weight, noise, discount)


def _doubled(rates: Rates, norm: Scalar) -> Segment:
    """One unit of time in each mode, with derivatives in both directions."""
    norm = norm if rates.discount is None else norm + rates.discount.max()
    count = halvings(jax.lax.stop_gradient(norm)) + _SPARE_HALVINGS

    def double(half: Segment, done: Array) -> tuple[Segment, None]:
        return jax.lax.cond(done < count, lambda: jax.vmap(join)(half, half), lambda: half), None

    short = jax.vmap(short_segment)(jax.tree.map(lambda rate: rate * 0.5**count, rates))
    return jax.lax.scan(double, short, jnp.arange(64.0))[0]


def _read(step: Segment, now: Fields) -> Fields:
    """One mode's fields, from its step."""
    x, u = slice(len(now["A"])), slice(len(now["A"]), -1)
    cost = symmetric(step.cost)
    fields = {"A": step.flow[x, x], "B": step.flow[x, u]}
    fields |= {"Q": cost[x, x], "N": cost[x, u], "R": cost[u, u]}
    if step.spread is not None:
        fields |= {"W": symmetric(step.spread[x, x]), "overhead": step.noise_cost}
    if now["drift"] is not None:
        fields["drift"] = step.flow[x, -1]
    if all(now[name] is None for name in ("drift", "x_ref", "u_ref")):
        return fields
    # The state moves within the step, so the cheapest start is a little off the set-point.
    weight, point = cost[:-1, :-1], jnp.append(_targets(now), 1)
    slope, sizes = (cost @ point)[:-1], diagonal(weight)
    units = jnp.where(sizes > 0, 1 / jnp.sqrt(jnp.where(sizes > 0, sizes, 1)), 0)
    scaled = units[:, None] * weight * units[None] + 1e-13 * np.eye(len(units))
    point = point.at[:-1].add(-units * jnp.linalg.solve(scaled, units * slope))
    least = point @ cost @ point
    overhead = step.noise_cost + least - jax.lax.stop_gradient(jnp.minimum(least, 0))
    return fields | {"x_ref": point[x], "u_ref": point[u], "overhead": overhead}


def _ending_at(during: Array, last: Array | None, horizon: Scalar, dt: float) -> Stacked:
    """The set-point of the steps, and at the horizon the one that `S` weighs against."""
    last = jnp.zeros_like(during) if last is None else last
    knots = jnp.stack([0, horizon - dt / 2, horizon])
    pieces = jnp.stack([during, during, during, last], axis=1).reshape(len(last), 2, 2, -1)
    return Stacked(tuple(Piecewise(knots, values) for values in pieces))


def _tables(given: Fields, discount: Scalar | None, horizon: Scalar, dt: float) -> Fields:
    """Of a time-varying problem: each field as a table with a knot at every step."""
    if is_traced(horizon) and not is_eager(horizon):
        raise InputError("horizon: to sample a time-varying problem it must be fixed outside `jit`")
    count = round(float(jax.lax.stop_gradient(horizon) if is_traced(horizon) else horizon) / dt)
    times = jnp.asarray(dt * np.arange(count + 1))
    rows = _each_step(given, discount, times, dt)
    return {
        name: Piecewise(times, jnp.stack([row[:-1], row[1:]], axis=1)) for name, row in rows.items()
    }


@compiled
def _each_step(given: Fields, discount: Scalar | None, times: Array, dt: Scalar) -> Fields:
    """The last time is the horizon, where only the set-point counts."""
    rows = jax.lax.map(lambda t: _one_step(given, discount, t, dt), times[:-1])
    last = {name: row[-1] for name, row in rows.items()}
    if "x_ref" in last:
        own = given["x_ref"]
        last["x_ref"] = 0 * last["x_ref"] if own is None else at(own, times[-1])
    return {name: jnp.concatenate([row, last[name][None]]) for name, row in rows.items()}


def _averaged(V: Varying | None, dt: float) -> Varying | None:
    """The covariance of a reading whose noise is averaged over one step."""
    if not isinstance(V, Curve):
        return None if V is None else V / dt
    return Function(lambda t: V(t) / dt, jnp.asarray, "V")
