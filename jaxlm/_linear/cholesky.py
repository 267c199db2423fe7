"""Cholesky on the normal equations."""

import math

import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax
from jaxtyping import Array, Float

from .._problem.dense import Gram
from .._problem.problem import Lineariser
from .._util.arrays import Count, Mask, Matrix, Vector, count
from .system import LinearSolver, System, diagonal_matrix

_MOST_UNROLLED = 8


def solve_positive(matrix: Matrix, rhs: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Solve with a symmetric matrix. The result is NaN unless it is positive definite."""
    n = len(matrix)
    if n > _MOST_UNROLLED:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), rhs)
    # A library call for each tiny matrix of a batch costs several times this arithmetic, which
    # is Cholesky's elimination without square roots, applied above the pivot as well as below.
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


class Cholesky(LinearSolver):
    """Solve (JᵀJ + γLᵀL)s = −g directly. The fastest choice up to a few hundred unknowns."""

    def _lineariser(self) -> Lineariser:
        return Gram()

    def _solve(self, system: System) -> tuple[Vector, Count]:
        matrix = system.point.jacobian + system.damping * system.metric.squared_matrix()
        matrix += diagonal_matrix(system.safeguard(1 + math.sqrt(len(matrix))))
        step = solve_positive(restrict_matrix(matrix, system.free), system.rhs[:, None])
        return step[:, 0], count(0)
