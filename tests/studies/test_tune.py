import jax
import pytest

import jsmjls as sm


@pytest.mark.slow
def test_tuned_fits_bring_the_ship_engine_close_to_the_optimum(case, expected):
    tuned = sm.solve(case("ship_engine"), law="occupancy", tune=True)
    assert sum(tuned.stats["orders"]) == 25
    assert expected["ship_engine"]["age"] * (1 - 1e-4) <= tuned.cost <= 10.90
    assert float(tuned.model_cost) == pytest.approx(float(tuned.cost), rel=0.005)


def test_a_tuned_solve_refuses_a_derivative():
    def cost(a):
        stays = [sm.Weibull(2, 1, order=3), sm.Exponential(1.0)]
        process = sm.SemiMarkov([[0, 1], [1, 0]], stays)
        problem = sm.Problem(process, A=a, B=1, Q=1, R=1, horizon=1, x0=[1])
        return sm.solve(problem, law="occupancy", tune=True).cost

    with pytest.raises(sm.InputError, match="a tuned fit has no derivative"):
        jax.grad(cost)(0.5)
