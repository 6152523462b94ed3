"""A problem's checks in compiled form, for values that the host cannot see under a trace."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..distributions.base import Scalar
from ..numerics.arrays import compiled
from ..numerics.linalg import is_definite
from .checks import is_whole_steps
from .curves import Curve, Varying, at
from .fields import FIELDS

CHECKED_TIMES = np.linspace(0, 1, 33)  # where a curve is checked, as shares of the horizon


@compiled
def sample_curve(curve: Varying, horizon: Scalar) -> Float[Array, "times modes *shape"]:
    """The values at the checked times."""
    return jax.vmap(lambda t: at(curve, t))(horizon * CHECKED_TIMES)


def is_valid(problem: Any) -> Bool[Array, ""]:
    """Whether every field obeys its rule. Weights of one size and rule share a factorisation."""
    problem = jax.lax.stop_gradient(problem)
    horizon, fields = problem.horizon, {}
    for name in FIELDS:
        if (value := getattr(problem, name)) is not None:
            fields[name] = sample_curve(value, horizon) if isinstance(value, Curve) else value
    verdicts = [problem.process.is_valid(), horizon > 0, jnp.isinf(horizon) == problem.stationary]
    weights: dict[tuple[int, bool], list[Array]] = {}
    sizes = []
    for name, value in fields.items():
        if FIELDS[name].symmetric:
            group = weights.setdefault((value.shape[-1], FIELDS[name].rule == "definite"), [])
            group.append(value.reshape(-1, *value.shape[-2:]))
        else:
            sizes.append(abs(value).sum())
        if FIELDS[name].rule == "non-negative":
            verdicts.append((value >= 0).all())
    verdicts.append(jnp.isfinite(jnp.stack(sizes).sum()))
    verdicts += [_is_weight(jnp.concatenate(group), key[1]) for key, group in weights.items()]
    if "N" in fields:
        verdicts.append(_is_weight(_joint_weight(*(fields[name] for name in "QNR")), False))
    if problem.detection is not None:
        verdicts.append(problem.detection.is_valid())
    if problem.dt is not None:
        times = [
            None if problem.stationary else horizon,
            getattr(problem.process, "initial_age", None),
        ]
        verdicts += [is_whole_steps(time, problem.dt) for time in times if time is not None]
    return jnp.stack(verdicts).all()


def _joint_weight(Q: Array, N: Array, R: Array) -> Array:
    batch = jnp.broadcast_shapes(*(part.shape[:-2] for part in (Q, N, R)))
    Q, N, R = (jnp.broadcast_to(part, batch + part.shape[-2:]) for part in (Q, N, R))
    return jnp.block([[Q, N], [N.mT, R]])


def _is_weight(matrices: Float[Array, "*batch n n"], definite: bool) -> Bool[Array, ""]:
    if matrices.shape[-1] == 1:
        return (jnp.isfinite(matrices) & (matrices > 0 if definite else matrices >= 0)).all()
    if not definite:
        diagonal = abs(jnp.diagonal(matrices, axis1=-2, axis2=-1))
        padding = 1e-8 * (diagonal + 1e-5 * diagonal.max(axis=-1, keepdims=True) + 1e-280)
        identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1]), matrices.shape)
        matrices = matrices + padding[..., None] * identity
    # Only the symmetric part counts, so that a derivative may nudge one entry alone.
    return is_definite(matrices)
