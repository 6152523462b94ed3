"""The code in the README, the docs and the examples runs, and their links and test names exist."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from jsmjls.cli.main import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(
    r"(?:Save this as `(\S+)`[^`]*(?:`[^`\n]+`[^`]*)*)?^```(\w+)\n(.*?)^```", re.S | re.M
)
RUN_ELSEWHERE = ("pip ", "pytest", "dask ", "python -m benchmarks")  # by CI itself, or on a cluster


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    return monkeypatch


def run_script(monkeypatch, script, *arguments):
    monkeypatch.setattr(sys, "argv", [script, *arguments])
    runpy.run_path(script, run_name="__main__")


def commands(block):
    for line in block.splitlines():
        for command in line.split(" && "):
            if not command.startswith(RUN_ELSEWHERE) and "--scheduler" not in command:
                yield shlex.split(command)


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if "```" in p.read_text()], ids=lambda p: p.stem)
def test_code_on_the_page_runs(page, scratch):
    namespace = {}
    for name, language, block in BLOCK.findall(page.read_text()):
        if name:
            Path(name).write_text(block)
        elif language == "python":
            exec(compile(block, str(page), "exec"), namespace)
        elif language == "sh":
            for program, *arguments in commands(block):
                assert program in ("jsmjls", "python", "gcc")
                if program == "gcc":
                    if shutil.which(program):
                        subprocess.run([program, *arguments], check=True)
                elif program == "python":
                    run_script(scratch, *arguments)
                else:
                    assert run(arguments) == 0, arguments


def examples_no_page_runs():
    text = "".join(page.read_text() for page in PAGES)
    scripts = (f"examples/{path.name}" for path in sorted((ROOT / "examples").glob("*.py")))
    return [script for script in scripts if f"\npython {script}" not in text]


@pytest.mark.slow
@pytest.mark.parametrize("script", examples_no_page_runs())
def test_example_draws_its_plot(script, scratch):
    run_script(scratch, script)
    assert list(Path().rglob("*.png"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_and_test_names_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    for name in re.findall(r"`(test_\w+)`", text):
        assert f"def {name}(" in tests
