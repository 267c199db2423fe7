"""What XLA makes of jaxlm's programs for an H100, beside Optimistix. No device is needed."""

import collections
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxlm
from jaxlm._transforms.lanes import Batch

from . import h100
from .harness import Report, as_on_accelerator, once
from .problems import MissingData, batches, lorenz96, network, pinn

SPOTS = 65_536


def batch(fits: batches.Fits, is_peer: bool = False, gradient: bool = False) -> h100.Program:
    def fit(x: jax.Array, y: jax.Array) -> jax.Array:
        if not is_peer:
            return jaxlm.least_squares(fits.residual, x, (y,)).x
        import optimistix

        solver = optimistix.LevenbergMarquardt(1e-3, 1e-3)
        return optimistix.least_squares(fits.residual, solver, x, y, throw=False).value

    slopes = jax.grad(lambda x, y: jax.vmap(fit)(x, y).sum(), 1)
    return h100.compiled(slopes if gradient else jax.vmap(fit), fits.starts, fits.data)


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


def _batches(report: Report) -> None:
    report.table(
        "Batches",
        "Float32, under `jit(vmap(...))`. A turn is that of the loop which moves the most bytes. "
        "For spots, a problem that needs a rare branch leaves it for the narrower loops.",
        *("Program", "Solver", "Launches a turn", "Host waits", "MB", "Most launches in any turn"),
        *("Library calls", "Seconds to compile"),
    )
    spots, spectra = batches.spots(SPOTS, np.float32), batches.spectra(4096, np.float32)
    for name, fits, gradient in (
        (f"{SPOTS:,} spots", spots, False),
        ("Their gradient", spots, True),
        ("4,096 spectra", spectra, False),
    ):
        for solver in ("jaxlm", "Optimistix"):
            program, seconds = once(lambda a=(fits, solver != "jaxlm", gradient): batch(*a))
            launches, waits, megabytes = program.turns[0].work
            most = max(turn.work.launches for turn in program.turns)
            figures = launches, waits, round(megabytes), most, _libraries(program.libraries)
            report.row(name, solver, *figures, seconds)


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


def _stragglers(report: Report) -> None:
    report.table(
        "Stragglers",
        "The same spots, of which 1% are pure noise. The accelerator's program ran on the CPU.",
        *("Turns at each width", "Sum of the widths", "Sum of the fits' steps", "Ratio"),
    )
    fits, turns = batches.spots(SPOTS, np.float32, hard=0.01), collections.Counter[int]()
    map_all = Batch.map_all

    def counted(lanes: Batch, function: Any, *args: Any, **axes: int) -> Any:
        if getattr(function, "__name__", "") == "advance":
            jax.debug.callback(lambda: turns.update([lanes.size]))
        return map_all(lanes, function, *args, **axes)

    with mock.patch.object(Batch, "map_all", counted):
        fit = jax.vmap(lambda x, y: jaxlm.least_squares(fits.residual, x, (y,)).steps)
        steps = int(as_on_accelerator(fit)(fits.starts, fits.data).sum())
    jax.effects_barrier()
    work = sum(width * number for width, number in turns.items())
    listed = "; ".join(f"{turns[width]} at {width:,}" for width in sorted(turns, reverse=True))
    report.row(listed, f"{work:,}", f"{steps:,}", work / steps)


def main(report: Report) -> None:
    if not find_spec("jax_cuda13_plugin"):
        raise MissingData("this benchmark needs the `gpu-compiler` extra.")
    report.text(
        "These are counts in the program that XLA compiles for an H100. Nothing was run or timed "
        "on a device. Bytes are upper bounds, as if each kernel read its operands whole."
    )
    with jax.enable_x64(False):
        _batches(report)
        _stragglers(report)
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
