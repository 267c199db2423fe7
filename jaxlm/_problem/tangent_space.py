"""The directions in which the active constraints let a solution move."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._transforms.autodiff import jacobian
from .._util.arrays import Mask, Scalar, Vector, divide, epsilon, matmul, sqrt
from .constraints import RowMask, Rows
from .jacobi_svd import eigenpairs
from .matrices import cholesky_with_inverse, diagonal_matrix
from .problem import Operator, Problem


def pseudo_inverse_of(rows: Float[Array, "k n"]) -> tuple[Float[Array, "n k"], Scalar]:
    """A right inverse of the rows that has least norm, and their rank. Rows may be redundant."""
    unit = lax.stop_gradient(divide(1, sqrt(jnp.sum(rows**2, axis=1))))
    rows = unit[:, None] * rows
    frozen, is_wide = lax.stop_gradient(rows), rows.shape[0] < rows.shape[1]
    values, vectors = eigenpairs(matmul(frozen, frozen.T) if is_wide else matmul(frozen.T, frozen))
    is_null = values <= 4 * len(values) * epsilon(values) * jnp.max(values)
    inverse_values = divide(1, jnp.where(is_null, 0, values))[:, None]
    # These combinations of the rows are nearly orthonormal. Factorising their Gram matrix removes
    # the error of the eigenvectors, and has the derivative that those lack.
    if is_wide:
        mix = sqrt(inverse_values) * vectors.T
    else:
        mix = inverse_values * matmul(frozen, vectors).T
    basis = matmul(mix, rows)
    gram = matmul(basis, basis.T) + diagonal_matrix(is_null.astype(rows.dtype))
    root = cholesky_with_inverse(gram)[1]
    inverse = matmul(matmul(root, basis).T, matmul(root, mix)) * unit[None]
    return inverse, jnp.sum(~is_null, dtype=rows.dtype)


class TangentSpace(eqx.Module):
    """The null space of B = A diag(scale), where A is the Jacobian of the active constraints.

    Vectors are in units of `scale`, and are zero where an unknown is not free.
    """

    scale: Vector
    curvature: Scalar  # a typical one of the cost, in those units

    @abc.abstractmethod
    def push(self, v: Vector) -> Rows:
        """Bv."""

    @abc.abstractmethod
    def reach(self, change: Rows) -> Vector:
        """B⁺ change: the least move that changes the constraints by so much."""

    @abc.abstractmethod
    def balance(self, force: Vector) -> Rows:
        """B⁺ᵀ force: the multipliers that come nearest to balancing it."""

    def project(self, v: Vector) -> Vector:
        return v - self.reach(self.push(v))

    def reduced(self, operator: Operator, is_inverse: bool = False) -> Operator:
        """The operator within this space. Across it, a multiple of the identity keeps the rank."""
        across = 1 / self.curvature if is_inverse else self.curvature

        def product(v: Vector) -> Vector:
            along = self.project(v)
            return self.project(operator(along)) + across * (v - along)

        return product


class DenseTangentSpace(TangentSpace):
    rows: Float[Array, "k n"]
    inverse: Float[Array, "n k"]

    @classmethod
    def at(
        cls, problem: Problem, x: Vector, active: RowMask, free: Mask | None
    ) -> "DenseTangentSpace":
        """Its units make J's columns equal, so that it does not depend on those of x."""
        rows = active_rows(problem, x, active, free)
        columns = problem.residual.jacobian(x, problem.residual.modes.forward)[1]
        squares = jnp.stack([jnp.sum(c**2, tuple(range(1, c.ndim))) for c in columns])
        scale = units_for(rows, sqrt(jnp.sum(squares, axis=0)))
        rows *= scale[None]
        return cls(scale, jnp.ones((), x.dtype), rows, pseudo_inverse_of(rows)[0])

    def push(self, v: Vector) -> Rows:
        return matmul(self.rows, v)

    def reach(self, change: Rows) -> Vector:
        return matmul(self.inverse, change)

    def balance(self, force: Vector) -> Rows:
        return matmul(force, self.inverse)


def active_rows(
    problem: Problem, x: Vector, active: RowMask, free: Mask | None
) -> Float[Array, "k n"]:
    """A, with zeros for the constraints that are not active and the unknowns that are not free."""
    assert problem.constraints is not None
    rows = jacobian(problem.constraints.function, x, forward=x.size <= 8 * active.size)[1].T
    return jnp.where(active[:, None] if free is None else active[:, None] & free[None], rows, 0)


def units_for(rows: Float[Array, "k n"], column_norms: Vector) -> Vector:
    """The inverse column norms. An unknown that only the constraints see gets its unit there."""
    scale = divide(1, column_norms)
    balanced = divide(rows, sqrt(jnp.sum((rows * scale[None]) ** 2, axis=1))[:, None])
    return jnp.where(scale > 0, scale, divide(1, sqrt(jnp.sum(balanced**2, axis=0)), 1))
