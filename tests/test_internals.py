"""Internals of JAX are used in one module, and the results do not depend on them."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from jsmjls.numerics import internals

PACKAGE = Path(__file__).parents[1] / "jsmjls"
INTERNAL = re.compile(
    r"\b(jax\.(core|extend|experimental|interpreters|_src)|equinox\.internal)\b|xla_"
)

WITHOUT_THEM = """
import importlib, math
import jax, diffrax

jax.config.update("jax_enable_x64", True)
real = importlib.import_module
importlib.import_module = lambda name, *rest: math if name[:4] == "jax." else real(name, *rest)
from jsmjls.numerics import internals
importlib.import_module = real
import jsmjls as sm

assert not internals.can_store_programs() and internals._trace_state is None

def cost(horizon):
    B = lambda t: 1 + 0 * t
    return sm.solve(sm.Problem(sm.Markov([[0]]), A=0, B=B, Q=1, R=1, horizon=horizon, x0=1)).cost

assert abs(cost(1.5) - math.tanh(1.5)) < 1e-7
assert abs(jax.grad(cost)(1.5) - math.cosh(1.5) ** -2) < 1e-6
assert abs(jax.jit(cost)(1.5) - math.tanh(1.5)) < 1e-7
"""


def test_only_one_module_uses_them():
    users = [
        path.name for path in PACKAGE.rglob("*.py") if INTERNAL.search(path.read_text("utf-8"))
    ]
    assert users == ["internals.py"]


def test_a_compile_option_that_xla_lacks_is_told_from_one_that_it_has():
    assert internals._is_known("xla_backend_optimization_level", 0)
    assert not internals._is_known("xla_of_another_release", False)


@pytest.mark.slow
def test_the_fallbacks_give_the_same_results():
    run = subprocess.run([sys.executable, "-c", WITHOUT_THEM], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
