"""From a user's function and options to a task for the loop. Runs while tracing."""

import dataclasses
import logging
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._linear.system import LinearSolver
from .._loop.progress import Progress
from .._loop.stopping import Stopping
from .._loop.task import Task
from .._methods.augmented_lagrangian import AugmentedLagrangian
from .._methods.method import Method
from .._methods.variable_projection import Projection
from .._methods.watchdog import Watchdog
from .._problem.bounds import Box
from .._problem.examples import ExampleResidual, Examples
from .._problem.losses import OnLastLeaf
from .._problem.manifold import Chart, Charted, in_chart
from .._problem.matrix_free import MatrixFree
from .._problem.penalty import penalised
from .._problem.problem import Coordinates, FunctionResidual, Problem, Residual, real_pieces
from .._problem.singular_point import may_be_singular, shift_off_singularity
from .._sparse.residual import Model, SparseResidual
from .._tracing.stencils import with_stored_stages
from .._tracing.traced import primitives
from .._transforms.autodiff import find_modes
from .._transforms.compiled_lanes import in_chunks
from .._util.arrays import Flag, Mask, Vector, without_gradient
from .arguments import by_rows, spread
from .choices.exact_solves import Exact, with_exact_solves
from .choices.function_solver import function_solver, has_dense_hessian
from .choices.jacobian import jacobian_form, stores_stencil_stages
from .choices.lanes import lanes_for_problem
from .choices.method import (
    default_ftol,
    default_max_steps,
    extended_method,
    may_go_uphill,
    tuned_method,
)
from .constraints import flat_constraints
from .options import Options
from .recording import Recorded
from .start import Start

_LOG = logging.getLogger("jaxlm")


def assemble(
    fn: Recorded, start: Start, args: list[Array], options: Options
) -> tuple[Task, Coordinates]:
    problem, coordinates = flat_problem(fn, start, args, options)
    # The parts are chosen for the problem that the loop will see.
    residual, x0 = _as_posed(problem).residual, problem.start
    assert isinstance(options.method, Method)
    solver = options.linear_solver or function_solver(residual, x0.size, options)
    assert isinstance(solver, LinearSolver)
    is_pose_graph = isinstance(fn.model, Model) and fn.model.is_pose_graph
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
    exact = with_exact_solves(_as_posed(problem), method, solver)
    extended = extended_method(method._prepare(problem, coordinates), goes_uphill)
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


def flat_problem(
    fn: Recorded, start: Start, args: list[Array], options: Options
) -> tuple[Problem, Coordinates]:
    """The problem in one vector of unknowns, with no matrix for its Jacobian yet."""
    if isinstance(fn.model, Model):
        # Under the user's jit the indices are constants, and XLA would spend minutes folding them.
        fn = eqx.tree_at(lambda f: f.model.indices, fn, replace_fn=jax.lax.optimization_barrier)
    start, coordinates, x0, chart = _flat_start(fn, start, options)
    residual = _flat_residual(fn, coordinates, x0, chart, args)
    if not any(residual.modes):
        raise TypeError(
            "`fn` can be differentiated neither forward nor in reverse. Give its callbacks a "
            "custom_jvp, and do not combine a custom_vjp with a while_loop."
        )
    movable = not_fixed(options.fixed, coordinates, x0, isinstance(fn.model, Model))
    loss, count = options.loss, len(residual.sizes)
    losses = [*[None] * (count - 1), loss.loss] if isinstance(loss, OnLastLeaf) else [loss] * count
    if isinstance(fn.model, Model):
        losses, own = fn.model.losses, fn.model.indices.movable
        movable = own if movable is None else movable if own is None else movable & own
    problem = Problem(
        residual=residual,
        losses=losses,
        start=x0,
        box=_box(options.bounds, start.presented, coordinates),
        movable=movable,
        lineariser=MatrixFree(),
        eps=fn.precision.eps,
        retraction=None if chart is None else Charted(coordinates.points, x0, chart),
        constraints=flat_constraints(options.constraints, coordinates, x0, chart, args),
    )
    if coordinates.manifolds is not None and movable is not None:
        masks = coordinates.manifolds.points_of(coordinates.unravel(movable.astype(x0.dtype)))
        held = jax.tree.map(lambda mask: jnp.all(mask == 0, axis=-1), masks)
        problem = dataclasses.replace(problem, held_points=held)
    return problem, coordinates


def not_fixed(fixed: Any, coordinates: Coordinates, x: Vector, is_sparse: bool) -> Mask | None:
    if fixed is None:
        return None
    like = jax.eval_shape(coordinates.unravel, x)
    masks = by_rows(fixed, like) if is_sparse else fixed
    return coordinates.ravel(spread("fixed", masks, like, False)) == 0


def _flat_start(
    fn: Recorded, start: Start, options: Options
) -> tuple[Start, Coordinates, Vector, Chart | None]:
    """The start in the solver's coordinates, the map to its one vector, that, and their chart."""
    manifolds, dtype, points = options.manifolds, fn.precision.dtype, None
    if manifolds is not None:
        given = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), start.presented)
        start, points = Start(manifolds.coordinates(given), None), manifolds.points_of(given)
    coordinates = (fn.model if isinstance(fn.model, Model) else start).coordinates(dtype)
    x0 = coordinates.ravel(start.presented)
    chart = None if points is None else Chart(points, x0)
    return start, coordinates._replace(manifolds=manifolds), x0, chart


def _flat_residual(
    fn: Recorded, coordinates: Coordinates, x0: Vector, chart: Chart | None, args: list[Array]
) -> Residual:
    """The residual as a function of one vector."""
    model = fn.model
    if isinstance(model, Model):
        return SparseResidual(model, x0, args, coordinates.manifolds, chart)
    if isinstance(model, Examples):
        return ExampleResidual(model, coordinates, x0, chart, args)

    def of_vector(x: Vector, chart: Chart | None) -> tuple[Any, Any]:
        def outputs(x: Vector) -> tuple[Any, Any]:
            return model(coordinates.unknowns(x, chart), args)

        stores = stores_stencil_stages(x.size)
        return (with_stored_stages(outputs) if stores else outputs)(x)

    function = Charted(of_vector, x0, chart, guard=True)
    operations = primitives(function.traced.jaxpr)
    return FunctionResidual(
        find_modes(lambda x: real_pieces(function(x)[0]), x0, operations), function
    )


def _box(bounds: tuple[Any, Any] | None, start: Any, coordinates: Coordinates) -> Box | None:
    if bounds is None:
        return None
    lower = spread("bounds", bounds[0], start, -jnp.inf)
    upper = spread("bounds", bounds[1], start, jnp.inf)
    return Box(coordinates.ravel(lower), coordinates.ravel(upper))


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
