"""The data of `curve_fit`, in every form that SciPy takes."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._tracing.context import is_transformed
from .._util.arrays import in_native_order, is_traced
from .._util.data import as_data, as_floats
from .whitening import SquareRoot, square_root


class CurveData(NamedTuple):
    x: PyTree
    y: Array  # zero where a datum is absent
    present: Array
    noise: SquareRoot | None


def curve_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> CurveData:
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"`nan_policy` must be None, 'raise' or 'omit', not {nan_policy!r}")
    x, y = _predictors(xdata), as_numbers("ydata", ydata)
    if not y.size:
        raise ValueError("`ydata` must be an array that is not empty.")
    sigma = None if sigma is None else _filled(as_numbers("sigma", sigma), np.inf)
    check_finite = nan_policy is None if check_finite is None else check_finite
    # A table may have gaps in columns that the model never reads.
    for name, data in (("xdata", () if hasattr(xdata, "columns") else x), ("ydata", y)):
        _check_values(name, _filled(data, 0), check_finite, nan_policy == "raise")
    present = np.ones(y.shape, bool)
    if nan_policy == "omit" or any(map(_has_mask, jax.tree.leaves((x, y)))):
        x, y, sigma, present = _omit_nans(_filled(x, np.nan), _filled(y, np.nan), sigma)
    noise, present = _noise(sigma, y.shape, present)
    if not is_traced(present) and not present.any():
        raise ValueError("No datum is left: each is NaN, masked or has an infinite `sigma`.")
    y = _library_for(y, present).where(present, y, 0)
    return CurveData(x=x, y=y, present=present, noise=noise)


def _has_mask(leaf: Any) -> bool:
    return isinstance(leaf, np.ma.MaskedArray)


def _filled(tree: PyTree, value: float) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.filled(value) if _has_mask(leaf) else leaf, tree)


def _library_for(*values: Any) -> Any:
    """NumPy where that will do, since JAX would compile each small operation."""
    return jnp if is_traced(values) else np


def as_numbers(name: str, data: Any) -> Any:
    """One array of floats. They are float64, unless a transformation dictates their type."""
    if is_traced(data):
        return as_floats(jnp.asarray(data))
    # Unlike SciPy, this keeps a mask, even that of one array in a list.
    rows = data if isinstance(data, list | tuple) else [data]
    has_gaps = any(_has_mask(row) and np.ma.is_masked(row) for row in rows)
    array = np.ma.asarray(data) if has_gaps else np.asarray(data)
    if is_transformed() and array.dtype.kind in "fc":
        return in_native_order(array)
    try:
        if array.dtype.kind in "mM":
            raise TypeError("NumPy would count dates in a unit that the user cannot see.")
        return array.astype(complex if array.dtype.kind == "c" else float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must hold numbers. Convert dates and other objects to numbers first."
        ) from error


def _predictors(xdata: Any) -> PyTree:
    """Every array in `xdata` as floats. Whatever holds no numbers stays as it is."""
    if isinstance(xdata, list | tuple | range):
        if len({np.shape(part) for part in xdata}) > 1 or any(type(p) is dict for p in xdata):
            return [_predictors(part) for part in xdata]
        return as_numbers("xdata", list(xdata))
    if hasattr(xdata, "__array__") and not hasattr(xdata, "columns"):
        return as_numbers("xdata", xdata)

    def convert(leaf: Any) -> Any:
        if not hasattr(leaf, "dtype") or leaf.dtype.kind == "b":
            return leaf
        return as_numbers("xdata", leaf) if leaf.dtype.kind in "iufc" else None

    return jax.tree.map(convert, as_data(xdata))


class _Column(np.ndarray):
    """An array that answers to a pandas column's names for itself."""

    @property
    def values(self) -> np.ndarray:
        return np.asarray(self)

    def to_numpy(self, dtype: Any = None) -> np.ndarray:
        return np.asarray(self, dtype)


class _Table(dict):
    """A DataFrame's columns, by key or attribute. JAX cannot compute with pandas's own."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def concrete_predictors(xdata: Any, converted: PyTree) -> Any:
    """`xdata` as SciPy hands it to the model: not traced, and in a container with its integers."""

    def column(leaf: Any) -> Any:
        return np.asarray(leaf).view(_Column) if hasattr(leaf, "to_numpy") else leaf

    if hasattr(xdata, "columns"):
        return _Table({name: column(xdata[name]) for name in xdata.columns})
    return converted if isinstance(converted, np.ndarray) else jax.tree.map(column, xdata)


def _check_values(name: str, data: PyTree, finite: bool, no_nans: bool) -> None:
    for leaf in jax.tree.leaves(data):
        if is_traced(leaf) or not hasattr(leaf, "dtype"):
            continue
        if (finite and not np.isfinite(leaf).all()) or (no_nans and np.isnan(leaf).any()):
            raise ValueError(f"`{name}` holds NaNs or infs. To skip NaNs, pass nan_policy='omit'.")


def _omit_nans(x: PyTree, y: Array, sigma: Any) -> tuple[PyTree, Array, Any, Any]:
    """The data without their NaNs, and a mask of the rows that could only be patched."""

    def along_data(leaf: Any) -> bool:
        return np.shape(leaf)[np.ndim(leaf) - y.ndim :] == y.shape

    def is_known(leaf: Any) -> Any:
        return ~_library_for(leaf).isnan(leaf).reshape(-1, *y.shape).any(axis=0)

    predictors = list(filter(along_data, jax.tree.leaves(x)))
    present = functools.reduce(operator.and_, map(is_known, predictors), is_known(y))
    if not is_traced((present, sigma)) and y.ndim == 1:
        if np.shape(sigma) in (y.shape, y.shape * 2):
            sigma = sigma[np.ix_(*[present] * sigma.ndim)]
        x = jax.tree.map(lambda leaf: leaf[..., present] if along_data(leaf) else leaf, x)
        return x, y[present], sigma, present[present]

    def patch(leaf: Any) -> Any:
        # Traced data and images keep their shape, so the model still runs at an absent point. A NaN
        # there would reach the derivatives. A NumPy array stays one, since the model may need that.
        if not along_data(leaf):
            return leaf
        library, kept = _library_for(leaf), present
        if library is np and is_traced(present):
            kept = is_known(leaf)
        flat = library.reshape(leaf, (-1, y.size))
        stand_in = flat[:, library.argmax(kept), None]
        return library.where(kept.reshape(1, -1), flat, stand_in).reshape(leaf.shape)

    return jax.tree.map(patch, x), y, sigma, present


def _noise(sigma: Any, shape: tuple[int, ...], present: Any) -> tuple[SquareRoot | None, Any]:
    if sigma is None:
        return None, present
    if sigma.size != 1 and sigma.shape not in (shape, (present.size,)):
        return square_root("sigma", sigma, shape, jnp.asarray(present)), present
    library = _library_for(sigma, present)
    sigma = abs(sigma).reshape(shape if sigma.size > 1 else ())
    present = present & ~library.isinf(sigma)
    sigma = library.where(present, sigma, 1)
    if library is np and not np.all(sigma > 0):
        raise ValueError("`sigma` must hold no zeros and no NaNs.")
    return SquareRoot(sigma, is_matrix=False), present
