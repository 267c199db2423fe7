"""A sparse Jacobian's entries, from one product with J for each colour of its columns."""

import functools

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from jaxtyping import Array, Float, Int

from .._linear.system import System
from .._problem.matrix_free import linear_model
from .._problem.residual import joined
from .._tracing.pattern import MOST_DENSE_ROWS
from .analysed import Analysed
from .structure import on_device

# A row with more entries than this would spoil both the colouring and the factor.
_LONGEST_SPARSE_ROW = 64


def colour_columns(pattern: sp.csr_array) -> np.ndarray:
    """A colour for each column, greedily, so that no two of one colour share a row."""
    columns = pattern.tocsc()
    starts, rows = columns.indptr.tolist(), columns.indices.tolist()
    taken, colours = [0] * pattern.shape[0], []  # A row has a bit set for each of its colours.
    for column in range(pattern.shape[1]):
        own, forbidden = rows[starts[column] : starts[column + 1]], 0
        for row in own:
            forbidden |= taken[row]
        lowest_free = ~forbidden & (forbidden + 1)
        for row in own:
            taken[row] |= lowest_free
        colours.append(lowest_free.bit_length() - 1)
    return np.array(colours, np.int32)


class Sparsity(Analysed):
    """A Jacobian's pattern. Its few dense rows, if it has any, are set apart."""

    def __init__(self, pattern: sp.csr_array) -> None:
        super().__init__()
        lengths = np.diff(pattern.indptr)
        is_dense = lengths > _LONGEST_SPARSE_ROW
        is_dense &= is_dense.sum() <= MOST_DENSE_ROWS
        self.dense_rows = np.flatnonzero(is_dense)
        is_kept, lengths = np.repeat(~is_dense, lengths), np.where(is_dense, 0, lengths)
        parts = pattern.data[is_kept], pattern.indices[is_kept], np.append(0, np.cumsum(lengths))
        self.pattern = sp.csr_array(parts, pattern.shape)
        self.colours = colour_columns(self.pattern)
        self.colour_count = int(self.colours.max()) + 1

    @functools.cached_property
    def colours_on_device(self) -> Int[Array, " n"]:
        return on_device(self.colours)

    @functools.cached_property
    def places(self) -> np.ndarray:
        """Where each entry of the pattern lies in the flattened result of `compressed`."""
        rows, columns = self.pattern.tocoo().coords
        return self.colours[columns].astype(np.int64) * self.pattern.shape[0] + rows

    def compressed(self, system: System, colours: Array) -> Float[Array, "colours m"]:
        """For each colour, the sum of J's free columns that have it. Any penalties are left out."""
        push, rows = linear_model(system.problem, system.point).push, self.pattern.shape[0]

        def product(colour: Array) -> Array:
            seed = system.restrict((colours == colour).astype(system.gradient.dtype))
            return joined(push(seed))[:rows]

        return lax.map(product, jnp.arange(self.colour_count, dtype=colours.dtype))
