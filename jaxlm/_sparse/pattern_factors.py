"""A plain residual's sparse factorisation in pure JAX, for the variances of all its unknowns."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._linear.system import System
from .._problem.matrices import log_determinant, whitened
from .._problem.matrix_free import linear_model
from .._util.arrays import Scalar, Vector, matmul
from .colouring import Sparsity
from .matrix import NormalMatrix
from .multifrontal import FrontFactor, Multifrontal
from .structure import Indices, Structure, on_device
from .terms import NamedArrays


class AsTerms:
    """The pattern as a sparse problem, with a term for the rows of about each length."""

    def __init__(self, sparsity: Sparsity) -> None:
        pattern, terms, places = sparsity.pattern, [], []
        lengths = np.diff(pattern.indptr)
        kinds = np.ceil(2 * np.log2(np.maximum(lengths, 0.5)))
        for kind in np.unique(kinds[lengths > 0]):
            rows = np.flatnonzero(kinds == kind)
            slots, ends = np.arange(lengths[rows].max()), pattern.indptr[rows + 1, None]
            # A shorter row repeats its last unknown, with a place that is read as zero.
            entries = np.minimum(wanted := pattern.indptr[rows, None] + slots, ends - 1)
            places.append(np.where(wanted < ends, sparsity.places[entries], -1))
            on = [("x", column) for column in pattern.indices[entries].T]
            terms.append(("rows", NamedArrays(on, "A pattern")))
        shapes = (("x", pattern.shape[1:]),)
        self.structure = Structure(tuple(terms), NamedArrays([], "Nothing"), shapes)
        orders = map(np.asarray, self.structure.indices.observation_order)
        self.places = on_device([own[order] for own, order in zip(places, orders, strict=True)])


class Factors(NamedTuple):
    sparse: list[FrontFactor]
    # By Woodbury's identity, the dense rows take this matrix's Gram matrix off the inverse.
    correction: Float[Array, "dense_rows n"]
    growth: Scalar  # what they add to the log-determinant


class PatternFactorisation(eqx.Module):
    sparsity: Sparsity = eqx.field(static=True)
    colours: Array
    indices: Indices
    places: list[Array]
    solver: Multifrontal

    def __init__(self, sparsity: Sparsity, solver: Multifrontal) -> None:
        terms = sparsity.analysis(AsTerms)
        self.sparsity, self.colours, self.solver = sparsity, sparsity.colours_on_device, solver
        self.indices, self.places = terms.structure.indices, terms.places

    def factorise_at(self, system: System) -> Factors:
        assert system.free is not None
        compressed = self.sparsity.compressed(system, self.colours).ravel()
        rows = [jnp.where(places >= 0, compressed[places], 0) for places in self.places]
        squares = [row[:, :, None] * row[:, None] for row in rows]
        diagonal = jnp.where(system.free, system.shift, 1)[self.indices.row_order[0]]
        sparse = self.solver.factorise(NormalMatrix(self.indices, squares, diagonal))
        nothing = jnp.zeros((0, diagonal.size), diagonal.dtype)
        factors = Factors(sparse, nothing, jnp.sum(nothing))
        if not len(self.sparsity.dense_rows):
            return factors

        model = linear_model(system.problem, system.point)
        flat, unravel = ravel_pytree(model.residual)
        choices = jax.nn.one_hot(self.sparsity.dense_rows, flat.size, dtype=flat.dtype)
        dense = jax.vmap(lambda u: system.restrict(model.pull(unravel(u))))(choices)
        solved = jax.vmap(lambda row: self.solve_with(factors, row))(dense)
        capacitance = jnp.eye(len(dense), dtype=flat.dtype) + matmul(solved, dense.T)
        return Factors(sparse, whitened(solved, capacitance), log_determinant(capacitance))

    def solve_with(self, factors: Factors, rhs: Vector) -> Vector:
        found = self.solver.solve_with(factors.sparse, rhs[self.indices.row_order[0]])
        correction = matmul(matmul(factors.correction, rhs), factors.correction)
        return found[self.indices.row_rank[0]] - correction

    def log_determinant(self, factors: Factors) -> Scalar:
        return self.solver.log_determinant(factors.sparse) + factors.growth

    def inverse_blocks(self, factors: Factors) -> list[Float[Array, "n 1 1"]]:
        """The inverse's diagonal, as the blocks of a single variable."""
        (blocks,) = self.solver.inverse_blocks(factors.sparse)
        correction = jnp.sum(factors.correction**2, axis=0)
        return [blocks[self.indices.row_rank[0]] - correction[:, None, None]]
