"""Each public function and class documents its arguments, and has an example that runs."""

import dataclasses
import doctest
import inspect
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jsmjls as sm

PUBLIC = {name: getattr(sm, name) for name in sm.__all__ if name != "plots"}
PUBLIC |= {f"plots.{name}": getattr(sm.plots, name) for name in sm.plots.__all__}
RETURNED = ("Controller", "HoldingTime", "Status")  # never built by a user


def arguments(value):
    if not inspect.isclass(value):
        return inspect.signature(value).parameters
    own = inspect.isfunction(value.__init__) and not value.__init__.__code__.co_filename.startswith(
        "<"
    )
    built = own or not dataclasses.is_dataclass(value)
    if value.__name__ in RETURNED or not built or not inspect.isfunction(value.__init__):
        return []
    return [name for name in inspect.signature(value.__init__).parameters if name != "self"]


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_described_and_there_is_an_example(name):
    text = inspect.getdoc(PUBLIC[name])
    described = " ".join(re.findall(r"^\w[\w, ]*(?= :|$)", text, re.M)).replace(",", " ").split()
    assert [argument for argument in arguments(PUBLIC[name]) if argument not in described] == []
    assert ">>>" in text


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_run(name, tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parents[1] / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {"sm": sm, "np": np, "jax": jax, "jnp": jax.numpy}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(PUBLIC[name], name, globs=names):
        runner.run(example)
    assert runner.tries and not runner.failures
