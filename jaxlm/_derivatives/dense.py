"""The pseudo-inverse of a small Hessian."""

import jax.numpy as jnp

from .._problem.matrices import (
    restrict_matrix,
    scaled_pseudo_inverse,
    singular_value_floor,
    solve_positive,
)
from .._transforms.lanes import when
from .._util.arrays import Matrix, divide, matmul, sqrt
from .hessian import Hessian

_MOST_UNEXPLAINED = 100


def pseudo_inverse(hessian: Hessian) -> Matrix:
    """By Cholesky where that is plainly safe, and by eigenvalues otherwise.

    Rank is judged with the diagonal scaled to one, so that it does not depend on units.
    """
    eps, identity = hessian.problem.eps, jnp.eye(hessian.x.size, dtype=hessian.x.dtype)
    matrix = restrict_matrix(hessian.matrix(), hessian.free)
    diagonal = jnp.abs(jnp.sum(matrix * identity, axis=1))
    scale = divide(1, sqrt(diagonal), 1)
    scaled = scale[:, None] * matrix * scale[None]
    inverse = solve_positive(scaled, identity)
    nearly_singular = ~jnp.all(jnp.abs(inverse) * _small(eps) < 1) & jnp.all(jnp.isfinite(scaled))
    return when(
        nearly_singular,
        lambda: _by_eigenvalues(hessian, scale[:, None] * jnp.linalg.eigh(scaled)[1]),
        scale[:, None] * inverse * scale[None],
    )


def _small(eps: float) -> float:
    return eps ** (1 / 3)


def _by_eigenvalues(hessian: Hessian, basis: Matrix) -> Matrix:
    """`basis` holds eigenvectors of the Hessian as it was first formed, with a unit diagonal.

    Forming it lost the eigenvalues below ε, since it squares the Jacobian's condition number.
    Products along those vectors keep them, so the Hessian is formed again in that basis.
    """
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
