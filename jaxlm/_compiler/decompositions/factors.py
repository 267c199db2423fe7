"""LU, QR and Cholesky factors of one matrix, real or complex, with LAPACK's pivots and signs."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .loops import for_each, rows_and_columns, squared_size, take, times_real, unit_of


def _swapped(array: Array, k: Array, other: Array) -> Array:
    """The array with two rows exchanged."""
    rows = jnp.arange(len(array)).reshape(-1, *[1] * (array.ndim - 1))
    return jnp.where(rows == k, take(array, other), jnp.where(rows == other, take(array, k), array))


def lu(matrix: Array) -> tuple[Array, Array, Array]:
    """Both factors in one matrix, the row that each step exchanged, and the order that results."""
    rows, columns = rows_and_columns(matrix)
    order, steps = rows[:, 0], jnp.arange(min(matrix.shape), dtype=np.int32)

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        work, pivots = state
        column = take(work, k, 1)
        sizes = abs(column.real) + abs(column.imag)
        best = jnp.maximum(jnp.argmax(jnp.where(order < k, -1, sizes)).astype(np.int32), k)
        work = _swapped(work, k, best)
        row, column = take(work, k), take(work, k, 1)[:, None]
        # A zero pivot has only zeros below it, and the factors of a singular matrix are finite.
        factors = column / jnp.where(take(row, k) == 0, 1, take(row, k))
        below = jnp.where(columns > k, work - factors * row, jnp.where(columns < k, work, factors))
        return jnp.where(rows > k, below, work), jnp.where(steps == k, best, pivots)

    factors, pivots = for_each(range(len(steps)), eliminate, (matrix, steps))
    return factors, pivots, pivots_to_permutation(pivots, len(matrix))


def pivots_to_permutation(pivots: Array, permutation_size: int) -> Array:
    def exchange(k: Array, order: Array) -> Array:
        return _swapped(order, k, take(pivots, k))

    return for_each(range(len(pivots)), exchange, jnp.arange(permutation_size, dtype=np.int32))


def cholesky(matrix: Array) -> Array:
    """All of the lower triangle is NaN unless the matrix is positive definite."""
    rows, columns = rows_and_columns(matrix)

    def eliminate(k: Array, work: Array) -> Array:
        pivot = take(take(work, k), k).real
        root = jnp.sqrt(jnp.where(pivot > 0, pivot, jnp.nan))
        column = jnp.where(rows[:, 0] == k, root, times_real(take(work, k, 1), 1 / root))
        rest = work - column[:, None] * column.conj()
        return jnp.where(columns > k, rest, jnp.where(columns < k, work, column[:, None]))

    lower = jnp.tril(for_each(range(len(matrix)), eliminate, matrix))
    return jnp.where(lower[-1, -1].real > 0, lower, lower * jnp.nan)


def triangular_solve(
    matrix: Array,
    rhs: Array,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Array:
    matrix = matrix.conj() if conjugate_a else matrix
    if transpose_a == left_side:
        matrix, lower = matrix.T, not lower
    work = (rhs if left_side else rhs.T).reshape(len(matrix), -1)
    rows = rows_and_columns(work)[0]

    def substitute(k: Array, work: Array) -> Array:
        column, row = take(matrix, k, 1), take(work, k)
        row = row if unit_diagonal else row * (1 / take(column, k))
        is_later = rows > k if lower else rows < k
        return jnp.where(is_later, work - column[:, None] * row, jnp.where(rows == k, row, work))

    work = for_each(range(len(matrix))[:: 1 if lower else -1], substitute, work)
    return (work if left_side else work.T).reshape(rhs.shape)


def _reflected(work: Array, packed: Array, k: Array, weight: Array) -> Array:
    """(I − weight vvᴴ) work, where v is zero, then one, and then the rest of a packed column."""
    rows = rows_and_columns(work)[0]
    v = jnp.where(rows[:, 0] == k, 1, packed)[:, None]
    overlaps = jnp.sum(jnp.where(rows < k, 0, v.conj() * work), 0)
    return jnp.where(rows < k, work, work - v * (weight * overlaps))


def reflections(matrix: Array) -> tuple[Array, Array]:
    """R with Householder's vectors below it, and their weights, as LAPACK's `geqrf` has them."""
    rows, columns = rows_and_columns(matrix)
    order, steps = rows[:, 0], jnp.arange(min(matrix.shape))

    def reflect(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        work, weights = state
        column = jnp.where(order < k, 0, take(work, k, 1))
        is_reduced = jnp.all((order <= k) | (column == 0)) & (take(column, k).imag == 0)
        column = times_real(column, 1 / (unit := unit_of(column)))
        first, norm = take(column, k), jnp.sqrt(jnp.sum(squared_size(column)))
        diagonal = jnp.where(is_reduced, first.real, -jnp.copysign(norm, first.real))
        weight = jnp.where(is_reduced, 0, 1 - first / diagonal)
        column *= jnp.where(is_reduced, 0, 1 / (first - diagonal))
        own = jnp.where(rows > k, column[:, None], jnp.where(rows < k, work, diagonal * unit))
        rest = _reflected(work, column, k, weight.conj())
        work = jnp.where(columns > k, rest, jnp.where(columns < k, work, own))
        return work, jnp.where(steps == k, weight, weights)

    return for_each(range(len(steps)), reflect, (matrix, jnp.zeros(len(steps), matrix.dtype)))


def product_of_reflections(packed: Array, weights: Array, width: int | None = None) -> Array:
    """The first columns of Q."""

    def reflect(k: Array, work: Array) -> Array:
        return _reflected(work, take(packed, k, 1), k, take(weights, k))

    identity = jnp.eye(len(packed), width or packed.shape[1], dtype=packed.dtype)
    return for_each(range(len(weights))[::-1], reflect, identity)


def qr(matrix: Array, full_matrices: bool) -> tuple[Array, Array]:
    packed, weights = reflections(matrix)
    width = len(matrix) if full_matrices else len(weights)
    return product_of_reflections(packed, weights, width), jnp.triu(packed[:width])
