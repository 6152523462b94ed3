"""The table of a problem's fields. Imports no JAX.

The checks, the keys of a problem file, the parameter paths and saving all follow from it.
"""

import dataclasses
from collections.abc import Mapping
from typing import Literal

Shape = tuple[int | None, ...]  # None stands for a size that the value itself settles


@dataclasses.dataclass(frozen=True)
class Field:
    """An array of a problem. Its name is also its argument, its attribute and its key in a file."""

    name: str
    axes: tuple[str, ...]  # of one mode's value
    rule: Literal["semidefinite", "definite", "non-negative"] | None = None
    required: bool = False
    omitted: float | None = None  # stands in for a mode that leaves the field out
    by_mode: bool = True
    varies: bool = True  # whether it may depend on time
    identity: bool = False  # whether a number is that multiple of the identity; true of any weight
    format: int = 1  # the first file format that holds it

    @property
    def symmetric(self) -> bool:
        return self.rule in ("semidefinite", "definite")

    def shape(self, sizes: Mapping[str, int]) -> Shape:
        """The shape of one mode's value, given the sizes that are known so far."""
        return tuple(sizes.get(axis) for axis in self.axes)


def _table(*rows: Field) -> dict[str, Field]:
    return {row.name: row for row in rows}


_SQUARE = ("states", "states")

# B settles the number of inputs and C that of outputs, so each comes before the fields that use it.
FIELDS = _table(
    Field("A", _SQUARE, required=True),
    Field("B", ("states", "inputs"), required=True),
    Field("Q", _SQUARE, "semidefinite", required=True),
    Field("R", ("inputs", "inputs"), "definite", required=True),
    Field("S", _SQUARE, "semidefinite", omitted=0, varies=False),
    Field("W", _SQUARE, "semidefinite", omitted=0),
    Field("N", ("states", "inputs"), omitted=0, format=2),
    Field("drift", ("states",), omitted=0, format=2),
    Field("x_ref", ("states",), omitted=0, format=2),
    Field("u_ref", ("inputs",), omitted=0, format=2),
    Field("overhead", (), "non-negative", omitted=0, format=2),
    Field("reset", _SQUARE, omitted=1, varies=False, identity=True, format=2),
    Field("C", ("outputs", "states"), identity=True, format=2),
    Field("V", ("outputs", "outputs"), "definite", format=2),
    Field("x0", ("states",), by_mode=False, varies=False),
    Field("X0", _SQUARE, "semidefinite", by_mode=False, varies=False),
    Field("P0", _SQUARE, "semidefinite", by_mode=False, varies=False, format=2),
    Field("discount", (), "non-negative", omitted=0, by_mode=False, varies=False, format=2),
)

# A controller that is given beside a problem.
GAIN_FIELDS = _table(
    Field("gain", ("inputs", "states")),
    Field("feedforward", ("inputs",), omitted=0, format=2),
    Field("observer_gain", ("states", "outputs"), format=2),
)

ALL_FIELDS = FIELDS | GAIN_FIELDS
BY_MODE = tuple(name for name, field in FIELDS.items() if field.by_mode)
WEIGHTS = tuple(name for name, field in FIELDS.items() if field.symmetric)
LABELS = ("state_names", "input_names", "time_unit")
