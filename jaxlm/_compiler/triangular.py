"""Cholesky factorisation and triangular solves, each of which finds a row from the earlier ones."""

import functools
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from .arrays import MOST_UNROLLED, Array, Index, derived, flat, in_memory, is_small, of_entries
from .control import loop, new_turn
from .graph import Node, Unsupported, after, buffer
from .indexing import reshape, reverse, transpose
from .reductions import total
from .scalars import Position, add, apply, as_node, div, less, load, mul, scaled, select, store, sub

Earlier = Callable[[Position, Position], Node]


def _row_by_row(
    shape: tuple[int, ...], dtype: np.dtype, row: Callable[[Position, Earlier], list[Node]]
) -> Array:
    """The matrix with `row(i, earlier)` as row i, where `earlier(k, j)` reads a row above it."""
    if len(shape) != 2 or shape[1] > MOST_UNROLLED:
        raise Unsupported(
            f"it factorises or solves for an array of shape {shape}, where the limit is one matrix "
            f"of {MOST_UNROLLED} columns"
        )
    height, width = shape
    if is_small(shape):
        entries: list[Node] = []
        for i in range(height):
            entries.extend(row(i, lambda k, j: entries[cast(int, flat(shape, (k, j)))]))
        return of_entries(shape, dtype, entries)
    turn, memory = new_turn(), buffer(height * width, dtype, varies=True)
    values = row(turn, lambda k, j: load(after(memory, turn), scaled(k, width, j)))
    stores = [store(memory, scaled(turn, width, j), value) for j, value in enumerate(values)]
    return in_memory(shape, after(memory, loop(turn, less(turn, height), compute=stores)))


def _less_earlier(
    first: Node, i: Position, weight: Callable[[Position], Node], earlier: Any
) -> Node:
    """first − Σ weight(k) earlier(k), over the rows k above row i."""

    def term(k: Index) -> Node:
        return mul(weight(k[0]), earlier(k[0]))

    return sub(first, total("add", first.dtype, [i], term, (i,)))


def cholesky(matrix: Array) -> Array:
    """The lower factor. As in JAX, all of it is NaN unless the matrix is positive definite."""
    n = matrix.shape[-1]

    def column(j: Position, earlier: Earlier) -> list[Node]:
        def remainder(i: Position) -> Node:
            return _less_earlier(
                matrix.kept_at((i, j)), j, lambda k: earlier(k, j), lambda k: earlier(k, i)
            )

        pivot = remainder(j)
        root = apply("sqrt", select(less(0, pivot), pivot, np.nan))
        below = [mul(remainder(i), div(1, root)) for i in range(n)]
        return [
            select(less(i, as_node(j)), 0, select(less(as_node(j), i), below[i], root))
            for i in range(n)
        ]

    upper = _row_by_row(matrix.shape, matrix.dtype, column)
    # A NaN in any pivot reaches the last. Adding −0 changes nothing.
    spoilt = functools.cache(lambda: select(less(0, last := upper.at((n - 1, n - 1))), -0.0, last))
    return derived(matrix.shape, matrix.dtype, lambda i: add(upper.at(i[::-1]), spoilt()), [])


def solve(matrix: Array, rhs: Array, params: dict[str, Any]) -> Array:
    """Every kind is turned into forward substitution."""
    if len(matrix.shape) != 2:
        raise Unsupported(f"it solves with a stack of matrices, of shape {matrix.shape}")
    if len(rhs.shape) == 1:
        column = (rhs.size, 1) if params["left_side"] else (1, rhs.size)
        return reshape(solve(matrix, reshape(rhs, column), params), rhs.shape)
    is_left, is_lower = params["left_side"], params["lower"]
    if params["transpose_a"] == is_left:
        matrix, is_lower = transpose(matrix, (1, 0)), not is_lower
    rhs = rhs if is_left else transpose(rhs, (1, 0))
    if not is_lower:
        matrix, rhs = reverse(matrix, (0, 1)), reverse(rhs, (0,))

    def row(i: Position, earlier: Earlier) -> list[Node]:
        def remainder(j: int) -> Node:
            return _less_earlier(
                rhs.kept_at((i, j)), i, lambda k: matrix.kept_at((i, k)), lambda k: earlier(k, j)
            )

        scale = 1 if params["unit_diagonal"] else div(1, matrix.kept_at((i, i)))
        return [mul(remainder(j), scale) for j in range(rhs.shape[1])]

    found = _row_by_row(rhs.shape, rhs.dtype, row)
    found = found if is_lower else reverse(found, (0,))
    return found if is_left else transpose(found, (1, 0))
