"""Batches of small fits, beside Optimistix, JAXopt and C."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import lineax
import numpy as np
import optimistix
from jax import Array
from matplotlib import pyplot

import jaxlm

from .harness import Report, in_turns, once
from .limit import spots_in_c
from .problems import batches

with warnings.catch_warnings(action="ignore"):
    import jaxopt

Solver = Callable[[Array, Array], Array]
_LIMIT = "C for this model, on all cores"


def _mapped(fit: Solver, chunk: int | None) -> Solver:
    if chunk is None:
        return jax.jit(jax.vmap(fit))
    return jax.jit(lambda *batch: jax.lax.map(lambda one: fit(*one), batch, batch_size=chunk))


def _optimistix(residual: Callable, tolerance: float, normal: bool, chunk: int | None) -> Solver:
    linear = {"linear_solver": lineax.Normal(lineax.Cholesky())} if normal else {}
    solver = optimistix.LevenbergMarquardt(tolerance, tolerance, **linear)
    return _mapped(
        lambda x, y: optimistix.least_squares(residual, solver, x, y, throw=False).value, chunk
    )


def _jaxopt(residual: Callable, steps: int, chunk: int | None) -> Solver:
    solver = jaxopt.LevenbergMarquardt(
        residual, maxiter=steps, solver="cholesky", materialize_jac=True, damping_parameter=1e-6
    )
    return _mapped(lambda x, y: solver.run(x, y).params, chunk)


def _vmapped(residual: Callable, ftol: float | None) -> Solver:
    return _mapped(lambda x, y: jaxlm.least_squares(residual, x, (y,), ftol=ftol).x, None)


def _batched(residual: Callable, ftol: float | None) -> Solver:
    return lambda x, y: jaxlm.least_squares_batch(
        residual, x, (y,), ftol=ftol, returns=lambda sol, _: sol.x
    )


class Entry(NamedTuple):
    name: str
    make: Callable[[Any], Solver]
    setting: str
    values: list[Any]  # from loose to tight


def _entries(residual: Callable, chunk: int, double: bool) -> list[Entry]:
    tolerances = [1e-1, 1e-2, 1e-3, 1e-4, 1e-6]
    ftols = [1e-6, 5e-7, 1e-7, 1e-8] if double else [1e-4, 5e-5, 1e-5, 1e-6]
    steps = [5, 6, 8, 16, 48]
    return [
        Entry(
            "Optimistix, vmap, usual",
            partial(_optimistix, residual, normal=False, chunk=None),
            "tol",
            [1e-4 if double else 1e-3],
        ),
        Entry(
            "Optimistix, vmap",
            partial(_optimistix, residual, normal=False, chunk=None),
            "tol",
            tolerances,
        ),
        Entry(
            "Optimistix, tuned",
            partial(_optimistix, residual, normal=True, chunk=chunk),
            "tol",
            tolerances,
        ),
        Entry("JAXopt, tuned", partial(_jaxopt, residual, chunk=chunk), "maxiter", steps),
        Entry("jaxlm, vmap", partial(_vmapped, residual), "ftol", ftols),
        Entry("jaxlm, batch", partial(_batched, residual), "ftol", ftols),
        Entry("jaxlm, vmap, defaults", partial(_vmapped, residual), "ftol", [None]),
        Entry("jaxlm, batch, defaults", partial(_batched, residual), "ftol", [None]),
    ]


class Setting(NamedTuple):
    label: str
    accurate: float  # the fraction of the fits
    solve: Callable[[], Array]
    first: float


def _loosest(entry: Entry, inputs: Any, accuracy: Callable[[Array], float]) -> Setting:
    """A peer that never reaches 99.9% gets the loosest setting that does about as well."""
    tried: list[Setting] = []
    for value in entry.values:
        solve = partial(entry.make(value), *inputs)
        x, seconds = once(solve)
        label = "" if value is None else f"{entry.setting} {value:g}"
        # Later settings may reuse the first one's compilation.
        tried.append(Setting(label, accuracy(x), solve, tried[0].first if tried else seconds))
        if tried[-1].accurate >= 0.999:
            return tried[-1]
    return next(t for t in tried if t.accurate >= max(t.accurate for t in tried) - 0.001)


def compare(
    report: Report, workload: Callable, size: int, dtype: type, chunk: int
) -> dict[str, float]:
    """Time each solver at its loosest accurate setting. Returns fits a second."""
    fits, exact, double = workload(size, dtype), workload(size), dtype is np.float64
    inputs, limit = jax.device_put((fits.starts, fits.data)), 1e-6 if double else 1e-4
    data = fits.data.astype(float)
    best = jaxlm.least_squares_batch(exact.residual, exact.starts, (data,)).cost
    cost = jax.jit(jax.vmap(lambda x, y: (exact.residual(x.astype(float), y) ** 2).sum() / 2))

    def accuracy(x: Array) -> float:
        with jax.enable_x64(True):
            return float(np.mean(cost(x, data) <= best * (1 + limit)))

    with jax.enable_x64(double):
        entries = _entries(fits.residual, chunk, double)
        if workload is batches.spots and (in_c := spots_in_c(dtype)):
            entries.append(Entry(_LIMIT, in_c, "tol", [1e-7 if double else 1e-5]))
        settings = {entry.name: _loosest(entry, inputs, accuracy) for entry in entries}
        seconds = in_turns({name: setting.solve for name, setting in settings.items()})
    rates = {name: size / time for name, time in seconds.items()}
    report.table(
        f"{workload.__name__}, {np.dtype(dtype)}",
        f"{size:,} fits; tuned peers use Cholesky and chunks of {chunk}. A fit is accurate if its "
        f"cost is within {limit:g} of a fully converged float64 fit's.",
        *("Solver", "Setting", "Accurate", "Fits a second", "First call, s"),
    )
    for name, (label, accurate, _, first) in settings.items():
        report.row(name, label, f"{accurate:.2%}", f"{round(rates[name], -1):,.0f}", first)
    bases = {
        "Optimistix under vmap as usual": rates["Optimistix, vmap, usual"],
        "it at its loosest": rates["Optimistix, vmap"],
        "the fastest JAX peer": max(
            rates[name] for name in rates if name.startswith(("Optimistix", "JAXopt"))
        ),
    }
    ratios = [
        f"{rates['jaxlm, vmap'] / base:.1f} and {rates['jaxlm, batch'] / base:.1f} over {name}"
        for name, base in bases.items()
    ]
    report.text(f"Speed-up of vmap and batch: {'; '.join(ratios)}.")
    if _LIMIT in rates:
        shares = [rates[f"jaxlm, {name}"] / rates[_LIMIT] for name in ("vmap", "batch")]
        report.text("As a share of the C, vmap reaches {:.0%} and batch {:.0%}.".format(*shares))
    return rates


def main(report: Report) -> None:
    report.text(
        "Each solver runs at the loosest setting that makes 99.9% of the fits accurate, except "
        "in the rows marked *usual* and *defaults*. Times are medians, with solvers taking turns. "
        "*vmap* is `jit(vmap(...))`; *batch* is `least_squares_batch`. Both return only `x`. "
        "jaxlm's rows share machine code, so only the first of them shows a true first call."
    )
    rates = compare(report, batches.spots, 32_768, np.float64, 256)
    figure, panel = pyplot.subplots(figsize=(7, 2.6), layout="constrained")
    names = [name for name in rates if name.count(",") == 1]
    colours = ["C0" if "jaxlm" in name else "0.6" for name in names]
    panel.bar_label(panel.barh(names, [rates[n] / 1e3 for n in names], color=colours), fmt=" %.0f")
    panel.set(
        xlabel="thousands of Gaussian-spot fits a second (CPU, float64, equal accuracy)",
        xmargin=0.1,
    )
    if jax.default_backend() != "cpu":
        panel.set_xlabel(panel.get_xlabel().replace("CPU", jax.default_backend().upper()))
    report.plot(figure, "spots", "Fits a second")
    compare(report, batches.spots, 32_768, np.float32, 256)
    compare(report, batches.decays, 8192, np.float64, 256)
    compare(report, batches.spectra, 512, np.float64, 16)
