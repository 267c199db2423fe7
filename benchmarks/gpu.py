"""What XLA makes of jaxlm's programs for an H100, beside Optimistix. No device is needed."""

import os
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlm

from . import h100
from .harness import Report
from .problems import MissingData, batches, lorenz96, models, network, pinn
from .problems.fields import BoundedFits, in_one_vector

SIZE = 65_536


def _bounded_spots(count: int, dtype: type) -> BoundedFits:
    bounds = dtype([0, 0, 0, 0.5, 0]), dtype([np.inf, 8, 8, 1.5, np.inf])
    return BoundedFits(*batches.spots(count, dtype), bounds)


BATCHES: dict[str, Callable[[int, type], BoundedFits]] = {
    "spots": lambda *a: BoundedFits(*batches.spots(*a)),
    "spots with bounds": _bounded_spots,
    "spectra": lambda *a: BoundedFits(*batches.spectra(*a)),
    **models.MODELS,
}


def by_jaxlm(fits: BoundedFits, x: jax.Array, y: jax.Array) -> jax.Array:
    return jaxlm.least_squares(fits.residual, x, (y,), bounds=fits.bounds).x


def by_optimistix(fits: BoundedFits, x: jax.Array, y: jax.Array, tolerance: float = 1e-3) -> Any:
    """It takes no bounds."""
    import optimistix

    solver = optimistix.LevenbergMarquardt(tolerance, tolerance)
    return optimistix.least_squares(partial(in_one_vector, fits), solver, x, y, throw=False).value


def batch(
    fits: BoundedFits, solve: Any = by_jaxlm, gradient: bool = False, size: int = SIZE
) -> h100.Program:
    fit = jax.vmap(lambda x, y: solve(fits, x, y))
    types = jax.tree.map(lambda a: jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype), fits[1:3])
    return h100.compiled(jax.grad(lambda x, y: fit(x, y).sum(), 1) if gradient else fit, *types)


def lorenz(size: int = 10_000) -> h100.Program:
    def solve(background: jax.Array, observations: jax.Array) -> jax.Array:
        return jaxlm.least_squares(lorenz96.residual, background, (background, observations)).x

    return h100.compiled(solve, jnp.zeros(size), jnp.zeros((lorenz96.TIMES, size // 2)))


def four_d_var(size: int = 10_000) -> h100.Program:
    layer = jaxlm.assimilation.FourDVar(
        lorenz96.step, lorenz96.observe, 0.25, 0.25, steps_between=2
    )
    arrays = jnp.zeros(size), jnp.zeros((lorenz96.TIMES, size // 2))
    return h100.compiled(lambda *a: layer(*a).initial_state, *arrays)


def sparse(size: int = 20_000) -> h100.Program:
    survey = network.network(size)

    def solve(start: jax.Array) -> Any:
        return jaxlm.least_squares(survey.problem(), {"points": start}, linear_solver=jaxlm.CG()).x

    return h100.compiled(solve, jnp.asarray(survey.start))


def optax_step() -> h100.Program:
    params, parts = pinn.weights(0), pinn.POISSON.residuals(0)
    optimiser = jaxlm.training.levenberg_marquardt()

    def step(params: Any, state: Any) -> Any:
        return optimiser.update(None, state, params, residual_fn=parts)

    return h100.compiled(step, params, optimiser.init(params))


def _libraries(names: set[str]) -> str:
    return ", ".join(f"`{name}`" for name in sorted(names)) or "none"


def _processor_seconds() -> float:
    return sum(os.times()[:4])


def _batches(report: Report) -> None:
    report.table(
        "Batches",
        f"{SIZE:,} fits in float32, under `jit(vmap(...))`. The times are processor seconds, and "
        "include `ptxas` for our kernels. The team and the memory are those of the solve's kernel. "
        "Optimistix fits without the bounds.",
        *("Fits", "Loops in XLA", "Our kernels", "Threads a fit", "Stack a thread, bytes"),
        *("Shared, bytes", "Temporaries, MB", "Seconds to compile", "Optimistix's", "Ratio"),
    )
    for solve in (by_jaxlm, by_optimistix):  # Neither then pays for loading the compiler.
        batch(BoundedFits(*batches.decays(1, np.float32)), solve)
    for name, gradient in [(name, False) for name in BATCHES] + [("spots", True)]:
        fits, start = BATCHES[name](2, np.float32), _processor_seconds()
        program = batch(fits, gradient=gradient)
        sizes = {kernel: h100.assembled(kernel.ptx) for kernel in program.kernels}
        middle, solve_kernel = _processor_seconds(), max(sizes, key=lambda k: len(k.ptx))
        batch(fits, by_optimistix, gradient)
        ours, theirs = middle - start, _processor_seconds() - middle
        team = 32 if "shfl" in solve_kernel.ptx else 1
        counts = program.loops, len(program.kernels), team, *sizes[solve_kernel]
        label, megabytes = (
            f"{name}, gradient" if gradient else name,
            program.temporary_bytes // 10**6,
        )
        report.row(label, *counts, megabytes, ours, theirs, ours / theirs)
    program = batch(BATCHES["spectra"](2, np.float32), size=10**6)
    report.text(f"A million spectra need {program.temporary_bytes // 10**6} MB of temporaries.")


def _iterations(report: Report) -> None:
    report.table(
        "CG",
        "Float32. The figures are for one iteration, in the loop of CG that has the most launches.",
        *("Program", "Launches", "Host waits", "MB"),
    )
    programs: dict[str, Callable[[], h100.Program]] = {
        "Lorenz-96, 10,000 unknowns": lorenz,
        "The same in `FourDVar`": four_d_var,
        "Survey network, 20,000 unknowns": sparse,
    }
    for name, build in programs.items():
        turn = max(iterations(build()), key=lambda turn: turn.work.launches)
        report.row(name, *(figure / turn.repeats for figure in turn.work))


def iterations(program: h100.Program) -> list[h100.Turn]:
    """The loops of CG, in a program whose residual has none of its own."""
    return [turn for turn in program.turns if turn.is_innermost]


def main(report: Report) -> None:
    if not find_spec("jax_cuda13_plugin"):
        raise MissingData("this benchmark needs the `gpu-compiler` extra.")
    report.text(
        "These are counts in the program that XLA compiles for an H100. Nothing was run or timed "
        "on a device. Bytes are upper bounds, as if each kernel read its operands whole."
    )
    with jax.enable_x64(False):
        _batches(report)
        _iterations(report)
        report.table(
            "An Optax step",
            "The Poisson network of 2,241 weights and 1,000 residuals, in float32.",
            *("Launches with one attempt", "Of those, in the attempt", "Host waits", "MB"),
            "Library calls",
        )
        program = optax_step()
        launches, waits, megabytes = program.whole
        attempt = program.turns[0].work.launches
        report.row(launches, attempt, waits, round(megabytes), _libraries(program.libraries))
