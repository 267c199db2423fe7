"""A window's observations, which of them are missing, and their errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._fitting.whitening import SquareRoot, square_root
from .._util.arrays import Vector, matmul
from .layout import Layout, as_arrays, is_one_array, row_of, shapes, stacked
from .roots import root_of


class Observations(NamedTuple):
    """A row for each time, or one such row."""

    values: Float[Array, "times p"]  # zero where they are missing
    present: Bool[Array, "times p"]
    noise: SquareRoot

    def misfit(self, predicted: Vector) -> Vector:
        return self.noise.whiten(jnp.where(self.present, predicted - self.values, 0))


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
