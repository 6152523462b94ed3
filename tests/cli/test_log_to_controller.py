"""From a log, through a process file, to a problem and its report."""

import json
import re
import runpy
import shlex
from pathlib import Path

import pytest

import jsmjls as sm
from jsmjls.cli.main import run

ROOT = Path(__file__).parents[2]

TURBINE = """
process = "wind.toml"
horizon = 10
x0 = [1]
Q = 1
R = 1
modes.calm = { A = -0.2, B = 0.2 }
modes."<script>" = { A = 0.1, B = 1 }
modes."=1+1" = { A = 0.5, B = 0.6 }
"""


def test_the_tutorial_prints_what_its_page_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    runpy.run_path(str(ROOT / "examples" / "make_stops.py"))["main"]()
    assert run(shlex.split(re.search(r"^jsmjls (estimate .*)", page, re.MULTILINE)[1])) == 0
    fits = [line for line in capsys.readouterr().out.splitlines() if "), " in line]
    assert len(fits) == 5
    assert all(line in page for line in fits)
    Path("reactor.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    assert sm.load("reactor.toml").process.names == ("clogged", "running", "tripped")


@pytest.mark.slow
def test_the_wind_record_goes_through_solve_and_the_report(
    data_folder, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    # Exponential stays need no fit, which keeps this test short.
    options = "--signal DUB --edges 6,14 --names calm,<script>,=1+1 --family exponential"
    log = str(data_folder / "irish_wind_daily.csv")
    assert run(["estimate", log, *options.split(), "--out", "wind.toml"]) == 0
    Path("turbine.toml").write_text(TURBINE)
    capsys.readouterr()
    assert run(["compare", "turbine.toml", "--report", "wind.html", "--json"]) == 0
    costs = {law: each["cost"] for law, each in json.loads(capsys.readouterr().out).items()}
    assert costs["age"] == pytest.approx(min(costs.values()), rel=1e-5)
    page = Path("wind.html").read_text(encoding="utf-8")
    assert f"{costs['age']:.6g}" in page
    assert "&lt;script&gt;" in page
    assert "<script>" not in page
    assert "Not computed" not in page
