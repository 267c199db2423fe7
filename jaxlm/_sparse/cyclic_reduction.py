"""A block-tridiagonal solve in a few wide steps, for an accelerator."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from .._util.arrays import matmul

Blocks = Float[Array, "count width width"]
Columns = Float[Array, "count width 1"]


def cyclic_reduction(diagonal: Blocks, left: Blocks, rhs: Columns) -> Columns:
    """Eliminating all the odd blocks at once leaves a system of the same form and half the size.

    The result is NaN unless the matrix is positive definite.
    """
    count, width = diagonal.shape[:2]
    if count == 1:
        return cho_solve((lax.linalg.cholesky(diagonal, symmetrize_input=False), True), rhs)
    if count % 2:
        identity = jnp.eye(width, dtype=diagonal.dtype)[None]
        padded = jnp.concatenate([diagonal, identity]), _padded(left, 0, 1), _padded(rhs, 0, 1)
        return cyclic_reduction(*padded)[:-1]
    lower = lax.linalg.cholesky(diagonal[1::2], symmetrize_input=False)
    rows = jnp.concatenate([left[1::2], _padded(left[2::2], 0, 1).mT, rhs[1::2]], axis=2)
    rows = solve_triangular(lower, rows, lower=True)
    before, after, half = jnp.split(rows, [width, 2 * width], axis=2)
    from_right, from_left = matmul(before.mT, rows), _padded(matmul(after.mT, rows)[:-1], 1, 0)
    even = cyclic_reduction(
        diagonal[::2] - from_right[..., :width] - from_left[..., width:-1],
        -from_left[..., :width],
        rhs[::2] - from_right[..., -1:] - from_left[..., -1:],
    )
    half -= matmul(before, even) + matmul(after, _padded(even[1:], 0, 1))
    odd = solve_triangular(lower, half, lower=True, trans=1)
    return jnp.stack([even, odd], axis=1).reshape(rhs.shape)


def _padded(blocks: Array, before: int, after: int) -> Array:
    return jnp.pad(blocks, ((before, after), (0, 0), (0, 0)))
