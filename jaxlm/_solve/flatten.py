"""From pytrees of unknowns and limits to a problem in one vector. Runs while tracing."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._problem.bounds import Box
from .._problem.examples import ExampleResidual, Examples
from .._problem.losses import OnLastLeaf
from .._problem.manifold import Chart, Charted
from .._problem.matrix_free import MatrixFree
from .._problem.problem import Problem
from .._problem.residual import Coordinates, FunctionResidual, Residual, real_pieces
from .._sparse.residual import Model, SparseResidual
from .._tracing.record import Recording
from .._tracing.stencils import with_stored_stages
from .._tracing.walk import primitives
from .._transforms.autodiff import find_modes
from .._util.arrays import Mask, Vector
from .arguments import by_rows, spread
from .choices.jacobian import stores_stencil_stages
from .constraints import flat_constraints
from .options import Options
from .prepare import Prepared
from .recording import Recorded
from .start import Start


def flat_problem(prepared: Prepared) -> tuple[Problem, Coordinates]:
    """The problem in one vector of unknowns, with no matrix for its Jacobian yet."""
    fn, args, options = prepared.residual, prepared.args, prepared.options
    if isinstance(fn.model, Model):
        # Under the user's jit the indices are constants, and XLA would spend minutes folding them.
        fn = eqx.tree_at(lambda f: f.model.indices, fn, replace_fn=jax.lax.optimization_barrier)
    start, coordinates, x0, chart = _flat_start(fn, prepared.start, options)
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
        has_unit_prior=_has_unit_prior(fn, start, options),
        retraction=None if chart is None else Charted(coordinates.points, x0, chart),
        constraints=flat_constraints(options.constraints, coordinates, x0, chart, args),
    )
    if coordinates.manifolds is not None and movable is not None:
        masks = coordinates.manifolds.points_of(coordinates.unravel(movable.astype(x0.dtype)))
        held = jax.tree.map(lambda mask: jnp.all(mask == 0, axis=-1), masks)
        problem = dataclasses.replace(problem, held_points=held)
    return problem, coordinates


def _has_unit_prior(fn: Recorded, start: Start, options: Options) -> bool:
    """Rows under a robust loss do not count, since they may have no curvature."""
    if not isinstance(fn.model, Recording) or options.manifolds is not None:
        return False
    rows = len(jax.tree.leaves(fn.model.shapes[0]))
    if options.loss is not None:
        rows = rows - 1 if isinstance(options.loss, OnLastLeaf) else 0
    return fn.model.returns_inputs(len(jax.tree.leaves(start.types())), rows)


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
        start, points = Start(manifolds.coordinates(given)), manifolds.points_of(given)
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
