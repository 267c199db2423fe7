"""How batches scale: with their size, with hard fits among them, and through a gradient."""

from functools import partial

import jax
import numpy as np

import jaxlm

from .harness import Report, in_turns, timed
from .problems.batches import decays, spectra, spots

# Multiplications and additions for one residual and its derivatives, with 30 for an exponential.
_MODEL_OPERATIONS = {spots: 48, decays: 72, spectra: 6 * 42}


def _shapes(report: Report) -> None:
    square = np.ones((2048, 2048))
    peak = 2 * len(square) ** 3 / timed(lambda: square @ square, 5).seconds
    report.table(
        "Three shapes",
        "Float64 under `jit(vmap(...))`, at `ftol=5e-7`. The gradient is that of the summed "
        "parameters in every datum, solve included. The useful arithmetic is that of the residual, "
        "the Jacobian and JᵀJ, with 30 operations for an exponential. The machine's peak is taken "
        f"from a large matrix product in NumPy: {peak / 1e9:.0f} GFLOP/s.",
        *("Shape", "Fits a second", "Gradients a second", "Useful GFLOP/s", "Share of the peak"),
    )
    for make, size in ((spots, 32_768), (decays, 32_768), (spectra, 1024)):
        residual, *inputs = make(size)
        solve = jax.vmap(
            lambda x, y, f=residual: jaxlm.least_squares(f, x, (y,), ftol=5e-7),
        )
        fitted = jax.jit(lambda *a, solve=solve: ((sol := solve(*a)).x, sol.steps))
        gradient = jax.jit(jax.grad(lambda *a, solve=solve: solve(*a).x.sum(), 1))
        runs = {"fit": partial(fitted, *jax.device_put(inputs))}
        runs["gradient"] = partial(gradient, *jax.device_put(inputs))
        steps = jax.block_until_ready([run() for run in runs.values()])[0][1]
        seconds, (n, m) = in_turns(runs), (a.shape[1] for a in inputs)
        work = float((steps + 1).sum()) * m * (_MODEL_OPERATIONS[make] + (n + 1) * (n + 2))
        rates = [f"{round(size / time, -2):,.0f}" for time in seconds.values()]
        useful = work / seconds["fit"]
        report.row(make.__name__, *rates, useful / 1e9, f"{useful / peak:.0%}")


def main(report: Report) -> None:
    _shapes(report)
    residual = spots(1).residual

    def fit(start: jax.Array, data: jax.Array) -> jaxlm.Solution:
        return jaxlm.least_squares(residual, start, (data,))

    solve = jax.jit(jax.vmap(fit))
    report.table(
        "Size",
        "Spots in float64 at default tolerances, returning the whole `Solution`. Working memory is "
        "what XLA plans for `jit(vmap(...))` beyond its inputs and results.",
        *(
            "Fits",
            "vmap, µs a fit",
            "batch, µs a fit",
            "Data and results, MB",
            "Working memory, MB",
        ),
    )
    for size in (100_000, 1_000_000):
        inputs = jax.device_put(spots(size)[1:])
        program = solve.lower(*inputs).compile()
        times = [
            timed(lambda run=run, inputs=inputs: run(*inputs).x, 1).seconds
            for run in (program, lambda x, y: jaxlm.least_squares_batch(residual, x, (y,)))
        ]
        memory = program.memory_analysis()
        held = memory.argument_size_in_bytes + memory.output_size_in_bytes
        report.row(
            f"{size:,}",
            *np.multiply(times, 1e6 / size),
            held // 10**6,
            memory.temp_size_in_bytes / 1e6,
        )

    report.table(
        "Hard fits and gradients",
        "32,768 spots under `jit(vmap(...))`, at default tolerances. A hard fit has "
        "noise and no spot. "
        "The gradient is that of the summed parameters in every pixel, solve included.",
        *("Batch", "Mean steps", "Most steps", "Seconds", "Over the first row"),
    )
    easy, mixed = (jax.device_put(spots(32_768, hard=hard)[1:]) for hard in (0, 0.01))
    values = jax.jit(lambda *inputs: solve(*inputs).x)
    gradient = jax.jit(jax.grad(lambda *inputs: values(*inputs).sum(), 1))
    cases = {"easy": (values, easy), "1% hard": (values, mixed), "gradient": (gradient, easy)}
    runs = {name: partial(run, *inputs) for name, (run, inputs) in cases.items()}
    jax.block_until_ready([run() for run in runs.values()])
    seconds = in_turns(runs, 7)
    for name, (_, inputs) in cases.items():
        steps, time = solve(*inputs).steps, seconds[name]
        report.row(name, float(steps.mean()), steps.max(), time, time / seconds["easy"])
