"""The page's charts, written directly as SVG.

A page has dozens, and matplotlib would take longer to load and lay them out than the laws take to
solve. The browser also sets the text, in whatever script a name is written.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .html import element, escaped

# Okabe and Ito's colours, which most colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#e69f00", "#cc79a7", "#009e73", "#d55e00", "#56b4e9", "#c9bd16", "#555555")
_LEFT, _TOP, _RIGHT, _BOTTOM = 50, 8, 14, 36
_SHADE = 0.17


class Style(NamedTuple):
    colour: str
    dashes: str = "none"
    dots: bool = False

    def attributes(self) -> str:
        dashes = f'stroke-dasharray="{self.dashes}" stroke-linejoin="round"'
        return f'fill="none" stroke="{self.colour}" stroke-width="1.8" {dashes}'


MAIN, RIVAL = Style("#0b4f85"), Style("#d55e00", "5 3")
GUIDE, ESTIMATE, DATA = Style("#555555", "1.5 3"), Style("#009e73"), Style("#1c2430", dots=True)


class Line(NamedTuple):
    x: Any
    y: Any
    style: Style


class Band(NamedTuple):
    """A time spent in one mode."""

    start: float
    end: float
    mode: int


def colour_of(mode: int) -> str:
    return _COLOURS[mode % len(_COLOURS)]


def chart(
    title: str,
    lines: Sequence[Line],
    x_label: str,
    *,
    bands: Iterable[Band] = (),
    limits: tuple[float, float] | None = None,
    width: int = 440,
) -> str:
    """Lines on a grid, with the first on top. What falls outside `limits` is cut off."""
    height = 200 if width < 400 else 220
    inner = width - _LEFT - _RIGHT, height - _TOP - _BOTTOM
    end = max(float(np.max(line.x)) for line in lines) or 1.0
    values = np.concatenate([np.asarray(line.y, float) for line in lines])
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    low, high = _padded(*(limits or (values.min(), values.max())))

    def across(x: Any) -> Any:
        return np.asarray(x) / end * inner[0]

    def down(y: Any) -> Any:
        return np.clip((high - np.nan_to_num(y)) / (high - low), -9, 10) * inner[1]

    marks = [
        f'<rect x="{across(start):.1f}" width="{across(stop - start):.1f}" height="{inner[1]}" '
        f'fill="{colour_of(mode)}" opacity="{_SHADE}"/>'
        for start, stop, mode in bands
    ]
    labels, grid = [], ""
    for value, text in _ticks(low, high, 5):
        grid += f"M0 {down(value):.1f}H{inner[0]}"
        labels.append(label(text, _LEFT - 5, _TOP + down(value) + 4, "end"))
    for value, text in _ticks(0, end, width // 70):
        grid += f"M{across(value):.1f} 0V{inner[1]}"
        labels.append(label(text, _LEFT + across(value), _TOP + inner[1] + 15))
    marks.append(f'<path d="{grid}" stroke="#1c2430" opacity=".12"/>')
    marks += [_drawn(across(x), down(y), style) for x, y, style in reversed(lines)]
    labels.append(label(x_label, _LEFT + inner[0] / 2, height - 4))
    area = f'<svg x="{_LEFT}" y="{_TOP}" width="{inner[0]}" height="{inner[1]}">'
    return figure(title, f"{area}{''.join(marks)}</svg>{''.join(labels)}", width, height)


def figure(title: str, drawing: str, width: int, height: int) -> str:
    opening = f'<svg role="img" aria-label="{escaped(title)}" viewBox="0 0 {width} {height}">'
    return f"<figure>{element('figcaption', title)}{opening}{drawing}</svg></figure>"


def label(text: str, x: float, y: float, anchor: str = "middle", extra: str = "") -> str:
    return element("text", text, f' x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{extra}')


def key(styles: Iterable[tuple[str, Style]], shaded: Iterable[tuple[int, str]] = ()) -> str:
    """One legend for the charts that follow. `shaded` holds modes and their names."""
    samples = [
        (text, _drawn([13] if style.dots else [0, 26], [6, 6], style)) for text, style in styles
    ]
    patch = '<rect width="26" height="12" fill="{}" opacity="{}"/>'
    samples += [(name, patch.format(colour_of(mode), 1.5 * _SHADE)) for mode, name in shaded]
    items = (f"<span><svg>{mark}</svg>{escaped(text)}</span>" for text, mark in samples)
    return f'<div class="key">{"".join(items)}</div>'


def _drawn(x: Any, y: Any, style: Style) -> str:
    points = list(zip(x, y, strict=False))
    if style.dots:
        dot = '<circle cx="{:.1f}" cy="{:.1f}" r="2.6" fill="{}"/>'
        return "".join(dot.format(*point, style.colour) for point in points)
    text = " ".join(f"{a:.1f},{b:.1f}" for a, b in points)
    return f'<polyline points="{text}" {style.attributes()}/>'


def _padded(low: float, high: float) -> tuple[float, float]:
    """A flat line gets room around it, so that rounding is not magnified into a trend."""
    size = max(abs(low), abs(high))
    room = max(0.05 * (high - low), 0.01 * size - (high - low) / 2) if size > 1e-290 else 1.0
    return low - room, high + room


def _ticks(low: float, high: float, most: int) -> list[tuple[float, str]]:
    """Round values in the range, with their labels."""
    power = 10.0 ** math.floor(math.log10((high - low) / (most + 1)))
    step = next(k * power for k in (1, 2, 5, 10, 20) if (high - low) / (k * power) <= most + 1)
    counts = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    return [(count * step, _short(count * step)) for count in counts]


def _short(value: float) -> str:
    text = f"{value:.4g}" if abs(value) < 1e5 and not 0 < abs(value) < 1e-3 else f"{value:.2e}"
    digits, _, exponent = text.partition("e")
    if exponent:
        text = f"{value:.0f}" if 1 <= abs(value) < 1e5 else f"{float(digits):g}e{int(exponent)}"
    return text.replace("-", "\N{MINUS SIGN}")
