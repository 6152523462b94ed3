"""The sampling covariance of an estimate, in coordinates where every normal draw is valid."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from ..distributions.rules import FAMILIES as PARAMETER_RULES
from ..model.covariance import Coordinate, ModeCovariance
from .families import FAMILIES
from .likelihood import Branch
from .maximum import Fit
from .terms import holding_time

_HELD = {
    ("erlang", "shape"): "an Erlang shape is a whole number, so it is taken as exact",
    ("deterministic", "value"): "the stays all last the same, so their time is taken as exact",
}
_UNDETERMINED = "the stays in the log do not determine it"


class _Linearised(NamedTuple):
    """A coordinate, its estimate, and its slopes in quantities whose covariance is known."""

    coordinate: Coordinate
    value: float
    slopes: np.ndarray


def parameter_slopes(family: str, place: np.ndarray) -> dict[str, np.ndarray]:
    """The derivatives of each parameter in the family's coordinates a and b, by complex steps."""
    step = 1e-30
    along_a, along_b = (FAMILIES[family].parameters(*(place + 1j * step * e)) for e in np.eye(2))
    return {name: np.imag([along_a[name], along_b[name]]) / step for name in along_a}


def mode_covariance(
    names: tuple[str, ...],
    mode: int,
    branches: list[Branch],
    fit: Fit,
    spread: Float[np.ndarray, "point point"],
    jumps: Int[np.ndarray, "modes"],
) -> ModeCovariance:
    """Carry `spread`, the covariance of the fit's flattened point, over by the delta method.

    Within a pool the next mode is multinomial. The logs of the counts of jumps, which are
    independent with variance 1 / count, therefore join the point.
    """
    size, prefix = len(spread), f"modes.{names[mode]}"
    undetermined = np.append(np.isnan(spread.diagonal()), np.zeros(len(jumps), dtype=bool))
    known = np.diag(np.append(np.zeros(size), 1 / np.maximum(jumps, 1)))
    known[:size, :size] = np.nan_to_num(spread)
    kept: list[_Linearised] = []
    exact, exact_values, unknown = [], [], []
    for index, (branch, family) in enumerate(zip(branches, fit.families, strict=True)):
        place = fit.point[index, :2]
        values = FAMILIES[family].parameters(*place)
        stems = [f"holding_to.{names[j]}" for j in branch.targets] if branches[1:] else ["holding"]
        for name, own in parameter_slopes(family, place).items():
            paths = tuple(f"{prefix}.{stem}.{name}" for stem in stems)
            slopes = np.zeros(len(known))
            slopes[3 * index : 3 * index + 2] = own
            if (family, name) in _HELD and not branch.is_instant:
                exact += [(path, _HELD[family, name]) for path in paths]
                exact_values += [float(getattr(holding_time(family, *place), name))] * len(paths)
            elif slopes[undetermined].any():
                unknown += [(path, _UNDETERMINED) for path in paths]
            elif PARAMETER_RULES[family][name] == "positive":
                value = values[name]
                kept.append(_Linearised(Coordinate(paths, "log"), np.log(value), slopes / value))
            else:
                kept.append(_Linearised(Coordinate(paths, "identity"), values[name], slopes))
    reference, logits = _logits([f"{prefix}.next.{name}" for name in names], branches, fit, jumps)
    if any(each.slopes[undetermined].any() for each in logits):
        unknown += [(each.coordinate.paths[0], _UNDETERMINED) for each in logits]
        logits = []
    kept += logits
    jacobian = np.reshape([each.slopes for each in kept], (len(kept), len(known)))
    matrix = jacobian @ known @ jacobian.T
    return ModeCovariance(
        mode=names[mode],
        coordinates=tuple(each.coordinate for each in kept),
        mean=np.array([each.value for each in kept], dtype=float),
        matrix=(matrix + matrix.T) / 2,
        reference=reference if logits else None,
        exact=tuple(exact),
        unknown=tuple(unknown),
        exact_values=tuple(exact_values),
    )


def _logits(
    paths: list[str], branches: list[Branch], fit: Fit, jumps: Int[np.ndarray, "modes"]
) -> tuple[str, list[_Linearised]]:
    """The path of the commonest jump, and the log odds of each other jump against it."""
    size = fit.point.size
    logs: dict[int, Any] = {}
    slopes = np.zeros((len(jumps), size + len(jumps)))
    for index, (branch, share) in enumerate(zip(branches, softmax(fit.point[:, 2]), strict=True)):
        targets = np.array(branch.targets)
        within = jumps[targets] / jumps[targets].sum()
        logs |= dict(zip(branch.targets, np.log(share * within), strict=True))
        slopes[targets, 3 * index + 2] = 1
        slopes[np.ix_(targets, size + targets)] = np.eye(len(targets)) - within
    usual = int(jumps.argmax())
    return paths[usual], [
        _Linearised(
            Coordinate((paths[j],), "logit"), logs[j] - logs[usual], slopes[j] - slopes[usual]
        )
        for j in sorted(logs.keys() - {usual})
    ]
