"""An estimate as tables for people, and as a record for programs."""

import dataclasses
from typing import Any

import numpy as np

from ..estimation.result import Estimate
from .tables import Table

_TIME_UNITS = {None: "as in the log", "row": "one row of the log"}


def estimate_tables(estimate: Estimate) -> list[Table]:
    """What was read, the stays in each mode, and then what was fitted."""
    scores = [("log-likelihood", f"{estimate.log_likelihood:.3f}"), ("AIC", f"{estimate.aic:.3f}")]
    fitted = [_jumps(estimate), _holding_times(estimate), Table(scores)]
    return [_reading(estimate), _modes(estimate), *fitted]


def estimate_record(estimate: Estimate) -> dict[str, Any]:
    """Every figure in the tables. Matrices are in the order of `modes`."""
    own = ("mode", "next", "family", "parameters", "standard_errors", "distance")
    holding = [
        {name: getattr(each, name) for name in own} | {"stays": len(each.durations)}
        for each in estimate.holding
    ]
    record = {field.name: getattr(estimate, field.name) for field in dataclasses.fields(estimate)}
    del record["process"]
    covariance = [
        vars(block) | {"coordinates": [each._asdict() for each in block.coordinates]}
        for block in estimate.covariance
    ]
    if reading := estimate.reading:
        record["reading"] = vars(reading) | {"used": reading.used, "dropped": dict(reading.dropped)}
    return {"modes": estimate.modes, **record, "holding": holding, "covariance": covariance}


def _reading(estimate: Estimate) -> Table:
    rows: list[tuple[str, Any]] = []
    gaps = f"{estimate.gaps:,}"
    if reading := estimate.reading:
        rows += [("read as", reading.form), ("rows used", f"{reading.used:,} of {reading.rows:,}")]
        rows += [("rows left out", f"{count:,} {reason}") for reason, count in reading.dropped]
        rows += [("units", reading.units)]
        rows += [("span", " to ".join(reading.span))] if reading.span else []
        rows += [("time in stays", reading.observed)]
        gaps += f" (lasting {reading.unrecorded:g})" if reading.unrecorded else ""
        gaps += f" and {reading.bridged:,} short ones bridged" if reading.bridged else ""
    rows += [
        ("unit of time", _TIME_UNITS.get(estimate.time_unit, estimate.time_unit)),
        ("rounded to", f"{estimate.step:g}" if estimate.step else "exact times"),
        ("gaps in recording", gaps),
    ]
    return Table(rows)


def _modes(estimate: Estimate) -> Table:
    stays = estimate.counts.sum(axis=1) + estimate.censored
    columns: dict[str, Any] = {
        "mode": estimate.modes,
        "stays": stays,
        "censored": estimate.censored,
    }
    if estimate.bands:
        columns["band"] = [f"[{low:g}, {high:g})" for low, high in estimate.bands]
    return Table(list(zip(*columns.values(), strict=True)), list(columns))


def _jumps(estimate: Estimate) -> Table:
    rows = [
        (
            estimate.modes[i],
            estimate.modes[j],
            estimate.counts[i, j],
            _with_error(estimate.transitions[i, j], estimate.transition_errors[i, j]),
        )
        for i, j in np.argwhere(estimate.counts)
    ]
    return Table(rows, ("from", "to", "jumps", "probability (standard error)"))


def _holding_times(estimate: Estimate) -> Table:
    rows = [
        (
            each.mode,
            ", ".join(each.next),
            len(each.durations),
            each.family,
            round(each.distance, 3),
            ", ".join(
                f"{name} {_with_error(value, each.standard_errors[name])}"
                for name, value in each.parameters.items()
            ),
        )
        for each in estimate.holding
    ]
    return Table(rows, ("from", "to", "stays", "family", "KS distance", "parameters"))


def _with_error(value: float, error: float) -> str:
    if np.isnan(error):
        return f"{value:.4g} (unknown)"
    return f"{value:.4g} ({float(f'{error:.2g}'):g})" if error else f"{value:.6g}"
