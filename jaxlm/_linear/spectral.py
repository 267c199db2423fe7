"""Pseudo-inverses from a decomposition that was made in scaled variables."""

import jax.numpy as jnp

from .._util.arrays import Mask, Matrix, Vector, matmul


def scaled_pseudo_inverse(directions: Matrix, values: Vector, null: Mask) -> Matrix:
    """A⁺, given directions V with VᵀAV = diag(values), of which some span A's null space.

    Inverting the other values gives solutions of least scaled norm. Projecting out the null
    space makes them least in the user's own norm.
    """
    inverse = matmul(directions / jnp.where(null, jnp.inf, values)[None], directions.T)
    basis = jnp.linalg.qr(directions[:, jnp.argsort(~null)])[0]
    basis = jnp.where(jnp.arange(null.size)[None] < jnp.sum(null), basis, 0)
    projector = jnp.eye(null.size, dtype=basis.dtype) - matmul(basis, basis.T)
    return matmul(projector, matmul(inverse, projector))
