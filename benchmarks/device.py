"""For the owner of a GPU: check its answers against the CPU's, and then time both."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxlm

from .harness import Report, as_on_accelerator, timed
from .problems import batches, lorenz96, network, pinn


class Workload(NamedTuple):
    name: str
    count: int  # of the problems in it
    function: Callable[..., jax.Array]  # It gives NaN for a failure.
    inputs: tuple[Any, ...]
    tolerance: float


def _cost(sol: jaxlm.Solution) -> jax.Array:
    return jnp.where(sol.success, sol.cost, jnp.nan)


def _batches(spots: int) -> Iterator[Workload]:
    for name, fits in (
        ("Spots, float32", batches.spots(spots, np.float32)),
        ("Spots, float64", batches.spots(spots)),
        ("Spectra, float64", batches.spectra(spots // 16)),
    ):
        fit = jax.vmap(lambda x, y, f=fits: jaxlm.least_squares(f.residual, x, (y,)))
        tolerance = 1e-3 if fits.data.dtype == np.float32 else 1e-9
        yield Workload(name, len(fits.data), lambda *a, f=fit: _cost(f(*a)), fits[1:], tolerance)
    slopes = jax.grad(lambda x, y: fit(x, y).x.sum(), 1)
    yield Workload("Gradient of the spectra", len(fits.data), slopes, fits[1:], 1e-5)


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
    yield Workload("Lorenz-96, 10,000 unknowns", 1, analyse, inputs, 1e-9)
    yield Workload("Survey network, 2,000 unknowns", 1, adjust, (survey.start,), 1e-6)
    yield Workload("An Optax step", 1, train, (pinn.weights(0),), 1e-6)


def _difference(found: np.ndarray, wanted: np.ndarray) -> float:
    """Relative to each problem's largest entry. NaN if either failed."""
    found, wanted = (np.asarray(a).reshape(*a.shape[:1] or [1], -1) for a in (found, wanted))
    return float(np.max(np.abs(found - wanted).max(axis=1) / np.abs(wanted).max(axis=1)))


def main(report: Report) -> None:
    device, cpu = jax.devices()[0], jax.devices("cpu")[0]
    is_rehearsal = device == cpu
    if is_rehearsal:
        report.text(
            "JAX found no accelerator. So the CPU ran an accelerator's program in its place, which "
            "checks the answers and says nothing of a device's speed."
        )
    report.table(
        "Answers and rates",
        "The difference is the largest in any problem's cost, gradient or update, over its size.",
        *("Workload", "Difference", "Agrees", "Problems a second", "On the CPU", "First call, s"),
    )
    disagreeing = []
    for work in (*_batches(256 if is_rehearsal else 65_536), *_large()):
        on_device = (as_on_accelerator if is_rehearsal else jax.jit)(work.function)
        ours, usual = (
            timed(partial(function, *jax.device_put(work.inputs, place)))
            for function, place in ((on_device, device), (jax.jit(work.function), cpu))
        )
        difference = _difference(ours.result, usual.result)
        agrees, rates = (
            difference <= work.tolerance,
            [work.count / t.seconds for t in (ours, usual)],
        )
        report.row(work.name, difference, "yes" if agrees else "NO", *rates, ours.first)
        disagreeing += [] if agrees else [work.name]
    if disagreeing:
        raise SystemExit(f"The answers differ from the CPU's in: {'; '.join(disagreeing)}.")
