"""`jax.jit` for calls whose arguments are arrays, recorded functions and plain options."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._backend import MOST_CACHED_PROGRAMS, aligned_copy, chosen_compiler
from .._util.arrays import in_native_order
from .context import full_precision


@functools.lru_cache(maxsize=MOST_CACHED_PROGRAMS)
def _jitted(function: Callable[..., Any], structure: Any, static: tuple, types: Hashable) -> Any:
    """`types` is not used, but gives each shape and compiler an entry that can be evicted."""

    @full_precision()
    def run(arrays: list[Any]) -> Any:
        source = iter(arrays)
        leaves = [next(source) if entry is None else entry[1] for entry in static]
        return function(*jax.tree.unflatten(structure, leaves))

    return jax.jit(run)


def _is_dynamic(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.Ref)


def array_leaves(*args: Any, is_awaited: bool = False) -> list[Any]:
    """The arrays to pass to the program.

    JAX may read a NumPy array after the call has returned, so it gets a copy of its own, unless
    the caller waits for the result.
    """
    leaves = [in_native_order(leaf) for leaf in jax.tree.leaves(args) if _is_dynamic(leaf)]
    if is_awaited:
        return leaves
    return [aligned_copy(leaf) if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]


def jitted(function: Callable[..., Any], *args: Any) -> Any:
    """The function of `array_leaves(*args)`. It is shared by calls that differ only in those."""
    leaves, structure = jax.tree.flatten(args)
    static: tuple = tuple(None if _is_dynamic(leaf) else (type(leaf), leaf) for leaf in leaves)
    types = tuple((a.shape, a.dtype) for a, s in zip(leaves, static, strict=True) if s is None)
    return _jitted(function, structure, static, (types, chosen_compiler()))


def compiled(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`. Any function of the user's among the arguments must be a `Recording`."""
    return jitted(function, *args)(array_leaves(*args))


def result_types(function: Callable[..., Any], *args: Any) -> Any:
    """Those of `compiled(function, *args)`, which then finds the function traced."""
    return jitted(function, *args).eval_shape(array_leaves(*args, is_awaited=True))
