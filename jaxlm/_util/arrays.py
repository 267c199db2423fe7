"""Array arithmetic that stays finite, in values and in derivatives."""

from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]
Vector: TypeAlias = Float[Array, " n"]
Mask: TypeAlias = Bool[Array, " n"]
Matrix: TypeAlias = Float[Array, "n n"]
Tree = TypeVar("Tree")


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """`a @ b` in full precision: GPUs default to TF32, which has three digits."""
    return jnp.matmul(a, b, precision="highest")


def inner(a: Array, b: Array) -> Scalar:
    return jnp.sum(a * b)


def sqrt(square: Array) -> Array:
    """The square root, with derivative zero at zero."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def norm(a: Array) -> Scalar:
    return sqrt(inner(a, a))


def divide(a: ArrayLike, b: Array, otherwise: ArrayLike = 0) -> Array:
    """`a / b` where `b` is positive, and `otherwise` elsewhere."""
    positive = b > 0
    return jnp.where(positive, a / jnp.where(positive, b, 1), otherwise)


def restrict(v: Vector, free: Mask | None) -> Vector:
    """Zero for the unknowns that are not free. None means that all are."""
    return v if free is None else jnp.where(free, v, 0)


def epsilon(a: Array) -> float:
    return float(jnp.finfo(a.dtype).eps)


def count(value: ArrayLike) -> Count:
    return jnp.asarray(value, jnp.int32)


def select(condition: Array, on_true: Tree, on_false: Tree) -> Tree:
    """`where` over pytrees. The condition lines up with the leading axes of each leaf."""

    def choose(a: Array, b: Array) -> Array:
        if a is b:
            return a
        # This form traces and compiles faster, and most of a step's operations are these.
        if not jnp.ndim(condition) and jax.typeof(a) == jax.typeof(b):
            return lax.select(condition, a, b)
        trailing = tuple(range(jnp.ndim(condition), jnp.ndim(a)))
        return jnp.where(jnp.expand_dims(condition, trailing), a, b)

    return jax.tree.map(choose, on_true, on_false)


def without_gradient(tree: Tree) -> Tree:
    """`lax.stop_gradient` that leaves a tree's Python numbers and functions as they are."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def in_native_order(leaf: Any) -> Any:
    """A compiled program would read big-endian data, as FITS files hold, as garbage."""
    swapped = isinstance(leaf, np.ndarray) and not leaf.dtype.isnative
    return np.asarray(leaf, leaf.dtype.newbyteorder("=")) if swapped else leaf


def random_signs(like: Array, seed: Array | int) -> Array:
    """A fixed pattern of ±1, from an integer hash, which compiles far faster than `jax.random`."""
    bits = jnp.zeros(like.shape, jnp.uint32) + jnp.asarray(seed).astype(jnp.uint32)
    for axis in [*range(like.ndim), None]:
        bits = (bits + 1) * jnp.uint32(0x9E3779B1)
        if axis is not None:
            bits += lax.broadcasted_iota(jnp.uint32, like.shape, axis)
        bits = (bits ^ (bits >> 16)) * jnp.uint32(0x85EBCA6B)
        bits = (bits ^ (bits >> 13)) * jnp.uint32(0xC2B2AE35)
    return jnp.where(bits >> 31 == 1, jnp.ones_like(like), -1)


def scrambled(a: Array, seed: int = 0) -> Array:
    """Each entry with a sign and a factor of its own, from 0.5 to 1.5."""
    turns = jnp.arange(a.size, dtype=a.dtype).reshape(a.shape) * ((5**0.5 - 1) / 2)
    return random_signs(a, seed) * (0.5 + turns - jnp.floor(turns)) * a


def generic_vector(like: Vector, seed: Array | int) -> Vector:
    """A probe with entries of mean square one. Signs alone could be orthogonal to (1, −1)."""
    angles = jnp.arange(like.size, dtype=like.dtype) * (1 + jnp.asarray(seed, like.dtype) / 7)
    return random_signs(like, seed) * (2 + jnp.sin(angles)) / 4.5**0.5
