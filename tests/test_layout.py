"""A folder imports only from those before it, and no modules import each other in a circle."""

import ast
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jsmjls"
ORDER = [
    "",
    "numerics",
    "distributions",
    "model",
    "fitting",
    "estimation",
    "chains",
    "lyapunov",
    "ode",
    "control",
    "growth",
    "simulation",
    "studies",
    "io",
    "report",
    "cli",
]
FACADES = {"__init__", "__main__", "plots"}  # at the root, but they stand in front of everything


def modules():
    paths = (path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))
    return {".".join(path.with_suffix("").parts): PACKAGE / path for path in paths}


def imports(name, path):
    """Every module of the package that is imported, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("jsmjls") for alias in node.names), name
        elif isinstance(node, ast.ImportFrom) and node.level:
            base = [*name.split(".")[: -node.level], *filter(None, [node.module])]
            yield from {".".join(base), *(".".join([*base, alias.name]) for alias in node.names)}
        elif isinstance(node, ast.ImportFrom):
            assert not node.module.startswith("jsmjls"), name


@pytest.fixture(scope="module")
def graph():
    known = modules()
    return {name: set(imports(name, path)) & set(known) for name, path in known.items()}


def layer(name):
    return len(ORDER) if name in FACADES else ORDER.index(name.split(".")[0] if "." in name else "")


def test_imports_follow_the_order_of_the_layout(graph):
    assert "control.pricing" in graph["studies.solve"]
    upward = [(name, used) for name in graph for used in graph[name] if layer(used) > layer(name)]
    assert not upward


def test_there_is_no_import_cycle(graph):
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)
