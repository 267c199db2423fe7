"""The inner products of a Jacobian's columns, in the forms that XLA runs fastest."""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from .._backend import MOST_FUSED_PARTS
from .._util.arrays import Scalar


def contract(a: Array, b: Array, first: int = 0) -> Array:
    """The sums of products over the axes from `first` on, which may be sharded."""
    axes = list(range(first, a.ndim))
    mesh = jax.typeof(a).sharding.mesh
    whole = NamedSharding(mesh, PartitionSpec()) if mesh.explicit_axes else None
    return jnp.tensordot(a, b, (axes, axes), precision="highest", out_sharding=whole)


def stack_fused(columns: Sequence[Array]) -> Array:
    """`jnp.stack` in groups that are small enough for XLA to compute each column in place."""
    starts = range(0, len(columns), MOST_FUSED_PARTS)
    return jnp.concatenate([jnp.stack(columns[k : k + MOST_FUSED_PARTS]) for k in starts])


def _pairs(columns: Sequence[Array]) -> list[tuple[Array, Array]]:
    return list(itertools.combinations_with_replacement(columns, 2))


def pairwise(columns: Sequence[Array]) -> list[Scalar]:
    """The upper triangle of the columns' Gram matrix, without copying them into a matrix."""
    return [contract(a, b) for a, b in _pairs(columns)]


def symmetric(triangle: list[Scalar], size: int) -> Float[Array, "k k"]:
    order = range(size)
    pairs = list(itertools.combinations_with_replacement(order, 2))
    entries = [triangle[pairs.index((min(i, j), max(i, j)))] for i in order for j in order]
    return jnp.stack(entries).reshape(size, size)
