"""From data as users hold them to arrays."""

import warnings
from numbers import Number
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .arrays import in_native_order

# So many entries along each axis are enough to see what float32 does to an array.
_SAMPLE = 4096
_ENABLE_X64 = 'For 64 bits, call `jax.config.update("jax_enable_x64", True)`.'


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
    # Readers of netCDF files return masked arrays, even if nothing is missing.
    if isinstance(leaf, np.ma.MaskedArray) and not np.ma.is_masked(leaf):
        leaf = leaf.data
    # A memory map may not fit in memory, so it is converted later, a piece at a time.
    return leaf if isinstance(leaf, np.memmap) else in_native_order(leaf)


def as_data(tree: Any) -> Any:
    """Lists of numbers, pandas columns and Python floats as arrays. Modules stay as they are."""

    def convert(leaf: Any) -> Any:
        return jnp.asarray(leaf) if type(leaf) in (float, complex) else as_array(leaf)

    return jax.tree.map(convert, tree, is_leaf=lambda n: is_module(n) or _is_number_list(n))


def as_floats(array: Any) -> Any:
    """An array of integers as floats that, like Python's, follow the precision of other arrays."""
    if jnp.issubdtype(array.dtype, jnp.inexact):
        return array
    with jax.numpy_dtype_promotion("standard"):
        return jnp.asarray(array.astype(float) if _would_wrap(array) else array) * 1.0


def _is_narrowed(leaf: Any) -> bool:
    is_host = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "iuf" and leaf.size
    return bool(is_host) and jax.dtypes.canonicalize_dtype(leaf.dtype).itemsize < leaf.itemsize


def _would_wrap(leaf: Any) -> bool:
    if not (_is_narrowed(leaf) and leaf.dtype.kind != "f"):
        return False
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype))
    return bool(leaf.min() < limits.min or leaf.max() > limits.max)


def checked_numbers(name: str, tree: Any, are_real: bool = False) -> Any:
    """The tree, after a check that JAX would not silently spoil its arrays.

    With `are_real`, its integers only stand for real numbers, and so may be converted.
    """

    def check(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "mM":
            raise TypeError(f"{name} holds dates or durations. Convert them to numbers first.")
        # JAX refuses a mask only when it compiles. A program that it has cached would ignore it.
        if isinstance(leaf, np.ma.MaskedArray):
            raise ValueError(
                f"{name} holds a masked array. Pass its `filled(0)` and its `mask` as two arrays, "
                "and set the masked residuals to zero with `jnp.where`."
            )
        if _would_wrap(leaf):
            if not are_real:
                raise ValueError(f"{name} holds integers that do not fit in 32 bits. {_ENABLE_X64}")
            leaf = leaf.astype(float)
        if _is_narrowed(leaf) and leaf.dtype.kind == "f":
            warn_if_rounding_ruins(name, leaf)
        return leaf

    return jax.tree.map(check, tree)


def warn_if_rounding_ruins(name: str, array: np.ndarray) -> None:
    """Warn of values beyond float32's range, or whose differences it blurs by more than 1%."""
    limits = np.finfo(np.float32)
    for axis in range(array.ndim if array.size and array.dtype.kind == "f" else 0):
        line = np.asarray(array[(0,) * axis + (slice(_SAMPLE),) + (0,) * (array.ndim - axis - 1)])
        line = line[np.isfinite(line)].astype(float)
        size, spread = (np.abs(line).max(), np.ptp(line)) if line.size > 1 else (0, 0)
        has_offset = 0 < 100 * spread < size
        is_blurred = has_offset and 50 * limits.eps * size > np.abs(np.diff(line)).mean()
        if is_blurred or size > float(limits.max):
            advice = f"Subtract their offset, or use float64. {_ENABLE_X64}"
            message = f"{name} holds float64 values that float32 cannot resolve. {advice}"
            return warnings.warn(message, RuntimeWarning, stacklevel=2)
