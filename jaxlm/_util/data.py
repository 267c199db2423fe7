"""From data as users hold them to arrays."""

from numbers import Number
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .arrays import in_native_order


def is_module(node: Any) -> bool:
    return isinstance(node, eqx.Module)


def _is_number_list(node: Any) -> bool:
    return (
        type(node) is list
        and len(node) > 0
        and all(isinstance(item, Number) or _is_number_list(item) for item in node)
        and len({np.shape(item) if type(item) is list else () for item in node}) == 1
    )


def as_array(leaf: Any) -> Any:
    if _is_number_list(leaf) or (hasattr(leaf, "__array__") and not eqx.is_array(leaf)):
        leaf = np.asarray(leaf)
    # A memory map may not fit in memory, so it is converted later, a piece at a time.
    return leaf if isinstance(leaf, np.memmap) else in_native_order(leaf)


def as_data(tree: Any) -> Any:
    """Lists of numbers, pandas columns and Python floats as arrays. Modules stay as they are."""

    def convert(leaf: Any) -> Any:
        return jnp.asarray(leaf) if type(leaf) in (float, complex) else as_array(leaf)

    return jax.tree.map(convert, tree, is_leaf=lambda n: is_module(n) or _is_number_list(n))
