"""Eigenvalues and singular values of one matrix, by Jacobi's rotations.

The signs of the vectors are not LAPACK's, so `_tracing/phases.py` keeps away what depends on them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .factors import qr
from .loops import for_each, rows_and_columns, squared_size, stored, take, times_real, unit_of

# Convergence is quadratic, and seldom takes half as many.
_MOST_SWEEPS = 40

# From the matrix in hand and two arrays of positions, those entries of the Hermitian matrix.
Entries = Callable[[Array, Array, Array], Array]


class _Rotations(NamedTuple):
    """Row i becomes cos[i] times itself, plus sin[i] times row partners[i]."""

    partners: Array
    cos: Array
    sin: Array

    def of_rows(self, matrix: Array) -> Array:
        mixed = self.sin[:, None] * take(matrix, self.partners)
        is_idle = self.partners == jnp.arange(len(matrix))
        return jnp.where(is_idle[:, None], matrix, times_real(matrix, self.cos[:, None]) + mixed)


def _is_coupled(entries: Entries, work: Array, i: Array, j: Array) -> Array:
    """The second term ends the rotations among entries that are only rounding."""
    eps = float(jnp.finfo(work.dtype).eps)
    diagonal = abs(entries(work, i, i).real * entries(work, j, j).real)
    return (i > j) & (
        squared_size(entries(work, i, j)) > (len(work) * eps) ** 2 * diagonal + eps**4
    )


def _round(entries: Entries, work: Array, number: Array) -> _Rotations:
    """Two rows meet in the round whose number is their sum, modulo the order."""
    own = jnp.arange(len(work), dtype=number.dtype)
    partners = jnp.where(number < own, number + len(work), number) - own
    low, high = jnp.minimum(own, partners), jnp.maximum(own, partners)
    gap = (entries(work, high, high) - entries(work, low, low)).real
    coupling = entries(work, high, low)
    ratio = 2 / (gap + jnp.copysign(jnp.sqrt(gap**2 + 4 * squared_size(coupling)), gap))
    tangent = jnp.where(_is_coupled(entries, work, high, low), times_real(coupling, ratio), 0)
    cos = lax.rsqrt(1 + squared_size(tangent))
    sin = times_real(tangent, cos)
    return _Rotations(partners, stored(cos), stored(jnp.where(own == high, sin, -sin.conj())))


def _diagonalised(
    matrix: Array, entries: Entries, rotated: Callable[[Array, _Rotations], Array]
) -> tuple[Array, Array]:
    """The matrix after all the rotations, and their product. Its entries must be near one."""

    def rotate(number: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        rotations = _round(entries, pair[0], number)
        return rotated(pair[0], rotations), rotations.of_rows(pair[1])

    def goes_on(state: tuple[int, tuple[Array, Array]]) -> Array:
        sweeps, (work, _) = state
        return (sweeps < _MOST_SWEEPS) & _is_coupled(entries, work, *rows_and_columns(work)).any()

    def sweep(state: tuple[int, tuple[Array, Array]]) -> tuple[int, tuple[Array, Array]]:
        return state[0] + 1, for_each(range(len(matrix)), rotate, state[1])

    first = matrix, jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.while_loop(goes_on, sweep, (0, first))[1]


def _nan_unless_finite(matrix: Array, *results: Array) -> list[Array]:
    return [jnp.where(jnp.isfinite(matrix).all(), result, jnp.nan) for result in results]


def _hermitian(matrix: Array) -> Array:
    """From the lower triangle."""
    rows, columns = rows_and_columns(matrix)
    return jnp.where(
        rows > columns, matrix, jnp.where(rows < columns, matrix.conj().T, matrix.real)
    )


def eigh(matrix: Array, lower: bool) -> list[Array]:
    """The eigenvectors as columns, and the eigenvalues in rising order."""

    def entries(work: Array, i: Array, j: Array) -> Array:
        return work.at[i, j].get(mode="clip", wrap_negative_indices=False)

    def rotated(work: Array, rotations: _Rotations) -> Array:
        rows, columns = rows_and_columns(work)
        work = rotations.of_rows(rotations.of_rows(work).conj().T)
        # Rounding would leave too much of the entries that the rotations remove.
        is_removed = (columns == rotations.partners[:, None]) & (rows != columns)
        return _hermitian(jnp.where(is_removed, 0, work))

    matrix = _hermitian(matrix if lower else matrix.conj().T)
    unit = unit_of(matrix)
    work, product = _diagonalised(times_real(matrix, 1 / unit), entries, rotated)
    own = jnp.arange(len(matrix))
    values, order = lax.sort((entries(work, own, own).real * unit, own))
    return _nan_unless_finite(matrix, take(product, order).conj().T, values)


def svd(matrix: Array, full_matrices: bool, compute_uv: bool) -> list[Array]:
    """The singular values in falling order, and then U and Vᴴ if they are wanted."""
    height, width = matrix.shape
    if height < width:
        values, *vectors = svd(matrix.T, full_matrices, compute_uv)
        return [values, *(a.T for a in reversed(vectors))]

    def entries(work: Array, i: Array, j: Array) -> Array:
        return jnp.sum(take(work, i) * take(work, j).conj(), -1)

    unit = unit_of(matrix)
    basis, square = qr(times_real(matrix, 1 / unit), full_matrices)
    work, product = _diagonalised(square[:width], entries, lambda work, turn: turn.of_rows(work))
    negated, order = lax.sort((-jnp.sum(squared_size(work), 1), jnp.arange(width)))
    values = jnp.sqrt(-negated) * unit
    if not compute_uv:
        return _nan_unless_finite(matrix, values)
    # The rows are now orthogonal. Unlike a division, QR also gives a direction to a row of zeros.
    right, diagonal = qr(take(work, order).conj().T, full_matrices=False)
    right = jnp.where(jnp.diagonal(diagonal).real < 0, -right, right)
    left = jnp.hstack([basis[:, :width] @ take(product, order).conj().T, basis[:, width:]])
    return _nan_unless_finite(matrix, values, left, right.conj().T)
