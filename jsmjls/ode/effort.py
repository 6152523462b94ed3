"""The static sizes and choices of a solve: what has to be known to compile it."""

import dataclasses
import enum
from typing import Any


class Stiffness(enum.Enum):
    NONE = enum.auto()  # an explicit method alone
    POSSIBLE = enum.auto()  # an implicit one takes over if that is slow
    LIKELY = enum.auto()  # an implicit one from the start


@dataclasses.dataclass(frozen=True)
class Effort:
    """A plain call starts with `QUICK` and tries harder only if it must. Under `jit` or `vmap`
    nothing can be retried, so `TRACED` is ready for stiffness and for longer integrations."""

    steps: int  # the most that one integration may take
    table_bytes: float  # fewer, if what is kept of them would be larger than this
    stiffness: Stiffness
    cells: int  # of the finer age grid
    tabulates: bool = True  # whether gains over time are wanted, or only their cost
    solver: Any = None  # a diffrax solver, in place of ours

    @property
    def coarse_cells(self) -> int:
        # Two small grids have to differ more, or their errors can agree by chance.
        return round((0.7 if self.cells > 10 else 0.6) * self.cells)

    def longer(self) -> "Effort | None":
        """The next effort after running out of steps."""
        stiffness = Stiffness.LIKELY if self.stiffness is Stiffness.NONE else self.stiffness
        for steps, table_bytes in ((2**10, 2**29), (2**13, 2**30), (2**16, 2**31)):
            if steps > self.steps:
                changes = {"steps": steps, "table_bytes": table_bytes, "stiffness": stiffness}
                return dataclasses.replace(self, **changes)  # type: ignore[arg-type]
        return None

    def finer(self) -> "Effort | None":
        """The next effort after the age grid has missed the tolerance."""
        return dataclasses.replace(self, cells=2 * self.cells) if self.cells < 150 else None


QUICK = Effort(steps=512, table_bytes=2**27, stiffness=Stiffness.NONE, cells=20)
TRACED = Effort(steps=2**10, table_bytes=2**28, stiffness=Stiffness.POSSIBLE, cells=20)
