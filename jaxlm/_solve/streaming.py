"""A batch in pieces, on a thread for each core. XLA runs one loop on one core."""

import math
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import (
    LEAST_PROBLEMS_PER_THREAD,
    Flags,
    aligned_bytes,
    cores,
    is_cpu,
)
from .._loop.progress import Progress
from .._tracing.cache import array_leaves, compiled, jitted

# A piece of this size is read from disk at a time, and takes long enough to hide its dispatch.
_PIECE_BYTES = 2**24
# Beyond this many problems, a piece only loses by leaving the cache.
_MOST_PROBLEMS_IN_PIECE = 4096
# Pieces of a multiple of this many rows start on cache lines, so JAX reads them without a copy.
_ALIGNED_ROWS = 64


def _allocate(like: Any, size: int, on_disk: bool) -> np.ndarray:
    shape = (size, *like.shape[1:])
    length = math.prod(shape) * like.dtype.itemsize
    if on_disk and length > _PIECE_BYTES:
        with tempfile.TemporaryFile() as file:  # the mapping outlives the handle
            return np.memmap(file, like.dtype, "w+", shape=shape)
    return aligned_bytes(length).view(like.dtype).reshape(shape)


def in_pieces(
    function: Callable[..., Any],
    inputs: Callable[[Any, bool], tuple[Any, ...]],
    batch: Any,
    progress: bool,
    threads: bool,
    flags: Flags,
) -> Any:
    """`function(*inputs(batch, progress))`, if it treats the rows of the batch independently."""
    leaves = jax.tree.leaves(batch)
    size, on_disk = len(leaves[0]), any(isinstance(leaf, np.memmap) for leaf in leaves)
    threads &= is_cpu() and not any(_cannot_pass_by_numpy(leaf) for leaf in leaves)
    workers = max(min(cores(), size // LEAST_PROBLEMS_PER_THREAD), 1) if threads else 1
    rounds = math.ceil(sum(leaf.nbytes for leaf in leaves) / _PIECE_BYTES / workers)
    if workers == 1 and not (on_disk and rounds > 1):
        return compiled(function, *inputs(batch, progress), flags=flags)

    rounds = max(rounds, math.ceil(size / _MOST_PROBLEMS_IN_PIECE / workers))
    length = math.ceil(size / (rounds * workers))
    if length > 8 * _ALIGNED_ROWS:
        length = min(math.ceil(length / _ALIGNED_ROWS) * _ALIGNED_ROWS, size)
    batch = jax.tree.map(np.asarray, batch)
    x64 = jax.enable_x64.value
    bar = Progress("problem", size) if progress else None

    def piece_inputs(rows: slice) -> tuple[Any, ...]:
        return inputs(jax.tree.map(lambda leaf: leaf[rows], batch), False)

    # JAX's settings belong to a thread, so the program is made here and only run on the others.
    first = piece_inputs(slice(length))
    program = (
        jitted(function, *first, flags=flags).lower(array_leaves(*first, is_awaited=True)).compile()
    )
    types = jax.eval_shape(_keys_as_numbers, program.out_info)
    results = jax.tree.map(lambda part: _allocate(part, size, on_disk), types)

    def store(start: int) -> int:
        # The last piece overlaps its neighbour, so that all have one shape and one compilation.
        rows = slice(min(start, size - length), min(start + length, size))
        with jax.enable_x64(x64):  # This one also decides how NumPy arrays are read.
            piece = _keys_as_numbers(program(array_leaves(*piece_inputs(rows), is_awaited=True)))
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(piece), strict=True):
            whole[rows] = part
        return rows.stop

    with ThreadPoolExecutor(workers) as pool:
        for done in pool.map(store, range(0, size, length)):
            if bar is not None:
                bar.show(done, done == size, {})
    results = jax.tree.map(_with_keys_again, results, program.out_info)
    return results if on_disk else jax.device_put(results)


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _keys_as_numbers(tree: Any) -> Any:
    """NumPy cannot hold random keys."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, tree)


def _with_keys_again(numbers: Any, like: Any) -> Any:
    if not _is_key(like):
        return numbers
    return jax.random.wrap_key_data(numbers, impl=jax.random.key_impl(jnp.zeros((), like.dtype)))


def _cannot_pass_by_numpy(leaf: Any) -> bool:
    """Whether an array is spread over devices, or holds random keys."""
    return isinstance(leaf, jax.Array) and (len(leaf.sharding.device_set) > 1 or _is_key(leaf))
