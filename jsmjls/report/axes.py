"""What the plots share."""

import re
from typing import Any

from matplotlib.axes import Axes

from .tables import printable

_LONGEST_LABEL = 48
_UNNAMED = re.compile(r"|None|_child\d+|_nolegend_")


def axes(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new pyplot figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def plain(text: Any) -> str:
    """A user's text as a label: matplotlib would take what lies between dollars for mathematics."""
    label = printable(str(text))
    if len(label) > _LONGEST_LABEL:
        label = f"{label[: _LONGEST_LABEL // 2]}…{label[1 - _LONGEST_LABEL // 2 :]}"
    return label.replace("$", r"\$")


def legend(ax: Axes) -> None:
    """Also lists a name that starts with an underscore, which matplotlib would leave out."""
    drawn = {each: str(each.get_label()) for each in (*ax.lines, *ax.patches, *ax.collections)}
    named = {each: label for each, label in drawn.items() if not _UNNAMED.fullmatch(label)}
    if named:
        texts = ax.legend(list(named), [" "] * len(named), frameon=False).get_texts()
        for text, label in zip(texts, named.values(), strict=True):
            text.set_text(label)


def shade(ax: Axes, x: Any, y: Any, values: Any, label: str, **options: Any) -> None:
    """`values[i, j]` as a colour at (x[i], y[j]), with a colour bar."""
    mesh = ax.pcolormesh(x, y, values.T, shading="nearest", rasterized=True, **options)
    ax.figure.colorbar(mesh, ax=ax, label=label)
