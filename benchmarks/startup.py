"""The time to trace and compile, beside Optimistix, and with JAX's persistent cache."""

import statistics
import subprocess
import sys
import tempfile

import jax
import optimistix

import jaxlm

from .harness import Report, in_own_process, once
from .problems.batches import spots

_PROGRAMS = {
    "one fit": lambda fit: fit,
    "`vmap`": jax.vmap,
    "`grad` of `vmap`": lambda fit: jax.grad(lambda *a: jax.vmap(fit)(*a).sum(), 1),
}


def print_seconds(program: str, is_peer: bool, cache: str | None) -> None:
    if cache is not None:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    fits, peer = spots(32_768), optimistix.LevenbergMarquardt(1e-4, 1e-4)

    def fit(x: jax.Array, y: jax.Array) -> jax.Array:
        if is_peer:
            return optimistix.least_squares(fits.residual, peer, x, y, throw=False).value
        return jaxlm.least_squares(fits.residual, x, (y,)).x

    inputs = jax.device_put([a[0] if program == "one fit" else a for a in fits[1:]])
    print(once(lambda: jax.jit(_PROGRAMS[program](fit)).lower(*inputs).compile() and None)[1])


def main(report: Report) -> None:
    def table(title: str, note: str, cache: str | None) -> None:
        report.table(title, note, "Program", "jaxlm, s", "Optimistix, s", "Ratio")
        for name in _PROGRAMS:
            rounds = [
                [
                    in_own_process(print_seconds, name, is_peer, cache)[0]
                    for is_peer in (False, True)
                ]
                for _ in range(3)
            ]
            ours, theirs = map(statistics.median, zip(*rounds, strict=True))
            report.row(name, ours, theirs, ours / theirs)

    table(
        "Tracing and compiling",
        "Spots in float64 under `jit`, 32,768 in a batch. Medians of 3, with the solvers taking "
        "turns, each time in a new process.",
        None,
    )
    with tempfile.TemporaryDirectory() as folder:
        note = "The same, when the first of the three fills the cache."
        table("With the persistent cache", note, folder)
    seconds = once(lambda: subprocess.check_output([sys.executable, "-m", "jaxlm"]) and None)[1]
    report.text(f"`python -m jaxlm` takes {seconds:.1f} s.")
