"""Constrained fits: published optima, random fits judged by SLSQP, and a batch on the simplex."""

import jax
import numpy as np
import scipy.optimize

import jaxlm

from .harness import Report, in_turns, once
from .problems import constrained, hock_schittkowski


def _published(report: Report) -> None:
    report.table(
        "Hock and Schittkowski's problems",
        "Those whose objective is a sum of squares, from the standard starts, with no options. "
        "The starts of 16, 17, 20 and 65 are first moved inside their bounds.",
        *("Problem", "Status", "Steps", "Σr²", "Published", "Reached"),
    )
    for number, problem in hock_schittkowski.PROBLEMS.items():
        sol = problem.solve()
        found, status = float(2 * sol.cost), jaxlm.Status(int(sol.status)).name
        is_reached = sol.success and np.isclose(found, problem.optimum, rtol=1e-7, atol=1e-20)
        values = (f"{value:.8g}" for value in (found, problem.optimum))
        report.row(number, status, sol.steps, *values, "yes" if is_reached else "no")


def _random(report: Report, size: int = 2500) -> None:
    report.table(
        "Random fits",
        f"{size:,} feasible problems of each family, in float64. SLSQP is started at each success, "
        "with exact derivatives, and its gain is a part of the cost.",
        *("Family", "Failures", "Median steps", "Largest violation", "Largest gain by SLSQP"),
    )
    for family in constrained.FAMILIES:
        fits = family(size, seed=1)
        sol = fits.solve(fits.starts, fits.data)
        x, data = jax.tree.map(lambda a, s=sol: np.asarray(a)[s.success], (sol.x, fits.data))
        worst = fits.violations(x, data).max(), fits.improvements(x, data).max()
        report.row(family.__name__, size - len(x), int(np.median(sol.steps)), *map(float, worst))


def _mixtures(report: Report, size: int = 32_768, looped: int = 200) -> None:
    report.table(
        "Mixtures of four spectra",
        f"{size:,} fits of 64 channels, with fractions on the simplex, in float64. SLSQP runs in a "
        f"loop over the first {looped}, on NumPy functions, at the loosest `ftol` that brings all "
        "their costs within 1e-6 of the least.",
        *("Solver", "Setting", "Fits a second", "jaxlm's rate over it"),
    )
    fits, spectra = constrained.mixtures(size), constrained.endmembers()
    inputs = jax.device_put((fits.starts, fits.data))
    ours = jax.jit(lambda *inputs: fits.solve(*inputs).x)
    least = np.asarray(fits.solve(*inputs).cost[:looped])

    def slsqp(ftol: float, has_gradients: bool) -> np.ndarray:
        whole = {"type": "eq", "fun": lambda x: x.sum() - 1}
        costs = [
            scipy.optimize.minimize(
                lambda x, y: np.sum((spectra @ x - y) ** 2) / 2,
                start,
                (y,),
                method="SLSQP",
                jac=(lambda x, y: (spectra @ x - y) @ spectra) if has_gradients else None,
                bounds=[(0, None)] * 4,
                constraints=whole | ({"jac": np.ones_like} if has_gradients else {}),
                options={"ftol": ftol},
            ).fun
            for start, y in zip(fits.starts[:looped], fits.data, strict=False)
        ]
        return np.array(costs)

    ftol = next(t for t in 10.0 ** -np.arange(6, 14) if np.all(slsqp(t, True) < least * (1 + 1e-6)))
    once(lambda: ours(*inputs))
    runs = {
        "jaxlm under `jit`": (lambda: ours(*inputs), size, "defaults"),
        "SLSQP": (lambda: slsqp(ftol, False), looped, f"ftol={ftol:g}"),
        "SLSQP with gradients": (lambda: slsqp(ftol, True), looped, f"ftol={ftol:g}"),
    }
    seconds = in_turns({name: run[0] for name, run in runs.items()})
    rates = {name: runs[name][1] / time for name, time in seconds.items()}
    for name, rate in rates.items():
        report.row(name, runs[name][2], f"{rate:,.0f}", f"{rates['jaxlm under `jit`'] / rate:,.0f}")


def main(report: Report) -> None:
    _mixtures(report)
    _published(report)
    _random(report)
