"""The static sizes of a solve: what has to be known to compile it."""

import dataclasses
import enum


class Stiffness(enum.Enum):
    NONE = enum.auto()  # an explicit method alone
    POSSIBLE = enum.auto()  # an implicit one takes over if that is slow
    LIKELY = enum.auto()  # an implicit one from the start, where that is cheap


@dataclasses.dataclass(frozen=True)
class Effort:
    """A plain call starts with `QUICK` and tries harder only if it must. Under a transformation
    nothing can be retried, so `TRACED` is ready for stiffness and for longer integrations."""

    steps: int  # the most that one integration may take
    table_bytes: int  # fewer, if their table would be larger than this
    stiffness: Stiffness
    cells: int  # of the finer age grid

    @property
    def coarse_cells(self) -> int:
        return round(0.7 * self.cells)

    def longer(self) -> "Effort | None":
        """The next effort after running out of steps."""
        for steps, table_bytes in ((2**10, 2**28), (2**13, 2**30), (2**16, 2**31)):
            if steps > self.steps:
                return Effort(steps, table_bytes, Stiffness.LIKELY, self.cells)
        return None

    def finer(self) -> "Effort | None":
        """The next effort after missing the tolerance."""
        return dataclasses.replace(self, cells=2 * self.cells) if self.cells < 150 else None


QUICK = Effort(steps=512, table_bytes=2**28, stiffness=Stiffness.NONE, cells=20)
TRACED = Effort(steps=2**10, table_bytes=2**28, stiffness=Stiffness.POSSIBLE, cells=20)
