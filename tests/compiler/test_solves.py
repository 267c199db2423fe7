"""Which solves the compiler takes, and that their answers depend on nothing but their inputs."""

import gc
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxlm
from benchmarks.problems.batches import spectra, spots
from jaxlm._compiler.cpu import kernel, native

from ..common import START, T, Y, assert_allclose, decay, noisy, run_python, scipy_fit
from .compiled import COMPILED


def fit_all(fits, **options):
    return jaxlm.least_squares_batch(fits.residual, fits.starts, (fits.data,), **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bounds": (0, np.array([1e4, 4.2, 9, 1.5, 99]))},
        {"fixed": np.arange(5) == 3, "loss": jaxlm.Huber(9.0)},
    ],
    ids=["plain", "bounds", "held and robust"],
)
def test_both_compilers_give_the_same_answers(options, log, monkeypatch):
    ours = fit_all(spots(37), **options)
    assert COMPILED in log.messages
    monkeypatch.setenv("JAXLM_COMPILER", "xla")
    theirs = fit_all(spots(37), **options)
    assert "The solve goes through XLA, since JAXLM_COMPILER is xla." in log.messages
    assert ours.success.all()
    assert_allclose(ours.x, theirs.x, rtol=1e-7)
    assert_allclose(ours.cost, theirs.cost, rtol=1e-12)


@pytest.mark.slow
def test_many_unknowns_and_their_gradient(log, monkeypatch):
    fits = spectra(5)

    def gradient():
        return jax.grad(lambda y: fit_all(fits._replace(data=y)).x.sum())(fits.data)

    ours = gradient()
    assert {COMPILED, "The Hessian's inverse is compiled to SIMD lanes."} <= {*log.messages}
    monkeypatch.setenv("JAXLM_COMPILER", "xla")
    assert_allclose(ours, gradient(), atol=1e-7)


def test_poisson_residuals_are_compiled(log):
    fits = spots(3)
    counts = fits._replace(residual=lambda p, y: jaxlm.poisson_residual(fits.residual(p, 0), y))
    assert fit_all(counts).success.all()
    assert not any("XLA" in message for message in log.messages)


def test_error_bars_are_compiled(log):
    fits = spots(5)
    xs = fit_all(fits).x
    found = jax.vmap(lambda x, y: jaxlm.covariance(fits.residual, x, (y,), absolute_sigma=True))(
        xs, fits.data
    )
    assert "The covariance is compiled to SIMD lanes." in log.messages
    jacobians = np.asarray(jax.vmap(jax.jacfwd(fits.residual))(xs, fits.data))
    assert_allclose(found, np.linalg.inv(jacobians.mT @ jacobians), rtol=1e-8, atol=1e-14)


def test_a_process_that_is_full_of_kernels_keeps_those_and_sends_new_models_to_xla(
    log, monkeypatch
):
    known = jaxlm.least_squares(decay, START, (Y,))
    full = len(native._registered)
    monkeypatch.setattr(native, "_MOST_KERNELS", full)
    jax.clear_caches()
    log.clear()
    assert_array_equal(jaxlm.least_squares(decay, START, (Y,)).x, known.x)
    assert COMPILED in log.messages
    new = jaxlm.least_squares(lambda p: 1.2345 * decay(p, Y), START)
    assert "The solve goes through XLA, since this process already holds" in log.text
    assert len(native._registered) == full
    assert_allclose(new.x, known.x, rtol=1e-7)


@pytest.mark.parametrize("collects", [True, False])
def test_the_compiler_leaves_the_interpreter_as_it_found_it(collects, log):
    limit = sys.getrecursionlimit()
    (gc.enable if collects else gc.disable)()
    try:
        jaxlm.least_squares(decay, START, (Y,))
        assert COMPILED in log.messages
        assert (gc.isenabled(), sys.getrecursionlimit()) == (collects, limit)
    finally:
        gc.enable()


def test_an_export_holds_no_code_of_this_process(log):
    exported = jax.export.export(jax.jit(lambda y: jaxlm.least_squares(decay, START, (y,)).x))(Y)
    assert "jaxlm_lanes" not in exported.mlir_module()
    assert_allclose(exported.call(Y), jaxlm.least_squares(decay, START, (Y,)).x, rtol=1e-7)


def test_without_llvmlite_xla_serves():
    code = """
import sys; sys.modules["llvmlite"] = None
import jaxlm
print(round(float(jaxlm.least_squares(lambda x: x**2 - 4, 1.0).x), 4))
"""
    assert run_python(code).strip() == "2.0"


def test_a_misspelt_switch_is_an_error(monkeypatch):
    monkeypatch.setenv("JAXLM_COMPILER", "off")
    with pytest.raises(ValueError, match="JAXLM_COMPILER"):
        jaxlm.least_squares(decay, START, (Y,))


def test_results_depend_on_no_lane_neighbour_or_thread(dtype, monkeypatch):
    fits = spots(1009, dtype, hard=0.05)

    def fitted(order, threads):
        monkeypatch.setattr(kernel, "cores", lambda: threads)
        fit = jax.jit(jax.vmap(lambda x, y: jaxlm.least_squares(fits.residual, x, (y,))))
        jax.clear_caches()
        return jax.tree.leaves(fit(fits.starts[order], fits.data[order]))

    whole = fitted(np.arange(1009), 1)
    for order, threads in [(np.random.default_rng(0).permutation(1009), 5), (np.arange(7, 10), 2)]:
        for ours, theirs in zip(fitted(order, threads), whole, strict=True):
            assert_array_equal(ours, theirs[order])


@pytest.mark.parametrize("size", [0, 1, 13])
def test_batches_of_any_size(size):
    ys = noisy(13)[:size]
    sol = jax.vmap(lambda y: jaxlm.least_squares(decay, START, (y,)))(ys)
    assert sol.x.shape == (size, 2)
    for x, y in zip(sol.x, ys, strict=True):
        assert_allclose(x, scipy_fit(y).x, rtol=1e-6)


def test_nested_batches_in_which_inputs_have_different_axes(log):
    def fit(y, scale, offset):
        return jaxlm.least_squares(lambda p: decay(p, scale * y + offset), START).x

    ys, scales, offsets = noisy(5), np.array([1.0, 2, 3]), np.arange(10).reshape(2, 5) / 99
    inner = jax.vmap(jax.vmap(fit, (0, None, 0)), (None, 0, None))
    found = jax.vmap(inner, (None, None, 0))(ys, scales, offsets)
    assert COMPILED in log.messages
    for i, j, k in np.ndindex(2, 3, 5):
        data = scales[j] * ys[k] + offsets[i, k]
        assert_allclose(found[i, j, k], scipy_fit(data).x, rtol=1e-6)


def test_solves_from_several_threads_at_once():
    def solve(power):
        ys = np.arange(1, 3001)[:, None] * np.ones(len(T))
        fit = jaxlm.least_squares_batch(lambda x, y: x**power - y, ys[:, 0], (ys,))
        return np.allclose(np.asarray(fit.x) ** power, ys[:, 0])

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(solve, [2, 3, 4, 2] * 3))


@pytest.mark.slow
def test_the_persistent_cache_serves_another_process(tmp_path):
    code = f"""
import jax, jaxlm, numpy as np
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append("cache_hits" in event))
for power in ORDER:
    x = jaxlm.least_squares_batch(lambda x: x**power - 64, np.arange(1.0, 10)).x
    assert np.allclose(np.asarray(x) ** power, 64)
print(sum(hits))
"""
    assert run_python(code.replace("ORDER", "2, 3")).strip() == "0"
    assert run_python(code.replace("ORDER", "3, 2")).strip() == "2"


@pytest.mark.parametrize(
    ("processor", "width", "machine"),
    [
        (native.Processor("x86_64-unknown-linux-gnu", "haswell", "+avx2"), 4, 62),
        (native.Processor("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512f"), 8, 62),
        (native.Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon"), 2, 183),
    ],
    ids=["avx2", "avx-512", "arm"],
)
def test_the_code_compiles_for_other_processors(processor, width, machine, monkeypatch):
    calls, write_kernel = [], kernel.write_kernel
    monkeypatch.setattr(kernel, "write_kernel", lambda *a: calls.append(a) or write_kernel(*a))
    jax.clear_caches()
    jax.jit(lambda: fit_all(spots(9), bounds=(0, 1e4)).x).lower()
    written = write_kernel(*calls[0][:-1], processor)
    code = native.object_code(written.text, processor)
    assert written.width == width
    assert (code[:4], code[18]) == (b"\x7fELF", machine)
