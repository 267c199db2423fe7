"""The arguments that follow the structure of another: `args`, `in_axes`, `bounds` and `fixed`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._util.data import as_data, checked_numbers

_MASKS = "fixed", "linear"
_ADVICE = {
    "bounds": "Give an entry for every part of `x0`, with None where there is no bound.",
    "fixed": "Give True or False for every part of `x0`. A dict may leave out what is free.",
    "linear": "Give True or False for every part of `x0`. A dict may leave out what is False.",
    "in_axes": "It follows the pair `(x0, args)`, as in `in_axes=(None, (None, 0))`.",
}


def as_tuple(args: Any) -> tuple[Any, ...]:
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"`args` must be a tuple, such as `args=(data,)`, not {type(args).__name__}."
        )
    return tuple(args)


def as_arguments(args: Any) -> tuple[Any, ...]:
    return checked_numbers("`args`", as_data(as_tuple(args)))


def children(tree: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, is_leaf=lambda node: node is not tree)


def map_prefix(function: Callable[[Any, Any], Any], prefix: Any, tree: Any, name: str) -> Any:
    """`function(part of prefix, leaf)` for each leaf of `tree`."""
    if tree is None:
        return None
    if prefix is None or jax.tree_util.all_leaves([prefix]) or jax.tree_util.all_leaves([tree]):
        return jax.tree.map(lambda leaf: function(prefix, leaf), tree)
    if name in _MASKS and isinstance(prefix, dict) and isinstance(tree, dict):
        for key in prefix.keys() - tree.keys():
            raise ValueError(f"`{name}` names {key!r}, where `x0` has {list(tree)}.")
        prefix = dict.fromkeys(tree) | prefix
    (parts, kind), (subtrees, structure) = children(prefix), children(tree)
    in_order = type(prefix) in (list, tuple) and isinstance(tree, list | tuple)
    if kind != structure and not (in_order and len(parts) == len(subtrees)):
        raise ValueError(
            f"`{name}` has the structure {kind} where {structure} is needed. {_ADVICE[name]}"
        )
    pairs = zip(parts, subtrees, strict=True)
    return jax.tree.unflatten(structure, [map_prefix(function, *pair, name) for pair in pairs])


def spread(name: str, prefix: Any, start: Any, missing: float) -> Any:
    """`fixed` or one side of `bounds`, with a value for every unknown."""

    def to_leaf(value: Any, leaf: Array) -> Array:
        try:
            array = jnp.asarray(missing if value is None else value)
            # A list of one flag is more likely too short than meant for every unknown.
            if name in _MASKS and array.shape == (1,) and leaf.shape[-1:] != (1,):
                raise ValueError
            return jnp.broadcast_to(array, leaf.shape)
        except (ValueError, TypeError) as error:
            is_flat = isinstance(value, list | tuple) and not any(
                map(np.ndim, jax.tree.leaves(value))
            )
            shape = (len(value),) if is_flat else jax.tree.map(np.shape, value)
            raise ValueError(
                f"`{name}` has shape {shape} for a part of `x0` of shape {leaf.shape}."
            ) from error

    return map_prefix(to_leaf, prefix, start, name)


def by_rows(fixed: Any, tables: dict[str, Array]) -> Any:
    """For a sparse problem, a vector in `fixed` has an entry for each row of its variable."""

    def aligned(mask: Any, table: Array) -> Array:
        mask = jnp.asarray(False if mask is None else mask)
        return mask.reshape(-1, *[1] * (table.ndim - 1)) if mask.ndim == 1 else mask

    return map_prefix(aligned, fixed, tables, "fixed")


def one_row(leaf: Any) -> jax.ShapeDtypeStruct:
    """A stand-in for one row of an array."""
    dtype = leaf.dtype
    if not jax.dtypes.issubdtype(dtype, jax.dtypes.extended):  # Random keys have no byte order.
        dtype = jax.dtypes.canonicalize_dtype(dtype.newbyteorder("="))
    return jax.ShapeDtypeStruct(leaf.shape[1:], dtype, weak_type=getattr(leaf, "weak_type", False))
