"""The table of features in the docs is the product's own, and what it marks "no" is refused."""

from pathlib import Path

import pytest

import jsmjls as sm
from jsmjls.studies.features import APART, FEATURES, LAWS, VERBS, features_of

PAGE = (Path(__file__).parents[1] / "docs" / "set-points.md").read_text()
EXAMPLES = {
    "N": {"N": 0.1},
    "drift": {"drift": 1},
    "x_ref": {"x_ref": 1},
    "u_ref": {"u_ref": 1},
    "reset": {"reset": 0.5},
    "discount": {"discount": 0.1},
    "initial_age": {"initial_age": 0.5},
    "steady": {"initial_age": "steady"},
    "C": {"C": 1, "V": 1},
    "P0": {"P0": 1},
    "detection": {"detection": sm.Detection(0.5)},
    "clusters": {},
    "dt": {"dt": 0.5},
}
REFUSED = [
    (name, taker)
    for name, feature in FEATURES.items()
    for taker in (*LAWS, *VERBS)
    if taker not in (*feature.laws, *feature.verbs)
]


def using(*names):
    clusters = ["both", "both"] if "clusters" in names else None
    process = sm.SemiMarkov([[0, 1], [1, 0]], [sm.Erlang(2, 2)] * 2, clusters=clusters)
    fields = {key: value for name in names for key, value in EXAMPLES[name].items()}
    return sm.Problem(process, A=-0.5, B=1, Q=1, R=1, horizon=2, x0=1).replace(**fields)


def call(taker, problem):
    if taker in LAWS:
        return sm.solve(problem, law=taker)
    return sm.solve(problem) if taker == "solve" else getattr(sm, taker)(problem, -0.5)


def table(header, rows):
    lines = [f"| {' | '.join(cells)} |\n" for cells in (header, *rows)]
    return "".join([lines[0], "|---" * len(header) + "|\n", *lines[1:], "\n"])


def test_the_page_says_who_takes_each_feature():
    rows = [
        [f"`{name}`", *("no" if (name, taker) in REFUSED else "yes" for taker in (*LAWS, *VERBS))]
        for name in FEATURES
    ]
    wanted = table(["Feature", *LAWS, *(f"`{verb}`" for verb in VERBS)], rows)
    assert wanted in PAGE, f"docs/set-points.md should hold:\n{wanted}"


def test_the_page_lists_the_pairs_that_are_refused():
    partners = {}
    for first, second in APART:
        partners.setdefault(f"`{first}`", []).append(f"`{second}`")
    rows = [[first, ", ".join(others)] for first, others in partners.items()]
    wanted = table(["Feature", "Cannot be combined with"], rows) if rows else "No pair is refused"
    assert wanted in PAGE, f"docs/set-points.md should hold:\n{wanted}"


@pytest.mark.parametrize("name", FEATURES)
def test_each_feature_is_noticed_alone(name):
    assert features_of(using(name)) == ["initial_age"] * (name == "steady") + [name]


@pytest.mark.parametrize(("name", "taker"), REFUSED)
def test_what_is_marked_no_is_refused_by_name(name, taker):
    # A law that has to see the mode says so in its own words.
    with pytest.raises(sm.InputError, match=f"^{name}: |^law: .* has to see the mode"):
        call(taker, using(name))


@pytest.mark.parametrize("verb", ["solve", "evaluate", "moments"])
def test_pairs_are_refused_by_name(verb):
    for first, second in APART:
        with pytest.raises(sm.InputError, match=f"^{first} and {second}: "):
            call(verb, using(first, second))
