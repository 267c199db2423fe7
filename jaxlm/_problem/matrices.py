"""Small dense linear algebra."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._backend import LARGEST_UNROLLED_MATRIX, LARGEST_UNROLLED_ON_ACCELERATOR, by_platform
from .._util.arrays import Mask, Matrix, Scalar, Vector, divide, epsilon, matmul, norm


def diagonal_matrix(v: Vector) -> Matrix:
    return jnp.where(jnp.eye(v.size, dtype=bool), v[None], 0)


def identity_like(matrix: Matrix) -> Matrix:
    """An identity that `vmap` batches with the matrix. JAX cannot shard a constant to match."""
    is_diagonal = jnp.eye(len(matrix), dtype=bool)
    return jnp.where(is_diagonal, 1, jnp.where(is_diagonal, matrix, 0))


def diagonal_of(matrix: Matrix) -> Vector:
    """`jnp.diagonal` as a slice, which fuses where its gather would not."""
    return lax.slice(matrix.ravel(), [0], [matrix.size], [len(matrix) + 1])


def cholesky_with_inverse(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """L and L⁻¹ for a symmetric LLᵀ. They hold NaN unless the matrix is positive definite."""
    if len(matrix) > LARGEST_UNROLLED_ON_ACCELERATOR:
        return _by_library(matrix)
    return by_platform(_by_library, _by_elimination, matrix)


def inverse_root(matrix: Matrix) -> Matrix:
    """That L⁻¹, for each of very many matrices."""
    is_small = len(matrix) <= LARGEST_UNROLLED_MATRIX
    return (_by_elimination if is_small else cholesky_with_inverse)(matrix)[1]


def _by_library(matrix: Matrix) -> tuple[Matrix, Matrix]:
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return lower, lax.linalg.triangular_solve(
        lower, identity_like(matrix), left_side=True, lower=True
    )


@jax.jit
def _by_elimination(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """It turns [A I] into [Lᵀ L⁻¹], a row at a time."""
    n, rows = len(matrix), []
    work = jnp.concatenate([matrix, identity_like(matrix)], axis=1)
    for k in range(n):
        row = work[0] * lax.rsqrt(jnp.where(work[0, 0] > 0, work[0, 0], jnp.nan))
        rows.append(row)
        work = work[1:, 1:] - row[1 : n - k, None] * row[None, 1:]
    upper = jnp.stack([jnp.pad(row[:-n], (k, 0)) for k, row in enumerate(rows)])
    return upper.T, jnp.stack([row[-n:] for row in rows])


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

    def remove(projector: Matrix, direction: Vector) -> tuple[Matrix, None]:
        # Gram-Schmidt needs its second projection where the directions are nearly parallel.
        for _ in range(2):
            direction = matmul(projector, divide(direction, jnp.max(jnp.abs(direction))))
        direction = divide(direction, norm(direction))
        return projector - direction[:, None] * direction[None], None

    identity = jnp.eye(null.size, dtype=directions.dtype)
    if null.size <= LARGEST_UNROLLED_MATRIX:
        projector = lax.scan(remove, identity, jnp.where(null[:, None], directions.T, 0))[0]
    else:
        basis = jnp.linalg.qr(directions[:, jnp.argsort(~null)])[0]
        basis = jnp.where(jnp.arange(null.size)[None] < jnp.sum(null), basis, 0)
        projector = identity - matmul(basis, basis.T)
    return matmul(projector, matmul(inverse, projector))


def whitened(basis: Matrix, curvature: Matrix) -> Matrix:
    """From rows in which the cost has this curvature, rows in which it has the identity."""
    return solve_triangular(jnp.linalg.cholesky(curvature), basis, lower=True)


def log_determinant(matrix: Matrix) -> Scalar:
    """Of a positive definite matrix."""
    return 2 * jnp.sum(jnp.log(diagonal_of(jnp.linalg.cholesky(matrix))))


def orthonormal_basis(
    columns: Float[Array, "m n"], sizes: Vector | None = None
) -> tuple[Float[Array, "n m"], Mask]:
    """Orthonormal rows that span the columns, and which rows are zero because the rank is low.

    A column's rounding is in proportion to its size, which by default is its norm. The SVD has no
    derivative at equal singular values, so it only mixes the columns to be nearly orthonormal.
    """
    (m, n), frozen = columns.shape, lax.stop_gradient(columns)
    scale = divide(1, jnp.linalg.norm(frozen, axis=0) if sizes is None else sizes)
    unit = jnp.pad(frozen * scale[None], ((0, max(n - m, 0)), (0, 0)))
    _, singular, vectors = jnp.linalg.svd(jnp.nan_to_num(unit), full_matrices=False)
    is_null = singular <= singular_value_floor(m, n, epsilon(columns))
    mix = vectors * scale[None] / jnp.where(is_null, jnp.inf, singular)[:, None]
    rows = matmul(mix, columns.T)
    gram = matmul(rows, rows.T) + diagonal_matrix(is_null.astype(rows.dtype))
    return whitened(rows, gram), is_null
