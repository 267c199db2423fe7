"""The survey network, beside LM with Pardiso. Every run has a fresh process."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

import jaxlm

from .harness import Report, in_own_process, once, peak_gigabytes, timed
from .problems import network as survey


class Run(NamedTuple):
    seconds: float
    steps: int
    cost: float
    reached: bool
    gigabytes: float


def _with_jaxlm(net: survey.Network, **options: Any) -> tuple[int, float, bool]:
    sol = jaxlm.least_squares(
        net.problem(), {"points": net.start}, stop_when=survey.stopping_rule, **options
    )
    return int(sol.steps), float(sol.cost), bool(sol.status == jaxlm.Status.STOP_WHEN)


def _with_pardiso(net: survey.Network, positive: bool) -> tuple[int, float, bool]:
    """Textbook LM with Nielsen's damping, on compiled residuals and Jacobians."""
    import pypardiso

    functions = survey.distance, survey.angle, survey.offset, survey.position

    def compiled(transform: Callable) -> Callable[[np.ndarray], list[np.ndarray]]:
        @jax.jit
        def terms(points: jax.Array, indices: Any, data: Any) -> list[jax.Array]:
            return [
                jax.vmap(transform(lambda rows, values, f=f: f(*rows, *values)))(points[i.T], d)
                for f, i, d in zip(functions, indices, data, strict=True)
            ]

        return lambda x: [
            np.asarray(t).ravel() for t in terms(x.reshape(-1, 2), net.indices, net.data)
        ]

    residuals, blocks = compiled(lambda f: f), compiled(jax.jacrev)
    columns = [(2 * i.T[..., None] + np.arange(2)).reshape(i.shape[1], -1) for i in net.indices]
    columns[-1] = columns[-1].repeat(2, axis=0)
    starts = np.cumsum(np.hstack([0, *(np.full(len(c), c.shape[1]) for c in columns)]))
    pattern = np.hstack([c.ravel() for c in columns]), starts
    solver = pypardiso.PyPardisoSolver(mtype=2 if positive else 11)

    x, damping, growth = net.start.ravel(), None, 2
    r = np.hstack(residuals(x))
    steps = 0
    while not (reached := bool(survey.stopping_rule(None, [r]))) and steps < 40:
        steps += 1
        if growth == 2:
            jacobian = sp.csr_array((np.hstack(blocks(x)), *pattern))
            normal, gradient = jacobian.T @ jacobian, jacobian.T @ r
        damping = damping or 1e-3 * normal.diagonal().max()
        matrix = normal + damping * sp.eye_array(len(x))
        step = solver.solve(sp.csr_matrix(sp.triu(matrix) if positive else matrix), -gradient)
        trial = np.hstack(residuals(x + step))
        ratio = (r @ r - trial @ trial) / (step @ (damping * step - gradient))
        if ratio > 0:
            x, r, damping, growth = (
                x + step,
                trial,
                damping * max(1 / 3, 1 - (2 * ratio - 1) ** 3),
                2,
            )
        else:
            damping, growth = damping * growth, 2 * growth
    return steps, float(r @ r / 2), reached


def _measure(unknowns: int, options: dict[str, Any]) -> Run:
    jax.config.update("jax_enable_x64", True)
    net, start = survey.network(unknowns), time.perf_counter()
    result = (_with_pardiso if "positive" in options else _with_jaxlm)(net, **options)
    seconds = time.perf_counter() - start
    return Run(seconds, *result, peak_gigabytes())


def measure(unknowns: int, **options: Any) -> Run:
    """From the arrays to the stopping rule: analysis and compilation are included."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, unknowns, options).result()


COLUMNS = "Seconds", "Steps", "Cost", "Rule met", "Peak GB"


def cells(run: Run) -> tuple[Any, ...]:
    return run.seconds, run.steps, f"{run.cost:,.0f}", "yes" if run.reached else "no", run.gigabytes


def _converge(unknowns: int) -> None:
    net = survey.network(unknowns)
    sol, seconds = once(lambda: jaxlm.least_squares(net.problem(), {"points": net.start}))
    print(sol.status, sol.steps, sol.cost, net.expected_cost, seconds, peak_gigabytes())


def _convergence(report: Report) -> None:
    report.table(
        "To convergence",
        "No options, in a fresh process. Analysis and compilation are included. "
        "At the minimum the cost is near (m − N)/2.",
        *("Unknowns", "Status", "Steps", "Cost", "(m − N)/2", "Seconds", "Peak GB"),
    )
    for unknowns in (100_000, 1_000_000):
        status, steps, *costs, seconds, gigabytes = in_own_process(_converge, unknowns)
        outcome = jaxlm.Status(int(status)).name, int(steps), *(f"{c:,.0f}" for c in costs)
        report.row(f"{unknowns:,}", *outcome, seconds, gigabytes)


def main(report: Report) -> None:
    report.table(
        "To the paper's stopping rule",
        "Float64, one run each in a fresh process, analysis and compilation included. Pardiso runs "
        "under textbook LM, as `pypardiso` sets it up and in its positive definite mode.",
        *("Unknowns", "Solver", *COLUMNS),
    )
    solvers = {
        "jaxlm": {},
        "Pardiso": {"positive": False},
        "Pardiso, positive definite": {"positive": True},
    }
    for unknowns in (100_000, 1_000_000):
        for name, options in solvers.items():
            report.row(f"{unknowns:,}", name, *cells(measure(unknowns, **options)))

    report.table(
        "Once compiled",
        "Default options, to the stopping rule.",
        *("Unknowns", "Seconds", "Exponent of the growth from the first row"),
    )
    base = None
    for unknowns in (100_000, 1_000_000):
        net = survey.network(unknowns)
        seconds = timed(lambda net=net: _with_jaxlm(net), 1).seconds
        report.row(
            f"{unknowns:,}",
            seconds,
            np.log(seconds / base) / np.log(unknowns / 1e5) if base else "",
        )
        base = base or seconds

    _convergence(report)
    net = survey.network(100_000)

    def cost(data: Any) -> tuple[jax.Array, jaxlm.Solution]:
        sol = jaxlm.least_squares(net.problem(data), {"points": net.start})
        return ((sol.x["points"] - net.truth) ** 2).mean(), sol

    (gradient, _), seconds = once(lambda: jax.grad(cost, has_aux=True)(net.data))
    finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    report.text(
        f"At 100,000 unknowns, the solve and its gradient in every observation took {seconds:.0f} "
        f"s with compilation. The gradient is {'' if finite else 'not '}finite."
    )
