"""Error covariances given as a variance, variances or a matrix."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from .._problem.matrices import diagonal_matrix, restrict_matrix
from .._util.arrays import Matrix, epsilon, is_traced, matmul, sqrt
from .._util.data import as_data, as_floats


class SquareRoot(eqx.Module):
    """S with C = SSᵀ: standard deviations, or a Cholesky factor. NaN unless C is positive."""

    factor: Array
    is_matrix: bool = eqx.field(static=True)

    def __call__(self, v: Array) -> Array:
        return (
            matmul(self.factor, v.ravel()).reshape(v.shape) if self.is_matrix else self.factor * v
        )

    def whiten(self, v: Array) -> Array:
        if not self.is_matrix:
            return v / self.factor
        return solve_triangular(self.factor, v.ravel(), lower=True).reshape(v.shape)


def square_root(
    name: str,
    covariance: Any,
    shape: tuple[int, ...],
    present: Array | None = None,
    is_definite: bool = True,
) -> SquareRoot:
    """The square root of the covariance of an array of this shape, or of the part that is present.

    Raises an error that gives `name` if the shape is wrong, or if the values are known and bad.
    """
    size = math.prod(shape)
    # Inside jit this still works on concrete values, which can then be checked.
    with jax.ensure_compile_time_eval():
        value = jnp.asarray(
            as_floats(np.asarray(covariance) if type(covariance) is int else as_data(covariance))
        )
    is_matrix = value.shape == (size, size) != shape
    if not is_matrix and value.shape not in ((), shape, (size,)):
        raise ValueError(
            f"`{name}` has shape {value.shape}, but must be a scalar, have shape {shape}, "
            f"or be a matrix of shape {(size, size)}."
        )
    # A NaN here is how a bad covariance shows, so it is no cause for `debug_nans` to stop.
    with jax.ensure_compile_time_eval(), jax.debug_nans(False):
        factor = _factor(value, shape, is_matrix, present, is_definite)
    if not is_traced(factor) and not np.isfinite(np.asarray(factor)).all():
        if is_matrix:
            kind = f"symmetric and positive {'definite' if is_definite else 'semi-definite'}"
        else:
            kind = "positive and finite" if is_definite else "finite and not negative"
        raise ValueError(f"`{name}` must be {kind}.")
    return SquareRoot(factor, is_matrix)


def _factor(
    value: Array, shape: tuple[int, ...], is_matrix: bool, present: Array | None, is_definite: bool
) -> Array:
    if is_matrix:
        value = restrict_matrix(value, None if present is None else present.ravel())
        symmetric = jnp.max(jnp.abs(value - value.T)) <= 1e-3 * jnp.max(jnp.abs(value))
        factor = jnp.linalg.cholesky(value) if is_definite else _semidefinite_cholesky(value)
        return jnp.where(symmetric, factor, jnp.nan)
    value = value.reshape(shape) if value.ndim else value
    value = value if present is None else jnp.where(present, value, 1)
    return jnp.where(value > 0 if is_definite else value >= 0, sqrt(jnp.abs(value)), jnp.nan)


def _semidefinite_cholesky(matrix: Matrix) -> Matrix:
    """A singular matrix first has its diagonal raised by the rounding of the factorisation.

    A root from eigenvectors would need no such shift, but has no derivative at equal eigenvalues.
    """
    is_used = jnp.any(matrix != 0, axis=1)
    matrix = restrict_matrix(matrix, is_used)
    shift = 4 * len(matrix) * epsilon(matrix) * jnp.diagonal(matrix)
    pivots = jnp.diagonal(jnp.linalg.cholesky(jax.lax.stop_gradient(matrix))) ** 2
    shift = jnp.where(jnp.all(pivots > 1000 * shift), 0, shift)
    return jnp.where(is_used[:, None], jnp.linalg.cholesky(matrix + diagonal_matrix(shift)), 0)
