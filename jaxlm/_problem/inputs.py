"""From what users pass as starts, data and bounds to arrays."""

import math
from collections.abc import Callable
from numbers import Number
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, DTypeLike

from .._util.arrays import in_native_order
from .problem import Coordinates, real_pieces

_ADVICE = {
    "bounds": "Give an entry for every part of `x0`, with None where there is no bound.",
    "in_axes": "It follows the pair `(x0, args)`, as in `in_axes=(None, (None, 0))`.",
}


def _is_module(node: Any) -> bool:
    return isinstance(node, eqx.Module)


def _is_number_list(node: Any) -> bool:
    return (
        type(node) is list
        and len(node) > 0
        and all(isinstance(item, Number) or _is_number_list(item) for item in node)
        and len({np.shape(item) if type(item) is list else () for item in node}) == 1
    )


def _as_array(leaf: Any) -> Any:
    if _is_number_list(leaf) or (hasattr(leaf, "__array__") and not eqx.is_array(leaf)):
        leaf = np.asarray(leaf)
    # A memory map may not fit in memory, so it is converted later, a piece at a time.
    return leaf if isinstance(leaf, np.memmap) else in_native_order(leaf)


def as_data(tree: Any) -> Any:
    """Lists of numbers, pandas columns and Python floats as arrays. Modules stay as they are."""

    def convert(leaf: Any) -> Any:
        return jnp.asarray(leaf) if type(leaf) in (float, complex) else _as_array(leaf)

    return jax.tree.map(convert, tree, is_leaf=lambda n: _is_module(n) or _is_number_list(n))


def as_arguments(args: Any) -> tuple[Any, ...]:
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"`args` must be a tuple, such as `args=(data,)`, not {type(args).__name__}."
        )
    return as_data(tuple(args))


def split_start(x0: Any) -> tuple[Any, Any]:
    """The unknowns in `x0`, as arrays, and the rest of it.

    In an Equinox module the unknowns are the floating-point arrays, as everywhere in Equinox.
    """

    def convert(leaf: Any) -> Any:
        return jnp.asarray(leaf * 1.0) if type(leaf) in (int, float, complex) else _as_array(leaf)

    def is_unknown(node: Any) -> Any:
        return jax.tree.map(eqx.is_inexact_array, node) if _is_module(node) else eqx.is_array(node)

    x0 = jax.tree.map(convert, x0, is_leaf=_is_module)
    unknowns, rest = eqx.partition(x0, jax.tree.map(is_unknown, x0, is_leaf=_is_module))
    leaves = jax.tree.leaves(unknowns)
    if not sum(leaf.size for leaf in leaves):
        raise ValueError(f"`x0` holds no numbers to solve for (a module needs arrays): {x0!r}")
    for leaf in leaves:
        if not (
            jnp.issubdtype(leaf.dtype, jnp.floating) or jnp.issubdtype(leaf.dtype, jnp.integer)
        ):
            raise TypeError(
                f"`x0` must be real, not {leaf.dtype}. For a complex unknown, solve for its real "
                "and imaginary parts."
            )
    return unknowns, rest


def _is_scalar_list(tree: Any) -> bool:
    return type(tree) is list and all(eqx.is_array(item) and item.ndim == 0 for item in tree)


def presented(unknowns: Any) -> Any:
    """The unknowns as functions receive them: `[1, 2]` is a vector there, so `x - y` works."""
    floating = jax.tree.map(lambda a: a if eqx.is_inexact_array(a) else a * 1.0, unknowns)
    return jnp.stack(floating) if _is_scalar_list(floating) else floating


def restored(x: Any, unknowns: Any) -> Any:
    """The reverse of `presented`."""
    return list(x) if _is_scalar_list(unknowns) else x


def working_dtype(start: Any, residual: Any) -> tuple[DTypeLike, float]:
    """The dtype to solve in, as JAX would promote it, and the residual's precision."""
    pieces = jax.eval_shape(real_pieces, residual)
    dtype = jnp.result_type(*jax.tree.leaves(start), *pieces, float)
    dtype = jnp.promote_types(dtype, jnp.float32)
    rounded = [p.dtype for p in pieces if jnp.issubdtype(p.dtype, jnp.floating) and not p.weak_type]
    return dtype, max(float(jnp.finfo(d).eps) for d in [dtype, *rounded])


def flat_coordinates(start: Any, rest: Any, dtype: DTypeLike) -> Coordinates:
    def cast(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)

    unravel = ravel_pytree(cast(start))[1]

    def ravel(tree: Any) -> Array:
        return ravel_pytree(cast(unknowns_in(tree, start)))[0]

    return Coordinates(ravel, lambda x: with_rest(unravel(x), rest))


def unknowns_in(tree: Any, start: Any) -> Any:
    """The parts of `tree` that stand where `start` has unknowns."""
    return jax.tree.map(
        lambda known, part: None if known is None else part,
        start,
        tree,
        is_leaf=lambda n: n is None,
    )


def with_rest(unknowns: Any, rest: Any) -> Any:
    return eqx.combine(unknowns, rest) if jax.tree.leaves(rest) else unknowns


def _children(tree: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, is_leaf=lambda node: node is not tree)


def map_prefix(function: Callable[[Any, Any], Any], prefix: Any, tree: Any, name: str) -> Any:
    """`function(part of prefix, leaf)` for each leaf of `tree`."""
    if tree is None:
        return None
    if prefix is None or jax.tree_util.all_leaves([prefix]) or jax.tree_util.all_leaves([tree]):
        return jax.tree.map(lambda leaf: function(prefix, leaf), tree)
    (parts, kind), (subtrees, structure) = _children(prefix), _children(tree)
    in_order = type(prefix) in (list, tuple) and isinstance(tree, list | tuple)
    if kind != structure and not (in_order and len(parts) == len(subtrees)):
        raise ValueError(
            f"`{name}` has the structure {kind} where {structure} is needed. {_ADVICE[name]}"
        )
    pairs = zip(parts, subtrees, strict=True)
    return jax.tree.unflatten(structure, [map_prefix(function, *pair, name) for pair in pairs])


def spread_bound(bound: Any, start: Any, missing: float) -> Any:
    """One side of `bounds`, with a value for every unknown."""

    def spread(value: Any, leaf: Array) -> Array:
        try:
            return jnp.broadcast_to(jnp.asarray(missing if value is None else value), leaf.shape)
        except (ValueError, TypeError) as error:
            shape = jax.tree.map(np.shape, value)
            raise ValueError(
                f"`bounds` has shape {shape} for a part of `x0` of shape {leaf.shape}."
            ) from error

    return map_prefix(spread, bound, start, "bounds")


def check_residual(residual: Any) -> None:
    if not sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(residual)):
        raise ValueError(f"`fn` returned an empty residual ({residual}). It must return arrays.")
