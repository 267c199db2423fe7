"""For the owner of a GPU: its answers and times beside the CPU's, and its rates beside Optimistix.

With no GPU, the CPU stands in for one on a few fits, which serves to try this script.
"""

import contextlib
import itertools
import subprocess
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxlm

from . import gpu
from .harness import Report, Timing, as_on_accelerator, processor, timed
from .problems import batches, lorenz96, network, pinn, vorticity
from .problems.fields import BoundedFits

# Longer batches repeat these fits, since making the data would take longer than fitting them.
_DISTINCT = 256
# The batches and their sizes. They range from the kernel's best case to its worst.
_SIZES = {
    **dict.fromkeys(["spots", "spots with bounds", "psf_erf", "dti_eigh", "eis"], 2**16),
    **dict.fromkeys(["spectra", "xrr", "pk_diffrax", "voigt"], 2**13),
}
# Optimistix holds every fit's Jacobian, so it takes a large batch in chunks.
_PEER_CHUNK, _LONGEST_RUN = 2**18, 15


class Workload(NamedTuple):
    name: str
    function: Callable[..., jax.Array]  # It gives NaN for a failure.
    inputs: tuple[Any, ...]
    tolerance: float
    is_batch: bool = True


def _cost(sol: jaxlm.Solution) -> jax.Array:
    return jnp.where(sol.success, sol.cost, jnp.nan)


def _repeated(fits: BoundedFits, count: int) -> tuple[Any, Any]:
    """The starts and the data, on the default device."""
    return jax.tree.map(
        lambda a: jnp.repeat(a[None], count // len(a), 0).reshape(-1, *a.shape[1:]), fits[1:3]
    )


def _batches(sizes: dict[str, int]) -> Iterator[Workload]:
    def workload(name: str, dtype: type, title: str, function: Any, tolerance: float) -> Workload:
        with jax.default_device("cpu"):
            fits = gpu.BATCHES[name](min(_DISTINCT, sizes[name]), dtype)
        title = f"{sizes[name]:,} × {title}, {dtype.__name__}"
        return Workload(title, partial(function, fits), _repeated(fits, sizes[name]), tolerance)

    def costs(fits: BoundedFits, *inputs: Any) -> jax.Array:
        def cost(x: jax.Array, y: jax.Array) -> jax.Array:
            return _cost(jaxlm.least_squares(fits.residual, x, (y,), bounds=fits.bounds))

        return jax.vmap(cost)(*inputs)

    def slopes(fits: BoundedFits, x: jax.Array, y: jax.Array) -> jax.Array:
        return jax.grad(lambda y: jax.vmap(partial(gpu.by_jaxlm, fits))(x, y).sum())(y)

    for name in sizes:
        yield workload(name, np.float32, name, costs, 1e-3)
    for name in ("spots", "spots with bounds", "spectra", "psf_erf", "eis"):
        yield workload(name, np.float64, name, costs, 1e-9)
    yield workload("spots", np.float64, "the gradient of spots", slopes, 1e-5)


def _large() -> Iterator[Workload]:
    with jax.default_device("cpu"):
        experiment, survey = lorenz96.experiment(10_000), network.network(2000)
        spread = partial(vorticity.spread, data=vorticity.windows(3))

    def analyse(background: jax.Array, observations: jax.Array) -> jax.Array:
        return _cost(jaxlm.least_squares(lorenz96.residual, background, (background, observations)))

    def adjust(start: jax.Array) -> jax.Array:
        return _cost(jaxlm.least_squares(survey.problem(), {"points": start}))

    def train(params: Any) -> jax.Array:
        parts, optimiser = pinn.POISSON.residuals(0), jaxlm.training.levenberg_marquardt()
        return optimiser.update(None, optimiser.init(params), params, residual_fn=parts)[0][0][0]

    single = partial(Workload, is_batch=False)
    inputs = experiment.background, experiment.observations[0]
    yield single("Lorenz-96, 10,000 unknowns", analyse, inputs, 1e-9)
    yield single("The gradient of three 4D-Var windows", jax.grad(spread), (vorticity.TRUTH,), 1e-5)
    yield single("Survey network, 2,000 unknowns", adjust, (survey.start,), 1e-6)
    yield single("An Optax step, 2,241 weights", train, (pinn.weights(0),), 1e-6)


def _difference(found: np.ndarray, wanted: np.ndarray) -> float:
    """Relative to each problem's largest entry. NaN if either failed."""
    found, wanted = (np.asarray(a).reshape(*a.shape[:1] or [1], -1) for a in (found, wanted))
    return float(np.max(np.abs(found - wanted).max(axis=1) / np.abs(wanted).max(axis=1)))


def _on(device: Any, work: Workload, jit: Callable[..., Any] = jax.jit) -> Timing:
    inputs = jax.block_until_ready(jax.device_put(work.inputs, device))
    return timed(partial(jit(partial(work.function)), *inputs), 1)


def _on_stand_in(work: Workload) -> Timing:
    from tests.accelerator.emulator import emulated

    with emulated() if work.is_batch else contextlib.nullcontext():
        return _on(None, work, jax.jit if work.is_batch else as_on_accelerator)


def _beside_the_cpu(report: Report, is_rehearsal: bool) -> None:
    report.table(
        "Beside the CPU",
        "The same program on both, with default options. The single problems are in float64. The "
        "difference is the largest in any problem's cost, gradient or update, over its size.",
        *("Workload", "Difference", "Agrees", "GPU, ms", "CPU, ms", "Ratio"),
        "First call on the GPU, s",
    )
    sizes = dict.fromkeys(_SIZES, 2) if is_rehearsal else _SIZES
    disagreeing = []
    for work in itertools.chain(_large(), _batches(sizes)):
        own = _on_stand_in(work) if is_rehearsal else _on(jax.devices()[0], work)
        cpu = _on(jax.devices("cpu")[0], work)
        agrees = (difference := _difference(own.result, cpu.result)) <= work.tolerance
        times = (f"{1e3 * run.seconds:,.1f}" for run in (own, cpu))
        figures = *times, cpu.seconds / own.seconds, own.first
        report.row(work.name, difference, "yes" if agrees else "NO", *figures)
        disagreeing += [] if agrees else [work.name]
    if disagreeing:
        report.save()
        raise SystemExit(f"The answers differ from the CPU's in: {'; '.join(disagreeing)}.")


def _beside_optimistix(report: Report, counts: tuple[int, int]) -> None:
    report.table(
        "Spots beside Optimistix",
        f"Under `jit(vmap(...))`. The larger batch repeats the {counts[0]:,} fits of the smaller. "
        f"Optimistix takes {_PEER_CHUNK:,} at a time, with tolerances of √ε, and is not run "
        f"where it would need over {_LONGEST_RUN} s. The last column is the median of its cost "
        "over ours, less one. The two rows of a size and type share one program.",
        *("Fits", "Type", "Pure noise", "Fits a second", "Optimistix's", "Ratio"),
        *("First call, s", "Optimistix's", "Its excess cost"),
    )
    for dtype in (np.float32, np.float64):
        with jax.enable_x64(dtype is np.float64):  # Optimistix's damping has the default dtype.
            _spots(report, counts, dtype)


def _spots(report: Report, counts: tuple[int, int], dtype: type) -> None:
    cases = {part: BoundedFits(*batches.spots(counts[0], dtype, part)) for part in (0, 0.01)}
    fits, peer_rates = cases[0], dict.fromkeys(cases, np.inf)
    peer = partial(gpu.by_optimistix, fits, tolerance=float(np.finfo(dtype).eps) ** 0.5)
    by_jaxlm = jax.jit(jax.vmap(partial(gpu.by_jaxlm, fits)))
    by_peer = jax.jit(lambda *a: jax.lax.map(lambda one: peer(*one), a, batch_size=_PEER_CHUNK))
    costs = jax.jit(jax.vmap(lambda x, y: (fits.residual(x, y) ** 2).sum()))
    for count, part in itertools.product(counts, cases):
        starts, data = jax.block_until_ready(_repeated(cases[part], count))
        ours = timed(partial(by_jaxlm, starts, data))
        own = f"{count:,}", dtype.__name__, f"{part:.0%}", _rounded(count / ours.seconds)
        if count / peer_rates[part] > _LONGEST_RUN:
            report.row(*own, "not run", "", "" if part else ours.first, "", "")
            continue
        theirs = timed(partial(by_peer, starts, data), 1)
        peer_rates[part] = count / theirs.seconds
        firsts = ("", "") if part else (ours.first, theirs.first)
        excess = float(jnp.nanmedian(costs(theirs.result, data) / costs(ours.result, data)) - 1)
        ratio = _rounded(theirs.seconds / ours.seconds)
        report.row(*own, _rounded(peer_rates[part]), ratio, *firsts, excess)


def _rounded(number: float) -> str:
    return f"{float(f'{number:.3g}'):,.10g}"


def main(report: Report) -> None:
    if is_rehearsal := jax.default_backend() == "cpu":
        report.text("JAX found no GPU. The CPU ran a GPU's programs, so only the answers count.")
    else:
        query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
        driver = subprocess.check_output(query, text=True).split()[0]
        report.text(f"The driver is {driver}, with its cache off. The host has {processor()}.")
    _beside_optimistix(report, (64, 128) if is_rehearsal else (2**16, 2**22))
    _beside_the_cpu(report, is_rehearsal)
