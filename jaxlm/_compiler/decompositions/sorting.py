"""Sorting, by a network of comparisons that is the same for every lane."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .loops import for_each, take


def _ranked(x: Array) -> Array:
    """Integers in the total order of these numbers, in which −0 is below +0."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    bits = x.view(f"i{x.dtype.itemsize}")
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _keys(x: Array) -> list[Array]:
    """For `sort`, the two zeros are equal, and every NaN comes last."""
    if jnp.iscomplexobj(x):
        return _keys(x.real) + _keys(x.imag)
    if jnp.issubdtype(x.dtype, jnp.floating):
        x = jnp.where(x == 0, 0, jnp.where(x != x, np.nan, x))
    return [_ranked(x)]


def _order(keys: Sequence[Array], axis: int) -> Array:
    """A stable order, by Batcher's bitonic network.

    In this form every comparison puts the smaller first, so positions past the end can be left out.
    """
    length = keys[0].shape[axis]
    own, others = jnp.arange(length, dtype=np.int32), tuple(np.delete(range(keys[0].ndim), axis))
    masks = [
        mask
        for level in range((length - 1).bit_length())
        for mask in [2 ** (level + 1) - 1, *(2**k for k in reversed(range(level)))]
    ]

    def compare(mask: Array, arrays: list[Array]) -> list[Array]:
        partners = jnp.where(own ^ mask < length, own ^ mask, own)
        theirs = [take(array, partners, axis) for array in arrays]
        is_less = arrays[-1] < theirs[-1]
        for mine, other in zip(arrays[-2::-1], theirs[-2::-1], strict=True):
            is_less = jnp.where(mine == other, is_less, mine < other)
        stays = is_less == jnp.expand_dims(own < partners, others)
        return [jnp.where(stays, *pair) for pair in zip(arrays, theirs, strict=True)]

    positions = lax.broadcasted_iota(np.int32, keys[0].shape, axis)
    return for_each(masks, compare, [*keys, positions])[-1]


def sort(*arrays: Array, dimension: int, num_keys: int) -> list[Array]:
    order = _order([key for array in arrays[:num_keys] for key in _keys(array)], dimension)
    return [jnp.take_along_axis(array, order, dimension, mode="clip") for array in arrays]


def top_k(x: Array, k: int, axis: int = -1) -> tuple[Array, Array]:
    order = lax.slice_in_dim(_order([~_ranked(x)], axis % x.ndim), 0, k, axis=axis % x.ndim)
    return jnp.take_along_axis(x, order, axis, mode="clip"), order
