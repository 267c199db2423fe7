"""The singular values of a small matrix, by one-sided Jacobi rotations.

It needs only sums and products, so a batch runs in SIMD lanes where LAPACK takes one at a time.
The compiler's own `svd` would serve too. But it pairs rows by their indices, where here they move
to fixed places, so with 18 unknowns it takes over twice as long to compile.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend import LARGEST_UNROLLED_MATRIX
from .._transforms.lanes import any_lane
from .._util.arrays import Count, Flag, Matrix, Vector, count, divide, epsilon, matmul
from .matrices import identity_like

# Convergence is quadratic, and seldom takes half as many.
_MOST_SWEEPS = 30


def eigenpairs(matrix: Matrix) -> tuple[Vector, Matrix]:
    """The eigenvalues of a symmetric matrix in no order, and its eigenvectors as columns."""
    matrix = (matrix + matrix.T) / 2
    if len(matrix) > LARGEST_UNROLLED_MATRIX:
        return jnp.linalg.eigh(matrix)
    # The shift makes the matrix positive definite, and so its singular vectors its eigenvectors.
    unit = divide(matrix, jnp.max(jnp.sum(jnp.abs(matrix), axis=1)))
    vectors = left_singular(unit + jnp.eye(len(unit), dtype=unit.dtype))[1].T
    return jnp.sum(vectors * matmul(matrix, vectors), axis=0), vectors


def left_singular(matrix: Matrix) -> tuple[Vector, Matrix]:
    """The singular values in no order, and the left singular vectors as rows. No derivative."""
    n, eps = len(matrix), epsilon(matrix)
    half = (n + 1) // 2
    # The rotations that make the rows orthogonal turn the identity beside them into the vectors.
    work = jnp.pad(jnp.stack([matrix, identity_like(matrix)]), ((0, 0), (0, n % 2), (0, 0)))

    def round_of_pairs(_: Count, state: tuple[Array, Flag]) -> tuple[Array, Flag]:
        upper, lower = state[0][:, :half], state[0][:, half:]
        a, b, c = (
            jnp.sum(u[0] * v[0], 1) for u, v in ((upper, upper), (lower, lower), (upper, lower))
        )
        # A row below ε² of the matrix's unit rows is rounding, which would never settle.
        is_skew = jnp.abs(c) > n * eps * jnp.sqrt(a) * jnp.sqrt(b) + eps**4
        cotangent = divide((b - a) * jnp.sign(c), jnp.where(is_skew, 2 * jnp.abs(c), 0))
        size = jnp.abs(cotangent)
        root = jnp.where(size > 1 / eps, size, jnp.sqrt(1 + size**2))
        tangent = jnp.where(is_skew, jnp.where(cotangent < 0, -1, 1) / (size + root), 0)
        cos = lax.rsqrt(1 + tangent**2)[None, :, None]
        sin = cos * tangent[None, :, None]
        turned = _next_pairs(cos * upper - sin * lower, sin * upper + cos * lower)
        return turned, state[1] | jnp.any(is_skew)

    def sweep(state: tuple[Count, Array, Flag]) -> tuple[Count, Array, Flag]:
        first = state[1], state[2] & False
        work, was_skew = lax.fori_loop(0, 2 * half - 1, round_of_pairs, first)
        return state[0] + 1, work, was_skew

    # The flags come from the data, since `shard_map` wants them to vary by device from the start.
    start = count(0), work, jnp.any(work != 0)
    # A further sweep changes nothing, so under `vmap` one test serves the whole batch.
    _, work, _ = lax.while_loop(lambda s: any_lane(s[2]) & (s[0] < _MOST_SWEEPS), sweep, start)
    return jnp.sqrt(jnp.sum(work[0, :n] ** 2, axis=1)), work[1, :n]


def _next_pairs(upper: Array, lower: Array) -> Array:
    """All rows but the first move round a circle. Each meets each once, and ends where it began."""
    if upper.shape[1] == 1:
        return jnp.concatenate([upper, lower], axis=1)
    parts = upper[:, :1], lower[:, :1], upper[:, 1:-1], lower[:, 1:], upper[:, -1:]
    return jnp.concatenate(parts, axis=1)
