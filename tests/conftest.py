import jax
import pytest

from benchmarks.problems import MissingData

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except MissingData as error:
        pytest.skip(str(error))


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """A process can map only so many compiled programs."""
    yield
    jax.clear_caches()
