"""`vmap` in pieces, for when all the lanes at once would take too much memory."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr
from jaxtyping import Array, Int

from .._tracing.walk import entries_made, equations
from .._util.arrays import Vector

# So few directions, or so few entries, are not worth the cost of a loop.
_FEW_DIRECTIONS, _FEW_ENTRIES = 8, 2**22
# A derivative holds about this many arrays as large as the largest, for each direction.
_ARRAYS_IN_USE = 16


def map_in_pieces(function: Callable[[Int[Array, " width"]], Any], size: int, width: int) -> Any:
    """`function(arange(size))`, for a function with a row of results for each number."""
    width = jax.core.min_dim(width, size)
    lanes = jnp.arange(width, dtype=jnp.int32)
    if size == width:
        return function(lanes)

    def piece(number: Array, outputs: Any) -> Any:
        # The last piece overlaps its neighbour, which saves padding and a second compilation.
        start = jnp.minimum(number * width, size - width).astype(jnp.int32)
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            outputs,
            function(start + lanes),
        )

    function = jax.jit(function)  # It is then traced only once.
    blank = jax.tree.map(
        lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), jax.eval_shape(function, lanes)
    )
    return lax.fori_loop(0, -(-size // width), piece, blank)


def even_width(size: int, most: int) -> int:
    """The narrowest pieces that are no more numerous than those of width `most`."""
    if jax.export.is_symbolic_dim(size):
        return jax.core.min_dim(size, most)
    return math.ceil(size / math.ceil(size / max(most, 1)))


def map_over_basis(function: Callable[[Vector], Any], like: Any, width: int) -> Any:
    """The function's results for each unit vector of the type `like`, stacked."""

    def rows(numbers: Array) -> Any:
        return jax.vmap(function)(jax.nn.one_hot(numbers, like.size, dtype=like.dtype))

    return map_in_pieces(rows, like.size, width)


def affordable_directions(
    function: Callable[[Vector], Any], x: Vector, wanted: int, most_entries: float = math.inf
) -> int:
    """How many derivatives of the function fit at once in about the memory of its Jacobian."""
    # A loop would have to spell out the sharding of its results along explicit axes.
    if wanted <= _FEW_DIRECTIONS or jax.sharding.get_abstract_mesh().explicit_axes:
        return wanted
    traced = jax.make_jaxpr(lambda x: function(x))(x)
    jacobian = x.size * sum(result.size for result in traced.out_avals)
    budget = int(max(min(jacobian, most_entries), _FEW_ENTRIES))
    largest = max(largest_array(traced.jaxpr), x.size)
    if wanted * largest <= 2 * budget:
        return wanted
    return even_width(wanted, budget // (_ARRAYS_IN_USE * largest))


def largest_array(jaxpr: Jaxpr) -> int:
    return max((size for e in equations(jaxpr) for size in entries_made(e)), default=0)
