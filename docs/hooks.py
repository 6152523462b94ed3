"""MkDocs hooks: the README as the home page, a page of docstrings, and equations as MathML."""

import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
EQUATION = re.compile(r"^```math\n(.*?)^```", re.S | re.M)
PUBLIC = re.compile(r"^from (\.[\w.]*) import (\w+) as", re.M)


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    names = sorted(
        PUBLIC.findall((ROOT / "jsmjls" / "__init__.pyi").read_text("utf-8")), key=by_name
    )
    entries = (
        f"::: jsmjls{module.rstrip('.')}.{name}\n    options:\n      show_root_full_path: false\n"
        for module, name in names
    )
    files.append(File.generated(config, "index.md", content=readme))
    releases = (ROOT / "CHANGELOG.md").read_text("utf-8")
    files.append(File.generated(config, "CHANGELOG.md", content=releases))
    reference = "# Functions and classes\n\n" + "\n".join(entries)
    files.append(File.generated(config, "reference.md", content=reference))
    return files


def by_name(entry):
    return entry[1].lower()


def on_page_markdown(markdown, **_):
    """A browser draws MathML by itself, so no script has to be fetched."""
    return EQUATION.sub(lambda match: f"<div>{convert(match[1], display='block')}</div>", markdown)
