"""Matrix-free problems, and the Nyström preconditioner."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import optimistix

import jaxlm

from .harness import Report, timed
from .problems import inverse, lorenz96


def _lorenz96(report: Report) -> None:
    report.table(
        "Lorenz-96 4D-Var",
        "10,000 unknowns, float64. Each solver runs at the loosest outer tolerance that "
        "ends within 1e-6 of the least cost.",
        *("Solver", "Outer tolerance", "Cost", "Seconds", "First call, s"),
    )
    experiment = lorenz96.experiment(10_000)
    start, args = experiment.background, (experiment.background, experiment.observations[0])
    best = jaxlm.least_squares(lorenz96.residual, start, args).cost

    def ours(ftol: float | None) -> Any:
        return jaxlm.least_squares(lorenz96.residual, start, args, ftol=ftol).x

    def residual(x: jax.Array, args: Any) -> Any:
        return lorenz96.residual(x, *args)

    def peer(linear: Any) -> Callable[[float], Any]:
        def solve(tolerance: float) -> Any:
            solver = optimistix.LevenbergMarquardt(tolerance, tolerance, linear_solver=linear)
            return optimistix.least_squares(residual, solver, start, args, throw=False).value

        return solve

    outer = [1e-1, 1e-2, 1e-4]
    entries: dict[str, Any] = {
        "jaxlm": (ours, [1e-6, 1e-7, 1e-8]),
        "jaxlm, defaults": (ours, [None]),
    }
    for rtol in (1e-1, 1e-2):
        entries[f"Optimistix, CG to {rtol:g}"] = peer(lineax.Normal(lineax.CG(rtol, rtol))), outer
        entries[f"Optimistix, LSMR to {rtol:g}"] = peer(lineax.LSMR(rtol, rtol)), outer
    for name, (solve, tolerances) in entries.items():
        for tolerance in tolerances:
            timing = timed(lambda solve=solve, tolerance=tolerance: solve(tolerance), 1)
            cost = sum(jnp.sum(r**2) for r in residual(timing.result, args)) / 2
            if cost <= best * (1 + 1e-6):
                break
        report.row(name, tolerance or "", f"{cost:.4f}", timing.seconds, timing.first)


def _nystrom(report: Report) -> None:
    report.table(
        "Nyström preconditioner",
        "A nonlinear deconvolution with 2,000 unknowns, at default tolerances. Products with JᵀJ "
        "include those that build the preconditioner.",
        *("Preconditioner", "Cost", "Steps", "Products", "Seconds"),
    )
    problem = inverse.deconvolution()
    for name, solver in (("none", jaxlm.CG()), ("Nystrom()", jaxlm.CG(jaxlm.Nystrom()))):
        sol, seconds, _ = timed(
            lambda s=solver: jaxlm.least_squares(
                problem.residual, problem.start, linear_solver=s, history=True
            )
        )
        report.row(name, f"{sol.cost:.9e}", sol.steps, sol.history.inner_steps.sum(), seconds)


def main(report: Report) -> None:
    _lorenz96(report)
    _nystrom(report)
