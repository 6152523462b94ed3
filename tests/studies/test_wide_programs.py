"""The program that a GPU gets, forced on the CPU: its answers, and its shape when lowered."""

import math
import re

import jax
import numpy as np
import pytest

import jsmjls as sm
from jsmjls.studies.sweep.job import Job, chunk
from jsmjls.studies.sweep.points import Points

WEIGHTS = {"R": np.geomspace(0.1, 10, 5)}


@pytest.fixture
def widen(monkeypatch):
    return lambda: monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def job_for(problem, slopes=(), **options):
    settings = {"order": None, "rtol": None, "slopes": slopes, "memory": 8 * 2**30} | options
    return Job.of(problem, ("R",), "age", **settings)


def lowered_for_cuda(job):
    def program(values):
        static = job._static(job.effort) | {"devices": (None,), "batch": job.batch}
        return chunk(job.problem, (), {"R": values}, np.array([256]), None, **static)

    return jax.jit(program).trace(np.ones((1, 256))).lower(lowering_platforms=("cuda",))


def operations_in_each_pass(module):
    """For every loop. Inner loops count by their passes, and constants and returns not at all."""
    functions = {
        each.name.value: each for each in module.body.operations if hasattr(each, "entry_block")
    }
    loops = []

    def count(region):
        total = 0
        for each in region.blocks[0].operations:
            name = each.operation.name
            if name == "func.call":
                total += count(functions[each.attributes["callee"].value].regions[0])
            elif name == "stablehlo.while":
                bound = re.search(r"dense<(\d+)>", str(each.regions[0].blocks[0].operations[0]))
                loops.append((bound is not None, sum(map(count, each.regions))))
                total += loops[-1][1] * (int(bound[1]) if bound else 1)
            else:
                total += "return" not in name and "constant" not in name
        return total

    count(functions["main"].regions[0])
    return loops


def test_a_step_has_few_operations_and_a_batch_many_points(case, widen):
    widen()
    assert job_for(case("outage")).batch >= 8192
    lowered = lowered_for_cuda(job_for(case("outage"), points=256))
    *inner, _ = operations_in_each_pass(lowered.compiler_ir())  # the last runs over batches
    steps = [size for counted, size in inner if not counted]
    assert 500 < max(steps) < 1500
    assert not re.search("callback|lapack|xla_cpu", lowered.as_text())


@pytest.mark.slow
def test_no_table_is_copied_in_a_loop(case, widen):
    widen()
    job = job_for(case("outage"), slopes=(("R", ()),), points=256)
    text, table = lowered_for_cuda(job).as_text(), f"tensor<256x{job.effort.steps + 1}x2x21x4x2x2x"
    assert table in text
    assert not [line for line in text.splitlines() if "stablehlo.select" in line and table in line]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "horizon", "gradient"),
    [("age", 10, True), ("occupancy", 10, False), ("age", math.inf, False)],
)
def test_it_agrees_with_the_plain_program(case, widen, law, horizon, gradient):
    problem = case("outage").replace(horizon=horizon)
    plain = sm.sweep(problem, WEIGHTS, law=law, gradient=gradient)
    widen()
    wide = sm.sweep(problem, WEIGHTS, law=law, gradient=gradient)
    for name in ("cost", "gradient.R")[: 1 + gradient]:
        np.testing.assert_allclose(wide[name], plain[name], rtol=1e-7)


def test_points_of_like_effort_go_together():
    points = Points(
        {"horizon": np.array([9.0, 1, 9, 1]), "R": np.array([4.0, 3, 2, 1])}, grid=False
    )
    assert list(points.by_effort(np.arange(4))) == [3, 1, 2, 0]
