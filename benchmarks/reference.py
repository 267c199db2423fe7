"""How often the default method reaches certified and published answers, beside SciPy."""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxlm

from .harness import Report
from .problems import basins, mgh, nist


@lru_cache(maxsize=1)
def _counter(residual: Callable) -> Callable[[np.ndarray], tuple[Any, int]]:
    """A solve that also says how often the residual ran. The callback sends it through XLA."""
    calls: list[None] = []

    def counted(x: jax.Array) -> jax.Array:
        jax.debug.callback(lambda: calls.append(None))
        return residual(x)

    solve = jax.jit(partial(jaxlm.least_squares, counted))

    def solve_and_count(start: np.ndarray) -> tuple[Any, int]:
        calls.clear()
        solution = jax.device_get(solve(start))
        jax.effects_barrier()
        return solution, len(calls)

    return solve_and_count


@cache
def _compiled(residual: Callable) -> tuple[Callable, Callable]:
    return jax.jit(residual), jax.jit(jax.jacfwd(residual))


def _scipy(residual: Callable, start: np.ndarray, **options: float) -> Any:
    value, jacobian = _compiled(residual)
    try:
        with np.errstate(all="ignore"):
            return scipy.optimize.least_squares(
                lambda x: np.array(value(x)), start, lambda x: np.array(jacobian(x)), **options
            )
    except ValueError:  # an overflow
        return scipy.optimize.OptimizeResult(x=start, cost=np.inf, success=False)


def _moved_starts(regression: nist.Regression) -> np.ndarray:
    starts = np.tile(regression.starts, (5, 1))
    return starts * (1 + 0.03 * np.random.default_rng(0).normal(size=starts.shape))


def _basins(report: Report, count: int = 450) -> None:
    report.table(
        "Models with several minima",
        f"Of {count} fits from ordinary starts, those that reach the cost of the true parameters.",
        *("Model", "jaxlm", "SciPy trf"),
    )
    for name, make in basins.MODELS.items():
        model = make(count)
        fits = model.fits
        sol = jaxlm.least_squares_batch(
            fits.residual, fits.starts, (fits.data,), bounds=fits.bounds
        )
        report.row(name, *(model.reached(c).sum() for c in (sol.cost, model.costs_by_scipy())))


def main(report: Report) -> None:
    report.table(
        "Reference problems",
        "Float64, exact Jacobians. A NIST run counts with six correct digits in every parameter, "
        "and a Moré-Garbow-Hillstrom (MGH) run if it reaches a published minimum. "
        "Five moved starts for each NIST run scatter every parameter by 3%.",
        *(
            "Solver",
            "NIST, of 54",
            "moved, of 270",
            "MGH, of 35",
            "from 10 × start",
            "from 100 × start",
        ),
    )
    regressions = [nist.load(name) for name in nist.MODELS]
    tight = partial(_scipy, ftol=1e-15, xtol=1e-15, gtol=1e-15, max_nfev=10_000)
    for name, solve in (
        ("jaxlm", jaxlm.least_squares),
        ("SciPy trf", _scipy),
        ("SciPy trf, tolerances 1e-15", tight),
    ):
        certified = [
            sum(
                np.allclose(solve(p.residual, start).x, p.certified, rtol=1e-6, atol=0)
                for p in regressions
                for start in starts_of(p)
            )
            for starts_of in (lambda p: p.starts, _moved_starts)
        ]
        minima = [
            [c.reached(float(solve(c.residual, factor * c.start).cost)) for factor in (1, 10, 100)]
            for c in mgh.CASES.values()
        ]
        report.row(name, *certified, *np.sum(minima, axis=0))
    _basins(report)

    report.table(
        "Evaluations",
        "jaxlm's count over SciPy's `nfev`, on the runs above where both end at the same cost. "
        "Steps include the start. Calls are counted inside the residual, so they also include the "
        "final sweeps and the one that fills in the `Solution`. jaxlm converges to the dtype's "
        "precision, and SciPy by default to 1e-8.",
        *("jaxlm against", "Count", "Runs", "Geometric mean", "Median", "Ratio of the totals"),
    )
    runs = [(p.residual, start) for p in regressions for start in p.starts]
    runs += [(c.residual, factor * c.start) for c in mgh.CASES.values() for factor in (1, 10, 100)]
    ours = [_counter(residual)(start) for residual, start in runs]
    for name, solve in (("SciPy trf", _scipy), ("SciPy trf, tolerances 1e-15", tight)):
        counts = [
            (int(a.steps) + 1, calls, b.nfev)
            for (a, calls), b in zip(ours, (solve(*run) for run in runs), strict=True)
            if a.success and b.success and np.isclose(a.cost, b.cost, rtol=1e-4, atol=1e-12)
        ]
        steps, calls, theirs = np.transpose(counts)
        for kind, mine in (("steps", steps), ("calls", calls)):
            ratios = mine / theirs
            means = np.exp(np.log(ratios).mean()), np.median(ratios), mine.sum() / theirs.sum()
            report.row(name, kind, len(counts), *map(float, means))
