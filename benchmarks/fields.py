"""Batches of real models, beside Optimistix and a loop over SciPy, and the rate at every size."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
from jax import Array

import jaxlm

from .harness import Report, timed
from .problems.fields import BoundedFits, in_one_vector
from .problems.models import SIZES

# A peer is timed on one in so many of the fits.
_SAMPLE = 16
_TOLERANCES = 1e-2, 1e-3, 1e-4, 1e-6, 1e-8
_FTOLS = 5e-7, 1e-8, None


class Outcome(NamedTuple):
    rate: float
    first: float
    accurate: float  # the share of the fits

    def __str__(self) -> str:
        return f"{self.rate:,.0f}" + (f" ({self.accurate:.0%})" if self.accurate < 0.99 else "")


Solver = Callable[[Any, Any], Any]


def _by_jaxlm(fits: BoundedFits, ftol: float | None = None) -> Solver:
    def fit(start: Array, data: Any) -> Array:
        return jaxlm.least_squares(fits.residual, start, (data,), bounds=fits.bounds, ftol=ftol).x

    return jax.jit(jax.vmap(fit))


def _by_optimistix(fits: BoundedFits, is_mapped: bool) -> Callable[[float], Solver]:
    """It has no bounds. The tolerance is traced, so one compilation serves all."""

    @jax.jit
    def solve(tolerance: Any, *batch: Any) -> Array:
        def fit(one: Any) -> Array:
            solver = optimistix.LevenbergMarquardt(tolerance, tolerance)
            return optimistix.least_squares(
                partial(in_one_vector, fits), solver, *one, throw=False
            ).value

        return jax.vmap(fit)(batch) if is_mapped else jax.lax.map(fit, batch)

    return lambda tolerance: partial(solve, tolerance)


def _by_scipy(fits: BoundedFits) -> Callable[[float], Solver]:
    """`trf`, on a residual and a Jacobian that JAX has compiled."""
    residual = partial(in_one_vector, fits)
    value, jacobian = jax.jit(residual), jax.jit(jax.jacfwd(residual))

    def solve(tolerance: float, starts: Any, data: Any) -> np.ndarray:
        def fit(k: int) -> np.ndarray:
            return scipy.optimize.least_squares(
                lambda *given: np.array(value(*given)),
                starts[k],
                lambda *given: np.array(jacobian(*given)),
                bounds=fits.bounds or (-np.inf, np.inf),
                args=(jax.tree.map(lambda rows: rows[k], data),),
                x_scale="jac",
                ftol=tolerance,
            ).x

        return np.stack(list(map(fit, range(len(starts)))))

    return lambda tolerance: partial(solve, tolerance)


def _measured(fits: BoundedFits, best: Array, solvers: list[Solver], count: int) -> Outcome:
    """The first of the solvers that is about as accurate as the last."""
    starts, data, best = jax.tree.map(lambda rows: rows[:count], (fits.starts, fits.data, best))
    tried: list[Outcome] = []
    for solve in solvers:
        x, seconds, first = timed(partial(solve, starts, data), 1)
        accurate = float(np.mean(_costs(fits, x, data) <= best * (1 + 1e-6)))
        tried.append(
            Outcome(count / seconds, (tried[0].first if tried else first - seconds), accurate)
        )
        if accurate >= 0.99:
            break
    return next(t for t in tried if t.accurate >= max(t.accurate for t in tried) - 0.01)


def _costs(fits: BoundedFits, x: Any, data: Any) -> Array:
    return jax.jit(jax.vmap(lambda *one: jnp.sum(abs(fits.residual(*one)) ** 2)))(x, data)


def _compare(report: Report, model: Callable[[int], BoundedFits], size: int) -> None:
    fits, few = model(size), size // _SAMPLE
    x, seconds, first = timed(partial(_by_jaxlm(fits), *jax.device_put((fits.starts, fits.data))))
    best = _costs(fits, x, fits.data)
    ours = _measured(fits, best, [_by_jaxlm(fits, ftol) for ftol in _FTOLS], size)
    peers = _by_optimistix(fits, True), _by_optimistix(fits, False), _by_scipy(fits)
    theirs = [_measured(fits, best, list(map(peer, _TOLERANCES)), few) for peer in peers]
    rates = [f"{size / seconds:,.0f}", *map(str, [ours, *theirs])]
    gain = ours.rate / max(outcome.rate for outcome in theirs)
    report.row(f"`{model.__name__}`", x.shape[1], *rates, gain, first - seconds, theirs[0].first)


def _peaks(report: Report, peaks: int, length: int) -> None:
    rng, t, n = np.random.default_rng(0), np.linspace(0, peaks, length), 3 * peaks

    def model(p: Array) -> Array:
        height, centre, width = p.reshape(peaks, 3).T[..., None]
        return jnp.sum(height * jnp.exp(-0.5 * ((t - centre) / width) ** 2), 0)

    @jax.jit
    @jax.vmap
    def fit(y: Array) -> tuple[Array, Array]:
        sol = jaxlm.least_squares(lambda p: model(p) - y, start)
        return sol.x, sol.steps

    operations = length * (42 * peaks + (n + 1) * (n + 2)) + 2 * n**3 / 3
    size = max(int(2e9 / operations), 128)
    start = np.stack([np.ones(peaks), np.arange(peaks) + 0.5, np.full(peaks, 0.2)], 1).ravel()
    truth = start + np.tile([0.5, 0.08, 0.05], peaks) * rng.uniform(-1, 1, (size, n))
    data = jax.lax.map(model, truth) + 0.02 * rng.normal(size=(size, length))
    (_, steps), seconds, first = timed(partial(fit, data))
    useful = float((steps + 1).sum()) * operations / seconds
    report.row(n, f"{length:,}", f"{size / seconds:,.0f}", useful / 1e9, first - seconds)


def main(report: Report) -> None:
    report.table(
        "Models from the fields",
        "Fits a second in float64. jaxlm runs under `jit(vmap(...))`. Except in the column of "
        "defaults, each solver has the loosest tolerance that brings 99% of the costs within 1e-6 "
        "of that column's. If none does, its best share is in brackets. A peer runs on one fit in "
        f"{_SAMPLE}. Optimistix has no bounds, and SciPy gets a residual and a Jacobian that JAX "
        "has compiled. A first call is the time that it takes beyond a later one.",
        *("Model", "Unknowns", "jaxlm, defaults", "jaxlm"),
        *("Optimistix, vmap", "Optimistix, lax.map", "SciPy"),
        *("Over the fastest", "First call, s", "Optimistix's, s"),
    )
    for model, size in SIZES.items():
        _compare(report, model, size)
    report.table(
        "Wide fits and long ones",
        "Sums of Gaussian peaks. The useful arithmetic of a step is that of the residual, the "
        "Jacobian, JᵀJ, its factor and that factor's inverse. An exponential counts as 30.",
        *("Unknowns", "Residuals", "Fits a second", "Useful GFLOP/s", "First call, s"),
    )
    for peaks in (6, 7, 11, 21, 32, 42):
        _peaks(report, peaks, 1000)
    for length in (1000, 10_000, 100_000):
        _peaks(report, 2, length)
