import functools
import os
import tomllib
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)

os.environ["JSMJLS_CACHE"] = ""  # tests of the cache choose their own folder
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # for the processes that tests start

CASES = Path(__file__).parent / "cases"


@pytest.fixture(autouse=True)
def compile_quickly(request):
    """Most tests wait for the compiler, and so do without its optimiser. Not so those marked."""
    optimised = request.node.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", not optimised)


@pytest.fixture(scope="session")
def case():
    """Load a problem from tests/cases by name."""
    import jsmjls as sm

    return functools.cache(lambda name: sm.load(CASES / f"{name}.toml"))


@pytest.fixture(scope="session")
def expected():
    return tomllib.loads((CASES / "expected.toml").read_text())


@pytest.fixture(scope="session")
def data_folder():
    """The public data sets, which are not shipped with the project."""
    folder = os.environ.get("JSMJLS_DATA")
    if not folder:
        pytest.skip("set JSMJLS_DATA to the folder of public data")
    return Path(folder)
