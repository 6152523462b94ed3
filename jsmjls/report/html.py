"""Pieces of a self-contained HTML page. All text is escaped on its way in."""

import html
from collections.abc import Iterable, Sequence

from .tables import Table, cell_text

_CSS = """
* { box-sizing: border-box; print-color-adjust: exact; -webkit-print-color-adjust: exact }
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: white;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { margin: 0; font-size: 1.9rem; line-height: 1.2 }
h2 { margin: 2.2rem 0 .6rem; font-size: 1.3rem; border-bottom: 1px solid #d5dae1 }
h3 { margin: 1.4rem 0 .3rem; font-size: 1rem }
p, ul { margin: .5rem 0; max-width: 50rem }
.aside, footer { color: #566170; font-size: 14px }
.finding { margin: 1.2rem 0; padding: .7rem 1.2rem; background: #f0f6fb;
           border-left: 4px solid #0b6bb0 }
.finding p { max-width: none } .finding p:first-child { font-size: 1.15rem; font-weight: 600 }
.row { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr));
       gap: .8rem 2rem; align-items: start; margin: .8rem 0 }
.row.small { grid-template-columns: repeat(auto-fill, minmax(min(18rem, 100%), 1fr)) }
.row > *, .scroll { min-width: 0; overflow-x: auto }
section > .scroll { margin: .8rem 0 }
figure { margin: 0 } figcaption, caption { font-size: 14px; font-weight: 600; text-align: left }
svg { display: block; width: 100%; font-size: 12px; fill: #3c4654 }
.key { display: flex; flex-wrap: wrap; gap: .1rem 1.1rem; font-size: 14px; margin: .4rem 0 }
.key svg { display: inline; width: 26px; height: 12px; margin-right: .35rem }
table { border-collapse: collapse; width: 100%; font-size: 14px; overflow-wrap: break-word }
th, td { padding: .25rem .45rem; text-align: left; vertical-align: top;
         border-bottom: 1px solid #e6e9ee }
th { color: #566170; font-weight: 500; vertical-align: bottom }
.number { text-align: right; font-variant-numeric: tabular-nums } td.number { white-space: nowrap }
td.bar { width: 28%; vertical-align: middle }
td.bar div { height: .7rem; min-width: 1px; background: #0b6bb0 }
td.bar .negative { background: #9aa5b3 }
dt { font-weight: 600 } dd { margin: 0 0 .4rem }
@media (min-width: 40rem) { dl { display: grid; grid-template-columns: 8rem 1fr } }
@media (max-width: 30rem) { table { font-size: 13px } th, td { padding: .2rem .25rem } }
footer { margin-top: 2.5rem; padding-top: .5rem; border-top: 1px solid #d5dae1 }
@page { margin: 16mm }
@media print {
  body { margin: 0; padding: 0; font-size: 13px; max-width: none }
  table, figcaption, caption, .key, .aside, footer { font-size: 11px }
  .row { grid-template-columns: 1fr 1fr } .row.small { grid-template-columns: 1fr 1fr 1fr }
  .row > *, .scroll { overflow: visible }
  figure, tr, .row > *, .finding { break-inside: avoid } h2, h3, .key { break-after: avoid }
}
"""


def escaped(text: object) -> str:
    return html.escape(cell_text(text))


def element(tag: str, text: object, attributes: str = "") -> str:
    return f"<{tag}{attributes}>{escaped(text)}</{tag}>"


def paragraph(*sentences: str) -> str:
    return element("p", " ".join(filter(None, sentences)))


def aside(*sentences: str) -> str:
    """A paragraph in smaller type, on method or limits."""
    return element("p", " ".join(filter(None, sentences)), ' class="aside"')


def bullets(items: Iterable[str]) -> str:
    return f"<ul>{''.join(element('li', item) for item in items)}</ul>"


def definitions(pairs: Iterable[tuple[str, str]]) -> str:
    return f"<dl>{''.join(element('dt', a) + element('dd', b) for a, b in pairs)}</dl>"


def page(title: str, parts: Iterable[str]) -> str:
    policy = "default-src 'none'; style-src 'unsafe-inline'"
    head = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        element("title", title),
        f"<style>{_CSS}</style>",
    ]
    return "\n".join([*head, element("h1", title), *parts, "</html>\n"])


def row(parts: Iterable[str], *, small: bool = False) -> str:
    """Tables and charts side by side, as far as they fit."""
    return f'<div class="row{" small" * small}">{"".join(parts)}</div>'


def table(source: Table, bars: Sequence[float] = ()) -> str:
    """With `bars`, a last column draws the size of one number for each row."""
    styles = [' class="number"' * source.is_numeric(i) for i in range(len(source.header))]
    longest = max((abs(bar) for bar in bars if abs(bar) < float("inf")), default=0) or 1

    def cells(tag: str, values: Iterable[object]) -> str:
        return "".join(element(tag, *pair) for pair in zip(values, styles, strict=True))

    def bar(value: float) -> str:
        width = f'style="width: {min(abs(value) / longest, 1):.1%}"'
        kind = ' class="negative"' * int(value < 0)
        return f'<td class="bar"><div{kind} {width}></div></td>'

    ends = list(map(bar, bars)) or [""] * len(source.rows)
    rows = zip(source.rows, ends, strict=True)
    body = "".join(f"<tr>{cells('td', values)}{end}</tr>\n" for values, end in rows)
    head = f"<thead><tr>{cells('th', source.header)}{'<th></th>' * bool(bars)}</tr></thead>"
    caption = element("caption", source.title) if source.title else ""
    return f'<div class="scroll"><table>{caption}{head}{body}</table></div>'
