"""The UTC offset of each timestamp: from the cell itself, its abbreviation, or a named zone."""

import zoneinfo
from datetime import datetime
from typing import Any

import numpy as np

from ...errors import InputError
from ..tables.columns import Column
from .stamps import DAY, Stamps, as_datetime

# CST, IST and BST are left out: each stands for several zones.
_HOURS_AHEAD = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "EST": -5}
_HOURS_AHEAD |= {"EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}


def named_zone(timezone: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(timezone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError, TypeError):
        raise InputError(f"timezone: {timezone!r} is not a name like 'Europe/Berlin'") from None


def utc_offsets(
    stamps: Stamps, timezone: str | None, column: Column, continues: np.ndarray
) -> np.ndarray | None:
    """In seconds, or None where no cell has one and no zone is named."""
    zone = None if timezone is None else named_zone(timezone)
    ahead = stamps.ahead.astype(float)
    for name, rows in stamps.zones.items():
        ahead[rows] = _abbreviation(name, zone, stamps, column, int(rows.min()))
    local = np.isnan(ahead)
    if zone is not None:
        ahead[local] = _local_offsets(stamps.wall, local, zone, column, continues)[local]
    elif local.all():
        return None
    elif local.any():
        cause = f"and {column.cells[0]!r} do not both have a UTC offset"
        index = int(np.argmax(local != local[0]))
        raise column.refusal(index, f"{cause}; give the option `timezone`")
    return ahead


def _abbreviation(
    name: str, zone: zoneinfo.ZoneInfo | None, stamps: Stamps, column: Column, index: int
) -> float:
    """The offset that `name` has in the zone, or its usual one. NaN leaves it to the zone."""
    stamp = as_datetime(stamps.wall[index]).replace(tzinfo=zone)
    seasons = [stamp, stamp.replace(fold=1), *(stamp.replace(month=m, day=1) for m in (1, 7))]
    own = {each.tzname(): _seconds_ahead(each) for each in reversed(seasons)} if zone else {}
    if name in own:
        return own[name]
    if name in _HOURS_AHEAD:
        return 3600 * _HOURS_AHEAD[name]
    if zone is None:
        remedy = "give the option `timezone`, such as America/Chicago or Asia/Shanghai"
        raise column.refusal(index, f"does not say which zone {name} is; {remedy}")
    if any(str(each).isalpha() for each in own):
        used = " and ".join(sorted(map(str, own)))
        raise column.refusal(index, f"is in {name}, but the `timezone` {zone.key} uses {used}")
    return np.nan


def _local_offsets(
    wall: np.ndarray,
    local: np.ndarray,
    zone: zoneinfo.ZoneInfo,
    column: Column,
    continues: np.ndarray,
) -> np.ndarray:
    """Place wall-clock times in a zone. A step back shows where a repeated hour starts again."""

    def offset(time: int, fold: int = 0) -> float:
        return _seconds_ahead(as_datetime(time).replace(tzinfo=zone, fold=fold))

    days, day = np.unique(wall // DAY, return_inverse=True)
    morning, night = (np.array([offset(each * DAY) for each in d]) for d in (days, days + 1))
    ahead = morning[day]
    repeated: list[list[int]] = []
    # Only on the day of a change does each row need a look of its own.
    for index in np.flatnonzero(local & (morning != night)[day]).tolist():
        ahead[index], after = offset(wall[index]), offset(wall[index], 1)
        if ahead[index] < after:
            raise column.refusal(index, f"never happened in {zone.key}: the clocks went forward")
        if ahead[index] != after:
            same_night = continues[index] and day[index - 1] == day[index]
            if not (same_night and repeated and repeated[-1][-1] == index - 1):
                repeated.append([])
            repeated[-1].append(index)
    for run in repeated:
        turns = [i for i in run[1:] if wall[i] < wall[i - 1]]
        turns = turns or [i for i in run[1:] if wall[i] == wall[i - 1]]
        if len(turns) != 1:
            stamp = as_datetime(wall[run[0]]).replace(tzinfo=zone)
            offsets = " or ".join(f"{stamp.replace(fold=fold):%z}" for fold in (0, 1))
            cause = f"is ambiguous: it came twice in {zone.key}, as the clocks went back"
            raise column.refusal(run[0], f"{cause}; add its UTC offset, {offsets}")
        ahead[turns[0] : run[-1] + 1] = offset(wall[run[-1]], 1)
    return ahead


def _seconds_ahead(stamp: datetime) -> float:
    offset: Any = stamp.utcoffset()
    return offset.total_seconds()
