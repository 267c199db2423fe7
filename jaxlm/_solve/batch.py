"""Many problems in one call: on every core, on several devices, or streamed from disk."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.sharding import Mesh, PartitionSpec

from .._solution import Solution
from .._sparse.terms import SparseProblem
from .._tracing.cache import compiled
from .._util.checks import check_type
from .arguments import as_arguments, map_prefix
from .options import Options, checked_options
from .single import finish, solve, with_defaults
from .sparse import analyse
from .start import Start, checked_start
from .streaming import in_pieces


def least_squares_batch(
    fn: Callable[..., Any] | SparseProblem,
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    in_axes: Any = 0,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    **options: Any,
) -> Solution:
    """Solve a batch of problems. Every array in the result has the batch as its first axis.

    The answers are those of `jax.vmap(least_squares)`. Called outside `jit`, this also uses every
    CPU core, and reads a `numpy.memmap` a piece at a time.

    Args:
        fn: As for `least_squares`: the residual of one problem.
        x0: The starts.
        args: The data.
        in_axes: The batch axis, or None for what is shared, as a prefix of `(x0, args)`. For
            example `(None, (None, 0))` maps only the second argument.
        chunk_size: How many problems are worked on at once. None fits them to the cache.
        mesh: Devices to spread the batch over. Any batch size will do.
        **options: As for `least_squares`. A bound with one more axis than its unknown, in front,
            differs across the batch.
    """
    check_type("mesh", mesh, (Mesh, type(None)), "a jax.sharding.Mesh")
    keywords = with_defaults("least_squares_batch", options)
    settings = checked_options(**keywords, chunk_size=chunk_size)
    start = checked_start(x0, is_sparse=isinstance(fn, SparseProblem))
    mapped, shared = _split_inputs((start.unknowns, as_arguments(args)), in_axes)

    one = jax.tree.map(lambda a: np.broadcast_to(np.zeros((), a.dtype), a.shape[1:]), mapped[0])
    one = eqx.combine(one, shared[0])
    shapes = jax.eval_shape(lambda x: Start(unknowns=x, rest=None).presented, one)
    mapped_bounds, shared_bounds = _split_bounds(settings.bounds, shapes)
    mapped, shared = (*mapped, mapped_bounds), (*shared, shared_bounds)
    sizes = {len(leaf) for leaf in jax.tree.leaves(mapped)}
    if len(sizes) != 1:
        raise ValueError(
            f"`in_axes` must pick axes of one length, but finds {sorted(sizes)}. "
            "Mark what the problems share with None, as in `in_axes=(None, (None, 0))`."
        )
    model, settings = analyse(fn, one, settings._replace(bounds=None))

    def run(piece: Any, progress: bool) -> Solution:
        chosen = settings._replace(progress=progress)
        return compiled(_solve_all, model, piece, shared, start.rest, chosen, mesh)

    if _is_transformed():
        solution = run(mapped, settings.progress)
    else:
        solution = in_pieces(run, mapped, settings.progress, threads=mesh is None)
    return finish(solution, start, settings.throw)


def _is_transformed() -> bool:
    """Whether the call is inside `jit`, `vmap` or `grad`, whose values cannot cross threads."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state != get_opaque_trace_state()


def _split_inputs(inputs: Any, in_axes: Any) -> tuple[Any, Any]:
    """The leaves that have a batch axis, with that axis first, and the others."""

    def to_front(axis: Any, leaf: Any) -> Any:
        if axis is None or not eqx.is_array(leaf):
            return None
        if not isinstance(axis, int) or not -leaf.ndim <= axis < leaf.ndim:
            raise ValueError(
                f"`in_axes` asks for axis {axis!r} of an input of shape {leaf.shape}. Mark what "
                "the problems share with None, as in `in_axes=(None, (None, 0))`."
            )
        axis %= leaf.ndim
        return leaf.transpose(axis, *(k for k in range(leaf.ndim) if k != axis)) if axis else leaf

    mapped = map_prefix(to_front, in_axes, inputs, "in_axes")
    unmapped = jax.tree.map(lambda leaf, taken: leaf if taken is None else None, inputs, mapped)
    return mapped, unmapped


def _split_bounds(bounds: Any, start: Any) -> tuple[Any, Any]:
    if bounds is None:
        return None, None

    def side(bound: Any, missing: float) -> Any:
        def array(value: Any, _: Any) -> Any:
            return (
                value if eqx.is_array(value) else jnp.asarray(missing if value is None else value)
            )

        return map_prefix(array, bound, start, "bounds")

    both = side(bounds[0], -np.inf), side(bounds[1], np.inf)
    return eqx.partition(both, jax.tree.map(lambda b, x: b.ndim > x.ndim, both, (start, start)))


def _solve_all(
    fn: Any, mapped: Any, shared: Any, rest: Any, options: Options, mesh: Mesh | None
) -> Solution:
    @jax.vmap
    def solve_each(own: Any) -> Solution:
        unknowns, args, bounds = eqx.combine(own, shared)
        return solve(fn, Start(unknowns=unknowns, rest=rest), args, options._replace(bounds=bounds))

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
