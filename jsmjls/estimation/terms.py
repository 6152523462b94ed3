"""The log-likelihood of single stays, with derivatives in a family's coordinates a and b."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..distributions import parametric
from ..distributions.base import HoldingTime
from ..numerics.arrays import compiled
from .families import FAMILIES

Terms = Float[np.ndarray, "3 times"]  # the value, then its derivatives in a and b

SAME_DURATION = 1e-6  # relative: what subtracting two times leaves of an exact tie

_NODES, _WEIGHTS = (values / 2 for values in np.polynomial.legendre.leggauss(8))
_CHUNK = 256  # a log of any length runs on this one compiled shape


class Rounding(NamedTuple):
    """How a true duration becomes a recorded one."""

    step: float = 0.0  # zero for exact durations
    blur: float = 0.0  # the width of the error from the start's unknown place within a step
    shortest: float = 0.0  # the least duration on record: shorter stays are counted with it ...
    unseen: bool = False  # ... or else fall between two samples and are missed


def holding_time(family: str, a: Any, b: Any) -> HoldingTime:
    """The member of a family at the coordinates `a` and `b`."""
    parameters = FAMILIES[family].parameters(a, b)
    if family == "erlang":
        parameters["shape"] = round(parameters["shape"])
    return parametric.BY_FAMILY[family](**parameters)


def ended_terms(family: str, place: np.ndarray, times: np.ndarray, rounding: Rounding) -> Terms:
    """For a stay recorded as each of `times`: the log density or, if rounded, log probability."""
    if not rounding.step:
        if family == "deterministic":
            return np.zeros((3, len(times)))
        return _evaluate(family, place, times, density=True)
    both = lasting_terms(family, place, np.append(times, times + rounding.step), rounding)
    reached, passed = np.split(both, 2, axis=1)
    drop = np.clip(reached[0] - passed[0], 1e-100, 700)
    return reached + np.vstack([np.log(-np.expm1(-drop)), (reached - passed)[1:] / np.expm1(drop)])


def lasting_terms(family: str, place: np.ndarray, times: np.ndarray, rounding: Rounding) -> Terms:
    """The log probability that a stay is recorded as at least each of `times`."""
    step, blur, shortest, unseen = rounding
    if family == "deterministic":
        lead = np.exp(place[0]) * (1 + SAME_DURATION) - times + step / 2
        with np.errstate(divide="ignore"):
            logs = np.log(np.clip(lead / blur + 0.5, 0, 1) if blur else 1.0 * (lead >= 0))
        return np.vstack([logs, np.zeros((2, len(times)))])
    if not step:
        return _evaluate(family, place, times, density=False)
    # That is S(t - step / 2), averaged over the blur.
    nodes, weights = (blur * _NODES, _WEIGHTS) if blur else (np.zeros(1), np.ones(1))
    ages = np.append(times, step)[:, None] - step / 2 + nodes
    terms = _evaluate(family, place, ages.ravel(), density=False).reshape(3, *ages.shape)
    first = terms[0, :, 0]  # the largest, so that nothing overflows
    changes = np.expm1(terms[0] - first[:, None])
    mean_change = changes @ weights
    slopes = (terms[1:] * (1 + changes)) @ weights / (1 + mean_change)
    mean = np.vstack([first + np.log1p(mean_change), slopes])
    return np.where(times < shortest + step / 2, 0, mean[:, :-1] - unseen * mean[:, -1:])


def _evaluate(family: str, place: np.ndarray, times: np.ndarray, *, density: bool) -> Terms:
    family = "gamma" if family == "erlang" else family  # whose shape can be traced
    padded = np.append(times, np.full(-len(times) % _CHUNK, np.exp(place[0])))
    chunks = [
        _chunk_terms(place, chunk, family=family, density=density)
        for chunk in padded.reshape(-1, _CHUNK)
    ]
    return np.hstack([np.empty((3, 0)), *chunks])[:, : len(times)]


@compiled
def _chunk_terms(
    place: Float[Array, "2"], times: Float[Array, "chunk"], *, family: str, density: bool
) -> Float[Array, "3 chunk"]:
    def logs(place: Float[Array, "2"]) -> tuple[Array, Array]:
        law = holding_time(family, *place)
        values = law.log_pdf(times) if density else law.log_survival(times)
        return values, values

    slopes, values = jax.jacfwd(logs, has_aux=True)(place)
    return jnp.vstack([values, slopes.T])
