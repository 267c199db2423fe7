"""A window's observations, which of them are missing, and their errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._fitting.evidence import LOG_TWO_PI
from .._fitting.whitening import SquareRoot, square_root
from .._util.arrays import Scalar, Vector, is_traced, matmul
from .layout import Layout, as_arrays, is_one_array, row_of, shapes, stacked
from .roots import as_real_matrix, root_of


class Observations(NamedTuple):
    """A row for each time, or one such row."""

    values: Float[Array, "times p"]  # zero where they are missing
    present: Bool[Array, "times p"]
    noise: SquareRoot

    def misfit(self, predicted: Vector) -> Vector:
        return self.noise.whiten(jnp.where(self.present, predicted - self.values, 0))

    def log_normaliser(self) -> Scalar:
        """½ log det 2πR, over the observations that are present."""
        factor = self.noise.factor
        scales = jnp.diagonal(factor, axis1=-2, axis2=-1) if self.noise.is_matrix else factor
        return jnp.sum(
            jnp.where(self.present, jnp.log(jnp.where(scales > 0, scales, 1)) + LOG_TWO_PI / 2, 0)
        )


def observations_of(data: PyTree[Array], covariance: Any, variances: Any) -> Observations:
    """`variances`, if given, replace the covariance."""
    like = row_of(data)
    layout = Layout(like)

    def by_entries(tree: PyTree[Array]) -> Array:
        rows = jnp.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(tree)])
        return layout.for_both_parts(rows.T).T

    present = by_entries(jax.tree.map(lambda leaf: ~jnp.isnan(leaf), data))
    if variances is not None:
        given = by_entries(_checked_variances(variances, data)).astype(layout.dtype)
        present &= ~jnp.isposinf(given)
        noise = square_root("observation_var", given, given.shape, present)
    else:
        noise = _noise(covariance, like, present)
    values = jnp.where(present, jax.vmap(layout.flatten)(data), 0)
    return Observations(values=values, present=present, noise=noise)


def _checked_variances(variances: Any, data: PyTree[Array]) -> PyTree[Array]:
    variances = as_arrays("observation_var", variances, missing=jnp.inf)
    variances = stacked(variances) if is_one_array(data) else variances
    if shapes(variances) != shapes(data):
        raise ValueError(
            f"`observation_var` has shape {shapes(variances)}, but `observations` has "
            f"{shapes(data)}."
        )
    return variances


def _noise(covariance: Any, like: PyTree, present: Array) -> SquareRoot:
    """For each time, the root of the covariance of the observations that are present."""
    if covariance is None:
        raise ValueError("`observation_cov` is None, so the call needs `observation_var`.")
    with jax.ensure_compile_time_eval():
        whole = stacked(covariance) if is_one_array(like) else covariance
    if is_one_array(whole) and np.ndim(whole) == 3 and np.shape(whole) != shapes(like):
        return _noise_for_each_time(whole, Layout(like), present)
    layout, root = Layout(like), root_of("observation_cov", covariance, like, is_definite=True)

    def flat(v: Vector) -> Vector:
        return layout.flatten(root.apply(v))

    ones = jnp.ones(root.size, layout.dtype)
    if root.is_diagonal:
        return SquareRoot(jnp.broadcast_to(flat(ones), present.shape), is_matrix=False)
    # The misfit needs the inverse of the root, which only a matrix gives.
    factor = jax.jacfwd(flat)(ones)
    matrix = matmul(factor, factor.T).astype(layout.dtype)
    return jax.vmap(lambda row: square_root("observation_cov", matrix, row.shape, row))(present)


def _noise_for_each_time(stack: Any, layout: Layout, present: Array) -> SquareRoot:
    """The rows and columns of a missing observation are never read, so they may hold anything."""
    times, sides = len(present), (layout.entries, layout.size)
    if np.shape(stack) not in [(times, side, side) for side in sides]:
        raise ValueError(
            f"`observation_cov` has shape {np.shape(stack)}, but a matrix for each time needs the "
            f"shape {(times, sides[0], sides[0])}."
        )

    def root(matrix: Array, row: Array) -> SquareRoot:
        matrix = as_real_matrix(matrix, layout) if len(matrix) == layout.entries else matrix
        return square_root("observation_cov", matrix.astype(layout.dtype), row.shape, row)

    noise = jax.vmap(root)(as_arrays("observation_cov", stack), present)
    if not is_traced(noise) and not np.isfinite(np.asarray(noise.factor)).all():
        raise ValueError(
            "Each matrix in `observation_cov` must be symmetric and positive definite."
        )
    return noise
