import os

import jax
import pytest

from benchmarks.problems import MissingData

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)


def pytest_addoption(parser):
    parser.addoption("--optimise", action="store_true", help="compile every test as users do")


def pytest_configure(config):
    if jax.__version_info__ < (0, 11) and not config.getoption("optimise"):
        # Compiling is most of the suite's time, and this version's older code generator halves it.
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except MissingData as error:
        pytest.skip(str(error))


@pytest.fixture(autouse=True)
def quick_compilation(request):
    """Most tests compile for far longer than they run, so they skip LLVM's optimiser."""
    optimise = request.config.getoption("optimise") or "optimised" in request.keywords
    jax.config.update("jax_disable_most_optimizations", not optimise)


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """A process can map only so many compiled programs."""
    yield
    jax.clear_caches()
