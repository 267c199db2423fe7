"""Counts in the programs that XLA compiles for an H100.

They need the `gpu-compiler` extra, and `JAX_PLATFORMS=cpu`.
"""

from importlib.util import find_spec

import jax
import numpy as np
import pytest

from benchmarks import gpu
from benchmarks.problems.batches import spectra, spots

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


def test_a_turn_of_a_wide_batch_is_lean_and_its_gradient_calls_no_library():
    program = gpu.batch(spots(gpu.SPOTS, np.float32), gradient=True)
    launches, waits, megabytes = program.turns[0].work
    # The data alone are 21 MB, so this is the turn at full width.
    assert launches <= 15 and waits == 1 and 100 < megabytes <= 400
    assert not any("cusolver" in name or "cublas" in name for name in program.libraries)


def test_a_batch_with_more_unknowns_factorises_without_a_library():
    assert not any("cusolver" in name for name in gpu.batch(spectra(16, np.float32)).libraries)


@pytest.mark.parametrize("build", [gpu.lorenz, gpu.four_d_var, gpu.sparse])
def test_cg_waits_once_in_four_iterations(build):
    loops = gpu.iterations(build())
    assert loops and all(turn.repeats >= 4 * turn.work.waits for turn in loops)


def test_an_optax_step_has_no_chunks_and_one_pass_for_derivatives():
    program = gpu.optax_step()
    (attempt,) = program.turns
    assert attempt.work.launches <= 35 and program.whole.launches <= 90
