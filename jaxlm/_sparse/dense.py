"""A dense factorisation of a sparse problem, which needs no analysis of its graph."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from .._linear.direct import Direct
from .._linear.system import System
from .._problem.matrices import diagonal_matrix
from .._problem.problem import Operator
from .blocks import touched
from .matrix import NormalMatrix
from .residual import IN_BOUNDS


class DenseFromBlocks(Direct):
    def _approximate_inverse(self, system: System) -> Operator:
        matrix = NormalMatrix.of(system)
        whole = diagonal_matrix(matrix.diagonal)
        places = touched(matrix.indices, jnp.arange(len(whole), dtype=jnp.int32))
        for own, squares in zip(places, matrix.squares, strict=True):
            whole = whole.at[own[:, :, None], own[:, None]].add(squares, **IN_BOUNDS)
        lower = lax.linalg.cholesky(whole, symmetrize_input=False)
        return lambda rhs: cho_solve((lower, True), rhs)
