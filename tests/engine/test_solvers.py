"""diffrax's solvers in place of ours, ours in `diffeqsolve`, and the limits on steps."""

import contextlib
import math

import diffrax
import jax
import numpy as np
import pytest
from references import coupled_riccati, coupled_riccati_cost

import jsmjls as sm
from jsmjls.control.chained import on_phases
from jsmjls.control.equations import Costate
from jsmjls.control.policies import Observed
from jsmjls.ode.radau7 import Radau7
from jsmjls.ode.rodas5p import Rodas5P
from jsmjls.ode.tsit5 import Tsit5
from jsmjls.progress import showing

CHAIN = np.array([[-1.0, 1.0], [2.0, -2.0]])
slow = pytest.mark.slow


def pendulum():
    plant = {"A": [[0, 1], [2, -0.1]], "B": [[[0], [1]], [[0], [0.2]]], "Q": 1, "R": 1, "S": 1}
    return sm.Problem(sm.Markov(CHAIN), **plant, horizon=5, x0=[1, 0])


def integrator(horizon):
    return sm.Problem(sm.Markov([[0]]), A=0, B=1, Q=1, R=1, horizon=horizon, x0=1)


@pytest.mark.parametrize(
    "solver",
    [diffrax.Dopri8(), pytest.param(diffrax.Kvaerno5(), marks=slow)],
    ids=["explicit", "implicit"],
)
def test_a_diffrax_solver_gives_the_cost_and_the_gains(solver):
    problem = pendulum()
    solution = sm.solve(problem, solver=solver)
    assert abs(solution.cost - coupled_riccati_cost(problem, CHAIN)) <= solution.cost_error
    costate = coupled_riccati(problem, CHAIN, (2, 5))
    np.testing.assert_allclose(solution.controller.gain(2, 0), -costate[0, 1:], rtol=1e-4)


@slow
@pytest.mark.parametrize(
    ("solver", "derivative"), [(diffrax.Dopri8(), jax.jacfwd), (diffrax.Kvaerno5(), jax.grad)]
)
def test_derivatives_through_a_diffrax_solver(solver, derivative):
    slope = derivative(lambda horizon: sm.solve(integrator(horizon), solver=solver).cost)(1.5)
    assert slope == pytest.approx(math.cosh(1.5) ** -2, rel=1e-5)


@slow
def test_a_solver_with_no_error_estimate_takes_half_steps():
    found = sm.evaluate(integrator(1.0), -1.0, solver=diffrax.Euler(), rtol=1e-3)
    assert abs(found.cost + math.expm1(-2)) <= found.cost_error < 1e-3


@slow
@pytest.mark.parametrize("solver", [Tsit5(), Rodas5P(), Radau7(tolerance=1e-9)])
def test_diffeqsolve_runs_our_solvers(solver):
    chained = on_phases(pendulum()).fine
    term = Costate(chained.chain, chained.plant, Observed(), None, chained.terminal)
    options = {
        "stepsize_controller": diffrax.PIDController(1e-9, 1e-9),
        "saveat": diffrax.SaveAt(ts=[-2.0, 0]),
    }
    found = diffrax.diffeqsolve(term, solver, -5.0, 0.0, 0.01, term.start(), **options).ys.matrices
    wanted = [coupled_riccati(pendulum(), CHAIN, (t, 5)) for t in (2, 0)]
    np.testing.assert_allclose(found[:, :, 0, 0], wanted, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "Dopri8"}, "solver: expected a diffrax solver"),
        ({"solver": diffrax.KenCarp5()}, "KenCarp5 needs an equation split"),
        ({"max_steps": 0}, "max_steps: must be a whole number"),
        ({"cells": 2.5}, "cells: must be a whole number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sm.InputError, match=message):
        sm.solve(integrator(1.0), **options)


@slow
def test_too_few_steps_say_what_to_raise():
    with pytest.raises(sm.SolveError, match="raise max_steps"):
        sm.solve(integrator(5.0), max_steps=4)
    with pytest.warns(sm.JsmjlsWarning, match="raise max_steps"):
        assert np.isnan(jax.grad(lambda T: sm.solve(integrator(T), max_steps=4).cost)(5.0))


def test_a_long_solve_reports_its_progress_and_can_be_stopped(case):
    reached = []

    def advance(count):
        reached.append(count)
        if sum(reached) > 20:
            raise KeyboardInterrupt

    with showing(lambda *_: contextlib.nullcontext(advance)), pytest.raises(KeyboardInterrupt):
        sm.solve(case("outage"), law="occupancy", max_steps=2048)
    assert len(reached) > 1 and sum(reached) < 100
