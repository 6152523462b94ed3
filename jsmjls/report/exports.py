"""What was written of a controller, for people and for programs."""

import dataclasses
from typing import TYPE_CHECKING, Any

from .tables import Table

if TYPE_CHECKING:
    from ..io.controllers.export import Exported


def export_record(written: "Exported") -> dict[str, Any]:
    return {**dataclasses.asdict(written), "excess": written.excess}


def with_export(table: Table, written: "Exported") -> Table:
    """The solution's table, continued."""
    rows = [
        ("rows written", str(written.rows)),
        ("times x ages", f"{written.times} x {written.ages}"),
        ("their true cost", written.cost),
        ("their excess", f"{written.excess:.1e}"),
    ]
    return Table([*table.rows, *rows])
