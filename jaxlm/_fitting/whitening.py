"""Error covariances given as a variance, variances, a matrix or a square-root operator."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from .._problem.matrices import restrict_matrix
from .._util.arrays import is_traced, matmul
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
    name: str, covariance: Any, shape: tuple[int, ...], present: Array | None = None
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
        factor = _factor(value, shape, is_matrix, present)
    if not is_traced(factor) and not np.all(np.isfinite(factor)):
        kind = "symmetric and positive definite" if is_matrix else "positive and finite"
        raise ValueError(f"`{name}` must be {kind}.")
    return SquareRoot(factor, is_matrix)


def _factor(value: Array, shape: tuple[int, ...], is_matrix: bool, present: Array | None) -> Array:
    if is_matrix:
        value = restrict_matrix(value, None if present is None else present.ravel())
        symmetric = jnp.max(jnp.abs(value - value.T)) <= 1e-3 * jnp.max(jnp.abs(value))
        return jnp.where(symmetric, jnp.linalg.cholesky(value), jnp.nan)
    value = value.reshape(shape) if value.ndim else value
    value = value if present is None else jnp.where(present, value, 1)
    return jnp.where(value > 0, jnp.sqrt(value), jnp.nan)
