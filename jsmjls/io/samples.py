"""Observed durations as a holding time, from an array or a file."""

from typing import Any

from ..distributions.empirical import Empirical
from ..errors import InputError
from .tables.lifetimes import read_lifetimes
from .tables.text import PathLike


class Samples(Empirical):
    """Observed durations as a holding time, by their Kaplan-Meier estimate and with no fit.

    Each duration that was seen to end is an atom. A censored stay hands its probability on to the
    longer ones, and what is left past the longest stay is placed there. For a smooth distribution,
    pass the samples to `fit`.

    Parameters
    ----------
    durations : array, shape (stays,)
        Positive lengths of time. Give either these or `file`.
    file : path
        A table, in any format that `estimate` reads. A cell may be a number, a time like 1:30:00,
        or `>500` for a censored stay. A range such as `<1` or `10-20`, or a zero, is placed at the
        middle of what it allows, with a warning.
    column : str
        The column of durations. It may be left out where only one column holds any.
    censored : array of bool, shape (stays,), or str
        Flags the stays that were cut short. With a file, it names the column of flags.
    weights : array, shape (stays,)
        How many stays each duration stands for.
    sheet : str
        The worksheet, or the file in an archive, where there are several.
    decimal : str
        The decimal mark, where the numbers allow both.
    order : int
        The number of phases to use where a law needs a fit of this holding time.
    count : str
        The column with the number of stays that each row stands for.
    failed : str
        The column that flags the stays that were seen to end: the opposite of `censored`. Either
        takes 1 and 0, true and false, yes and no, or F and S for failed and suspended.
    time_unit : str
        The unit for durations like 1:30:00: "ms", "s" (the default), "min", "h", "d", "w" or "y".
    encoding : str
        The encoding of a text file that is not Unicode or Windows-1252.

    Raises
    ------
    InputError
        If a duration is not positive, no stay was seen to end, or the file cannot be read.

    Examples
    --------
    The stay that was cut short at 2 shares its quarter between the two longer ones:

    >>> repairs = sm.Samples([1, 2, 3, 4], censored=[False, True, False, False])
    >>> np.asarray(repairs.survival(jnp.array([1.5, 2.5, 3.5]))).round(3).tolist()
    [0.75, 0.75, 0.375]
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
        count: str | None = None,
        failed: str | None = None,
        time_unit: str | None = None,
        encoding: str | None = None,
    ):
        if file is None and (isinstance(durations, str) or hasattr(durations, "__fspath__")):
            durations, file = None, durations
        if (durations is None) == (file is None):
            raise InputError("Samples: give either durations or a file")
        options: dict[str, Any] = {"count": count, "failed": failed, "time_unit": time_unit}
        options |= {"sheet": sheet, "decimal": decimal, "encoding": encoding}
        if file is not None:
            if not isinstance(censored, str | None):
                raise InputError("Samples.censored: with a file, it is the name of a column")
            if weights is not None and count is not None:
                raise InputError("Samples: give either `weights` or the column `count`")
            found = read_lifetimes(file, column, censored=censored, **options)
            durations, censored = found.as_points(), found.censored
            weights = found.counts if weights is None else weights
        elif isinstance(censored, str) or any(v is not None for v in (column, *options.values())):
            raise InputError("Samples: column names and the options of a table need a file")
        super().__init__(durations, weights=weights, censored=censored, order=order)
