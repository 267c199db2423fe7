"""For the owner of a GPU: check its answers against the CPU's, and time it beside Optimistix."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxlm

from . import gpu
from .harness import Report, as_on_accelerator, timed
from .problems import batches, lorenz96, network, pinn
from .problems.fields import BoundedFits


class Workload(NamedTuple):
    name: str
    function: Callable[..., jax.Array]  # It gives NaN for a failure.
    inputs: tuple[Any, ...]
    tolerance: float


def _cost(sol: jaxlm.Solution) -> jax.Array:
    return jnp.where(sol.success, sol.cost, jnp.nan)


def _batches(count: int) -> Iterator[Workload]:
    for name in ("spots", "spots with bounds", "spectra", "psf_erf", "eis"):
        for dtype, tolerance in ((np.float32, 1e-3), (np.float64, 1e-9)):
            fits = gpu.BATCHES[name](count, dtype)

            def cost(x: jax.Array, y: jax.Array, fits: BoundedFits = fits) -> jax.Array:
                return _cost(jaxlm.least_squares(fits.residual, x, (y,), bounds=fits.bounds))

            yield Workload(f"{name}, {dtype.__name__}", jax.vmap(cost), fits[1:3], tolerance)
    fits = gpu.BATCHES["spots"](count, np.float64)
    slopes = jax.grad(lambda x, y: jax.vmap(partial(gpu.by_jaxlm, fits))(x, y).sum(), 1)
    yield Workload("The gradient of the spots", slopes, fits[1:3], 1e-5)


def _large() -> Iterator[Workload]:
    experiment, survey = lorenz96.experiment(10_000), network.network(2000)

    def analyse(background: jax.Array, observations: jax.Array) -> jax.Array:
        return _cost(jaxlm.least_squares(lorenz96.residual, background, (background, observations)))

    def adjust(start: jax.Array) -> jax.Array:
        return _cost(jaxlm.least_squares(survey.problem(), {"points": start}))

    def train(params: Any) -> jax.Array:
        parts, optimiser = pinn.POISSON.residuals(0), jaxlm.training.levenberg_marquardt()
        return optimiser.update(None, optimiser.init(params), params, residual_fn=parts)[0][0][0]

    inputs = experiment.background, experiment.observations[0]
    yield Workload("Lorenz-96, 10,000 unknowns", analyse, inputs, 1e-9)
    yield Workload("Survey network, 2,000 unknowns", adjust, (survey.start,), 1e-6)
    yield Workload("An Optax step", train, (pinn.weights(0),), 1e-6)


def _difference(found: np.ndarray, wanted: np.ndarray) -> float:
    """Relative to each problem's largest entry. NaN if either failed."""
    found, wanted = (np.asarray(a).reshape(*a.shape[:1] or [1], -1) for a in (found, wanted))
    return float(np.max(np.abs(found - wanted).max(axis=1) / np.abs(wanted).max(axis=1)))


def _answers(report: Report, is_rehearsal: bool) -> None:
    report.table(
        "Answers",
        "The difference is the largest in any problem's cost, gradient or update, over its size.",
        *("Workload", "Difference from the CPU", "Agrees"),
    )
    pairs = [(work, jax.jit) for work in _batches(4 if is_rehearsal else 4096)]
    pairs += [(work, as_on_accelerator if is_rehearsal else jax.jit) for work in _large()]
    disagreeing = []
    for work, compile_for_device in pairs:
        usual = jax.jit(work.function)(*jax.device_put(work.inputs, jax.devices("cpu")[0]))
        with _stand_in() if is_rehearsal else contextlib.nullcontext():
            found = compile_for_device(partial(work.function))(*work.inputs)
        agrees = (difference := _difference(found, usual)) <= work.tolerance
        report.row(work.name, difference, "yes" if agrees else "NO")
        disagreeing += [] if agrees else [work.name]
    if disagreeing:
        raise SystemExit(f"The answers differ from the CPU's in: {'; '.join(disagreeing)}.")


def _stand_in() -> Any:
    from tests.accelerator.emulator import emulated

    return emulated()


def _rates(report: Report, counts: tuple[int, ...]) -> None:
    report.table(
        "Spots beside Optimistix",
        "Under `jit(vmap(...))`. Optimistix's tolerances are √ε. The last column is the median of "
        "its cost over ours, less one.",
        *("Fits", "Type", "Pure noise", "Fits a second", "Optimistix's"),
        *("First call, s", "Optimistix's", "Its excess cost"),
    )
    cases = [(n, t, hard) for n in counts for t in (np.float32, np.float64) for hard in (0, 0.01)]
    for count, dtype, hard in cases:
        with jax.enable_x64(dtype is np.float64):  # Optimistix's damping has the default dtype.
            fits = BoundedFits(*batches.spots(count, dtype, hard))
            starts, data = jax.device_put(fits[1:3])
            peer = partial(gpu.by_optimistix, tolerance=float(np.finfo(dtype).eps) ** 0.5)
            solvers = (jax.jit(jax.vmap(partial(solve, fits))) for solve in (gpu.by_jaxlm, peer))
            ours, theirs = runs = [timed(partial(solve, starts, data), 1) for solve in solvers]
            costs = [(jax.vmap(fits.residual)(run.result, data) ** 2).sum(1) for run in runs]
        figures = count / ours.seconds, count / theirs.seconds, ours.first, theirs.first
        excess = float(jnp.nanmedian(costs[1] / costs[0]) - 1)
        report.row(f"{count:,}", dtype.__name__, f"{hard:.0%}", *figures, excess)


def main(report: Report) -> None:
    if is_rehearsal := jax.default_backend() == "cpu":
        report.text(
            "JAX found no accelerator. So the CPU ran a GPU's programs to check their answers, and "
            "the rates are those of the CPU's own programs."
        )
    _answers(report, is_rehearsal)
    _rates(report, (64,) if is_rehearsal else (2**16, 2**22))
