"""DataFrames and Parquet files, whose columns can be had whole."""

import dataclasses
import datetime
import io
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...errors import InputError
from ...limits import MAX_FILE_BYTES, check_limit

PARQUET = b"PAR1"

_CHUNK = 50_000
_CELL_BYTES = 8


@dataclasses.dataclass(frozen=True)
class Frame:
    """`cells(place, count)` gives the first `count` cells of a column, or all for None."""

    headings: list[str]
    cells: Callable[[int, int | None], list[str]]
    rows: Sequence[int] | np.ndarray  # the numbers, from 1, of the rows that hold anything
    size: int  # with the empty rows


def cell_text(value: Any) -> str:
    """A typed cell as text that reads back exactly."""
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value)


def from_data_frame(table: Any) -> Frame:
    """The columns, then the levels of the index. Unnamed ones are named as by `reset_index`."""
    import pandas as pd

    try:
        frame = pd.DataFrame(table.to_pandas() if hasattr(table, "to_pandas") else table)
    except (TypeError, ValueError) as error:
        raise InputError(f"expected a path, a DataFrame or a dict of columns: {error}") from None
    if frame.empty:
        raise InputError("the table: has no rows")
    series = [frame.iloc[:, place] for place in range(frame.shape[1])]
    headings = [str(name).strip() for name in frame.columns]
    for level, name in enumerate(frame.index.names):
        unnamed = "index" if frame.index.nlevels == 1 else f"level_{level}"
        if (heading := unnamed if name is None else str(name).strip()) not in headings:
            headings.append(heading)
            series.append(pd.Series(frame.index.get_level_values(level)))
    filled = np.flatnonzero(frame.notna().any(axis=1).to_numpy() | (frame.shape[1] == 1))

    def cells(place: int, count: int | None) -> list[str]:
        return _series_text(series[place].iloc[filled[:count]])

    return Frame(headings, cells, filled + 1, len(frame))


def from_parquet(data: bytes, source: str) -> Frame:
    """Only the columns that are asked for are unpacked."""
    try:
        import pyarrow as pa
        from pyarrow import parquet
    except ImportError:
        raise InputError(
            f"{source}: is a Parquet file, and reading those needs pyarrow: "
            "pip install 'jsmjls[parquet]'"
        ) from None

    def damaged(error: Exception) -> InputError:
        return InputError(f"{source}: not a readable Parquet file: {error}")

    try:
        names = parquet.read_schema(io.BytesIO(data)).names
        # A repeated name is then held once, and not once a row.
        file = parquet.ParquetFile(io.BytesIO(data), read_dictionary=names)
    except (pa.ArrowException, OSError) as error:
        raise damaged(error) from None
    layout = file.metadata
    stored = sum(layout.row_group(group).total_byte_size for group in range(layout.num_row_groups))
    size = max(stored, _CELL_BYTES * layout.num_rows * min(len(names), 2))
    check_limit(f"{source}: its unpacked size", size, MAX_FILE_BYTES, "bytes")
    if not layout.num_rows:
        raise InputError(f"{source}: has no rows")

    def cells(place: int, count: int | None) -> list[str]:
        try:
            batches = file.iter_batches(count, columns=[names[place]]) if count else None
            table = next(batches) if batches else file.read([names[place]])
            return _series_text(table.column(0).to_pandas())
        except (pa.ArrowException, OSError) as error:
            raise damaged(error) from None

    headings = ["index" if name == "__index_level_0__" else name.strip() for name in names]
    return Frame(headings, cells, range(1, layout.num_rows + 1), layout.num_rows)


def _series_text(values: Any) -> list[str]:
    absent = values.isna().to_numpy()
    if values.dtype.kind == "M" and not str(values.dtype).startswith(("date32", "date64")):
        cells = _stamps_text(values)
    elif values.dtype.kind == "m":
        cells = _spans_text(values)
    elif values.dtype == object or values.dtype.kind == "f":
        cells = [cell_text(value).strip() for value in values.tolist()]
    else:
        codes, distinct = values.factorize()
        texts = [*(cell_text(value).strip() for value in distinct.tolist()), ""]
        cells = [texts[code] for code in codes.tolist()]
    for index in np.flatnonzero(absent).tolist():
        cells[index] = ""
    return cells


def _stamps_text(values: Any) -> list[str]:
    """ISO 8601 text, made by NumPy: pandas takes ten times as long over each."""
    zoned = values.dt.tz is not None
    wall = (values.dt.tz_localize(None) if zoned else values).to_numpy("datetime64[us]")
    unit: Any = "us" if (wall[~np.isnat(wall)].view(np.int64) % 10**6).any() else "s"
    cells = []
    for start in range(0, len(wall), _CHUNK):
        cells += np.datetime_as_string(wall[start : start + _CHUNK], unit).tolist()
    if not zoned:
        return cells
    utc = values.dt.tz_convert("UTC").dt.tz_localize(None).to_numpy("datetime64[us]")
    ahead = np.nan_to_num((wall - utc) / np.timedelta64(1, "m")).astype(int).tolist()
    offsets = {m: f"{'+-'[m < 0]}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in set(ahead)}
    return [cell + offsets[minutes] for cell, minutes in zip(cells, ahead, strict=True)]


def _spans_text(values: Any) -> list[str]:
    seconds = values.to_numpy("timedelta64[ns]") / np.timedelta64(1, "s")
    return [f"{each:.9f}s" for each in seconds.tolist()]
