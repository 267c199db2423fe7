"""A block-tridiagonal Cholesky factorisation in pure JAX, for graphs that are long and thin."""

import itertools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from .._backend import PANEL_WIDTH, by_platform
from .._linear.direct import Direct
from .._linear.system import System
from .._problem.problem import Operator
from .._transforms.target import when_lowered
from .._util.arrays import Matrix, Vector, matmul
from .blocks import touched
from .cyclic_reduction import cyclic_reduction
from .matrix import NormalMatrix
from .residual import take
from .structure import Structure, on_device


def _starts(structure: Structure) -> np.ndarray:
    """Where each node's unknowns begin when the nodes are sorted to make the band narrow."""
    widths = np.zeros(structure.node_count, np.int32)
    widths[structure.ordering] = structure.widths
    return (np.cumsum(widths) - widths)[structure.ordering]


def bandwidth(structure: Structure) -> int:
    starts = _starts(structure)
    spans = [
        np.ptp([starts[n] for n in nodes], axis=0).max(initial=0) for nodes in structure.nodes()
    ]
    return int(max(spans)) + max(v.width for v in structure.variables)


def _lower_gram(lower: Matrix) -> Matrix:
    """The lower triangle of KᵀK for a lower triangular K, in panels that skip most zeros."""
    size = len(lower)
    edges = np.linspace(0, size, min(size // PANEL_WIDTH, 4) + 2, dtype=int)
    panels = [matmul(lower[a:, a:b].T, lower[a:, :b]) for a, b in itertools.pairwise(edges)]
    return jnp.concatenate([jnp.pad(p, ((0, 0), (0, size - p.shape[1]))) for p in panels])


class Banded(Direct):
    position: Array  # of each unknown in the band
    width: int = eqx.field(static=True)

    def __init__(self, structure: Structure) -> None:
        widths = structure.widths
        shift = _starts(structure) - (np.cumsum(widths) - widths)
        self.position = on_device(
            (np.repeat(shift, widths) + np.arange(structure.size)).astype(np.int32)
        )
        self.width = min(max(bandwidth(structure), 16), structure.size)

    def _band(self, matrix: NormalMatrix) -> Array:
        """For each block row, the block left of the diagonal and the one on it, side by side."""
        width, dtype = self.width, matrix.diagonal.dtype
        size = math.ceil(self.position.size / width) * width
        rows = jnp.arange(size)
        diagonal = jnp.ones(size, dtype).at[self.position].set(matrix.diagonal)
        band = jnp.zeros((size, 2 * width), dtype).at[rows, width + rows % width].set(diagonal)
        positions = touched(matrix.indices, self.position)
        for places, squares in zip(positions, matrix.squares, strict=True):
            row = places[:, :, None]
            column = places[:, None, :] - (row // width - 1) * width
            band = band.at[row, column].add(squares, mode="drop")
        return band.reshape(-1, width, 2 * width)

    def _approximate_inverse(self, system: System) -> Operator:
        width = self.width

        def factorise(above: Array, row: Array) -> tuple[Array, tuple[Array, Array]]:
            coupling = solve_triangular(above, row[:, :width].T, lower=True)
            remainder = row[:, width:] - _lower_gram(coupling)
            factor = lax.linalg.cholesky(remainder, symmetrize_input=False)
            return factor, (factor, coupling)

        def forward(before: Vector, row: tuple[Array, ...]) -> tuple[Vector, Vector]:
            factor, coupling, rhs = row
            solved = solve_triangular(factor, rhs - matmul(before, coupling), lower=True)
            return solved, solved

        def backward(pushed: Vector, row: tuple[Array, ...]) -> tuple[Vector, Vector]:
            factor, coupling, rhs = row
            solved = solve_triangular(factor, rhs - pushed, lower=True, trans=1)
            return matmul(coupling, solved), solved

        band = self._band(NormalMatrix.of(system))
        factors = lax.scan(factorise, jnp.eye(width, dtype=band.dtype), band)[1]

        def in_sequence(rhs: Matrix) -> Matrix:
            zero = jnp.zeros(width, rhs.dtype)
            rhs = lax.scan(forward, zero, (*factors, rhs))[1]
            return lax.scan(backward, zero, (*factors, rhs), reverse=True)[1]

        def in_parallel(rhs: Matrix) -> Matrix:
            return when_lowered(_by_cyclic_reduction, (band, rhs), like=rhs)

        def inverse(v: Vector) -> Vector:
            rhs = jnp.zeros(len(band) * width, v.dtype).at[self.position].set(v).reshape(-1, width)
            return take(by_platform(in_sequence, in_parallel, rhs).ravel(), self.position)

        return inverse


def _by_cyclic_reduction(system: tuple[Array, Matrix]) -> Matrix:
    (left, diagonal), rhs = jnp.split(system[0], 2, axis=2), system[1]
    return cyclic_reduction(diagonal, left, rhs[..., None])[..., 0]
