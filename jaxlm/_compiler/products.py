"""Products of matrices: unrolled if they are small or sparse, and otherwise in tiles."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .arrays import Array, Entry, Index, Kind, Nest, dense, filled, flat, placed, strips, uniform
from .control import loop, new_iteration
from .graph import ENTRIES, Node, Unsupported, after, buffer, const, counter, tiling
from .indexing import reshape, transpose
from .reductions import is_looped, reduced, total
from .scalars import (
    Position,
    add,
    as_node,
    convert,
    less,
    load,
    maximum,
    minimum,
    mul,
    scaled,
    select,
    store,
)

_LARGEST_MATRIX = 128  # in its shorter side, unless it is the Jacobian
# The lanes' copies of a larger Jacobian would not stay in the cache.
_MOST_STORED_ENTRIES = 2**15
# Derivatives may have no zeros left to skip, and a product must compile quickly even then.
_MOST_WRITTEN_TERMS = 2**13


def sum_of_products(
    shape: Sequence[int],
    dtype: np.dtype,
    lengths: Sequence[int],
    factors: tuple[Array, Array],
    indices: Callable[[Index, Index], Sequence[Index]],
) -> Array:
    """`indices(i, k)` has the index of each factor in term k of entry i."""

    def term(i: Index, k: Index) -> Node:
        pairs = zip(factors, indices(i, k), strict=True)
        return mul(*[convert(x.shared_at(index, i + k), dtype) for x, index in pairs])

    left, right = (x.is_sparse for x in factors)
    result = reduced("add", shape, dtype, lengths, term, left or right, from_zero=True)
    return dense(result) if left and right else result  # as JᵀJ is


def dot(a: Array, b: Array, shape: Sequence[int], dtype: np.dtype, numbers: Any) -> Array:
    summed, batch = numbers
    sides = list(zip((a, b), summed, batch, strict=True))
    free = [[k for k in range(len(x.shape)) if k not in (*s, *t)] for x, s, t in sides]
    largest = max(_LARGEST_MATRIX, tiling().longest_sparse)
    for x, own, inner in zip((a, b), free, summed, strict=True):
        if min(math.prod(x.shape[k] for k in axes) for axes in (own, inner)) > largest:
            raise Unsupported(
                f"it multiplies by a matrix of shape {x.shape}, and XLA is faster when both sides "
                f"are over {_LARGEST_MATRIX}"
            )
    starts = len(batch[0]), len(batch[0]) + len(free[0])

    def indices(i: Index, k: Index) -> list[Index]:
        return [
            placed(len(x.shape), (shared, i), (own, i[start:]), (inner, k))
            for (x, inner, shared), own, start in zip(sides, free, starts, strict=True)
        ]

    def entry(i: Index) -> Node:
        def term(k: Index) -> Node:
            pairs = zip((a, b), indices(i, k), strict=True)
            return mul(*[convert(x.kept_at(index), dtype) for x, index in pairs])

        return add(total("add", dtype, lengths, term, i), 0)

    lengths = [a.shape[k] for k in summed[0]]
    terms = math.prod(n for n in (*shape, *lengths) if n <= tiling().longest_sparse)
    is_short = terms <= _MOST_WRITTEN_TERMS and not is_looped(lengths, is_sparse=True)
    if not tiling().tile or (a.is_sparse != b.is_sparse and is_short):
        return sum_of_products(shape, dtype, lengths, (a, b), indices)
    of_sides = range(*starts), range(starts[1], len(shape))
    axes = [max(own, key=shape.__getitem__) for own in of_sides if own]
    if len(axes) < 2 or min(shape[k] for k in axes) <= 2 * tiling().tile or math.prod(lengths) <= 1:
        factors = (a, b) if terms <= _MOST_WRITTEN_TERMS else (dense(a), dense(b))
        return sum_of_products(shape, dtype, lengths, factors, indices)
    is_symmetric = a is b and summed[0] == summed[1] and len(shape) == 2
    if is_symmetric and a.size > _MOST_STORED_ENTRIES:
        rows = transpose(a, [*free[0], *summed[0]])
        return _gram_by_blocks(reshape(rows, (shape[0], math.prod(lengths))), dtype)
    return _Tiled(shape, dtype, entry, axes, is_symmetric)


class _Tiled(Array):
    """A stored product of matrices, computed in tiles whose sums fit in registers.

    A symmetric one computes only the tiles of one triangle.
    """

    def __init__(
        self,
        shape: Sequence[int],
        dtype: np.dtype,
        entry: Entry,
        axes: Sequence[int],
        is_symmetric: bool,
    ) -> None:
        super().__init__(shape, dtype, entry, Kind.ONCE)
        self._axes, self._is_symmetric = axes, is_symmetric

    def _nest(self) -> Nest:
        rank, side = len(self.shape), tiling().tile
        others = [a for a in range(rank) if a not in self._axes]
        outer = Nest.over([self.shape[a] for a in others], 1)
        (height, width), level = (self.shape[a] for a in self._axes), len(outer.counters)
        down, rows = strips(height, side, level)
        across, columns = strips(width, side, level + 1, down if self._is_symmetric else None)
        pairs = list(itertools.product(rows, columns))
        pairs += [pair[::-1] for pair in pairs if self._is_symmetric]
        indices = [placed(rank, (others, outer.indices[0]), (self._axes, pair)) for pair in pairs]
        return Nest([*outer.counters, down, across], indices)


def _gram_by_blocks(matrix: Array, dtype: np.dtype) -> Array:
    """AAᵀ, for which only a block of A's columns is ever stored.

    Each block adds to the tiles of one triangle, in place. So they may not overlap, and A gets
    further rows up to a whole number of tiles.
    """
    (height, length), side = matrix.shape, tiling().tile
    iterations = math.ceil(length / tiling().block)
    padded, width = side * math.ceil(height / side), math.ceil(length / iterations)
    iteration, sums = new_iteration(), buffer(padded**2, dtype, varies=True)
    own = counter(width, (ENTRIES, 1))
    column = add(minimum(as_node(scaled(iteration, width)), length - width), own)
    is_counted = less(column, scaled(iteration, width))  # The last block overlaps its neighbour.
    entries = [select(is_counted, 0, convert(matrix.at((i, column)), dtype)) for i in range(height)]
    nest = Nest([own], [(i, own) for i in range(padded)])
    values = entries + entries[-1:] * (padded - height)
    block = filled((padded, width), dtype, [(nest, nest.indices, values)])
    down = counter(padded // side, (ENTRIES, 1))
    across = counter(add(down, 1), (ENTRIES, 2))

    def added(i: Position, j: Position) -> Node:
        def term(k: Index) -> Node:
            return mul(*(load(block, flat((padded, width), (row, *k))) for row in (i, j)))

        place = flat((padded, padded), (i, j))
        part = total("add", dtype, [as_node(width)], term, (iteration, i, j))
        return store(sums, place, add(load(after(sums, iteration), place), part))

    tile = itertools.product(*([scaled(c, side, k) for k in range(side)] for c in (down, across)))
    stores = [Nest([down, across], []).repeated(added(i, j)) for i, j in tile]
    zeros = uniform((padded, padded), const(0, dtype)).stores(after(sums, iteration))
    memory = after(sums, loop(iteration, less(iteration, iterations), zeros, stores))

    def entry(index: Index) -> Node:
        i, j = map(as_node, index)
        return load(memory, flat((padded, padded), (maximum(i, j), minimum(i, j))))

    return Array((height, height), dtype, entry, Kind.VIEW)
