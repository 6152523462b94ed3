"""The keys of problem and process files, and the types of their values. Imports no JAX.

Each table is validated on its own, so that a message carries the file's own path to the field.
"""

import difflib
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
import pydantic

from ...distributions.rules import numbers
from ...errors import InputError
from ...model.checks import mode_index
from ...model.fields import BY_MODE, FIELDS, GAIN_FIELDS, LABELS

_EXPECTED = {
    "dict_type": "a table",
    "model_type": "a table",
    "list_type": "a list",
    "string_type": "text in quotes",
    "float_type": "a number",
    "bool_type": "true or false",
}


class Schema(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True, defer_build=True)

    @classmethod
    def check(cls, value: Any, where: str) -> Self:
        """`value` as this kind of table, or a refusal that names the field."""
        if isinstance(value, dict):
            check_keys(value, cls.model_fields, where)
        try:
            return cls.model_validate(value)
        except pydantic.ValidationError as failure:
            error = failure.errors()[0]
        field = ".".join(filter(None, [where, *map(str, error["loc"])]))
        if error["type"] == "missing":
            raise InputError(f"{field}: is missing")
        expected = _EXPECTED.get(error["type"], "another kind of value")
        raise InputError(f"{field}: expected {expected}, got {described(error['input'])}")


def with_keys(*keys: str) -> Any:
    """A base class for a table that may hold these keys, whose values its reader checks."""
    optional: dict[str, Any] = dict.fromkeys(keys, (Any, None))
    return pydantic.create_model("Keys", __base__=Schema, **optional)


class Top(with_keys(*FIELDS, *LABELS)):  # type: ignore[misc]
    format: Any = None
    horizon: Any = None
    dt: float | None = None
    initial: Any = None
    initial_age: Any = None
    detection: dict[str, Any] | None = None
    process: str | None = None
    modes: dict[str, Any] = pydantic.Field(default_factory=dict)


class Detection(Schema):
    delay: Any = 0
    confusion: Any = None


class Jumps(Schema):
    next: dict[str, float] | None = None
    holding: dict[str, Any] | None = None
    holding_to: dict[str, Any] | None = None
    race: dict[str, Any] | None = None
    rates: dict[str, float] | None = None
    steps: dict[str, float] | None = None
    cluster: Any = None
    covariance: dict[str, Any] | None = None


class Mode(Jumps, with_keys(*BY_MODE, *GAIN_FIELDS)):  # type: ignore[misc]
    """How a mode is left, its own matrices, and its gains."""


class Covariance(Schema):
    coordinates: list[Any] = pydantic.Field(default_factory=list)
    mean: list[Any] = pydantic.Field(default_factory=list)
    matrix: list[Any] = pydantic.Field(default_factory=list)
    reference: str | None = None
    exact: dict[str, float] = pydantic.Field(default_factory=dict)
    unknown: list[str] = pydantic.Field(default_factory=list)
    observed: list[Any] = pydantic.Field(default_factory=list)


class Observed(Schema):
    paths: list[str]
    stays: int
    times: list[Any]
    survival: list[Any]


class Coordinate(Schema):
    paths: list[str]
    link: str


class TimeTable(Schema):
    times: list[Any]
    values: list[Any]


class MatrixFile(Schema):
    file: str
    name: str | None = None
    sheet: str | None = None
    decimal: str | None = None


class Phases(Schema):
    generator: Any
    start: Any = None


class Mixture(Schema):
    weights: list[Any]
    components: list[Any]


class SamplesFile(Schema):
    file: str
    column: str | None = None
    censored: str | None = None
    failed: str | None = None
    count: str | None = None
    time_unit: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None


class SamplesList(Schema):
    durations: list[Any]
    weights: list[Any] | None = None
    censored: list[Any] | None = None


def check_keys(table: dict[str, Any], known: Iterable[str], where: str) -> None:
    """Refuse the first key that is not `known`."""
    known = list(known)
    for key in table:
        if key not in known:
            hint = suggestion(key, known, "keys")
            if where.startswith("modes.") and where.count(".") == 1 and key in Top.model_fields:
                hint = "it belongs at the top of the file, above the first [modes] table"
            raise InputError(f"{f'{where}.' if where else ''}{key[:80]}: unknown key; {hint}")


def suggestion(word: str, known: Sequence[str], plural: str) -> str:
    """The closest of the `known` words, or else all of them."""
    by_lower = {each.lower(): each for each in reversed(known)}
    if close := difflib.get_close_matches(word[:80].strip().lower(), by_lower, n=1):
        return f"did you mean {by_lower[close[0]]!r}?"
    return f"the {plural} here are {', '.join(known)}"


def find_mode(name: str, names: Sequence[str], where: str) -> int:
    """The position of a mode. An accent counts the same whether it was typed as one sign or two."""
    if name not in names:
        composed = unicodedata.normalize("NFC", name)
        name = next((n for n in names if unicodedata.normalize("NFC", n) == composed), name)
    return mode_index(name, names, where)


def label(value: Any, where: str) -> str:
    """A name, which needs no quotes if it is a whole number."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"{where}: expected a name, got {described(value)}")
    return str(value)


def number_array(value: Any, where: str) -> np.ndarray:
    """A number or nested lists of them. NumPy alone would take true for 1, and "2" for text."""
    try:
        entries = np.array(value, dtype=object)
        for entry in entries.flat:
            if isinstance(entry, list):
                raise ValueError
            if isinstance(entry, bool) or not isinstance(entry, int | float):
                raise InputError(f"{where}: expected a number, got {described(entry)}")
        return numbers(entries.astype(float), where)
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{where}: the rows differ in length") from None
    except OverflowError:
        raise InputError(f"{where}: a number is too large") from None


def described(value: Any) -> str:
    """A value as the file's author would name it."""
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else "a list"
    if isinstance(value, str):
        return f"the text {value[:40]!r}"
    return "null" if value is None else str(value).lower()[:40]
