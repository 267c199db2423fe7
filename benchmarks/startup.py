"""The time to trace and compile, beside Optimistix, and with JAX's persistent cache."""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import optimistix
from jax.experimental.compilation_cache import compilation_cache

import jaxlm

from .harness import Report, once
from .problems.batches import spots


def _seconds(function: Callable, inputs: Any) -> float:
    jax.clear_caches()
    return once(lambda: jax.jit(function).lower(*inputs).compile() and None)[1]


def main(report: Report) -> None:
    fits = spots(32_768)
    peer = optimistix.LevenbergMarquardt(1e-4, 1e-4)
    solvers = (
        lambda x, y: jaxlm.least_squares(fits.residual, x, (y,)).x,
        lambda x, y: optimistix.least_squares(fits.residual, peer, x, y, throw=False).value,
    )
    batch = jax.device_put((fits.starts, fits.data))
    programs = {
        "one fit": (lambda fit: fit, (fits.starts[0], fits.data[0])),
        "`vmap`": (jax.vmap, batch),
        "`grad` of `vmap`": (lambda fit: jax.grad(lambda *a: jax.vmap(fit)(*a).sum(), 1), batch),
    }

    def table(title: str, note: str) -> None:
        report.table(title, note, "Program", "jaxlm, s", "Optimistix, s", "Ratio")
        for name, (transform, inputs) in programs.items():
            rounds = [[_seconds(transform(fit), inputs) for fit in solvers] for _ in range(3)]
            ours, theirs = map(statistics.median, zip(*rounds, strict=True))
            report.row(name, ours, theirs, ours / theirs)

    table(
        "Tracing and compiling",
        "Spots in float64 under `jit`, 32,768 in a batch. Medians of 3, with the solvers taking "
        "turns and JAX's caches cleared.",
    )
    with tempfile.TemporaryDirectory() as folder:
        compilation_cache.reset_cache()
        compilation_cache.set_cache_dir(folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        table("With the persistent cache", "The same, when the first of the three fills the cache.")
    seconds = once(lambda: subprocess.check_output([sys.executable, "-m", "jaxlm"]) and None)[1]
    report.text(f"`python -m jaxlm` takes {seconds:.1f} s.")
