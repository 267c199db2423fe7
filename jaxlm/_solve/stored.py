"""Arrays that a library reads on demand, as h5py, Zarr, netCDF4 and xarray do."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._util.data import as_array, checked_numbers, is_module


@dataclasses.dataclass(frozen=True)
class StoredArray:
    """It stands for the source with one axis moved to the front, and is read by slices of that."""

    source: Any
    name: str  # of the argument that holds it
    dtype: np.dtype
    axis: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        others = list(self.source.shape)
        return others.pop(self.axis), *others

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    def __getitem__(self, rows: slice) -> np.ndarray:
        index = (*[slice(None)] * self.axis, rows) if self.axis else rows
        piece = as_array(np.asanyarray(self.source[index]))
        piece = checked_numbers(self.name, piece, are_real=self.name == "`x0`")
        return np.moveaxis(piece, self.axis, 0)


def with_stored_arrays(name: str, tree: Any) -> Any:
    """The tree with a `StoredArray` for each such leaf, of which only a first row is read."""

    def wrapped(leaf: Any) -> Any:
        is_sliceable = hasattr(leaf, "dtype") and hasattr(leaf, "__getitem__")
        # A slice of a pandas column may go by its labels.
        if eqx.is_array(leaf) or not is_sliceable or hasattr(leaf, "iloc"):
            return leaf
        if not getattr(leaf, "shape", ()):
            return leaf
        # A library that unpacks its numbers reports the dtype in which they are stored.
        dtype = np.asanyarray(leaf[:1]).dtype
        return StoredArray(leaf, name, dtype.newbyteorder("=")) if dtype.kind in "biufc" else leaf

    return jax.tree.map(wrapped, tree, is_leaf=is_module)


def read_whole(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[:] if isinstance(leaf, StoredArray) else leaf, tree)
