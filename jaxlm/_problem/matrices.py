"""Small dense linear algebra."""

import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax
from jaxtyping import Array, Float

from .._backend import LARGEST_UNROLLED_MATRIX
from .._util.arrays import Mask, Matrix, Vector, matmul


def diagonal_matrix(v: Vector) -> Matrix:
    return jnp.where(jnp.eye(v.size, dtype=bool), v[None], 0)


def solve_positive(
    matrix: Matrix, rhs: Float[Array, "n k"], batched: bool = True
) -> Float[Array, "n k"]:
    """Solve with a symmetric matrix. The result is NaN unless it is positive definite."""
    n = len(matrix)
    if n > LARGEST_UNROLLED_MATRIX or not batched:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), rhs)
    # This is Gauss-Jordan elimination. A positive definite matrix needs no pivoting.
    work = jnp.concatenate([matrix, rhs], axis=1)
    row_number = lax.broadcasted_iota(jnp.int32, (n, 1), 0)
    for k in range(n):
        column, rest = work[:, :1], work[:, 1:]
        pivot = column[k : k + 1]
        row = rest[k : k + 1] / jnp.where(pivot > 0, pivot, jnp.nan)
        work = jnp.where(row_number == k, row, rest - column * row)
    return work


def restrict_matrix(matrix: Matrix, free: Mask | None) -> Matrix:
    """The matrix with the identity in the rows and columns that are not free."""
    if free is None:
        return matrix
    return jnp.where(free[:, None] & free[None], matrix, jnp.eye(free.size, dtype=matrix.dtype))


def scaled_pseudo_inverse(directions: Matrix, values: Vector, null: Mask) -> Matrix:
    """A⁺, given directions V with VᵀAV = diag(values), of which some span A's null space.

    Inverting the other values gives solutions of least scaled norm. Projecting out the null
    space makes them least in the user's own norm.
    """
    inverse = matmul(directions / jnp.where(null, jnp.inf, values)[None], directions.T)
    basis = jnp.linalg.qr(directions[:, jnp.argsort(~null)])[0]
    basis = jnp.where(jnp.arange(null.size)[None] < jnp.sum(null), basis, 0)
    projector = jnp.eye(null.size, dtype=basis.dtype) - matmul(basis, basis.T)
    return matmul(projector, matmul(inverse, projector))


def inverse_positive(matrix: Matrix, batched: bool) -> Matrix:
    """The inverse of a symmetric matrix. It is NaN unless the matrix is positive definite."""
    n = len(matrix)
    if n > LARGEST_UNROLLED_MATRIX or not batched:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), jnp.eye(n, dtype=matrix.dtype))
    # The sweep operator is Gauss-Jordan elimination that builds the inverse in place.
    rows, columns = (lax.broadcasted_iota(jnp.int32, (n, n), axis) for axis in (0, 1))
    for k in range(n):
        pivot = matrix[k : k + 1, k : k + 1]
        row = jnp.where(columns[:1] == k, -1, matrix[k : k + 1])
        column = jnp.where(rows[:, :1] == k, -1, matrix[:, k : k + 1])
        kept = jnp.where((rows == k) | (columns == k), 0, matrix)
        matrix = kept - column * (row / jnp.where(pivot > 0, pivot, jnp.nan))
    return -matrix
