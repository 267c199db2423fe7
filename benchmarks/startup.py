"""The time to trace and compile, beside Optimistix, and with JAX's persistent cache."""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jaxlm

from .harness import Report, in_own_process, once, peak_gigabytes, timed
from .problems import vorticity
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


def _cycled_gradient() -> Callable[[], Any]:
    spread = partial(vorticity.spread, data=vorticity.windows(3))
    return partial(jax.jit(jax.grad(spread)), vorticity.TRUTH)


def _smoothing_gradient(solver: jaxlm.CG | None, n: int = 1_000_000) -> Callable[[], Any]:
    def size(y: jax.Array) -> jax.Array:
        def residual(x: jax.Array) -> Any:
            return x**3 + x - y, 0.3 * jnp.diff(x)

        return jnp.sum(jaxlm.least_squares(residual, jnp.zeros(n), linear_solver=solver).x ** 2)

    return partial(jax.jit(jax.grad(size)), jnp.asarray(np.random.default_rng(0).normal(size=n)))


_LARGE = {
    "Through three 4D-Var windows of a flow on 32 × 32 points": _cycled_gradient,
    "Through a smoothing of a million unknowns": partial(_smoothing_gradient, None),
    "The same with `CG()`": partial(_smoothing_gradient, jaxlm.CG()),
}


def print_large(name: str) -> None:
    timing = timed(_LARGE[name]())
    print(timing.first, timing.seconds, peak_gigabytes())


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
    report.table(
        "Gradients of large solves",
        "In float64, each in a new process.",
        *("Gradient", "First call, s", "Later calls, s", "Peak memory, GB"),
    )
    for name in _LARGE:
        report.row(name, *in_own_process(print_large, name))
    seconds = once(lambda: subprocess.check_output([sys.executable, "-m", "jaxlm"]) and None)[1]
    report.text(f"`python -m jaxlm` takes {seconds:.1f} s.")
