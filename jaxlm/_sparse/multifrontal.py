"""A sparse Cholesky factorisation in pure JAX, and the diagonal blocks of its inverse.

Each front is [[A, B], [Bᵀ, C]] with A = LLᵀ over its pivots. Eliminating them adds the Schur
complement C − BᵀA⁻¹B to the parent's front. In a global fit the leaves are the curves, and the root
is the Schur complement of the shared parameters.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._linear.direct import Direct
from .._linear.system import System
from .._problem.matrices import diagonal_matrix
from .._problem.problem import Operator
from .._util.arrays import Scalar, Vector, matmul
from .._util.barrier import stored_on_cpu
from .blocks import Squares
from .fronts import FrontLayout
from .matrix import NormalMatrix


class FrontFactor(NamedTuple):
    """Of one batch of fronts."""

    inverse: Float[Array, "batch p p"]  # L⁻¹
    coupling: Float[Array, "batch p q"]  # L⁻¹B


def _read(vector: Array, index: Array, padding: float = 0) -> Array:
    return vector.at[index].get(mode="fill", fill_value=padding, wrap_negative_indices=False)


def _add(vector: Array, index: Array, values: Array) -> Array:
    values = stored_on_cpu(values)  # XLA would not vectorise them inside the scatter.
    return vector.at[index].add(values, mode="drop", wrap_negative_indices=False)


class Multifrontal(Direct):
    layout: FrontLayout

    @property
    def _offsets(self) -> list[int]:
        return np.cumsum([0, *(math.prod(b.shape) for b in self.layout.batches)]).tolist()

    def factorise(self, matrix: NormalMatrix) -> list[FrontFactor]:
        """The factors are NaN unless the matrix is positive definite."""
        # Under the user's jit the indices are constants, which XLA would spend minutes folding.
        layout, shift = lax.optimization_barrier(self.layout), matrix.diagonal
        fronts, factors = jnp.zeros(self._offsets[-1], shift.dtype), []
        for squares, placement in zip(matrix.squares, layout.observations, strict=True):
            fronts = _add(fronts, placement.entries, squares)
        for batch, offset in zip(layout.batches, self._offsets, strict=False):
            p, own = batch.pivots.shape[1], fronts[offset : offset + math.prod(batch.shape)]
            # Unless the batch is read out first, XLA copies the whole vector to update it.
            own, fronts = lax.optimization_barrier((own.reshape(batch.shape), fronts))
            square = own[:, :p, :p] + jax.vmap(diagonal_matrix)(_read(shift, batch.pivots, 1))
            lower = lax.linalg.cholesky(square, symmetrize_input=False)
            identity = jnp.broadcast_to(jnp.eye(p, dtype=lower.dtype), lower.shape)
            inverse = solve_triangular(lower, identity, lower=True)
            coupling = matmul(inverse, own[:, :p, p:])
            factors.append(FrontFactor(inverse=inverse, coupling=coupling))
            complement = own[:, p:, p:] - matmul(coupling.mT, coupling)
            fronts = _add(fronts, batch.in_parent.entries, complement)
        return factors

    def factorise_at(self, system: System) -> list[FrontFactor]:
        return self.factorise(NormalMatrix.of(system))

    def solve_with(self, factors: list[FrontFactor], rhs: Vector) -> Vector:
        pairs, halves = list(zip(self.layout.batches, factors, strict=True)), []
        for batch, factor in pairs:
            halves.append(_times(factor.inverse, _read(rhs, batch.pivots)))
            rhs = _add(rhs, batch.boundary, -_times(factor.coupling.mT, halves[-1]))
        solution = jnp.zeros_like(rhs)
        for batch, factor in reversed(pairs):
            half = halves.pop() - _times(factor.coupling, _read(solution, batch.boundary))
            solution = _add(solution, batch.pivots, _times(factor.inverse.mT, half))
        return solution

    def log_determinant(self, factors: list[FrontFactor]) -> Scalar:
        diagonals = [jnp.diagonal(factor.inverse, axis1=1, axis2=2).ravel() for factor in factors]
        return -2 * jnp.sum(jnp.log(jnp.concatenate(diagonals)))

    def inverse_blocks(self, factors: list[FrontFactor]) -> list[Squares]:
        """For each variable, the diagonal blocks of the inverse, by Takahashi's recurrence.

        The inverse within a front follows from the inverse on its boundary, which its parent has.
        """
        layout = lax.optimization_barrier(self.layout)
        inverse = jnp.zeros(self._offsets[-1], factors[0].inverse.dtype)
        for batch, factor, offset in reversed(
            [*zip(layout.batches, factors, self._offsets, strict=False)]
        ):
            outer = _read(inverse, batch.in_parent.entries)
            outer, inverse = lax.optimization_barrier((outer, inverse))
            response = matmul(factor.inverse.mT, factor.coupling)
            mixed = -matmul(response, outer)
            own = matmul(factor.inverse.mT, factor.inverse) - matmul(mixed, response.mT)
            front = jnp.block([[own, mixed], [mixed.mT, outer]])
            inverse = lax.dynamic_update_slice(inverse, front.ravel(), [offset])
        return [_read(inverse, placement.entries) for placement in layout.rows]

    def _approximate_inverse(self, system: System) -> Operator:
        factors = self.factorise_at(system)
        return lambda rhs: self.solve_with(factors, rhs)


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[:, None], axis=2)
