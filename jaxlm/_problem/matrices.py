"""Small dense linear algebra."""

import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax

from .._backend import LARGEST_UNROLLED_MATRIX
from .._util.arrays import Mask, Matrix, Vector, matmul


def diagonal_matrix(v: Vector) -> Matrix:
    return jnp.where(jnp.eye(v.size, dtype=bool), v[None], 0)


def diagonal_of(matrix: Matrix) -> Vector:
    """`jnp.diagonal` as a slice, which fuses where its gather would not."""
    return lax.slice(matrix.ravel(), [0], [matrix.size], [len(matrix) + 1])


def inverse_root(matrix: Matrix) -> Matrix:
    """L⁻¹ for a symmetric LLᵀ. It is NaN unless the matrix is positive definite."""
    n, identity = len(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    if n > LARGEST_UNROLLED_MATRIX:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
    # Elimination turns [A I] into [Lᵀ L⁻¹], a row at a time.
    work, rows = jnp.concatenate([matrix, identity], axis=1), []
    for left in range(n, 0, -1):
        row = work[0, 1:] * lax.rsqrt(jnp.where(work[0, 0] > 0, work[0, 0], jnp.nan))
        rows.append(row[left - 1 :])
        work = work[1:, 1:] - row[: left - 1, None] * row[None]
    return jnp.stack(rows)


def restrict_matrix(matrix: Matrix, free: Mask | None) -> Matrix:
    """The matrix with the identity in the rows and columns that are not free."""
    if free is None:
        return matrix
    return jnp.where(free[:, None] & free[None], matrix, jnp.eye(free.size, dtype=matrix.dtype))


def singular_value_floor(rows: int, columns: int, eps: float) -> float:
    """The singular value below which rounding hides the rank of a matrix with unit columns."""
    return 4 * max(columns, rows**0.5) * eps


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
