"""The page that `jsmjls compare --report` writes, for a reader who has never seen jsmjls."""

import os
from collections.abc import Sequence
from typing import NamedTuple

from .. import __version__
from ..files import atomic_path
from . import html
from .findings import Findings
from .html import element
from .sections import controller, costs, finding, problem

_SECTIONS = {
    "The laws compared": costs.laws,
    "The modes": problem.modes,
    "The plant and its cost": problem.plant,
    "The gains": controller.gains,
    "A sample run": controller.sample_run,
    "Stability": costs.stability,
    "Where the cost is paid": costs.by_mode,
    "What matters most": costs.what_matters,
}


class Origin(NamedTuple):
    """How a report was made."""

    title: str
    command: str
    warnings: Sequence[str] = ()


def write_report(found: Findings, origin: Origin, path: str | os.PathLike[str]) -> None:
    warned = list(dict.fromkeys(origin.warnings))
    parts = [html.aside(problem.summary(found.problem)), finding.finding(found, len(warned))]
    for heading, section in _SECTIONS.items():
        parts += ["<section>", element("h2", heading), *section(found), "</section>"]
    parts.append(element("h2", "Warnings"))
    parts.append(html.bullets(warned) if warned else html.paragraph("None was raised."))
    parts.append(
        f"<footer>Made by jsmjls {__version__}: {element('code', origin.command)}</footer>"
    )
    with atomic_path(path) as scratch:
        scratch.write_text(html.page(origin.title, parts), encoding="utf-8")
