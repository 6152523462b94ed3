"""Holding times as files give them, checked. Imports no JAX."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...distributions.rules import (
    FAMILIES,
    check_order,
    check_parameters,
    check_phases,
    probabilities,
)
from ...errors import InputError
from . import schema
from .documents import located
from .matrix_files import beside, matrix_from_file
from .schema import check_keys, described, number_array, suggestion

_PHASED = ("phase-type", "matrix-exponential")
_ALL_FAMILIES = (*FAMILIES, *_PHASED, "mixture", "samples")


@dataclasses.dataclass(frozen=True)
class HoldingEntry:
    """`parameters` are the arguments of the family's class."""

    family: str
    parameters: dict[str, Any]
    order: int | None = None


def read_holding(value: Any, where: str, folder: Path) -> HoldingEntry:
    """A table with `family`, its parameters and perhaps `order`."""
    if not isinstance(value, dict):
        example = '{ family = "exponential", rate = 2 }'
        raise InputError(f"{where}: expected a table such as {example}, got {described(value)}")
    given = dict(value)
    if "family" not in given:
        check_keys({key: 0 for key in given if key.lower() == "family"}, ["family"], where)
        raise InputError(f"{where}.family: is missing")
    family = family_named(given.pop("family"), f"{where}.family")
    order = given.pop("order", None)
    if isinstance(order, float) and order.is_integer():  # as some JSON writers spell it
        order = int(order)
    order = check_order(order, f"{where}.order")
    if family in FAMILIES:
        parameters = _parametric(family, given, where)
    elif family in _PHASED:
        parameters = _phased(family, schema.Phases.check(given, where), where, folder)
    elif family == "mixture":
        parameters = _mixture(schema.Mixture.check(given, where), where, folder)
    else:
        parameters = _samples(given, where, folder)
    return HoldingEntry(family, parameters, order)


def family_named(name: Any, where: str) -> str:
    """The family, in any letter case and with or without hyphens: LogNormal is lognormal."""

    def letters(text: str) -> str:
        return re.sub(r"[\s_-]", "", text.lower())

    name = schema.label(name, where)
    for family in _ALL_FAMILIES:
        if letters(family) == letters(name):
            return family
    hint = suggestion(name, _ALL_FAMILIES, "families")
    raise InputError(f"{where}: unknown family {name[:40]!r}; {hint}")


def _parametric(family: str, given: dict[str, Any], where: str) -> dict[str, Any]:
    needed = FAMILIES[family]
    check_keys(given, [*needed, "order"], where)
    for name in needed:
        if name not in given:
            raise InputError(f"{where}.{name}: is missing; {family} needs {' and '.join(needed)}")
    parameters = {name: number_array(given[name], f"{where}.{name}")[()] for name in needed}
    check_parameters(family, parameters, where)
    return parameters


def _phased(family: str, given: schema.Phases, where: str, folder: Path) -> dict[str, Any]:
    generator = read_array(given.generator, f"{where}.generator", folder)
    start = None
    if given.start is not None:
        start = np.atleast_1d(read_array(given.start, f"{where}.start", folder).squeeze())
    generator, start = check_phases(generator, start, where, signed=family != "phase-type")
    return {"generator": generator, "start": start}


def read_array(value: Any, where: str, folder: Path) -> np.ndarray:
    """Numbers, given in place or as `{ file, name }`."""
    if not isinstance(value, dict):
        return number_array(value, where)
    source = schema.MatrixFile.check(value, where)
    with located(where):
        return matrix_from_file(source, folder)


def _mixture(given: schema.Mixture, where: str, folder: Path) -> dict[str, Any]:
    weights = probabilities(number_array(given.weights, f"{where}.weights"), f"{where}.weights")
    if len(weights) != len(given.components):
        counts = f"expected {len(given.components)}, one for each component, got {len(weights)}"
        raise InputError(f"{where}.weights: {counts}")
    components = [
        read_holding(each, f"{where}.components[{place}]", folder)
        for place, each in enumerate(given.components)
    ]
    return {"weights": weights, "components": components}


def samples_in_file(path: Path, **options: Any) -> HoldingEntry:
    """The durations in a table, with the options of `read_lifetimes`."""
    from ..tables.lifetimes import read_lifetimes

    found = read_lifetimes(path, **options)
    if found.censored.all():
        raise InputError(f"{path}: every stay is censored, so none was seen to end")
    stays = {"durations": found.as_points(), "weights": found.counts, "censored": found.censored}
    return HoldingEntry("samples", stays)


def _samples(given: dict[str, Any], where: str, folder: Path) -> dict[str, Any]:
    if "durations" not in given:
        options = schema.SamplesFile.check(given, where).model_dump()
        with located(where):
            return samples_in_file(beside(folder, options.pop("file")), **options).parameters
    durations, weights, censored = _listed(schema.SamplesList.check(given, where), where)
    if not weights[censored == 0].any():
        raise InputError(f"{where}.censored: no stay was seen to end")
    return {"durations": durations, "weights": weights, "censored": censored}


def _listed(given: schema.SamplesList, where: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count = len(given.durations)

    def column(name: str, values: list | None, default: int) -> np.ndarray:
        array = number_array([default] * count if values is None else values, f"{where}.{name}")
        if array.shape != (count,) or (array < 0).any():
            raise InputError(f"{where}.{name}: expected a list of {count} numbers, none negative")
        return array

    durations = column("durations", given.durations, 0)
    if not count or not durations.all():
        raise InputError(f"{where}.durations: expected a list of positive numbers")
    flags = given.censored and [int(f) if isinstance(f, bool) else f for f in given.censored]
    return durations, column("weights", given.weights, 1), column("censored", flags, 0)
