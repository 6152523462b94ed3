import io
import json
import math
import threading
import warnings
from html.parser import HTMLParser
from pathlib import Path

import pytest

import jsmjls as sm
from jsmjls.cli import main, status
from jsmjls.cli.output import show
from jsmjls.io.problems.holding_text import parse_holding

CASES = Path(__file__).parents[1] / "cases"
TWO_MODES = CASES / "two_modes.toml"
ODD_NAMES = ["<script>alert(1)</script>", "=1+1 [bold]x $a_^$ \x1b[2J"]


@pytest.fixture
def jsmjls(capsys):
    """Run a command, check its exit code, and give its output and its messages."""

    def run(*arguments, code=0):
        assert main.run(list(map(str, arguments))) == code, capsys.readouterr().err
        return capsys.readouterr()

    return run


@pytest.fixture
def record(jsmjls):
    return lambda *arguments: json.loads(
        jsmjls(*arguments, "--json").out, parse_constant=pytest.fail
    )


@pytest.fixture
def integrator(tmp_path):
    """A = 0 and B = 1 in both modes, so the optimal cost is tanh(horizon)."""
    first, second = ODD_NAMES
    modes = {first: {"rates": {second: 1}}, second: {"rates": {first: 2}}}
    problem = {"horizon": 1, "x0": 1, "A": 0, "B": 1, "Q": 1, "R": 1, "modes": modes}
    (path := tmp_path / "integrator.json").write_text(json.dumps(problem))
    return path


def test_evaluate_prices_the_gains_in_the_file(jsmjls, record, expected):
    result = record("evaluate", TWO_MODES)
    assert result["cost"] == pytest.approx(expected["two_modes"]["given"], rel=1e-6)
    assert 0 <= result["cost_error"] < 1e-4
    assert jsmjls("evaluate", TWO_MODES).out.split()[:2] == ["cost", "23.0844"]


@pytest.mark.parametrize(("name", "rtol"), [("controller", 1e-6), ("gains.csv", 1e-4)])
def test_a_saved_solution_gives_its_cost_again(record, expected, tmp_path, name, rtol):
    solved = record("solve", TWO_MODES, "--law", "occupancy", "--out", tmp_path / name)
    assert solved["law"] == "occupancy"
    assert solved["cost"] == pytest.approx(expected["two_modes"]["occupancy"], rel=1e-6)
    assert solved["model_cost"] == pytest.approx(solved["cost"])
    again = record("evaluate", TWO_MODES, "--controller", tmp_path / name)
    assert again["cost"] == pytest.approx(solved["cost"], rel=rtol)


def test_stability_says_which_loop_it_judged(record, tmp_path):
    closed = record("stability", TWO_MODES)
    # The slowest phase of mode a decays at 0.01, and the state there at 2 (1 - 0.1 * 12).
    assert closed["growth_rate"] == pytest.approx(-0.41)
    assert (closed["stable"], closed["controller"]) == (True, "the file's gains")
    (path := tmp_path / "open.toml").write_text(TWO_MODES.read_text().replace("gain =", "#"))
    opened = record("stability", path)
    assert opened["growth_rate"] == pytest.approx(1.99, abs=1e-2)
    assert (opened["stable"], opened["controller"]) == (False, "none: open loop")


def test_simulate_solves_first_when_the_file_has_no_gains(record, integrator):
    result = record("simulate", integrator, "--paths", "1e2", "--seed", 3)
    assert result["cost"] == pytest.approx(math.tanh(1), rel=1e-4)
    assert result["standard_error"] < 1e-4
    assert (result["controller"], result["paths"]) == ("the age law", 100)


def test_sensitivity_is_keyed_by_path(jsmjls, record, integrator):
    gradient = record("sensitivity", integrator)["gradient"]
    assert gradient["horizon"] == pytest.approx(math.cosh(1) ** -2, rel=1e-4)
    assert f"modes.{ODD_NAMES[0]}.A" in gradient
    table = jsmjls("sensitivity", integrator).out
    assert r"modes.=1+1 [bold]x $a_^$ \x1b[2J.B" in table
    assert "\x1b" not in table


def test_compare_writes_one_page_in_which_names_stay_text(record, integrator, tmp_path):
    laws = record("compare", integrator, "--report", tmp_path / "page.html")
    assert list(laws) == ["age", "covariance", "occupancy", "exponential"]
    assert [each["cost"] for each in laws.values()] == pytest.approx([math.tanh(1)] * 4)
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed((tmp_path / "page.html").read_text("utf-8"))
    assert not {"script", "link", "a"} & {tag for tag, _ in tags}
    assert not any({"src", "href"} & set(attributes) for _, attributes in tags)
    assert ODD_NAMES[0] in texts
    assert not any("Not computed" in text or "\x1b" in text for text in texts)


def test_fit_prints_an_entry_for_a_problem_file(jsmjls, record, tmp_path):
    arguments = ("fit", "Erlang(2, rate=3)", "--order", 2)
    result = record(*arguments)
    assert result["nonnegative"] is True
    assert result["l2_error"] < 1e-4
    assert sum(result["start"]) == pytest.approx(1)
    entry = jsmjls(*arguments).out.splitlines()[-1]
    (tmp_path / "p.toml").write_text(f"[modes.a]\nnext = {{ b = 1 }}\n{entry}\n[modes.b]")
    generator = sm.load_process(tmp_path / "p.toml").holding[0].generator
    assert generator.tolist() == result["generator"]


def test_a_target_is_parsed_and_never_evaluated():
    entry = parse_holding("mixture(weights=[1], components=[truncated-normal(-1, sigma=2)])")
    assert entry.parameters["components"][0].parameters == {"mu": -1, "sigma": 2}
    with pytest.raises(sm.InputError, match="cannot read"):
        parse_holding("weibull(shape=1/0, scale=1)")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["slove", TWO_MODES], 'Did you mean "solve"'),
        (["solve"], "FILE requires an argument"),
        (["solve", "absent\x1b.toml"], r"absent\x1b.toml: no such file"),
        (["solve", TWO_MODES, "--law", "best"], "--law"),
        (["solve", TWO_MODES, "--order", "2.5"], "whole number"),
        (["solve", TWO_MODES, "--rtol", "0"], "rtol"),
        (["solve", TWO_MODES, "--out", "absent/c.npz"], "no folder"),
        (["solve", CASES / "hidden_fault.toml", "--law", "age"], "hidden modes"),
        (["evaluate", CASES / "outage.toml"], "has no gains"),
        (["evaluate", CASES / "outage.toml", "--controller", TWO_MODES], "its modes are"),
        (["evaluate", CASES / "signed_rates.toml", "--controller", TWO_MODES], "shape (1, 1)"),
        (["simulate", TWO_MODES, "--law", "age", "--controller", TWO_MODES], "not both"),
        (["simulate", TWO_MODES, "--paths", 1], "--paths"),
        (["fit", "weibull(shape=4)", "--order", 3], "weibull.scale: is missing"),
        (["fit", "weibull(shape=4", "--order", 3], "cannot read"),
        (["fit", "stays (2).csv", "--order", 3], "no such file"),
        (["fit", "gamma(1, 1)", "--order", 3, "--column", "x"], "--column: goes with a table"),
    ],
)
def test_bad_input_exits_2_with_one_line(jsmjls, arguments, message):
    output, errors = jsmjls(*arguments, "--json", code=2)
    assert not output
    assert message in errors
    assert errors.count("\n") == 1


def test_an_input_is_never_overwritten(jsmjls, integrator):
    assert "also an input" in jsmjls("solve", integrator, "--out", integrator, code=2).err


@pytest.mark.parametrize("failure", [sm.SolveError("it diverged"), KeyError("it diverged")])
def test_a_failure_exits_1_after_its_warnings(jsmjls, monkeypatch, failure):
    def work():
        warnings.warn("look\n  twice", sm.JsmjlsWarning, stacklevel=1)
        raise failure

    monkeypatch.setattr(main, "COMMANDS", (work,))
    warning, error = jsmjls("work", code=1).err.splitlines()
    assert warning == "warning: look twice"
    assert error.startswith("error: ")
    assert "it diverged" in error


@pytest.mark.parametrize("command", [each.__name__ for each in main.COMMANDS])
def test_each_help_has_an_example(jsmjls, command):
    assert f"jsmjls {command} " in jsmjls(command, "--help").out.partition("Example")[2]


def test_json_stays_strict_when_numbers_are_not_finite(capsys):
    show({"cost": math.inf, "rate": [-math.inf, math.nan], 'NaN"': "Infinity"}, json=True)
    read = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert read == {"cost": math.inf, "rate": [-math.inf, None], 'NaN"': "Infinity"}


def test_long_work_shows_its_progress(monkeypatch):
    monkeypatch.setattr(status, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(status, "_LOG_SECONDS", 0.01)
    stream, shown = io.StringIO(), threading.Event()
    stream.flush = lambda: "Sweeping 3 of 10 > Solving" in stream.getvalue() and shown.set()
    line = status.StatusLine(stream)
    with line.task("Sweeping", 10) as advance, line.task("Solving", None):
        advance(3)
        assert shown.wait(timeout=60)
