"""Counts in the programs that XLA compiles for an H100.

They need the `gpu-compiler` extra, `JAX_PLATFORMS=cpu` and `EQX_ON_ERROR=nan`.
"""

from importlib.util import find_spec

import jax
import numpy as np
import pytest

from benchmarks import gpu, h100

pytestmark = [
    pytest.mark.slow,
    pytest.mark.optimised,
    pytest.mark.skipif(not find_spec("jax_cuda13_plugin"), reason="needs the CUDA compiler"),
]


@pytest.fixture(autouse=True)
def as_users_have_it(monkeypatch):
    monkeypatch.delenv("JAXLM_COMPILER", raising=False)
    with jax.enable_x64(False):
        yield


def assert_lean(program):
    assert program.loops == 0 and program.libraries == {"__gpu$xla.gpu.ptx"}
    for kernel in program.kernels:
        for architecture in (h100.OLDEST, h100.NEWEST):
            assert h100.assembled(kernel.ptx, architecture).stack_bytes <= 8192


def test_invariant_work_is_done_by_libraries_and_for_a_huge_batch_in_pieces():
    fits = gpu.BATCHES["retrieval"](2, np.float32)
    assert gpu.batch(fits).loops == 0
    assert gpu.batch(fits, size=10**6).temporary_bytes < 4e9


@pytest.mark.parametrize("name", [name for name in gpu.BATCHES if name != "retrieval"])
def test_a_batch_is_a_few_kernels_for_any_architecture(name):
    program = gpu.batch(gpu.BATCHES[name](2, np.float32), size=10**6)
    assert_lean(program)
    assert len(program.kernels) <= 3 and program.temporary_bytes < 2e9


def test_so_is_its_gradient_in_float64():
    with jax.enable_x64(True):
        assert_lean(gpu.batch(gpu.BATCHES["spots with bounds"](2, np.float64), gradient=True))


@pytest.mark.parametrize("build", [gpu.lorenz, gpu.four_d_var, gpu.sparse])
def test_cg_waits_once_in_four_iterations(build):
    loops = gpu.iterations(build())
    assert loops and all(turn.repeats >= 4 * turn.work.waits for turn in loops)


def test_an_optax_step_has_no_chunks_and_one_pass_for_derivatives():
    program = gpu.optax_step()
    (attempt,) = program.turns
    assert attempt.work.launches <= 35 and program.whole.launches <= 90
