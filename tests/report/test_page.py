"""The report: what it says, and how it looks in a real browser."""

import json
import re
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest

import jsmjls as sm
from jsmjls.cli.main import run
from jsmjls.report.words import figure, parameter_name, share

ODD = "<img src=x onerror=alert(1)> & a name that is far too long for its box"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


def words_of(path):
    texts, parser = [], HTMLParser()
    parser.handle_data = texts.append
    parser.feed(path.read_text("utf-8"))
    return " ".join(texts)


def report(problem, folder, *options):
    sm.save(problem, folder / "plant.toml")
    page = folder / "page.html"
    assert run(["compare", str(folder / "plant.toml"), "--report", str(page), *options]) == 0
    return page


def tank(up=1.0):
    """Exact chains, whose programs are small."""
    stays = [sm.Erlang(3, 2 / up), sm.Erlang(3, 6)]
    process = sm.SemiMarkov([[0, 1], [1, 0]], stays, names=["up", ODD])
    names = {"state_names": ["level"], "input_names": ["valve"], "time_unit": "h"}
    return sm.Problem(process, A=0.3, B=[1, 0], Q=1, R=1, horizon=np.inf, x0=1, **names)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    return report(tank(), tmp_path_factory.mktemp("report"), "--laws", "age,exponential")


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not on the PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=QUIET)


def assert_readable(browser, path):
    for width, media in [(360, "screen"), (1200, "screen"), (680, "print")]:
        tab, asked, noise = browser.new_page(viewport={"width": width, "height": 800}), [], []
        tab.on("request", lambda request, asked=asked: asked.append(request.url))
        tab.on("console", noise.append)
        tab.emulate_media(media=media)
        tab.goto(path.as_uri())
        assert (asked, noise) == ([path.as_uri()], [])
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
        assert tab.locator("img, script, a").count() == 0
        heights = "[...document.querySelectorAll('svg text')].map(e => e.getBoundingClientRect())"
        assert min(box["height"] for box in tab.evaluate(f"{heights}.map(r => r.toJSON())")) >= 8
        assert tab.locator(".finding").bounding_box()["y"] < 200
        tab.close()


@pytest.mark.slow
def test_the_finding_is_made_from_the_results(page):
    costs = {law: sm.solve(tank(), law=law) for law in ("age", "exponential")}
    text = words_of(page)
    assert "Use the age law" in text
    assert f"cost is {figure(float(costs['age'].cost), 4)}." in text
    assert f"would cost {figure(float(costs['exponential'].cost), 4)}" in text
    change = sm.evaluate(tank(up=1.1), costs["age"]).cost / costs["age"].cost - 1
    stated = re.search(r"If stays in up last 10% longer\s+([-+\d.]+)%", text)
    assert float(stated[1]) == pytest.approx(100 * float(change), abs=0.06)


@pytest.mark.slow
def test_the_page_uses_the_users_names_and_says_how_it_was_made(page):
    text = words_of(page)
    for part in ["Gain from level to valve, in up", "age (h)", "1.5 h", ODD, sm.__version__]:
        assert part in text
    assert "--laws age,exponential" in text
    assert not re.search(r"x\[0\]|modes\.\w|Not computed", text)


@pytest.mark.slow
def test_the_page_fits_a_phone_and_a_printer_and_asks_for_nothing(browser, page):
    assert_readable(browser, page)


@pytest.mark.slow
def test_thirty_states_stay_readable(browser, data_folder, tmp_path):
    data, stays = np.load(data_folder / "jet_engine.npz"), sm.Markov([[-0.1, 0.1], [0.5, -0.5]])
    matrices = {key: data[key] for key in ("A", "Q", "R", "x0")}
    problem = sm.Problem(stays, B=[data["B"], data["B_failed"]], horizon=np.inf, **matrices)
    page = report(problem, tmp_path, "--laws", "age")
    assert "30 \N{MULTIPLICATION SIGN} 30" in words_of(page)
    assert page.stat().st_size < 300_000
    assert_readable(browser, page)


@pytest.mark.slow
def test_a_choice_of_laws_is_priced_against_the_optimum(tmp_path, capsys):
    sm.save(tank(), tmp_path / "plant.toml")
    assert run(["compare", str(tmp_path / "plant.toml"), "--laws", "exponential", "--json"]) == 0
    (found,) = json.loads(capsys.readouterr().out).values()
    assert found["excess"] == pytest.approx(found["cost"] / sm.solve(tank()).cost - 1)


def test_an_unknown_law_is_refused():
    with pytest.raises(sm.InputError, match="laws: expected one or more of age"):
        sm.compare(tank(), laws="best")


def test_parameters_and_figures_in_words():
    assert parameter_name(tank(), "modes.up.B") == "effect of valve on level in up"
    assert parameter_name(tank(), "modes.up.holding.rate") == "rate of the stay in up"
    assert [figure(x) for x in (35.26, 1254, 2.5e7)] == ["35.3", "1,250", "2.5e+07"]
    assert [share(x) for x in (0.1234, 0.9991, 1e-6)] == ["12%", "99.9%", "under 0.01%"]
