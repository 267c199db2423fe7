"""What the active constraints of a dense fit do to its covariance."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._problem.constraints import Rows
from .._problem.matrices import diagonal_matrix, log_determinant, orthonormal_basis, whitened
from .._problem.tangent_space import active_rows, pseudo_inverse_of, units_for
from .._util.arrays import Matrix, Scalar, divide, epsilon, matmul, sqrt
from .fit import Linearised


class ActiveConstraints:
    """They fix some directions of the fit, and their curvature stiffens or softens the others."""

    def __init__(self, fit: Linearised, jacobian: Float[Array, "m n"]) -> None:
        norms = lax.stop_gradient(sqrt(jnp.sum(jacobian**2, axis=0)))
        self._fit = fit
        self._rows = active_rows(fit.problem, fit.x, fit.active_constraints(norms), fit.free)
        self._units = units_for(lax.stop_gradient(self._rows), norms)

    @property
    def as_observations(self) -> Float[Array, "k n"]:
        """Rows like J's own, so that what the constraints determine counts as determined."""
        lengths = sqrt(jnp.sum((self._rows * self._units[None]) ** 2, axis=1))
        return divide(self._rows, lax.stop_gradient(lengths)[:, None])

    def imposed_on(self, root: Matrix) -> tuple[Matrix, Scalar]:
        """The root of the covariance given the constraints, and how many directions they fix."""
        along, curvature, rank = self._reduced(root)
        return whitened(along, curvature), rank

    def log_determinant_change(self, root: Matrix) -> Scalar:
        """From the log-determinant of the root's inverse covariance, to that along them."""
        normals, is_null = orthonormal_basis(self._rows.T)
        across = matmul(normals, root.T)
        covariance = matmul(across, across.T) + diagonal_matrix(is_null.astype(root.dtype))
        return log_determinant(covariance) + log_determinant(self._reduced(root)[1])

    def _reduced(self, root: Matrix) -> tuple[Matrix, Matrix, Scalar]:
        """The root's rows projected along the constraints, the curvature in those, and the rank."""
        normals = matmul(self._rows, root.T)
        inverse, rank = pseudo_inverse_of(normals)
        along = root - matmul(inverse, matmul(normals, root))
        is_fixed = jnp.sum(along**2, 0) <= (100 * epsilon(root)) ** 2 * jnp.sum(root**2, 0)
        along = jnp.where(is_fixed[None], 0, along)
        bend = self._fit.problem.with_curvature(jnp.zeros_like, self._fit.x, self._multipliers())
        curvature = matmul(jax.vmap(bend)(along), along.T)
        return along, jnp.eye(len(root), dtype=root.dtype) + curvature, rank

    def _multipliers(self) -> Rows:
        problem, x, units = self._fit.problem, self._fit.x, self._units
        if problem.box is not None:  # The gradient there is balanced in part by the bound.
            units = jnp.where(problem.box.touches(x), 0, units)
        inverse = pseudo_inverse_of(self._rows * units[None])[0]
        return matmul(jnp.where(self._fit.free, units * problem.gradient(x), 0), inverse)
