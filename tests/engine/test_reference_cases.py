"""The right answers in tests/cases/expected.toml, but for real plants, sensors and detection."""

import functools
import math
import tomllib

import numpy as np
import pytest
from conftest import CASES
from references import coupled_riccati_cost

import jsmjls as sm
from jsmjls.model.paths import replace

EXPECTED = tomllib.loads((CASES / "expected.toml").read_text())
ELSEWHERE = {"aircraft", "ammonia_reactor", "jet_engine", "sensor_dropout", "late_alarm"}
COMMON = {"outage", "packet_loss"}
EXACT_CHAIN = {"two_modes", "outage", "outage_noise", "signed_rates", "branching"}


def having(key):
    return [name for name, values in EXPECTED.items() if key in values and name not in ELSEWHERE]


def quick_if_common(name, *rest):
    """Other shapes each compile their own programs."""
    return pytest.param(name, *rest, marks=() if name in COMMON else pytest.mark.slow)


def tolerance(name, law):
    return 1e-6 if name in EXACT_CHAIN and law != "age" else 1e-4


def rounding(value):
    """Half a unit in the last digit that the reference gives."""
    return 0.5 * 10.0 ** -len(repr(value).partition(".")[2])


@pytest.fixture(scope="module")
def solved(case):
    return functools.cache(lambda name, law: sm.solve(case(name), law=law))


@pytest.mark.parametrize("name", [*map(quick_if_common, having("given"))])
def test_given_gains(case, name):
    result = sm.evaluate(case(name), sm.load_controller(CASES / f"{name}.toml"))
    assert result.cost == pytest.approx(EXPECTED[name]["given"], rel=tolerance(name, "given"))


def test_given_gains_on_the_memoryless_process(case):
    problem = case("two_modes")
    nominal = problem.with_process(problem.process.memoryless())
    cost = sm.evaluate(nominal, [-12, -6]).cost
    assert cost == pytest.approx(EXPECTED["two_modes"]["given_on_memoryless_process"], rel=1e-6)


@pytest.mark.parametrize(
    ("name", "law"),
    [
        quick_if_common(name, law)
        for law in ("exponential", "occupancy", "age", "covariance")
        for name in having(law)
    ],
)
def test_law(solved, name, law):
    solution, reference = solved(name, law), EXPECTED[name][law]
    assert solution.cost == pytest.approx(reference, rel=tolerance(name, law))
    # The references are rounded, and themselves good to about 1e-7.
    slack = rounding(reference) + 1e-7 * reference
    assert abs(solution.cost - reference) <= solution.cost_error + slack
    assert solution.cost_error <= 1e-5 * solution.cost


@pytest.mark.parametrize("name", [*map(quick_if_common, having("covariance_at_most"))])
def test_covariance_law_beats_direct_search(solved, name):
    solution, values = solved(name, "covariance"), EXPECTED[name]
    bound = values.get("age", values.get("all_modes_observed"))
    assert bound <= solution.cost <= values["covariance_at_most"] * (1 + 1e-6)
    assert bound * (1 - 1e-6) <= solution.stats["lower_bound"] <= solution.cost
    assert solution.stats["residual"] < 1e-3


def test_covariance_law_handles_states_it_did_not_expect(case, solved):
    elsewhere = replace(case("outage"), {"x0": [1, -1.5]})
    costs = [
        sm.evaluate(elsewhere, solved("outage", law)).cost for law in ("covariance", "occupancy")
    ]
    assert costs[0] < 1.5 * costs[1]


@pytest.mark.slow
def test_ship_engine_at_the_papers_orders(solved):
    solution = solved("ship_engine", "occupancy")
    assert sum(solution.stats["orders"]) == 25
    assert 10.8855 < solution.cost < 11.3
    # A good density fit, but a poor model for control.
    assert solution.model_cost > 1.1 * solution.cost


def test_compare_lists_the_laws_in_order_of_cost(case):
    comparison = sm.compare(case("two_modes"))
    assert list(comparison) == ["age", "covariance", "occupancy", "exponential"]
    assert all(solution.status is sm.Status.SUCCESS for solution in comparison.values())
    assert list(comparison.excess.values()) == pytest.approx([0, 0.000824, 0.0565, 1.823], rel=1e-3)


@pytest.mark.slow
def test_compare_with_hidden_modes_measures_against_the_bound(case):
    comparison = sm.compare(case("hidden_fault"))
    assert list(comparison) == ["covariance"]
    process, problem = case("hidden_fault").process, case("hidden_fault")
    optimum = coupled_riccati_cost(problem, np.asarray(process.generator))
    assert comparison.optimum == pytest.approx(optimum, rel=1e-6)
    assert "hidden" in comparison.skipped["age"]


@pytest.mark.parametrize(
    ("name", "key"),
    [("outage", "age_infinite_horizon"), ("outage_noise", "age_average_per_unit_time")],
)
def test_infinite_horizon(case, name, key):
    problem = replace(case(name), {"horizon": math.inf})
    solution = sm.solve(problem)
    assert solution.cost == pytest.approx(EXPECTED[name][key], rel=1e-5)
    assert sm.evaluate(problem, solution.controller).cost == pytest.approx(
        float(solution.cost), rel=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("law", ["occupancy", "age"])
def test_gradients(case, law):
    result = sm.sensitivity(case("outage"), law=law)
    slopes = {row.path: row.derivative for row in result.ranked()}
    for path, reference in EXPECTED["outage"]["gradient"][law].items():
        assert slopes[path] == pytest.approx(reference, rel=1e-3)
