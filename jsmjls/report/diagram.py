"""The modes on a ring, with an arrow for each jump."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .charts import colour_of, figure, label
from .words import share

MOST_MODES = 10
_MOST_ARROWS = 22  # past this, the rarest are left out
_BOX = np.array([106.0, 40.0])
_LETTERS = 14
_ARROWHEAD = (
    '<marker id="tip" viewBox="0 0 8 8" refX="7" refY="4" markerWidth="9" markerHeight="9" '
    'markerUnits="userSpaceOnUse" orient="auto"><path d="M0 0L8 4L0 8z" fill="#566170"/></marker>'
)
_HALO = ' stroke="white" stroke-width="4" paint-order="stroke"'


def diagram(names: Sequence[str], odds: Float[np.ndarray, "modes modes"], stays: list[str]) -> str:
    """Each box holds a mode's name and its line of `stays`."""
    count = len(names)
    width, height = (440, 130 if count < 3 else 270) if count < 6 else (520, 440)
    angles = 2 * np.pi * np.arange(count) / count - (np.pi if count == 2 else np.pi / 2)
    ring = np.column_stack([np.cos(angles), np.sin(angles)]).round(9)
    ring = (ring - (ring.max(axis=0) + ring.min(axis=0)) / 2) / np.maximum(np.ptp(ring, axis=0), 1)
    centres = np.array([width, height]) / 2 + ring * (np.array([width, height]) - _BOX - 24)

    jumps = sorted(zip(*np.nonzero(odds > 0), strict=True), key=lambda jump: -odds[jump])
    arrows = [_arrow(centres[i], centres[j], odds[i, j]) for i, j in jumps[:_MOST_ARROWS]]
    boxes = [_box(*each) for each in zip(range(count), centres, names, stays, strict=True)]
    drawing = [_ARROWHEAD, *(line for line, _ in arrows), *boxes, *(text for _, text in arrows)]
    shown = f" (the {_MOST_ARROWS} likeliest)" if len(jumps) > _MOST_ARROWS else ""
    title = f"The modes, their mean stays, and the odds of each jump{shown}"
    return figure(title, "".join(drawing), width, height)


def _box(mode: int, centre: np.ndarray, name: str, stay: str) -> str:
    (x, y), (width, height), colour = centre - _BOX / 2, _BOX, colour_of(mode)
    shape = f'<rect x="{x:.1f}" y="{y:.1f}" width="{width}" height="{height}" rx="8" '
    return (
        f'{shape}fill="white"/>{shape}fill="{colour}" fill-opacity=".17" stroke="{colour}"/>'
        + label(_cut(name), centre[0], centre[1] - 3, extra=' font-weight="600" fill="#1c2430"')
        + label(_cut(stay), centre[0], centre[1] + 13)
    )


def _cut(text: str) -> str:
    return text if len(text) <= _LETTERS else f"{text[: _LETTERS - 1]}…"


def _arrow(source: np.ndarray, target: np.ndarray, odds: float) -> tuple[str, str]:
    """The line and its label. It bends to its left, so the jump back has room of its own."""
    along = target - source
    bend = (source + target) / 2 + 34 * np.array([along[1], -along[0]]) / np.hypot(*along)

    def edge(centre: np.ndarray) -> np.ndarray:
        return centre + (bend - centre) / (abs(bend - centre) / (_BOX / 2 + 3)).max()

    start, end = edge(source), edge(target)
    path = "M{:.1f} {:.1f}Q{:.1f} {:.1f} {:.1f} {:.1f}".format(*start, *bend, *end)
    style = f'fill="none" stroke="#7d8896" stroke-width="{0.8 + 1.4 * odds:.1f}"'
    x, y = 0.36 * start + 0.48 * bend + 0.16 * end
    text = label(share(odds), x, y + 4, extra=_HALO)
    return f'<path d="{path}" {style} marker-end="url(#tip)"/>', text
