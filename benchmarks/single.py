"""One small fit called from plain Python."""

import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import jaxlm

from .harness import Report, once, timed

_T = np.linspace(0, 3, 50)
_Y = 2 * np.exp(-1.3 * _T) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=50)


def _residual(p: Any, y: Any, exp: Callable = jnp.exp) -> Any:
    return p[0] * exp(-p[1] * _T) + p[2] - y


def main(report: Report) -> None:
    report.table(
        "An exponential with an offset",
        "3 parameters and 50 points, float64, from NumPy arrays, with no `jit` by the "
        "caller. Medians of 200 calls, and of 5 first calls with JAX's caches cleared.",
        *("Solver", "Cost", "Once compiled, ms", "First call, s"),
    )
    start, peer = np.ones(3), optimistix.LevenbergMarquardt(1e-8, 1e-8)
    solvers = {
        "jaxlm": lambda: jaxlm.least_squares(_residual, start, (_Y,)).x,
        "Optimistix": lambda: optimistix.least_squares(_residual, peer, start, _Y).value,
        "SciPy": lambda: scipy.optimize.least_squares(_residual, start, args=(_Y, np.exp)).x,
    }
    firsts: dict[str, list[float]] = {name: [] for name in solvers}
    for _ in range(5):
        for name, solve in solvers.items():
            jax.clear_caches()
            firsts[name].append(once(solve)[1])
    for name, solve in solvers.items():
        timing = timed(solve, 200)
        cost = np.sum(_residual(timing.result, _Y) ** 2) / 2
        report.row(name, f"{cost:.10f}", 1e3 * timing.seconds, statistics.median(firsts[name]))
