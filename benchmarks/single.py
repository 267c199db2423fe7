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

from .harness import Report, in_own_process, in_turns, once

_T = np.linspace(0, 3, 50)
_Y = 2 * np.exp(-1.3 * _T) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=50)


def _model(t: Any, height: Any, rate: Any, offset: Any, exp: Callable = jnp.exp) -> Any:
    return height * exp(-rate * t) + offset


def _residual(p: Any, y: Any, exp: Callable = jnp.exp) -> Any:
    return p[0] * exp(-p[1] * _T) + p[2] - y


def _solvers() -> dict[str, Callable[[], Any]]:
    start, peer = np.ones(3), optimistix.LevenbergMarquardt(1e-8, 1e-8)
    jitted, plain = jax.jit(_model), partial(_model, exp=np.exp)
    return {
        "jaxlm": lambda: jaxlm.least_squares(_residual, start, (_Y,)).x,
        "Optimistix": lambda: optimistix.least_squares(_residual, peer, start, _Y).value,
        "SciPy": lambda: scipy.optimize.least_squares(_residual, start, args=(_Y, np.exp)).x,
        "jaxlm's `curve_fit`, jitted model": lambda: jaxlm.curve_fit(jitted, _T, _Y, start)[0],
        "SciPy's, the same model": lambda: scipy.optimize.curve_fit(jitted, _T, _Y, start)[0],
        "SciPy's, a NumPy model": lambda: scipy.optimize.curve_fit(plain, _T, _Y, start)[0],
    }


def print_first_call(name: str) -> None:
    print(once(_solvers()[name])[1])


def main(report: Report) -> None:
    report.table(
        "An exponential with an offset",
        "3 parameters and 50 points, float64, from NumPy arrays, with no `jit` around the "
        "call. Medians of calls made in turns, and of 3 first calls in new processes.",
        *("Solver", "Cost", "Once compiled, ms", "First call, s"),
    )
    start, solvers = np.ones(3), _solvers()
    costs = {name: np.sum(_residual(solve(), _Y) ** 2) / 2 for name, solve in solvers.items()}
    for name, seconds in in_turns(solvers).items():
        first = statistics.median(in_own_process(print_first_call, name)[0] for _ in range(3))
        report.row(name, f"{costs[name]:.10f}", 1e3 * seconds, first)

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
