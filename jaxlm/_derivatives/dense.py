"""The pseudo-inverse of a small Hessian."""

import jax
import jax.numpy as jnp

from .._problem.matrices import restrict_matrix, scaled_pseudo_inverse, solve_positive
from .._transforms.lanes import when
from .._util.arrays import Matrix, divide, matmul, root
from .hessian import Hessian


def pseudo_inverse(hessian: Hessian, by_columns: bool) -> Matrix:
    """By Cholesky where that is plainly safe, and by eigenvalues otherwise.

    Rank is judged with the diagonal scaled to one, so that it does not depend on units.
    """
    eps, identity = hessian.problem.eps, jnp.eye(hessian.x.size, dtype=hessian.x.dtype)
    matrix = restrict_matrix(hessian.matrix(by_columns), hessian.free)
    diagonal = jnp.abs(jnp.sum(matrix * identity, axis=1))
    scale = divide(1, root(diagonal), 1)
    scaled = scale[:, None] * matrix * scale[None]
    inverse = solve_positive(scaled, identity)
    small = eps ** (1 / 3)

    def by_eigenvalues() -> Matrix:
        gauss_newton = restrict_matrix(jax.vmap(hessian.operator(False))(identity), hessian.free)
        values, vectors = jnp.linalg.eigh(scaled)
        directions, size = scale[:, None] * vectors, jnp.abs(values)
        seen_by_jacobian = jnp.abs(jnp.sum(directions * matmul(gauss_newton, directions), axis=0))
        # Along a curve of minimisers the curvature should be zero, but it is as large as the
        # gradient that the solve left. The Jacobian does vanish along such a direction, so a small
        # eigenvalue counts as zero if JᵀJ explains next to none of it.
        flat = (size <= small) & (seen_by_jacobian <= size / 100)
        null = flat | (size <= 4 * eps * jnp.max(size))
        return scaled_pseudo_inverse(directions, values, null)

    nearly_singular = ~jnp.all(jnp.abs(inverse) * small < 1) & jnp.all(jnp.isfinite(scaled))
    return when(nearly_singular, by_eigenvalues, scale[:, None] * inverse * scale[None])
