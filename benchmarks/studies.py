"""Claims that take too long for a test. The run fails if one does not hold."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxlm
from jaxlm.assimilation import FourDVar

from . import papers
from .harness import Report, in_own_process, peak_gigabytes
from .problems import lorenz96, mgh, network, pinn, survey

# Each claim comes with the figure that was found, and whether it holds.
Claims = Iterator[tuple[str, object, Any]]


def _presets() -> Claims:
    cases = mgh.PAPER_CASES.values()
    runs = {name: [papers.run(case, name) for case in cases] for name in papers.PRESETS}
    solved = sum(run.steps_to(1e-5 * run.scale) < np.inf for run in runs["2017"])
    yield "The preset of 2017 solves all of the paper's problems", solved, solved == len(cases)
    names = "variant 1", "variant 2", "Zhao-Fan"
    fast = [int(sum(run.order(1e-5) >= 1.1 for run in runs[name])) for name in names]
    yield "Variant 1 is superlinear on three in four", fast[0], fast[0] >= 0.75 * 33
    yield "Variants 1 and 2 and Zhao-Fan rank in that order", fast, fast[0] > fast[1] > fast[2]


def _networks() -> Claims:
    large = network.network(30_000)
    for name, options in (("default", {}), ("split", {"method": jaxlm.SplitLM()})):
        start, rule = {"points": large.start}, network.stopping_rule
        sol = jaxlm.least_squares(large.problem(), start, stop_when=rule, **options)
        claim = f"The {name} method reaches the stopping rule at 30,000 unknowns"
        yield claim, f"{sol.steps} steps", sol.status == jaxlm.Status.STOP_WHEN
    for noise in ("0.5", "1.0"):
        problem, start = survey.load(noise)
        sol = jaxlm.least_squares(problem, start, method=jaxlm.SplitLM(blocks=4))
        ratio = float(jaxlm.least_squares(problem, sol.x, max_steps=30).cost / sol.cost)
        claim = f"At a noise of {noise}, the split method ends above a minimum and says so"
        yield claim, ratio, ratio < 0.999 and not sol.success


def _physics_informed() -> Claims:
    parts, params = pinn.ALLEN_CAHN.residuals(0, 250), pinn.weights(0, (16, 16))
    optimiser = jaxlm.training.levenberg_marquardt(geodesic=True)

    def step(_: int, carry: Any) -> Any:
        updates, state = optimiser.update(None, carry[1], carry[0], residual_fn=parts)
        return optax.apply_updates(carry[0], updates), state

    params = jax.lax.fori_loop(0, 150, step, (params, optimiser.init(params)))[0]
    error = float(pinn.ALLEN_CAHN.error(params))
    yield "150 steps solve the Allen-Cahn equation to 1e-4", error, error < 1e-4


def _learned_forcing() -> Claims:
    experiment = lorenz96.experiment(40, windows=16)
    backgrounds = experiment.truth + 0.5 * np.random.default_rng(1).normal(size=(16, 40))
    seen, held_out = experiment.observations[:, :4], experiment.observations[:, 5]
    optimiser = optax.adam(optax.linear_schedule(0.4, 0, 40), b1=0.5)

    def forecast_error(forcing: jax.Array) -> jax.Array:
        model = eqx.Partial(lorenz96.step, forcing=forcing)
        layer = FourDVar(model, lorenz96.observe, 0.25, 0.25, steps_between=2)
        last = jax.vmap(layer)(backgrounds, seen).trajectory[:, -1]
        ahead = jax.lax.fori_loop(0, 4, lambda _, x: jax.vmap(model)(x), last)
        return jnp.mean((ahead[:, ::2] - held_out) ** 2)

    def step(_: int, carry: Any) -> Any:
        updates, state = optimiser.update(jax.grad(forecast_error)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    start = jnp.array(6.0, float)
    forcing = float(jax.lax.fori_loop(0, 40, step, (start, optimiser.init(start)))[0])
    yield "Training through 4D-Var finds the forcing of 8 to 2%", forcing, abs(forcing - 8) < 0.16


def print_large_window() -> None:
    experiment = lorenz96.experiment(100_000)

    def error(forcing: jax.Array) -> tuple[jax.Array, jax.Array]:
        model = partial(lorenz96.step, forcing=forcing)
        layer = FourDVar(model, lorenz96.observe, 0.25, 0.25, steps_between=2, ftol=1e-4)
        analysis = layer(experiment.background, experiment.observations[0, :2])
        misfit = analysis.initial_state - experiment.truth[0]
        return jnp.mean(misfit**2), analysis.solution.success

    (value, success), slope = jax.value_and_grad(error, has_aux=True)(8.5)
    print(int(success and value < 0.25 and slope > 0), peak_gigabytes())


def _large_window() -> Claims:
    is_right, gigabytes = in_own_process(print_large_window)
    claim = "A window of 100,000 variables and its gradient take under 4 GB"
    yield claim, gigabytes, is_right and gigabytes < 4


_STUDIES: list[Callable[[], Claims]] = [
    _presets,
    _physics_informed,
    _learned_forcing,
    _large_window,
    _networks,
]


def main(report: Report) -> None:
    report.table("Studies", "All are in float64.", "Claim", "Found", "Holds")
    failed = []
    for claim, figure, holds in (row for study in _STUDIES for row in study()):
        report.row(claim, figure, "yes" if holds else "NO")
        failed += [] if holds else [claim]
    if failed:
        raise SystemExit(f"These do not hold: {'; '.join(failed)}.")
