"""Every function of the user's is recorded here, on each call, before the cache is consulted."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._linear.cg import CG
from .._methods.damping import RecordedDamping, is_built_in
from .._methods.lm import LM
from .._methods.singular_scaling import SingularScalingLM
from .._problem.constraints import Constraint
from .._problem.custom_loss import with_recorded_losses
from .._problem.examples import Examples
from .._sparse.residual import Model
from .._sparse.terms import describe
from .._tracing.advice import call_traced
from .._tracing.record import Recording, record
from .._tracing.x64 import is_converted_copy
from .._util.data import warn_if_rounding_ruins
from .arguments import one_row
from .constraints import check_value, with_function
from .manifolds import in_coordinates, recorded_manifolds
from .options import Options
from .start import Start


class Precision(NamedTuple):
    dtype: np.dtype  # in which to solve
    eps: float  # of the residual, which may be coarser


class Recorded(NamedTuple):
    """A residual that is ready to compile. It takes the unknowns and the arrays in `args`."""

    model: Recording | Model | Examples
    precision: Precision

    @property
    def has_checks(self) -> bool:
        """Whether the user's function holds a `checkify.check`, which the recording leaves out."""
        return isinstance(self.model, Recording) and self.model.has_checks


def record_residual(
    fn: Callable[..., Any] | Model | Examples,
    start: Start,
    args: tuple[Any, ...],
    has_aux: bool = False,
) -> Recorded:
    """Trace the residual in the dtype that JAX would give to it and the start together.

    An array in `start` or `args` may be a `jax.ShapeDtypeStruct`.
    """
    given = start.types()
    if isinstance(fn, Model):
        trace = functools.partial(_record_terms, fn, args)
    elif isinstance(fn, Examples):
        trace = functools.partial(_record_examples, fn, start, args)
    else:
        trace = functools.partial(_record_function, fn, start, args, has_aux)
    dtype = _working_dtype(given, ())
    recordings = trace(start.types(dtype))
    chosen = _working_dtype(given, _residual_types(recordings))
    inputs = [*jax.tree.leaves(args), *jax.tree.leaves((recordings, getattr(fn, "data", ())))]
    if dtype == np.float64 and _working_dtype(given, map(_real_type, inputs)) != dtype:
        # Python numbers follow float32 data, which only a trace with their own types can show.
        chosen = _working_dtype(given, _residual_types(trace(given)))
    if chosen != dtype:
        recordings = trace(start.types(chosen))
    for value in (value for recording in recordings for value in recording.constants):
        if is_converted_copy(value):
            warn_if_rounding_ruins("An array that `fn` reads", np.asarray(value))
    rounded = [t.dtype for t in _residual_types(recordings) if t is not None]
    precision = Precision(chosen, max(float(jnp.finfo(d).eps) for d in [chosen, *rounded]))
    if isinstance(fn, Model):
        fn = dataclasses.replace(fn, losses=with_recorded_losses(fn.losses, chosen))
    if isinstance(fn, Model | Examples):
        return Recorded(dataclasses.replace(fn, functions=recordings), precision)
    return Recorded(recordings[0], precision)


def _real_type(leaf: Any) -> jax.ShapeDtypeStruct | None:
    """The type of a real part that has a precision of its own, or None."""
    if not hasattr(leaf, "dtype") or getattr(leaf, "weak_type", False):
        return None
    if not jnp.issubdtype(leaf.dtype, jnp.inexact):
        return None
    return jax.ShapeDtypeStruct((), jnp.finfo(leaf.dtype).dtype)


def _residual_types(recordings: list[Recording]) -> list[jax.ShapeDtypeStruct | None]:
    return [_real_type(leaf) for r in recordings for leaf in jax.tree.leaves(r.shapes[0])]


def _working_dtype(start: PyTree, others: Any) -> np.dtype:
    types = [t for t in [*map(_real_type, jax.tree.leaves(start)), *others] if t is not None]
    is_double = not types or any(t.dtype == np.float64 for t in types)
    return jax.dtypes.canonicalize_dtype(np.float64 if is_double else np.float32)


def is_array_or_type(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def array_arguments(args: tuple[Any, ...]) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(args) if is_array_or_type(leaf)]


def _with_arrays(args: tuple[Any, ...], arrays: list[Array]) -> tuple[Any, ...]:
    source = iter(arrays)
    return jax.tree.map(lambda leaf: next(source) if is_array_or_type(leaf) else leaf, args)


def _record_function(
    fn: Callable[..., Any], start: Start, args: tuple[Any, ...], has_aux: bool, x: PyTree
) -> list[Recording]:
    def outputs(x: PyTree, arrays: list[Array]) -> tuple[Any, Any]:
        result = call_traced("fn", fn, start.with_rest(x), *_with_arrays(args, arrays))
        if has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
            raise TypeError("With `has_aux=True`, `fn` must return a pair (residual, aux).")
        return tuple(result) if has_aux else (result, None)

    recording = record(outputs, x, array_arguments(args))
    residual = recording.shapes[0]
    if not sum(leaf.size for leaf in jax.tree.leaves(residual)):
        raise ValueError(f"`fn` returned an empty residual ({residual}). It must return arrays.")
    return [recording]


def _record_examples(
    model: Examples, start: Start, args: tuple[Any, ...], x: PyTree
) -> list[Recording]:
    def example(fn: Callable[..., Any], x: PyTree, row: Any, arrays: list[Array]) -> Any:
        name = getattr(fn, "__name__", type(fn).__name__)
        try:
            residual = call_traced("fn", fn, start.with_rest(x), *row, *_with_arrays(args, arrays))
        except Exception as error:
            shapes = jax.tree.map(jnp.shape, row)
            error.add_note(
                f"`{name}` was given the unknowns, one example of shapes {shapes}, and "
                f"{len(args)} further `args`."
            )
            raise
        if not sum(jnp.size(leaf) for leaf in jax.tree.leaves(residual)):
            raise ValueError(f"The residual of `{name}` is empty: {residual!r}")
        return residual, None

    return [
        record(
            functools.partial(example, fn), x, jax.tree.map(one_row, data), array_arguments(args)
        )
        for fn, data in zip(model.functions, model.data, strict=True)
    ]


def _record_terms(model: Model, args: tuple[Any, ...], x: PyTree) -> list[Recording]:
    def observation(number: int, rows: list[Array], data: Any, arrays: list[Array]) -> Any:
        where = describe(number, model.names[number])
        try:
            residual = call_traced(
                "fn", model.functions[number], *rows, *data, *_with_arrays(args, arrays)
            )
        except Exception as error:
            error.add_note(f"This came from {where}.")
            raise
        if not sum(jnp.size(leaf) for leaf in jax.tree.leaves(residual)):
            raise ValueError(f"The residual of {where} is empty: {residual!r}")
        return residual, None

    rows = [jax.tree.map(one_row, x[variable.name]) for variable in model.indices.variables]
    return [
        record(
            functools.partial(observation, number),
            [rows[slot] for slot in slots],
            jax.tree.map(one_row, model.data[number]),
            array_arguments(args),
        )
        for number, slots in enumerate(model.indices.slots)
    ]


def record_options(
    options: Options, start: Start, residual: Recorded, args: tuple[Any, ...]
) -> Options:
    """The options, with a recording for each function of the user's among them."""
    method, solver, dtype = options.method, options.linear_solver, residual.precision.dtype
    options = options._replace(loss=with_recorded_losses(options.loss, dtype))
    if options.constraints is not None:
        recorded = _record_constraints(options.constraints, start, args, dtype)
        options = options._replace(constraints=recorded)
    if options.stop_when is not None:
        options = options._replace(stop_when=_record_stop_when(options.stop_when, start, residual))
    if options.manifolds is not None:
        manifolds = recorded_manifolds(options.manifolds, start.types(dtype))
        start, options = in_coordinates(start, options), options._replace(manifolds=manifolds)
    if isinstance(solver, CG) and callable(solver.preconditioner):
        recording = _record_preconditioner(solver.preconditioner, start, dtype)
        solver = CG(recording, solver.max_steps, solver.rtol)
    if isinstance(method, SingularScalingLM) and callable(operator := method.L):
        flat = record(lambda x: ravel_pytree(operator(start.with_rest(x)))[0], start.types(dtype))
        method = dataclasses.replace(method, L=flat)
    if isinstance(method, LM) and not is_built_in(method.damping):
        method = LM(RecordedDamping(method.damping, dtype), method.scale, method.geodesic)
    return options._replace(method=method, linear_solver=solver)


def _record_constraints(
    constraints: list[Constraint], start: Start, args: tuple[Any, ...], dtype: np.dtype
) -> list[Constraint]:
    def value(number: int, x: PyTree, arrays: list[Array]) -> Array:
        try:
            fn = constraints[number].fn
            return jnp.asarray(
                call_traced("fn", fn, start.with_rest(x), *_with_arrays(args, arrays))
            )
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"Constraint {number} could not be traced. Its function gets the unknowns and then "
                "the `args` of the residual, as in `lambda x, *args: x.sum()`, and returns one "
                f"array. In `curve_fit` it gets one vector of parameters.\n{error}"
            ) from error

    recorded = []
    for number, constraint in enumerate(constraints):
        function = functools.partial(value, number)
        recording = record(function, start.types(dtype), array_arguments(args))
        recorded.append(with_function(constraint, recording))
        check_value(number, recorded[-1])
    return recorded


def record_returns(returns: Callable, start: Start, solution: Any, args: tuple) -> Recording:
    """`solution` has the types of one problem's, and its `x` holds the unknowns alone."""

    def kept(solution: Any, arrays: list[Array]) -> Any:
        whole = dataclasses.replace(solution, x=start.with_rest(solution.x))
        return call_traced("returns", returns, whole, *_with_arrays(args, arrays))

    try:
        return record(kept, solution, array_arguments(args))
    except TypeError as error:
        raise TypeError(
            "`returns` gets one problem's solution and then its `args`, and must return arrays, "
            f"as in `returns=lambda sol, *args: (sol.x, sol.success)`.\n{error}"
        ) from error


def _record_stop_when(stop_when: Callable, start: Start, residual: Recorded) -> Recording:
    def fires(x: PyTree, values: PyTree) -> Array:
        flag = jnp.asarray(stop_when(start.with_rest(x), values))
        if flag.shape != () or flag.dtype != bool:
            raise TypeError(
                f"`stop_when` must return one boolean, not {flag.dtype}{list(flag.shape)}."
            )
        return flag

    model = residual.model
    values = model.residual_types if isinstance(model, Model | Examples) else model.shapes[0]
    return record(fires, start.types(residual.precision.dtype), values)


def _record_preconditioner(function: Callable, start: Start, dtype: np.dtype) -> Recording:
    def apply(v: PyTree) -> PyTree:
        given = start.with_rest(v)
        result = function(given)
        expected, found = (
            jax.tree.map(jnp.shape, eqx.filter(tree, eqx.is_array)) for tree in (given, result)
        )
        if expected != found:
            raise ValueError(f"`preconditioner` must return shapes {expected}, not {found}.")
        return start.without_rest(result)

    return record(apply, start.types(dtype))
