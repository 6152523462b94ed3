"""`cost_error` covers the true error, and a warning names what falls short."""

import math

import numpy as np
import pytest
from references import coupled_riccati_cost

import jsmjls as sm
from benchmarks.calibration import BATCHES, problems, trials


@pytest.mark.slow
@pytest.mark.parametrize("batch", [BATCHES[index] for index in (0, 4, 5)], ids=str)
def test_part_of_the_calibration(batch):
    for trial in trials(batch._replace(count=10)):
        assert trial.error <= trial.estimate <= 1e-5 and not trial.warned, trial


@pytest.mark.slow
def test_atoms_inside_cells_count_in_the_error():
    # Grids of 14 and 20 cells both smooth over the 40 atoms, and they often agree.
    for label, problem in problems(BATCHES[6]._replace(count=6)):
        plain, rough = sm.solve(problem), sm.solve(problem, cells=20, rtol=0.01)
        assert plain.cost_error <= 1e-5 * plain.cost, label
        assert abs(rough.cost - plain.cost) <= rough.cost_error, label


@pytest.mark.slow
def test_a_grid_too_coarse_for_a_root_is_not_blamed_on_the_plant():
    *_, (_, problem) = problems(BATCHES[6]._replace(count=7))
    assert sm.solve(problem, cells=20, throw=False).status == sm.Status.UNRESOLVED
    assert sm.solve(problem).cost == pytest.approx(218, rel=0.01)


@pytest.mark.slow
def test_exact_chains_against_scipy():
    for label, problem in problems(BATCHES[-1]._replace(states=3, count=10)):
        rates = np.array([stay.rate for stay in problem.process.holding])
        wanted = coupled_riccati_cost(problem, rates[:, None] * np.array([[-1, 1], [1, -1]]))
        solution = sm.solve(problem)
        assert abs(solution.cost - wanted) <= solution.cost_error <= 1e-7 * wanted, label


@pytest.mark.parametrize("rtol", [1e-4, 1e-7])
def test_errors_that_add_up_over_many_steps_are_measured(rtol):
    problem = sm.Problem(sm.Markov([[0]]), A=1, B=0, Q=1, R=1, horizon=50, x0=1)
    solution = sm.solve(problem, rtol=rtol)
    assert abs(solution.cost - math.expm1(100) / 2) <= solution.cost_error <= rtol * solution.cost


@pytest.mark.slow
def test_a_warning_blames_a_grid_that_the_user_fixed(case, expected):
    with pytest.warns(sm.JsmjlsWarning, match="an age grid of 8 cells leaves") as raised:
        solution = sm.solve(case("outage"), cells=8)
    assert raised[0].filename == __file__
    assert 1e-5 < abs(solution.cost - expected["outage"]["age"]) <= solution.cost_error


@pytest.mark.slow
def test_a_branch_that_dies_out_in_a_rare_cell_does_not_hide_the_root():
    clogged = [None, sm.LogNormal(1.515, 0.3404), sm.Weibull(3.568, 9.205)]
    stays = [clogged, sm.Weibull(3.2, 30), sm.Gamma(11.66, 4.058)]
    process = sm.SemiMarkov([[0, 0.786, 0.214], [0.7, 0, 0.3], [0, 1, 0]], stays, initial=1)
    plant = {"A": [[0.3, -1], [0, -0.5]], "B": [[[0], [b]] for b in (0.2, 0.5, 0)], "R": 1}
    weights = {"Q": np.diag([1, 0]), "W": np.diag([0.1, 0])}
    problem = sm.Problem(process, **plant, **weights, horizon=math.inf, x0=[0, 0])
    solution, finer = sm.solve(problem), sm.solve(problem, cells=60)
    assert solution.stats["cells"] == 20
    assert abs(solution.cost - finer.cost) <= solution.cost_error
