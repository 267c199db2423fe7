"""Error bars at scale, and the price of fitting counts by their likelihood."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlm

from .harness import Report, in_own_process, in_turns, once, peak_gigabytes, timed
from .problems import counts, global_fit, network


def _counts(report: Report) -> None:
    report.table(
        "Photon counts",
        "32,768 spots on 7 × 7 pixels in float32, under `jit(vmap(...))` at default tolerances. "
        "With no bounds, a few Poisson fits stall where a negative background empties a pixel.",
        *("Residual", "Successes", "Mean steps", "µs a step"),
    )
    inputs = jax.device_put(counts.images(32_768, np.float32)[1:])
    residuals = {
        "model − counts": lambda p, y: counts.expected(p) - y,
        "`poisson_residual`": counts.residual,
    }

    def fit(residual: Any, start: jax.Array, y: jax.Array) -> Any:
        sol = jaxlm.least_squares(residual, start, (y,))
        return sol.success, sol.steps

    runs = {k: partial(jax.jit(jax.vmap(partial(fit, r))), *inputs) for k, r in residuals.items()}
    results = {name: run() for name, run in runs.items()}
    for name, seconds in in_turns(runs).items():
        success, steps = results[name]
        report.row(
            name, success.sum(), float(steps.mean()), float(1e6 * seconds / (steps + 1).sum())
        )


def _global_fits(report: Report) -> None:
    report.table(
        "Global fits",
        "Curves of 32 points, with two parameters each and two shared, in float64.",
        *("Curves", "The fit, s", "All standard errors, s", "Their first call, s"),
    )
    for curves in (10_000, 100_000):
        problem, start = global_fit.problem(jnp.asarray(global_fit.data(curves)))
        fit = partial(jaxlm.least_squares, problem, start)
        x = fit().x
        runs = {"fit": fit, "errors": lambda p=problem, x=x: jaxlm.uncertainty(p, x).std()}
        first = once(runs["errors"])[1]
        report.row(f"{curves:,}", *in_turns(runs).values(), first)


def _network(report: Report) -> None:
    report.table(
        "Survey network",
        "Every point's 2 × 2 block, at the true positions, in float64. The first call includes the "
        "analysis of the graph. One block is checked against solves by CG.",
        *("Unknowns", "Seconds", "First call, s", "Largest relative difference"),
    )
    survey = network.network(100_000)
    problem, x = survey.problem(), {"points": survey.truth}
    blocks, seconds, first = timed(lambda: jaxlm.uncertainty(problem, x).blocks("points"), 1)
    by_cg = jaxlm.uncertainty(problem, x, linear_solver=jaxlm.CG()).of(lambda x: x["points"][0])
    difference = by_cg / blocks[0] - 1
    report.row("100,000", seconds, first, float(np.abs(difference).max()))


def _million_samples(is_matrix_free: bool) -> None:
    data = np.random.default_rng(0).normal(size=(1000, 1000))

    def residual(image: jax.Array) -> Any:
        return image + image**3 / 3 - data, *(3 * jnp.diff(image, axis=k) for k in (0, 1))

    solver = jaxlm.CG() if is_matrix_free else None
    u = jaxlm.uncertainty(residual, 0.1 * data, absolute_sigma=True, linear_solver=solver)
    draws, seconds = once(lambda: u.sample(jax.random.key(0), 10))
    assert np.isfinite(draws).all()
    print(seconds, peak_gigabytes())


def main(report: Report) -> None:
    _counts(report)
    _global_fits(report)
    _network(report)
    report.table(
        "Samples",
        "Ten draws of a 1,000 × 1,000 image with a smoothness prior, in float64.",
        *("Solver", "Seconds, with compilation", "Peak memory of the process, GB"),
    )
    report.row("the default, which factorises", *in_own_process(_million_samples, False))
    report.row("`CG()`, matrix-free", *in_own_process(_million_samples, True))
