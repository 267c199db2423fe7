"""Bundle adjustment and pose graphs, beside jaxls and Ceres."""

import lzma
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jaxls
import numpy as np
from loguru import logger

import jaxlm

from .harness import Report, once, timed
from .problems import data_path, geometry


def _row(report: Report, scene: str, solver: str, steps: Any, cost: Any, *seconds: Any) -> None:
    report.row(scene, solver, int(steps), f"{float(cost):.6g}", *seconds)


def _jaxls(scene: geometry.Scene, config: Any) -> Callable[[int], Any]:
    """The same residuals in jaxls. It has no fixed rows, and damping makes up for that."""
    kinds = {
        name: type(name, (jaxls.Var,), {}, default_factory=lambda w=table.shape[1]: jnp.zeros(w))
        for name, table in scene.start.items()
    }
    (term,) = scene.problem.terms

    @jaxls.Cost.factory
    def cost(values: Any, variables: Any, data: Any) -> jax.Array:
        return term.fn(*(values[v] for v in variables), *data)

    everything = {name: kinds[name](jnp.arange(len(table))) for name, table in scene.start.items()}
    costs = [cost([kinds[name](jnp.asarray(index)) for name, index in term.on.pairs], term.data)]
    problem = jaxls.LeastSquaresProblem(costs, list(everything.values())).analyze()
    start = jaxls.VarValues.make(
        [v.with_value(jnp.asarray(scene.start[n])) for n, v in everything.items()]
    )

    def solve(start: Any, steps: int) -> Any:
        termination = jaxls.TerminationConfig(max_iterations=steps, cost_tolerance=1e-7)
        values, summary = problem.solve(
            start, trust_region=config, termination=termination, verbose=False, return_summary=True
        )
        return jnp.sum(problem.compute_residual_vector(values) ** 2) / 2, summary.iterations

    return lambda steps: partial(
        jax.jit(solve, static_argnums=1).lower(start, steps).compile(), start
    )


def _beside_jaxls(
    report: Report, name: str, scene: geometry.Scene, target: float, ours: float
) -> None:
    """Allow more and more steps, until it reaches the target or has plainly lost."""
    for title, config in (("jaxls, LM", jaxls.TrustRegionConfig()), ("jaxls, Gauss-Newton", None)):
        compile_for = _jaxls(scene, config)
        for allowed in (2, 4, 6, 9, 14, 20, 30, 50, 100):
            (cost, steps), seconds = once(compile_for(allowed))
            if not cost > target or steps < allowed or seconds > 2 * ours:
                break
        _row(
            report,
            name,
            title + ("" if cost <= target else ", not there yet"),
            steps,
            cost,
            seconds,
            "",
        )


def _beside_ceres(report: Report, target: float) -> None:
    data = lzma.decompress(data_path("bal", "problem-49-7776-pre.txt.xz").read_bytes())
    with tempfile.TemporaryDirectory() as folder:
        program, source = f"{folder}/ladybug", Path(__file__).with_name("ladybug.cc")
        flags = ["-O3", "-std=c++17", "-I/usr/include/eigen3", "-lceres", "-lglog", "-pthread"]
        try:
            subprocess.run(["g++", source, "-o", program, *flags], check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            return report.row(
                "ladybug", "Ceres: not run; needs g++ and libceres-dev", "", "", "", ""
            )
        for solver in ("dense_schur", "iterative_schur"):
            runs = [
                subprocess.check_output([program, solver, str(target)], input=data)
                for _ in range(3)
            ]
            seconds, steps, cost = np.median(np.array([run.split() for run in runs], float), axis=0)
            _row(report, "ladybug", f"Ceres, {solver}", steps, cost, seconds, "")


def main(report: Report) -> None:
    logger.disable("jaxls")
    report.table(
        "To within 0.1% of the optimum",
        "Float64, once compiled. Ceres has two threads. jaxls has the same residuals and its "
        "default CG, and is given up once it has taken twice as long as the first row. "
        "*Converged* rows have no target.",
        *("Problem", "Solver", "Steps", "Cost", "Seconds", "First call, s"),
    )
    for name in ("ladybug", *geometry.POSE_GRAPHS):
        scene = geometry.ladybug() if name == "ladybug" else geometry.pose_graph(name)
        target = 1.001 * scene.optimum

        def reached(_: Any, residuals: list[jax.Array], target: float = target) -> jax.Array:
            return jnp.sum(residuals[0] ** 2) / 2 <= target

        ours = {
            "jaxlm": {"stop_when": reached},
            "jaxlm, SparseCholesky": {
                "stop_when": reached,
                "linear_solver": jaxlm.SparseCholesky(),
            },
            "jaxlm, converged": {},
        }
        times = []
        for title, options in ours.items():
            sol, *seconds = timed(
                lambda s=scene, o=options: jaxlm.least_squares(s.problem, s.start, **o)
            )
            _row(report, name, title, sol.steps, sol.cost, *seconds)
            times.append(seconds[0])
        if name == "ladybug":
            _beside_ceres(report, target)
        _beside_jaxls(report, name, scene, target, times[0])
