"""One small fit called from plain Python."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import jaxlm

from .harness import Report, in_turns, once, timed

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

    report.table(
        "A loop over data sets",
        "The same fit to new data on each call, with the solvers taking turns. Compilations are "
        "counted over 100 calls.",
        *("Solver", "Data passed", "Each fit, ms", "Compilations"),
    )
    rng = np.random.default_rng(1)

    def fit(solve: Callable, exp: Callable, in_closure: bool) -> Any:
        y = _Y + 0.05 * rng.normal(size=50)
        if in_closure:
            return solve(lambda p: _residual(p, y, exp), start).x
        return solve(_residual, start, args=(y, exp)).x

    loops = {
        f"{name}|{'in a new closure' if in_closure else 'in `args`'}": partial(
            fit, *how, in_closure
        )
        for name, how in (
            ("jaxlm", (jaxlm.least_squares, jnp.exp)),
            ("SciPy", (scipy.optimize.least_squares, np.exp)),
        )
        for in_closure in (True, False)
    }
    compiled = {name: _compilations(loop) for name, loop in loops.items()}
    for name, seconds in in_turns(loops).items():
        report.row(*name.split("|"), 1e3 * seconds, compiled[name])


def _compilations(run: Callable[[], Any], calls: int = 100) -> int:
    events: list[str] = []

    def listen(event: str, *_: Any, **__: Any) -> None:
        events.append(event)

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    for _ in range(calls):
        run()
    jax.monitoring.unregister_event_duration_listener(listen)
    return sum(event.endswith("backend_compile_duration") for event in events)
