"""The loops and the storage that the decompositions share."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

State = TypeVar("State")

# The name that asks the reader to compute each entry of an array only once.
STORED = "jaxlm.stored"
_MOST_WRITTEN_OUT = 6


def stored(array: Array) -> Array:
    return checkpoint_name(array, STORED)


def for_each(values: Any, iteration: Callable[[Any, State], State], state: State) -> State:
    """`state = iteration(value, state)` for each of some integers that are known now.

    A `scan` over them gives all lanes the same index, where `fori_loop` would give each its own.
    """
    values = np.array(values, np.int32)
    if len(values) > _MOST_WRITTEN_OUT:
        return lax.scan(lambda state, value: (iteration(value, state), None), state, values)[0]
    for value in values:
        state = iteration(value, state)
    return state


def over_stack(function: Callable[..., Any], *operands: Array, rank: int = 2) -> Any:
    """A function of single matrices, for stacks of them. The first operand has that rank in one."""
    stack = operands[0].shape[:-rank]
    if not stack:
        return function(*operands)
    rows = [a.reshape(-1, *a.shape[len(stack) :]) for a in operands]
    results = lax.map(lambda row: function(*row), rows)
    return jax.tree.map(lambda a: a.reshape(stack + a.shape[1:]), results)


def take(array: Array, positions: Any, axis: int = 0) -> Array:
    """Indexing by positions that are in range."""
    return jnp.take(array, positions, axis, mode="clip")


def rows_and_columns(matrix: Array) -> tuple[Array, Array]:
    """The number of each entry's row, and of its column."""
    return tuple(lax.broadcasted_iota(np.int32, matrix.shape, axis) for axis in (0, 1))  # type: ignore[return-value]


def squared_size(z: Array) -> Array:
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z**2


def times_real(z: Array, factor: Array | float) -> Array:
    """JAX would first make the factor complex, which triples the work."""
    return lax.complex(z.real * factor, z.imag * factor) if jnp.iscomplexobj(z) else z * factor


def unit_of(array: Array) -> Array:
    """A power of two near the largest entry. Dividing by it is exact, and keeps squares finite."""
    largest = jnp.max(jnp.maximum(abs(array.real), abs(array.imag)))
    limits = jnp.finfo(largest.dtype)
    bits = jnp.clip(largest, limits.tiny, 1 / limits.tiny).view(f"i{largest.dtype.itemsize}")
    return (bits >> limits.nmant << limits.nmant).view(largest.dtype)
