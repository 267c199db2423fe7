"""A batch in pieces, so that its data need not be copied or read from disk all at once."""

import math
import operator
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import aligned_bytes
from .._loop.progress import Progress
from .._tracing.cache import array_leaves, compiled, jitted
from .stored import StoredArray, read_whole

# A piece of this size is read from disk at a time, and takes long enough to hide its dispatch.
_PIECE_BYTES = 2**24
# A progress bar moves about this often, or less if the pieces would be too short to fill lanes.
_REPORTS, _LEAST_REPORTED = 100, 2048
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
) -> Any:
    """`function(*inputs(batch, progress))`, if it treats the rows of the batch independently."""
    leaves = jax.tree.leaves(batch)
    size, on_disk = leaves[0].shape[0], any(isinstance(a, np.memmap | StoredArray) for a in leaves)
    rounds = math.ceil(sum(a.nbytes for a in leaves if not isinstance(a, jax.Array)) / _PIECE_BYTES)
    if progress:
        rounds = max(rounds, min(size // _LEAST_REPORTED, _REPORTS))
    if rounds <= 1 or any(map(_cannot_pass_by_numpy, leaves)):
        return compiled(function, *inputs(read_whole(batch), progress))

    length = math.ceil(size / rounds)
    if length > 8 * _ALIGNED_ROWS:
        length = min(math.ceil(length / _ALIGNED_ROWS) * _ALIGNED_ROWS, size)
    batch = jax.tree.map(lambda a: a if isinstance(a, StoredArray) else np.asarray(a), batch)
    results = None
    bar = Progress("problem", size) if progress else None
    for start in range(0, size, length):
        # The last piece overlaps its neighbour, so that all have one shape and one compilation.
        rows = slice(min(start, size - length), min(start + length, size))
        given = inputs(jax.tree.map(operator.itemgetter(rows), batch), False)
        piece = jitted(function, *given)(array_leaves(*given, is_awaited=True))
        numbers = _keys_as_numbers(piece)
        if results is None:
            results = jax.tree.map(lambda part: _allocate(part, size, on_disk), numbers)
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(numbers), strict=True):
            whole[rows] = part
        if bar is not None:
            bar.show(rows.stop, rows.stop == size, {})
    results = jax.tree.map(_with_keys_again, results, piece)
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
