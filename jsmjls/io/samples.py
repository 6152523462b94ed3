"""Observed durations as a holding time, from an array or a file."""

from typing import Any

from ..distributions.empirical import Empirical
from ..errors import InputError
from .tables.reading import read_durations
from .tables.text import PathLike


class Samples(Empirical):
    """The Kaplan-Meier distribution of observed durations.

    Give either `durations`, with a flag in `censored` for each stay that was cut short, or a
    `file`, where `column` and `censored` name columns.
    """

    def __init__(
        self,
        durations: Any = None,
        *,
        file: PathLike | None = None,
        column: str | None = None,
        censored: Any = None,
        weights: Any = None,
        sheet: str | None = None,
        decimal: str | None = None,
        order: int | None = None,
    ):
        if file is None and (isinstance(durations, str) or hasattr(durations, "__fspath__")):
            durations, file = None, durations
        if (durations is None) == (file is None):
            raise InputError("Samples: give either durations or a file")
        if file is not None:
            if not isinstance(censored, str | None):
                raise InputError("Samples.censored: with a file, it is the name of a column")
            durations, censored = read_durations(
                file, column, censored, sheet=sheet, decimal=decimal
            )
        elif isinstance(censored, str) or (column, sheet, decimal) != (None, None, None):
            raise InputError("Samples: column names, `sheet` and `decimal` need a file")
        super().__init__(durations, weights=weights, censored=censored, order=order)
