"""Variable projection beside plain LM: where it wins, and where it loses."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlm

from .harness import Report, in_turns
from .problems import batches, nist

_METHODS = {"LM": jaxlm.LM(), "Projection": jaxlm.VariableProjection()}


def _compared(solve: Any, *inputs: Any) -> dict[str, tuple[jaxlm.Solution, float]]:
    runs = {
        name: partial(jax.jit(partial(solve, method=method)), *jax.device_put(inputs))
        for name, method in _METHODS.items()
    }
    solutions = {name: jax.block_until_ready(run()) for name, run in runs.items()}
    return {name: (solutions[name], time) for name, time in in_turns(runs, 2).items()}


def _batches(report: Report) -> None:
    report.table(
        "Batches",
        "Far starts have amplitudes of zero, and rates up to ten times off. A fit is found if its "
        "cost is within 1e-6 of the least that any of these solves reaches.",
        *("Fits", "Method", "Not found", "Mean steps", "Milliseconds"),
    )
    for workload, size in (batches.decays, 8192), (batches.spots, 8192), (batches.spectra, 512):
        fits = workload(size)
        solve = partial(jaxlm.least_squares_batch, fits.residual)
        results = {"usual start": _compared(solve, fits.starts, (fits.data,))}
        if workload is batches.decays:
            far = batches.far_starts(np.asarray(results["usual start"]["LM"][0].x))
            results["far start"] = _compared(solve, far, (fits.data,))
        least = np.min([sol.cost for own in results.values() for sol, _ in own.values()], axis=0)
        for start, own in results.items():
            for name, (sol, time) in own.items():
                missed = np.sum(~(sol.cost <= least * (1 + 1e-6)))
                title = f"{size:,} {workload.__name__}, {start}"
                report.row(title, name, missed, float(sol.steps.mean()), 1e3 * time)


def _certified(report: Report) -> None:
    report.table(
        "NIST's problems",
        "From their first starts.",
        *("Problem", "Method", "Steps", "Cost", "Microseconds"),
    )
    for title in "Lanczos1", "Lanczos2", "Lanczos3", "MGH17", "BoxBOD", "Gauss1":
        problem = nist.load(title)
        results = _compared(partial(jaxlm.least_squares, problem.residual), problem.starts[0])
        for name, (sol, time) in results.items():
            report.row(title, name, sol.steps, float(sol.cost), f"{1e6 * time:,.0f}")


def _global(report: Report) -> None:
    report.table(
        "Global fits",
        "Curves of 32 points share two rates, which start three and five times off, and have "
        "their own amplitudes, which start at zero. The residual is a plain function.",
        *("Curves", "Method", "Steps", "Cost a curve", "Microseconds a curve"),
    )
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 32)

    def residual(p: dict[str, Any], curves: Any) -> jax.Array:
        return p["amplitudes"] @ jnp.exp(-p["rates"][:, None] * t) - curves

    for size in 1000, 4000, 16_000:
        truth = {"amplitudes": rng.uniform(0.5, 2, (size, 2)), "rates": np.array([3, 0.5])}
        curves = residual(truth, 0.01 * rng.normal(size=(size, 32)))
        start = {"amplitudes": np.zeros((size, 2)), "rates": np.array([9, 0.1])}
        results = _compared(partial(jaxlm.least_squares, residual), start, (curves,))
        for name, (sol, time) in results.items():
            report.row(f"{size:,}", name, sol.steps, float(sol.cost) / size, 1e6 * time / size)


def main(report: Report) -> None:
    report.text("Float64, under `jit`, once compiled, with the two methods taking turns.")
    _batches(report)
    _global(report)
    _certified(report)
