"""Bundle adjustment and pose graphs, beside Ceres, GTSAM and jaxls."""

import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import gtsam
import jax
import jax.numpy as jnp
import jaxls
import numpy as np
from loguru import logger

import jaxlm

from .harness import Report, once, timed
from .problems import geometry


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
        runs = []
        for allowed in (2, 4, 6, 9, 14, 20, 30, 50, 100):
            (cost, steps), seconds = once(compile_for(allowed))
            runs.append((cost, steps, seconds))
            if not cost > target or steps < allowed or seconds > 2 * ours:
                break
        # Its cost can rise again with more steps, so its last run need not be its best.
        cost, steps, seconds = min(runs, key=lambda run: np.nan_to_num(run[0], nan=np.inf))
        _row(
            report,
            name,
            title + ("" if cost <= target else ", not there yet"),
            steps,
            cost,
            seconds,
            "",
        )


def _build_ceres(folder: str) -> str | None:
    program, source = f"{folder}/bundle", Path(__file__).with_name("bundle.cc")
    flags = ["-O3", "-std=c++17", "-I/usr/include/eigen3", "-lceres", "-lglog", "-pthread"]
    try:
        subprocess.run(["g++", source, "-o", program, *flags], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return program


def _beside_ceres(report: Report, name: str, program: str | None, target: float) -> None:
    if program is None:
        return report.row(name, "Ceres: not run; needs g++ and libceres-dev", "", "", "", "")
    data = geometry.bundle_file(name)
    for solver in ("dense_schur", "sparse_schur", "iterative_schur"):
        runs = [
            subprocess.check_output([program, solver, str(target)], input=data) for _ in range(3)
        ]
        seconds, steps, cost = np.median(np.array([run.split() for run in runs], float), axis=0)
        _row(report, name, f"Ceres, {solver}", steps, cost, seconds, "")


def _beside_gtsam(report: Report, name: str, is_spatial: bool, poses: Any = None) -> int:
    """Time GTSAM, and return its steps. From given planar `poses`, it factorises by QR."""
    with tempfile.NamedTemporaryFile(suffix=".g2o") as file:
        Path(file.name).write_bytes(geometry.pose_graph_file(name))
        graph, start = gtsam.readG2o(file.name, is_spatial)
    settings, title = gtsam.LevenbergMarquardtParams(), "GTSAM, LM"
    if poses is not None:
        settings.setLinearSolverType("MULTIFRONTAL_QR")
        title += " with QR, from near the optimum"
        for key, pose in enumerate(poses):
            start.update(key, gtsam.Pose2(*pose))
    noise = gtsam.noiseModel.Isotropic.Sigma(6 if is_spatial else 3, 1e-3)
    if is_spatial:
        graph.add(gtsam.PriorFactorPose3(0, start.atPose3(0), noise))
    else:
        graph.add(gtsam.PriorFactorPose2(0, start.atPose2(0), noise))

    def solve() -> tuple[int, float]:
        optimiser = gtsam.LevenbergMarquardtOptimizer(graph, start, settings)
        optimiser.optimize()
        return optimiser.iterations(), optimiser.error()

    (steps, cost), seconds, _ = timed(solve, 5)
    _row(report, name, title, steps, cost, seconds, "")
    return steps


def _from_near_the_optimum(report: Report, name: str) -> None:
    """Compare from a hundredth of the file's distance, where GTSAM does take steps."""
    scene = geometry.pose_graph(name)
    optimum = np.asarray(jaxlm.least_squares(scene.problem, scene.start).x["poses"])
    poses = optimum + 0.01 * (scene.start["poses"] - optimum)
    near = geometry.shuffled(scene._replace(start={"poses": poses}))
    _ours(report, name, "jaxlm, from near the optimum", near)
    _beside_gtsam(report, name, False, poses)


def _ours(report: Report, name: str, title: str, scene: geometry.Scene, **options: Any) -> float:
    sol, *seconds = timed(lambda: jaxlm.least_squares(scene.problem, scene.start, **options), 3)
    _row(report, name, title + ("" if sol.success else ", failed"), sol.steps, sol.cost, *seconds)
    return seconds[0]


_COLUMNS = "Problem", "Solver", "Steps", "Cost", "Seconds", "First call, s"


def _bundles(report: Report) -> None:
    report.table(
        "Bundle adjustment",
        "To within 0.1% of the optimum, except for the rows marked *to the end*.",
        *_COLUMNS,
    )
    with tempfile.TemporaryDirectory() as folder:
        ceres = _build_ceres(folder)
        for name in geometry.BUNDLES:
            scene = geometry.shuffled(geometry.bundle(name))
            target = 1.001 * scene.optimum

            def reached(_: Any, residuals: list[jax.Array], target: float = target) -> jax.Array:
                return jnp.sum(residuals[0] ** 2) / 2 <= target

            _ours(report, name, "jaxlm, to the end", scene)
            seconds = _ours(report, name, "jaxlm", scene, stop_when=reached)
            _beside_ceres(report, name, ceres, target)
            _beside_jaxls(report, name, scene, target, seconds)


def _pose_graphs(report: Report) -> None:
    report.table(
        "Pose graphs",
        "jaxlm and GTSAM run to their ends, with no options. GTSAM has its own form of the "
        "residual, so in space its cost differs. jaxls stops within 0.1% of the optimum.",
        *_COLUMNS,
    )
    for name in geometry.POSE_GRAPHS:
        scene = geometry.shuffled(geometry.pose_graph(name))
        seconds = _ours(report, name, "jaxlm", scene)
        if not _beside_gtsam(report, name, scene.start["poses"].shape[1] > 3):
            _from_near_the_optimum(report, name)
        _beside_jaxls(report, name, scene, 1.001 * scene.optimum, seconds)


def main(report: Report) -> None:
    logger.disable("jaxls")
    report.text(
        "Float64, once compiled. jaxlm and jaxls get the rows and observations shuffled, and the "
        "same residuals. Ceres, with two threads, and GTSAM read the files as they are. jaxls has "
        "its default CG, and is given up once it has taken twice as long as jaxlm. Its row is "
        "the run with the lowest cost."
    )
    _bundles(report)
    _pose_graphs(report)
