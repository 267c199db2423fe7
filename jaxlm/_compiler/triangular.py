"""Cholesky factorisation and triangular solves, each of which finds a row from the earlier ones."""

import functools
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from .arrays import Array, Index, Nest, derived, flat, in_memory, is_small, of_entries, strips
from .control import loop, new_iteration
from .graph import Node, after, buffer, tiling
from .indexing import reshape, reverse, transpose
from .reductions import total
from .scalars import (
    Position,
    add,
    apply,
    as_node,
    div,
    less,
    load,
    mul,
    scaled,
    select,
    split,
    store,
    sub,
)

Earlier = Callable[[Position, Position], Node]
Entry = Callable[[Position, Position, Earlier], Node]
# So many sums of a long row share a loop, which keeps them in registers.
_STRIP = 8


def _row_by_row(
    shape: tuple[int, ...], dtype: np.dtype, entry: Entry, is_upper: bool = False
) -> Array:
    """The matrix of `entry(i, j, earlier)`, where `earlier(k, j)` reads a row above row i.

    With `is_upper`, the entries below the diagonal may hold anything.
    """
    height, width = shape
    if is_small(shape):
        entries: list[Node] = []
        for i, j in np.ndindex(shape):
            entries.append(entry(i, j, lambda k, j: entries[cast(int, flat(shape, (k, j)))]))
        return of_entries(shape, dtype, entries)
    iteration, memory = new_iteration(), buffer(height * width, dtype, varies=True)
    nest = Nest([], [(j,) for j in range(width)])
    if width > max(2 * _STRIP, tiling().longest_unrolled):
        last = split(scaled(iteration, -1, width - 1), _STRIP)[0] if is_upper else None
        strip, from_the_end = strips(width, _STRIP, 1, last)
        nest = Nest([strip], [(scaled(j, -1, width - 1),) for j in from_the_end])

    def earlier(k: Position, j: Position) -> Node:
        return load(after(memory, iteration), flat(shape, (k, j)))

    stores = [
        nest.repeated(store(memory, flat(shape, (iteration, j)), entry(iteration, j, earlier)))
        for (j,) in nest.indices
    ]
    return in_memory(shape, after(memory, loop(iteration, less(iteration, height), compute=stores)))


def _less_earlier(first: Node, index: Index, term: Callable[[Position], Node]) -> Node:
    """first − Σ term(k), over the rows k above the entry with this index."""
    return sub(first, total("add", first.dtype, index[:1], lambda k: term(*k), index))


def cholesky(matrix: Array) -> Array:
    """The lower factor. As in JAX, all of it is NaN unless the matrix is positive definite."""
    n = matrix.shape[-1]

    def entry(i: Position, j: Position, earlier: Earlier) -> Node:
        def remainder(j: Position) -> Node:
            first = matrix.kept_at((j, i))
            return _less_earlier(first, (i, j), lambda k: mul(earlier(k, i), earlier(k, j)))

        root = apply("sqrt", select(less(0, pivot := remainder(i)), pivot, np.nan))
        return select(less(as_node(i), j), mul(remainder(j), div(1, root)), root)

    upper = _row_by_row(matrix.shape, matrix.dtype, entry, is_upper=True)
    # A NaN in any pivot reaches the last. Adding −0 changes nothing.
    spoilt = functools.cache(lambda: select(less(0, last := upper.at((n - 1, n - 1))), -0.0, last))

    def lower(index: Index) -> Node:
        i, j = index
        return add(select(less(as_node(i), j), 0, upper.at((j, i))), spoilt())

    return derived(matrix.shape, matrix.dtype, lower, [])


def solve(matrix: Array, rhs: Array, params: dict[str, Any]) -> Array:
    """Every kind is turned into forward substitution."""
    if len(rhs.shape) == 1:
        column = (rhs.size, 1) if params["left_side"] else (1, rhs.size)
        return reshape(solve(matrix, reshape(rhs, column), params), rhs.shape)
    is_left, is_lower = params["left_side"], params["lower"]
    if params["transpose_a"] == is_left:
        matrix, is_lower = transpose(matrix, (1, 0)), not is_lower
    rhs = rhs if is_left else transpose(rhs, (1, 0))
    if not is_lower:
        matrix, rhs = reverse(matrix, (0, 1)), reverse(rhs, (0,))

    def entry(i: Position, j: Position, earlier: Earlier) -> Node:
        def term(k: Position) -> Node:
            return mul(matrix.kept_at((i, k)), earlier(k, j))

        scale = 1 if params["unit_diagonal"] else div(1, matrix.kept_at((i, i)))
        return mul(_less_earlier(rhs.kept_at((i, j)), (i, j), term), scale)

    found = _row_by_row(rhs.shape, rhs.dtype, entry)
    found = found if is_lower else reverse(found, (0,))
    return found if is_left else transpose(found, (1, 0))
