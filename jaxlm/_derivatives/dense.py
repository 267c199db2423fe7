"""The pseudo-inverse of a small Hessian."""

import jax.numpy as jnp

from .._problem.jacobi_svd import eigenpairs
from .._problem.matrices import (
    cholesky_with_inverse,
    diagonal_of,
    restrict_matrix,
    scaled_pseudo_inverse,
    singular_value_floor,
)
from .._transforms.compiled_lanes import in_chunks, where_needed
from .._transforms.dispatcher import LanePolicy
from .._util.arrays import Flag, Matrix, Vector, divide, matmul, sqrt
from .hessian import Hessian

_MOST_UNEXPLAINED = 100


def pseudo_inverse(hessian: Hessian, lanes: LanePolicy) -> Matrix:
    """By Cholesky where that is plainly safe, and by eigenvalues otherwise.

    Rank is judged with the diagonal scaled to one, so that it does not depend on units.
    """
    found, is_doubtful = in_chunks("The Hessian's inverse", _by_cholesky, hessian, lanes)
    name = "The inverse of a nearly singular Hessian"
    return where_needed(
        name, is_doubtful, lambda a: _by_eigenvalues(*a), (hessian, found), found, lanes
    )


def _with_unit_diagonal(matrix: Matrix) -> tuple[Vector, Matrix]:
    scale = divide(1, sqrt(jnp.abs(diagonal_of(matrix))), 1)
    return scale, scale[:, None] * matrix * scale[None]


def _by_cholesky(hessian: Hessian) -> tuple[Matrix, Flag]:
    """The inverse and False or, if the matrix is too nearly singular, the matrix and True."""
    matrix = restrict_matrix(hessian.matrix(), hessian.free)
    scale, scaled = _with_unit_diagonal(matrix)
    root = cholesky_with_inverse(scaled)[1]
    inverse = matmul(root.T, root)
    is_safe = jnp.all(jnp.abs(inverse) * hessian.problem.tolerances.flat < 1)
    is_doubtful = ~is_safe & jnp.all(jnp.isfinite(scaled))
    return jnp.where(is_doubtful, matrix, scale[:, None] * inverse * scale[None]), is_doubtful


def _by_eigenvalues(hessian: Hessian, matrix: Matrix) -> Matrix:
    """Forming the Hessian loses the eigenvalues below ε, since it squares J's condition number.

    Products along its eigenvectors keep them, so it is formed again in that basis.
    """
    scale, scaled = _with_unit_diagonal(matrix)
    basis = scale[:, None] * eigenpairs(scaled)[1]
    problem, eps = hessian.problem, hessian.problem.eps

    def in_basis(exact: bool) -> Matrix:
        product = hessian.operator(exact)
        images = hessian.map(lambda v: product(v) + (v - hessian.restrict(v)), basis.T)
        return matmul(images, basis)

    curvature = in_basis(hessian.exact)
    gauss_newton = in_basis(False) if hessian.exact else curvature
    rounding = singular_value_floor(sum(problem.residual.sizes), len(basis), eps) ** 2
    own, seen = jnp.abs(diagonal_of(curvature)), diagonal_of(gauss_newton)
    is_determined = (seen > rounding) & (seen > own / _MOST_UNEXPLAINED)
    stretch = jnp.where(is_determined, divide(1, sqrt(jnp.maximum(own, seen))), 1)
    values, vectors = eigenpairs(stretch[:, None] * curvature * stretch[None])
    vectors, size = stretch[:, None] * vectors, jnp.abs(values)
    seen = jnp.abs(jnp.sum(vectors * matmul(gauss_newton, vectors), axis=0))
    # Along a curve of minimisers the curvature should be zero, but it is as large as the gradient
    # that the solve left. The Jacobian does vanish along such a direction, so a small eigenvalue
    # counts as zero if JᵀJ explains next to none of it.
    is_flat = (size <= problem.tolerances.flat) & (seen <= size / _MOST_UNEXPLAINED)
    is_lost = size <= jnp.maximum(4 * eps * jnp.max(size), rounding * jnp.sum(vectors**2, axis=0))
    return scaled_pseudo_inverse(matmul(basis, vectors), values, is_flat | is_lost)
