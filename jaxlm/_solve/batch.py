"""Many problems in one call: on one device, on several, or streamed from disk."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from .._solution import Solution
from .._sparse.terms import SparseProblem
from .._tracing.cache import compiled, result_types
from .._tracing.context import is_transformed
from .._tracing.record import Recording
from .._util.checks import check_type
from .arguments import as_arguments, as_tuple, map_prefix, one_row
from .manifolds import in_coordinates, with_manifolds
from .options import Options, check_keywords, checked_options
from .prepare import Prepared, prepare
from .recording import Recorded, array_arguments, record_returns
from .run import finish, raise_on_failure, solve
from .sparse import Residuals
from .start import Start, checked_start
from .stored import StoredArray, read_whole, with_stored_arrays
from .streaming import in_pieces


def least_squares_batch(
    fn: Residuals,
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    in_axes: Any = 0,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    returns: Callable[..., Any] | None = None,
    **options: Any,
) -> Any:
    """Solve a batch of problems. Every array in the result has the batch as its first axis.

    The answers are those of `jax.vmap(least_squares)`. Outside `jit`, large data are read in
    pieces of 16 MB, from a NumPy array or from anything that can be sliced by rows, such as a
    `numpy.memmap`, an h5py dataset or a Zarr array. For those on disk, the results are then NumPy
    arrays, and large ones are mapped from temporary files in `TMPDIR`.

    With `progress=True`, the batch is solved in pieces too. Under `jit`, or for fewer than 4,096
    problems, the bar needs a host callback, and so the solve goes through XLA.

    Args:
        fn: As for `least_squares`: the residual of one problem.
        x0: The starts.
        args: The data.
        in_axes: The batch axis, or None for what is shared, as a prefix of `(x0, args)`. For
            example `(None, (None, 0))` maps only the second argument.
        chunk_size: How many problems step in lockstep through XLA. None fits them to the device.
        mesh: Devices to spread the batch over. Any batch size will do.
        returns: `returns(sol, *args)` gives the arrays to keep of one problem's `Solution`. What it
            leaves out is not computed or stored. None keeps the whole `Solution`.
        **options: As for `least_squares`. A bound, or a mask in `fixed`, differs across the batch
            if it has one more axis than its unknown, in front.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> t = jnp.linspace(0, 1, 10)
        >>> ys = jnp.exp(-jnp.outer(jnp.array([2, 3]), t))
        >>> residual = lambda k, y: jnp.exp(-k * t) - y
        >>> sol = jaxlm.least_squares_batch(residual, 1.0, (ys,), in_axes=(None, 0))
        >>> [round(value, 3) for value in sol.x.tolist()]
        [2.0, 3.0]
    """
    check_type("mesh", mesh, (Mesh, type(None)), "a jax.sharding.Mesh")
    check_keywords("least_squares_batch", options)
    settings = checked_options(**options, chunk_size=chunk_size)
    if not (returns is None or callable(returns)):
        raise TypeError("`returns` must be a function, as in `returns=lambda sol, *args: sol.x`.")
    x0, args = with_stored_arrays("`x0`", x0), with_stored_arrays("`args`", as_tuple(args))
    start = checked_start(x0, is_sparse=isinstance(fn, SparseProblem))
    mapped, shared = _split_inputs((start.unknowns, as_arguments(args)), in_axes)

    unknowns, args = eqx.combine(jax.tree.map(one_row, mapped), shared)
    unmapped = shared[1]
    one = Start(unknowns, start.rest)
    flat = in_coordinates(one, with_manifolds(settings, one, isinstance(fn, SparseProblem)))
    mapped_limits, shared_limits = _split_limits(settings, flat.types())
    _check_batch_size(mapped, mapped_limits)
    mapped, shared = (*mapped, mapped_limits), eqx.filter((*shared, shared_limits), eqx.is_array)
    # A mask that all problems share helps to find the linear unknowns.
    settings = settings._replace(bounds=None, fixed=shared_limits.get("fixed"))
    prepared = prepare(fn, one, args, settings, mesh)
    residual, settings = prepared.residual, prepared.options._replace(fixed=None)

    keep: Recording | None = None

    def inputs(piece: Any, progress: bool) -> tuple[Any, ...]:
        nonlocal keep
        given = residual, piece, shared, settings._replace(progress=progress), mesh
        if returns is None:
            return given
        if keep is None:
            like = jax.tree.map(one_row, result_types(_solve_all, *given))
            keep = record_returns(returns, one, like, args)
        return keep, *given

    function: Callable[..., Any] = _solve_all if returns is None else _solve_and_keep
    with jax.debug_nans(False):  # as in `least_squares`
        if is_transformed():
            results = compiled(function, *inputs(read_whole(mapped), settings.progress))
        else:
            results = in_pieces(function, inputs, mapped, settings.progress)
    kept, solution = (None, results) if returns is None else results
    if residual.has_checks:

        def check(x: Any, own: Any) -> None:
            cast(Callable, fn)(one.with_rest(Start(x).presented), *eqx.combine(own, unmapped))

        jax.vmap(check)(solution.x, read_whole(mapped[1]))
    if returns is None:
        return finish(solution, start, settings.throw)
    return raise_on_failure(kept, solution) if settings.throw else kept


def _check_batch_size(mapped: Any, mapped_limits: dict[str, Any]) -> None:
    sizes = {leaf.shape[0] for leaf in jax.tree.leaves(mapped) or jax.tree.leaves(mapped_limits)}
    if not sizes:
        raise ValueError(
            "No array in `x0` or `args` has a batch axis. Pass the data themselves, such as a "
            "dataset and not its file, and give their axis in `in_axes`."
        )
    if len(sizes) > 1:
        raise ValueError(
            f"`in_axes` must pick axes of one length, but finds {sorted(sizes)}. "
            "Mark what the problems share with None, as in `in_axes=(None, (None, 0))`."
        )
    for name, limit in mapped_limits.items():
        if wrong := {leaf.shape[0] for leaf in jax.tree.leaves(limit)} - sizes:
            raise ValueError(
                f"`{name}` has one more axis than its unknown, so it needs a row for each problem, "
                f"but it has {wrong.pop()} rows for {sizes.pop()} problems."
            )


def _split_inputs(inputs: Any, in_axes: Any) -> tuple[Any, Any]:
    """The leaves that have a batch axis, with that axis first, and the others."""

    def to_front(axis: Any, leaf: Any) -> Any:
        if axis is None or not (eqx.is_array(leaf) or isinstance(leaf, StoredArray)):
            return None
        if not isinstance(axis, int) or not -leaf.ndim <= axis < leaf.ndim:
            raise ValueError(
                f"`in_axes` asks for axis {axis!r} of an input of shape {leaf.shape}. Mark what "
                "the problems share with None, as in `in_axes=(None, (None, 0))`."
            )
        axis %= leaf.ndim
        if isinstance(leaf, StoredArray):
            return dataclasses.replace(leaf, axis=axis)
        return leaf.transpose(axis, *(k for k in range(leaf.ndim) if k != axis)) if axis else leaf

    mapped = map_prefix(to_front, in_axes, inputs, "in_axes")
    unmapped = jax.tree.map(lambda leaf, taken: leaf if taken is None else None, inputs, mapped)
    return mapped, read_whole(unmapped)


def _split_limits(options: Options, start: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arrays in `bounds` and `fixed` that differ across the batch, and the others."""

    def per_leaf(name: str, prefix: Any, missing: float) -> Any:
        def array(value: Any, _: Any) -> Any:
            return (
                value if eqx.is_array(value) else jnp.asarray(missing if value is None else value)
            )

        return map_prefix(array, prefix, start, name)

    limits, unknowns = {}, {}
    if options.bounds is not None:
        lower, upper = options.bounds
        limits["bounds"] = per_leaf("bounds", lower, -np.inf), per_leaf("bounds", upper, np.inf)
        unknowns["bounds"] = start, start
    if options.fixed is not None:
        limits["fixed"], unknowns["fixed"] = per_leaf("fixed", options.fixed, False), start
    return eqx.partition(limits, jax.tree.map(lambda a, x: a.ndim > x.ndim, limits, unknowns))


def _solve_and_keep(
    keep: Recording, fn: Recorded, mapped: Any, shared: Any, options: Options, mesh: Mesh | None
) -> tuple[Any, Solution | None]:
    """The second result is as much of the solution as the checks need."""
    solution = compiled(_solve_all, fn, mapped, shared, options, mesh)

    def keep_one(one: Solution, own: Any) -> Any:
        return keep(one, array_arguments(eqx.combine(own, shared[1])))

    brief = dataclasses.replace(solution, residual=None, aux=None, history=None)
    return jax.vmap(keep_one)(
        solution, mapped[1]
    ), brief if options.throw or fn.has_checks else None


def _solve_all(
    fn: Recorded, mapped: Any, shared: Any, options: Options, mesh: Mesh | None
) -> Solution:
    @jax.vmap
    def solve_each(own: Any) -> Solution:
        unknowns, args, limits = eqx.combine(own, shared)
        return solve(Prepared(fn, unknowns, array_arguments(args), options._replace(**limits)))

    if mesh is None:
        return solve_each(mapped)
    size = len(jax.tree.leaves(mapped)[0])
    padding = math.ceil(size / mesh.size) * mesh.size - size
    if padding:
        mapped = jax.tree.map(lambda a: jnp.concatenate([a, a[-1:].repeat(padding, 0)]), mapped)
    spec = PartitionSpec(mesh.axis_names)
    # Explicit axes need every move spelled out, so they are kept only under `jax.set_mesh`.
    explicit = bool(jax.sharding.get_abstract_mesh().explicit_axes)
    if explicit:
        mapped = jax.sharding.reshard(mapped, spec)
    else:
        mesh = Mesh(mesh.devices, mesh.axis_names)
    # Each device runs its own loop to its own end, so no device waits for another.
    spread = jax.shard_map(solve_each, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    solution = spread(mapped)
    if not padding:
        return solution
    if explicit:
        solution = jax.sharding.reshard(solution, PartitionSpec())
    return jax.tree.map(lambda a: a[:size], solution)
