"""A controller brought to the host, in the form in which files keep it."""

import dataclasses

import numpy as np

from ...errors import InputError
from ...model.controller import Controller
from ...model.curves import Curve, Piecewise, Stacked, Varying
from ...model.fields import LABELS
from ...model.observer import Observer
from ...numerics.arrays import is_traced
from ..problems.documents import located
from ..problems.writing import as_entries
from .controller_file import stacked_table
from .gain_arrays import MODEL, GainArrays, ObserverArrays, Table


def gain_arrays(controller: Controller) -> GainArrays:
    """The controller on the host, without the empty pieces that pad a solver's table."""
    if is_traced(controller):
        raise InputError("controller: can be stored only outside jit, vmap and grad")
    observer = None
    if (own := controller.observer) is not None:
        fields = {name: getattr(own, name) for name in MODEL}
        model = {
            name: _table(value, name, controller.names)
            for name, value in fields.items()
            if value is not None
        }
        observer = ObserverArrays(_schedule(own, controller.names), model, np.asarray(own.start))
    shared = ("law", "labels", "affine", "dt", *LABELS)
    arrays = dataclasses.replace(
        _schedule(controller, controller.names),
        observer=observer,
        **{name: getattr(controller, name) for name in shared},
    )
    return GainArrays.from_contents(arrays.contents())  # never write what cannot be read


def _schedule(owner: Controller | Observer, names: tuple[str, ...]) -> GainArrays:
    gains, knots = _table(owner.gains, "gains", names)
    if not np.isfinite(gains).all():
        raise InputError("controller: its gains are not finite; the solve that made it failed")
    if owner.ages is None:
        return GainArrays(names, gains, knots)
    edges, nodes = np.asarray(owner.ages.edges), np.asarray(owner.ages.nodes)
    return GainArrays(names, gains, knots, edges, nodes)


def _table(value: Varying, name: str, names: tuple[str, ...]) -> Table:
    if isinstance(value, Stacked):
        with located("controller"):
            return stacked_table(as_entries(value, name, names))
    if isinstance(value, Piecewise):
        knots, values = np.asarray(value.knots), np.asarray(value.values)
        if knots.ndim == 1 and (filled := np.diff(knots) > 0).any():
            return values[filled], np.unique(knots)
        return values, knots
    if isinstance(value, Curve):
        raise InputError(f"controller: {name}: a Python function cannot be stored")
    return np.asarray(value), None
