"""The inner products of a Jacobian's columns, in the forms that XLA runs fastest."""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from .._backend import LONGEST_UNROLLED_SUM, MOST_FUSED_PARTS, SUMS_PER_PASS, slab_length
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


def _sums(terms: list[Array], axes: Sequence[int], per_pass: int) -> list[Array]:
    sums = []
    for first in range(0, len(terms), per_pass):
        group = terms[first : first + per_pass]
        zeros = [np.zeros((), group[0].dtype)] * len(group)
        sums += lax.reduce(group, zeros, lambda a, b: list(map(lax.add, a, b)), axes)
    return sums


def pairwise(columns: Sequence[Array]) -> list[Scalar]:
    """The upper triangle of the columns' Gram matrix, without copying them into a matrix."""
    return [contract(a, b) for a, b in _pairs(columns)]


def sums_in_lockstep(terms: list[Array]) -> list[Scalar]:
    """Several sums in each pass, which in a batch beats a library call for each."""
    return _sums(terms, range(terms[0].ndim), SUMS_PER_PASS)


def pairwise_in_lockstep(columns: Sequence[Array]) -> list[Scalar]:
    return sums_in_lockstep([a * b for a, b in _pairs(columns)])


def pairwise_in_kernel(columns: Sequence[Array]) -> list[Scalar]:
    """The same, arranged so that the compiler of a whole kernel vectorises it."""

    def products(part: slice, *shape: int) -> list[Array]:
        return [a * b for a, b in _pairs([c.ravel()[part].reshape(shape) for c in columns])]

    size, slab, every = columns[0].size, slab_length(columns[0].dtype), len(_pairs(columns))
    if size <= LONGEST_UNROLLED_SUM:
        return _sums(products(slice(None), size), [0], every)
    if slab is None:
        return _sums(products(slice(None), size), [0], SUMS_PER_PASS)
    left = size % slab
    lanes = _sums(products(slice(size - left), size // slab, slab), [0], SUMS_PER_PASS)
    sums = _sums(lax.optimization_barrier(lanes), [0], every)
    if not left:
        return sums
    return list(map(lax.add, sums, _sums(products(slice(-left, None), left), [0], every)))


def symmetric(triangle: list[Scalar], size: int) -> Float[Array, "k k"]:
    order = range(size)
    pairs = list(itertools.combinations_with_replacement(order, 2))
    entries = [triangle[pairs.index((min(i, j), max(i, j)))] for i in order for j in order]
    return jnp.stack(entries).reshape(size, size)
