"""Cholesky QR: the triangular factor of a matrix, from sums of products and Cholesky alone.

The Cholesky factor of AᵀA loses the singular values of A below √ε. But its inverse turns A's
columns into nearly orthogonal ones, and the factor of those restores what was lost. A small shift
keeps both factorisations from failing.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._util.arrays import Matrix, matmul
from .matrices import cholesky_with_inverse, diagonal_of
from .products import contract


class Factor(NamedTuple):
    """L and L⁻¹, where LLᵀ = AᵀA. Both are zero where a column of A is."""

    lower: Matrix
    inverse: Matrix


def gram_rounding(rows: int, columns: int, eps: float) -> float:
    """How far rounding can move an eigenvalue of AᵀA, if the columns of A have unit length."""
    return eps * columns**0.5 * (4 + rows**0.5 / 4)


def least_shift(size: int, eps: float) -> float:
    """What nearly always keeps rounding from leaving a matrix of unit diagonal indefinite."""
    return (1 + size**0.5) * eps


def gram_of(pieces: list[Array]) -> Matrix:
    """AᵀA. Each piece holds some rows of A, with the columns along its first axis."""
    return functools.reduce(jnp.add, (contract(piece, piece, 1) for piece in pieces))


def first_pass(gram: Matrix, shift: ArrayLike) -> Factor:
    """The factor of AᵀA, with its diagonal raised by the fraction `shift`. Scale A first."""
    identity, is_zero = jnp.eye(len(gram), dtype=bool), diagonal_of(gram) == 0
    shifted = jnp.where(identity, jnp.where(is_zero[None], 1, (1 + shift) * gram), gram)
    return Factor(*(jnp.where(is_zero[None], 0, part) for part in cholesky_with_inverse(shifted)))


def second_pass(first: Factor, pieces: list[Array], shift: float) -> Factor:
    """A factor that resolves singular values down to about `shift`, and not only to its root."""
    turned = [jnp.tensordot(first.inverse, piece, 1, precision="highest") for piece in pieces]
    second = first_pass(gram_of(turned), shift)
    return Factor(matmul(first.lower, second.lower), matmul(second.inverse, first.inverse))
