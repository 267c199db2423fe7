"""The parts of a solve, chosen and joined into a task for the loop. Runs while tracing."""

import dataclasses
import logging
from typing import Any

import jax
import jax.numpy as jnp

from .._derivatives.unrolled import Unrolled
from .._linear.system import LinearSolver
from .._loop.progress import Progress
from .._loop.stopping import Stopping
from .._loop.task import Task
from .._methods.augmented_lagrangian import AugmentedLagrangian
from .._methods.method import Method
from .._methods.singular_scaling import SingularScalingLM
from .._methods.variable_projection import Projection
from .._methods.watchdog import Watchdog
from .._problem.manifold import Chart, Charted, in_chart
from .._problem.penalty import penalised
from .._problem.problem import Problem
from .._problem.residual import Coordinates
from .._problem.singular_point import may_be_singular, shift_off_singularity
from .._sparse.residual import Model
from .._transforms.compiled_lanes import in_chunks
from .._util.arrays import Flag, Vector, without_gradient
from .arguments import spread
from .choices.exact_solves import Exact, with_exact_solves
from .choices.function_solver import function_solver, has_dense_hessian
from .choices.jacobian import jacobian_form
from .choices.lanes import lanes_for_problem
from .choices.method import (
    default_ftol,
    default_max_steps,
    extended_method,
    may_go_uphill,
    tuned_method,
)
from .flatten import flat_problem
from .options import Options
from .prepare import Prepared

_LOG = logging.getLogger("jaxlm")


def assemble(prepared: Prepared) -> tuple[Task, Coordinates]:
    problem, coordinates = flat_problem(prepared)
    model, options = prepared.residual.model, prepared.options
    # The parts are chosen for the problem that the loop will see.
    residual, x0 = _as_posed(problem).residual, problem.start
    assert isinstance(options.method, Method)
    solver = options.linear_solver or function_solver(residual, x0.size, options)
    assert isinstance(solver, LinearSolver)
    is_pose_graph = isinstance(model, Model) and model.is_pose_graph
    method = tuned_method(problem, options.method, solver, is_pose_graph)
    goes_uphill = may_go_uphill(options.method, solver, is_pose_graph)
    form = jacobian_form(solver, residual, x0.size)
    problem = dataclasses.replace(problem, lineariser=form)
    lanes = lanes_for_problem(_as_posed(problem), options)
    if may_be_singular(problem.residual):
        frozen = without_gradient(problem)
        shift = in_chunks(
            "The check of the start",
            lambda p: shift_off_singularity(p, p.start, keep_root=True),
            frozen,
            lanes,
        )
        problem = dataclasses.replace(problem, start_shift=shift)
    if coordinates.manifolds is not None and problem.chart is not None:
        shift = jnp.zeros_like(x0) if problem.start_shift is None else problem.start_shift
        is_stuck = coordinates.manifolds.lack_slopes(problem.chart.points)
        problem = dataclasses.replace(problem, start_shift=jnp.where(is_stuck, jnp.nan, shift))
    solver = solver._prepare(problem, coordinates)
    is_unrolled = isinstance(options.adjoint, Unrolled)
    exact = with_exact_solves(_as_posed(problem), method, solver, is_unrolled)
    traced = (
        method._traced(problem, coordinates) if isinstance(method, SingularScalingLM) else method
    )
    extended = extended_method(traced, goes_uphill)
    if options.projection is not None:
        like = jax.eval_shape(coordinates.unravel, x0)
        linear = coordinates.ravel(spread("linear", options.projection.linear, like, False)) != 0
        extended = Projection(extended, linear)
    if problem.constraints is not None:
        extended = AugmentedLagrangian(extended, problem.constraints.lower.size)
    task = Task(
        problem=problem,
        method=extended,
        solver=exact.solver,
        stopping=_stopping(problem, coordinates, method, exact, options),
        has_dense_hessian=has_dense_hessian(solver, x0.size),
        lanes=lanes,
        history=options.history,
        progress=Progress() if options.progress else None,
        reversible=False,
    )
    _LOG.debug(
        "Compiling for %d unknowns in %s: method %s, linear solver %s, at most %d uphill steps",
        x0.size,
        x0.dtype,
        *(type(part).__name__ for part in (method, solver)),
        task.method.most_uphill_steps if isinstance(task.method, Watchdog) else 0,
    )
    return task, coordinates


def _as_posed(problem: Problem) -> Problem:
    if problem.constraints is None:
        return problem
    zeros = jnp.zeros_like(problem.constraints.lower)
    return penalised(problem, zeros, zeros)


def _stopping(
    problem: Problem,
    coordinates: Coordinates,
    method: Method,
    exact: Exact,
    options: Options,
) -> Stopping:
    def tolerance(given: Any, default: float) -> jax.Array:
        return jnp.asarray(default if given is None else given, problem.start.dtype)

    def fires(x: Vector, chart: Chart | None) -> Flag:
        assert options.stop_when is not None
        here = in_chart(problem, chart)
        residual = here.residual.outputs(x)[0]
        flag = jnp.asarray(options.stop_when(coordinates.unknowns(x, chart), residual))
        if here.constraints is None:
            return flag
        return flag & here.constraints.nearly_hold(x, problem.eps)

    max_steps = options.max_steps
    return Stopping(
        ftol=tolerance(options.ftol, default_ftol(problem, method)),
        xtol=tolerance(options.xtol, 4 * problem.eps),
        gtol=tolerance(options.gtol, problem.eps),
        least_damping=exact.least_damping,
        is_dense=exact.is_dense,
        stop_when=None
        if options.stop_when is None
        else Charted(fires, problem.start, problem.chart),
        max_steps=default_max_steps(method) if max_steps is None else max_steps,
    )
