"""From a user's function and options to a task for the loop. Runs while tracing."""

import logging
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import DTypeLike

from .._linear.system import LinearSolver
from .._loop.progress import Progress
from .._loop.stopping import Stopping
from .._loop.task import Task
from .._methods.method import Method
from .._problem.bounds import Box
from .._problem.problem import Coordinates, FunctionResidual, Problem, Residual, real_pieces
from .._sparse.residual import Model, SparseResidual
from .._tracing.stencils import with_stored_stages
from .._tracing.traced import Traced, primitives
from .._transforms.autodiff import find_modes
from .._util.arrays import Flag, Vector
from . import choices
from .arguments import spread_bound
from .options import Options
from .start import Start

_LOG = logging.getLogger("jaxlm")


def assemble(
    fn: Callable[..., Any] | Model, start: Start, args: tuple[Any, ...], options: Options
) -> tuple[Task, Coordinates]:
    if isinstance(fn, Model):
        residual, coordinates, x0, eps = _sparse_residual(fn, start.presented, args)
        losses, movable, is_pose_graph = fn.losses, fn.indices.movable, fn.is_pose_graph
    else:
        residual, coordinates, x0, eps = function_residual(fn, start, args, options.has_aux)
        losses, movable, is_pose_graph = [options.loss] * len(residual.sizes), None, False
    if not any(residual.modes):
        raise TypeError(
            "`fn` can be differentiated neither forward nor in reverse. Give its callbacks a "
            "custom_jvp, and do not combine a custom_vjp with a while_loop."
        )
    solver = options.linear_solver or choices.function_solver(residual, x0.size)
    assert isinstance(options.method, Method) and isinstance(solver, LinearSolver)
    method, max_uphill_steps = choices.strategy(options.method, solver, x0.size, is_pose_graph)
    problem = Problem(
        residual=residual,
        losses=losses,
        start=x0,
        box=_box(options.bounds, start.presented, coordinates),
        movable=movable,
        lineariser=choices.jacobian_form(solver, residual, x0.size, in_batch=False),
        eps=eps,
    )
    task = Task(
        problem=problem,
        method=method._prepare(problem, coordinates),
        solver=solver._prepare(problem, coordinates),
        stopping=_stopping(problem, coordinates, method, options),
        max_uphill_steps=max_uphill_steps,
        chunking=choices.chunking(problem, solver, options.chunk_size),
        history=options.history,
        progress=Progress() if options.progress else None,
        reversible=False,
    )
    _LOG.debug(
        "Compiling for %d unknowns in %s: method %s, linear solver %s, Jacobian %s, "
        "at most %d uphill steps, %d lanes under vmap",
        x0.size,
        x0.dtype,
        *(type(part).__name__ for part in (method, solver, problem.lineariser)),
        max_uphill_steps,
        task.chunking.width,
    )
    return task, coordinates


def function_residual(
    fn: Callable[..., Any], start: Start, args: tuple[Any, ...], has_aux: bool
) -> tuple[Residual, Coordinates, Vector, float]:
    """The traced residual, its coordinates, the start in them, and its precision."""
    given = start.presented
    shapes = jax.eval_shape(lambda x: _outputs(fn, start.with_rest(x), args, has_aux)[0], given)
    if not sum(leaf.size for leaf in jax.tree.leaves(shapes)):
        raise ValueError(f"`fn` returned an empty residual ({shapes}). It must return arrays.")
    dtype, eps = _working_dtype(given, shapes)
    coordinates = start.coordinates(dtype)
    x0 = coordinates.ravel(given)

    def of_vector(x: Vector) -> tuple[Any, Any]:
        return _outputs(fn, coordinates.unravel(x), args, has_aux)

    stores = choices.stores_stencil_stages(x0.size)
    function = Traced(with_stored_stages(of_vector) if stores else of_vector, x0)
    modes = find_modes(lambda x: real_pieces(function(x)[0]), x0, primitives(function.jaxpr))
    return FunctionResidual(modes, function), coordinates, x0, eps


def _sparse_residual(
    model: Model, start: Any, args: tuple[Any, ...]
) -> tuple[Residual, Coordinates, Vector, float]:
    # Under the user's jit the indices are constants, and XLA would spend minutes folding them.
    model = eqx.tree_at(lambda m: m.indices, model, jax.lax.optimization_barrier(model.indices))
    dtype, eps = _working_dtype(start, model.shapes(start, args))
    coordinates = model.coordinates(dtype)
    x0 = coordinates.ravel(start)
    return SparseResidual(model, x0, args), coordinates, x0, eps


def _working_dtype(start: Any, residual: Any) -> tuple[DTypeLike, float]:
    """The dtype to solve in, as JAX would promote it, and the residual's precision."""
    pieces = jax.eval_shape(real_pieces, residual)
    dtype = jnp.result_type(*jax.tree.leaves(start), *pieces, float)
    dtype = jnp.promote_types(dtype, jnp.float32)
    rounded = [p.dtype for p in pieces if jnp.issubdtype(p.dtype, jnp.floating) and not p.weak_type]
    return dtype, max(float(jnp.finfo(d).eps) for d in [dtype, *rounded])


def _outputs(fn: Callable[..., Any], x: Any, args: Any, has_aux: bool) -> tuple[Any, Any]:
    try:
        result = fn(x, *args)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        error.add_note("jaxlm traces `fn`: use jax.numpy in it, and jnp.where in place of `if`.")
        raise
    if not has_aux:
        return result, None
    if not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError("With `has_aux=True`, `fn` must return a pair (residual, aux).")
    return result[0], result[1]


def _box(bounds: tuple[Any, Any] | None, start: Any, coordinates: Coordinates) -> Box | None:
    if bounds is None:
        return None
    lower, upper = spread_bound(bounds[0], start, -jnp.inf), spread_bound(bounds[1], start, jnp.inf)
    return Box(coordinates.ravel(lower), coordinates.ravel(upper))


def _stopping(
    problem: Problem, coordinates: Coordinates, method: Method, options: Options
) -> Stopping:
    def tolerance(given: Any, multiple_of_eps: float) -> jax.Array:
        value = multiple_of_eps * problem.eps if given is None else given
        return jnp.asarray(value, problem.start.dtype)

    def fires(x: Vector) -> Flag:
        assert options.stop_when is not None
        flag = jnp.asarray(
            options.stop_when(coordinates.unravel(x), problem.residual.outputs(x)[0])
        )
        if flag.shape != () or flag.dtype != bool:
            raise TypeError(
                f"`stop_when` must return one boolean, not {flag.dtype}{list(flag.shape)}."
            )
        return flag

    max_steps = options.max_steps
    return Stopping(
        ftol=tolerance(options.ftol, 1),
        xtol=tolerance(options.xtol, 4),
        gtol=tolerance(options.gtol, 1),
        stop_when=None if options.stop_when is None else Traced(fires, problem.start),
        max_steps=choices.max_steps(method) if max_steps is None else max_steps,
    )
