"""States and observations as users hold them, and as one real vector."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, PyTree

from .._solve.arguments import one_row
from .._util.arrays import Vector
from .._util.data import as_data, as_floats, checked_numbers


def as_arrays(name: str, tree: Any, missing: float | None = None) -> PyTree[Array]:
    """A pytree of numbers, with each leaf a floating-point array."""
    tree = jax.tree.map(lambda leaf: np.asarray(leaf) if type(leaf) is int else leaf, as_data(tree))
    tree = checked_numbers(f"`{name}`", unmasked(name, tree, missing), are_real=True)
    return jax.tree.map(lambda leaf: as_floats(jnp.array(leaf)), tree)


def unmasked(name: str, tree: Any, missing: float | None = None) -> Any:
    """`missing` takes the place of what a NumPy mask hides. None says that no gap is allowed."""

    def plain(leaf: Any) -> Any:
        if not isinstance(leaf, np.ma.MaskedArray):
            return leaf
        if missing is not None:
            return np.where(leaf.mask, missing, leaf.data)
        message = f"`{name}` cannot have gaps, so the values under its NumPy mask are used."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return leaf.data

    return jax.tree.map(plain, tree)


def in_precision(tree: PyTree[Array], dtype: DTypeLike) -> PyTree[Array]:
    def cast(leaf: Array) -> Array:
        return leaf.astype(np.result_type(dtype, np.complex64) if jnp.iscomplexobj(leaf) else dtype)

    return jax.tree.map(cast, tree)


def is_one_array(tree: Any) -> bool:
    return jax.tree_util.all_leaves([tree])


def stacked(tree: Any) -> Any:
    """A list or tuple of rows as one array. Anything else stays as it is."""
    if type(tree) not in (list, tuple):
        return tree
    rows = [stacked(row) for row in tree]
    is_regular = all(map(is_one_array, rows)) and len(set(map(np.shape, rows))) == 1
    return jnp.array(rows) if is_regular else tree


def shapes(tree: Any) -> Any:
    return jax.tree.map(np.shape, tree)


def row_of(tree: Any) -> Any:
    """The type of one row."""
    return jax.tree.map(one_row, tree)


def check_rows(name: str, tree: Any, count: int, what: str) -> None:
    if any(np.shape(leaf)[:1] != (count,) for leaf in jax.tree.leaves(tree)):
        raise ValueError(f"`{name}` has shape {shapes(tree)}, but needs {count} rows: {what}.")


class Layout:
    """The real parts of all the leaves in order, and then the imaginary parts of complex ones."""

    def __init__(self, like: PyTree) -> None:
        leaves, self._structure = jax.tree.flatten(like)
        self._types = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        self._is_complex = [jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves]
        sizes = [leaf.size for leaf in leaves]
        self.dtype = jnp.finfo(leaves[0].dtype).dtype
        self.entries = sum(sizes)
        self.complex_entries = np.flatnonzero(np.repeat(self._is_complex, sizes))
        self.size = self.entries + len(self.complex_entries)
        is_plain = is_one_array(like) and not self._is_complex[0]
        # What `Analysis.solution` shows of such a vector.
        self.shape = leaves[0].shape if is_plain else (self.size,)

    def flatten(self, tree: PyTree[Array]) -> Vector:
        leaves = jax.tree.leaves(tree)
        imaginary = [jnp.imag(a) for a, has in zip(leaves, self._is_complex, strict=True) if has]
        return jnp.concatenate([jnp.ravel(part) for part in [*map(jnp.real, leaves), *imaginary]])

    def unflatten(self, vector: Vector) -> PyTree[Array]:
        leaves, real, imaginary = [], 0, self.entries
        for like, is_complex in zip(self._types, self._is_complex, strict=True):
            leaf, real = vector[real : real + like.size], real + like.size
            if is_complex:
                leaf = jax.lax.complex(leaf, vector[imaginary : imaginary + like.size])
                imaginary += like.size
            leaves.append(leaf.reshape(like.shape).astype(like.dtype))
        return jax.tree.unflatten(self._structure, leaves)

    def for_both_parts(self, values: Any) -> Any:
        """From a value for each entry to one for each real number."""
        if self.size == self.entries:
            return values
        return jnp.concatenate([values, values[self.complex_entries]])
