"""The 4D-Var layer: published scores on Lorenz-96, and a large flow."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

import jaxlm

from .harness import Report, in_own_process, once, peak_gigabytes, timed
from .problems import cycling
from .problems.flow import VISCOSITY, Flow

_CYCLES = 1000 + cycling.SPIN_UP
_smoother = jax.jit(cycling.smoother)


def _smoother_score(inflation: float, members: int, localisation: Any = None) -> tuple[float, int]:
    data = cycling.twin(_CYCLES, 4, members)
    cycles = _smoother(inflation, data.members, data.observations, localisation)[1]
    return cycling.score(cycles.estimates, data.truth), int(jnp.sum(~cycles.success))


def _cycling(report: Report) -> None:
    report.table(
        "Cycling Lorenz-96",
        "The RMS error at the newest time, averaged over 1,000 cycles after 50, in float64. The "
        "published figures are DAPPER's (Raanes and others), after Bocquet and Sakov.",
        *("Method", "Published", "jaxlm", "Failed solves"),
    )
    for variance, lag, published in ((0.2, 1, 0.46), (0.1, 2, 0.39), (0.02, 4, 0.37)):
        data = cycling.twin(_CYCLES, lag, 1)
        estimates, success = jax.jit(partial(cycling.variational, variance, lag))(data)
        name = f"4D-Var, B = {variance}·I, L = {lag}"
        report.row(name, published, cycling.score(estimates, data.truth), jnp.sum(~success))
    report.row("20 members, inflation 1.07, L = 4", 0.31, *_smoother_score(1.07, 20))
    localised = _smoother_score(1.04, 10, cycling.gaussian_localisation(2))
    report.row("10 members, inflation 1.04, localised to length 2, L = 4", "", *localised)


def _flow_gradient() -> None:
    flow = Flow(128)

    def error(viscosity: float) -> tuple[jax.Array, jax.Array]:
        analysis = flow.assimilate(viscosity)
        return jnp.std(analysis.initial_state - flow.truth), analysis.solution.success

    ((value, success), slope), seconds = once(
        lambda: jax.value_and_grad(error, has_aux=True)(VISCOSITY)
    )
    assert success and jnp.isfinite(slope)
    print(jnp.std(flow.background - flow.truth), value, seconds, peak_gigabytes())


def _flow(report: Report) -> None:
    report.table(
        "A two-dimensional flow",
        "Navier-Stokes on 128 × 128 points, with 200 moving sensors at five irregular times in ten "
        "steps, in float64. One analysis at the default tolerances, and its error's derivative in "
        "the viscosity.",
        *("Background error", "Analysis error", "Seconds, with compilation", "Peak memory, GB"),
    )
    report.row(*in_own_process(_flow_gradient))
    report.table(
        "Its CG iterations",
        "The difference in time between first steps of 45 and of 5 iterations.",
        *("Unknowns", "ms an iteration", "µs an unknown"),
    )
    for side in (64, 128, 256):
        solve, seconds = Flow(side).assimilate, []
        for iterations in (5, 45):
            solver = jaxlm.CG(max_steps=iterations, rtol=0)
            run = jax.jit(partial(solve, linear_solver=solver, max_steps=0))
            seconds.append(timed(partial(run, VISCOSITY)).seconds)
        each = (seconds[1] - seconds[0]) / 40
        report.row(f"{side**2:,}", 1e3 * each, 1e6 * each / side**2)


def main(report: Report) -> None:
    _cycling(report)
    _flow(report)
