"""The pseudo-inverse of a small Hessian."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

from .._problem.matrices import (
    diagonal_of,
    restrict_matrix,
    scaled_pseudo_inverse,
    singular_value_floor,
)
from .._transforms.compiled_lanes import Lanes, in_chunks
from .._transforms.lanes import when
from .._util.arrays import Flag, Matrix, Vector, divide, matmul, sqrt
from .hessian import Hessian

_MOST_UNEXPLAINED = 100


def pseudo_inverse(hessian: Hessian, lanes: Lanes) -> Matrix:
    """By Cholesky where that is plainly safe, and by eigenvalues otherwise.

    Rank is judged with the diagonal scaled to one, so that it does not depend on units.
    """
    inverse, is_doubtful = in_chunks("The Hessian's inverse", _by_cholesky, hessian, lanes)

    def if_doubtful(pair: tuple[Hessian, Flag]) -> Matrix:
        hessian, zeros = pair[0], jnp.zeros(pair[0].x.shape * 2, pair[0].x.dtype)
        return when(pair[1], lambda: _by_eigenvalues(hessian), zeros)

    lanes = lanes._replace(obstacle="it needs eigenvalues")
    name = "The inverse of a nearly singular Hessian"
    return when(
        is_doubtful, lambda: in_chunks(name, if_doubtful, (hessian, is_doubtful), lanes), inverse
    )


def _with_unit_diagonal(hessian: Hessian) -> tuple[Vector, Matrix]:
    matrix = restrict_matrix(hessian.matrix(), hessian.free)
    scale = divide(1, sqrt(jnp.abs(diagonal_of(matrix))), 1)
    return scale, scale[:, None] * matrix * scale[None]


def _by_cholesky(hessian: Hessian) -> tuple[Matrix, Flag]:
    """The inverse, and whether the matrix is too nearly singular for it."""
    scale, scaled = _with_unit_diagonal(hessian)
    lower = lax.linalg.cholesky(scaled, symmetrize_input=False)
    root = solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)
    inverse = matmul(root.T, root)
    is_safe = jnp.all(jnp.abs(inverse) * _small(hessian.problem.eps) < 1)
    return scale[:, None] * inverse * scale[None], ~is_safe & jnp.all(jnp.isfinite(scaled))


def _small(eps: float) -> float:
    return eps ** (1 / 3)


def _by_eigenvalues(hessian: Hessian) -> Matrix:
    """Forming the Hessian loses the eigenvalues below ε, since it squares J's condition number.

    Products along its eigenvectors keep them, so it is formed again in that basis.
    """
    scale, scaled = _with_unit_diagonal(hessian)
    basis = scale[:, None] * jnp.linalg.eigh(scaled)[1]
    problem, eps = hessian.problem, hessian.problem.eps

    def in_basis(exact: bool) -> Matrix:
        product = hessian.operator(exact)
        images = hessian.map(lambda v: product(v) + (v - hessian.restrict(v)), basis.T)
        return matmul(images, basis)

    curvature = in_basis(hessian.exact)
    gauss_newton = in_basis(False) if hessian.exact else curvature
    rounding = singular_value_floor(sum(problem.residual.sizes), len(basis), eps) ** 2
    own, seen = jnp.abs(jnp.diagonal(curvature)), jnp.diagonal(gauss_newton)
    is_determined = (seen > rounding) & (seen > own / _MOST_UNEXPLAINED)
    stretch = jnp.where(is_determined, divide(1, sqrt(jnp.maximum(own, seen))), 1)
    values, vectors = jnp.linalg.eigh(stretch[:, None] * curvature * stretch[None])
    vectors, size = stretch[:, None] * vectors, jnp.abs(values)
    seen = jnp.abs(jnp.sum(vectors * matmul(gauss_newton, vectors), axis=0))
    # Along a curve of minimisers the curvature should be zero, but it is as large as the gradient
    # that the solve left. The Jacobian does vanish along such a direction, so a small eigenvalue
    # counts as zero if JᵀJ explains next to none of it.
    is_flat = (size <= _small(eps)) & (seen <= size / _MOST_UNEXPLAINED)
    is_lost = size <= jnp.maximum(4 * eps * jnp.max(size), rounding * jnp.sum(vectors**2, axis=0))
    return scaled_pseudo_inverse(matmul(basis, vectors), values, is_flat | is_lost)
