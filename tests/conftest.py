import contextlib
import gc
import os

import jax
import numpy as np
import pytest

from . import common

# Many tests look at the CPU's own programs, so a GPU is used only if this variable names it.
jax.config.update("jax_platforms", os.environ.setdefault("JAX_PLATFORMS", "cpu"))
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)


def pytest_addoption(parser):
    parser.addoption("--optimise", action="store_true", help="compile every test as users do")
    parser.addoption("--residuals", type=int, help="how many random residuals to try")


@pytest.fixture(params=[np.float64, np.float32])
def dtype(request):
    """Each precision in turn, with JAX set as a user of that precision has it."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture(params=["lanes", pytest.param("xla", marks=pytest.mark.slow)])
def compiler(request, monkeypatch):
    """Each way to compile a small fit for the CPU."""
    if request.param == "xla":
        monkeypatch.setenv("JAXLM_COMPILER", "xla")


def pytest_configure(config):
    # Tracing makes many short-lived objects, and collecting them eagerly takes a fifth of its time.
    gc.set_threshold(100_000, 20, 100)
    if config.getoption("optimise"):
        return
    # Compiling is most of the suite's time. One thread each does it faster when tests run in
    # parallel, and the older code generator, where there is one, halves it.
    flags = "--xla_cpu_parallel_codegen_split_count=1"
    if jax.__version_info__ < (0, 11):
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)
    jax.config.update("jax_traceback_in_locations_limit", 0)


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


@pytest.fixture
def globally():
    """A context that sets x64 for every thread, which `jax.enable_x64` does not."""

    @contextlib.contextmanager
    def setting(x64):
        jax.config.update("jax_enable_x64", x64)
        try:
            yield
        finally:
            jax.config.update("jax_enable_x64", True)

    return setting


@pytest.fixture(autouse=True)
def own_arrays(request, monkeypatch):
    """JAX reuses its conversion of a NumPy array in every trace, even under another x64 setting."""
    for name in ("T", "Y", "START"):
        if isinstance(shared := getattr(request.module, name, None), np.ndarray):
            monkeypatch.setattr(request.module, name, shared.copy())
    monkeypatch.setattr(common.decay, "__defaults__", (common.T.copy(),))
