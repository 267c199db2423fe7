"""Sparse problems that are written as plain residuals, beside SciPy with the exact pattern."""

import time
import tracemalloc
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.sparse as sp
from jax.flatten_util import ravel_pytree

import jaxlm
from jaxlm._sparse.colouring import Sparsity
from jaxlm._tracing.pattern import Effort, find_pattern

from .harness import Report, once, timed
from .problems import pde

# SciPy is given up after this many times our first call.
_PATIENCE = 6


def _flat(problem: pde.Plain) -> tuple[Any, np.ndarray]:
    start, unravel = ravel_pytree(problem.start)
    return lambda x: ravel_pytree(problem.residual(unravel(x), *problem.args))[0], np.array(start)


def _pattern(problem: pde.Plain) -> sp.csr_array:
    residual, start = _flat(problem)
    traced = jax.make_jaxpr(lambda v, x: jax.jvp(residual, (x,), (v,))[1])(start, start)
    return find_pattern(traced, Effort(mean_size=512, operations=np.inf, entries=np.inf))


def _with_scipy(problem: pde.Plain, target: float, seconds: float) -> tuple[int, float, float]:
    (residual, start), pattern = _flat(problem), _pattern(problem)
    compiled, began = jax.jit(residual).lower(start).compile(), time.perf_counter()

    def stop(intermediate_result: Any) -> None:
        if intermediate_result.cost <= target or time.perf_counter() > began + seconds:
            raise StopIteration

    found = scipy.optimize.least_squares(
        lambda x: np.array(compiled(x)), start, jac_sparsity=pattern, gtol=None, callback=stop
    )
    return found.njev, found.cost, time.perf_counter() - began


def _solves(report: Report) -> None:
    report.table(
        "Solves",
        "Float64. `bratu` has 40,000 unknowns, and `conductivity` has 12,801 with one dense "
        "column. jaxlm has no options set. SciPy gets the compiled residual and the exact pattern. "
        f"It stops near our cost, or once it has taken {_PATIENCE} times our first call.",
        *("Problem", "Solver", "Steps", "Cost", "Seconds", "First call, s"),
    )
    for name, problem in {"bratu": pde.bratu(), "conductivity": pde.conductivity()}.items():
        sol, seconds, first = timed(lambda problem=problem: jaxlm.least_squares(*problem))
        title = "jaxlm" if sol.success else "jaxlm, failed"
        report.row(name, title, int(sol.steps), f"{sol.cost:.6g}", seconds, first)
        target = max(1.00001 * float(sol.cost), 1e-20)
        steps, cost, seconds = _with_scipy(problem, target, _PATIENCE * first)
        title = "SciPy" if cost <= target else "SciPy, not there yet"
        report.row(name, title, steps, f"{cost:.6g}", seconds, "")


def _patterns(report: Report) -> None:
    report.table(
        "Finding and colouring the pattern",
        "The time includes tracing. The memory is the peak of a second run under `tracemalloc`.",
        *("Problem", "Unknowns", "Colours", "Seconds", "Peak MB"),
    )
    sizes = {pde.bratu: (250, 500, 1000), pde.conductivity: (177, 354)}
    for make, side in [(kind, side) for kind, sides in sizes.items() for side in sides]:
        problem = make(side)
        found, seconds = once(lambda problem=problem: Sparsity(_pattern(problem)))
        tracemalloc.start()
        Sparsity(_pattern(problem))
        megabytes = round(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
        report.row(make.__name__, f"{len(found.colours):,}", found.colour_count, seconds, megabytes)


def main(report: Report) -> None:
    _solves(report)
    _patterns(report)
