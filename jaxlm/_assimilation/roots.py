"""Square roots S of covariances C = SSᵀ, from every form in which users give one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._fitting.whitening import square_root
from .._solve.arguments import children
from .._util.arrays import Vector, is_traced, matmul
from .._util.data import as_data, checked_numbers
from .layout import Layout, as_arrays, is_one_array, shapes, stacked, unmasked

_BY_TIME = ", or a stack of those. Pass variances that change with time as `observation_var`."


class Root(NamedTuple):
    apply: Callable[[Vector], PyTree[Array]]
    size: int  # of its input
    is_diagonal: bool = False


def checked_covariance(name: str, covariance: Any, is_definite: bool = False) -> Any:
    """Check the values now, since they will be traced once the layer is passed to `jit`."""

    def check(part: Any) -> Any:
        if callable(part):
            return part
        value = part if isinstance(part, int | float) else as_data(part)
        value = checked_numbers(f"`{name}`", unmasked(name, value), are_real=True)
        if is_traced(value):
            return value
        array = np.asarray(value)
        if is_definite and array.ndim == 3:
            return value  # It may hold a matrix for each time, which only the call can check.
        # Until the state is known, a table may be variances, a covariance or a square root.
        is_square = array.ndim == 2 and len(array) == len(array.T)
        if is_square and not np.all(array.real >= 0):
            square_root(name, array.real, array.shape[:1], is_definite=is_definite)
        elif array.ndim != 2 or not np.all(np.isfinite(array)):
            square_root(name, array, array.shape, is_definite=is_definite)
        return value

    def is_whole(node: Any) -> bool:
        return callable(node) or (type(node) is list and is_one_array(as_data(node)))

    return jax.tree.map(check, covariance, is_leaf=is_whole)


def root_of(name: str, covariance: Any, like: PyTree, is_definite: bool = False) -> Root:
    if callable(covariance):
        return _of_function(name, covariance, like)
    if is_one_array(like):
        with jax.ensure_compile_time_eval():
            covariance = stacked(covariance)
    if is_one_array(covariance):
        return _of_array(name, covariance, like, is_definite)
    return _block_diagonal(name, covariance, like, is_definite)


def _of_function(name: str, function: Callable[[Any], Any], like: PyTree) -> Root:
    try:
        result = jax.eval_shape(lambda v: function(v), like)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` cannot be applied to shape {shapes(like)}. For a rectangular square root, "
            "pass the matrix itself, or a function that reads only some of its input."
        ) from error
    if shapes(result) != shapes(like):
        raise ValueError(f"`{name}` must map shape {shapes(like)} to itself, not {shapes(result)}.")
    layout = Layout(like)
    return Root(lambda v: function(layout.unflatten(v)), layout.size)


def _of_array(name: str, covariance: Any, like: PyTree, is_definite: bool) -> Root:
    layout = Layout(like)
    n, shape = layout.entries, np.shape(covariance)
    own = like.shape if is_one_array(like) else (n,)
    is_diagonal = shape in ((), own, (n,))
    # Inside jit this still works on concrete values, which can then be checked.
    with jax.ensure_compile_time_eval():
        value = as_arrays(name, covariance)
        if is_diagonal:
            value = layout.for_both_parts(value.ravel()) if shape else value
        elif shape == (n, n):
            value = as_real_matrix(value, layout)
        elif len(shape) == 2 and shape[0] == n and not is_definite:
            return _rectangular(value, layout)
        elif shape != (layout.size, layout.size):
            raise ValueError(
                f"`{name}` has shape {shape}, which does not suit shape {shapes(like)}. It must be "
                f"a scalar, have shape {own}, or be a matrix of shape {(n, n)}"
                + (_BY_TIME if is_definite else f" or a square root with {n} rows.")
            )
    root = square_root(name, value, (layout.size,), is_definite=is_definite)
    return Root(lambda v: layout.unflatten(root(v)), layout.size, is_diagonal)


def as_real_matrix(matrix: Array, layout: Layout) -> Array:
    """A Hermitian matrix's action on real and imaginary parts."""
    if layout.size == layout.entries:
        return matrix.real
    k, real, imaginary = layout.complex_entries, matrix.real, matrix.imag
    return jnp.block([[real, -imaginary[:, k]], [imaginary[k], real[k][:, k]]])


def _rectangular(matrix: Array, layout: Layout) -> Root:
    """Its columns are directions in which the state may move, by real amounts."""
    real = jnp.concatenate([matrix.real, matrix.imag[layout.complex_entries]])
    return Root(lambda v: layout.unflatten(matmul(real, v)), matrix.shape[1])


def _block_diagonal(name: str, covariance: Any, like: PyTree, is_definite: bool) -> Root:
    (parts, given), (fields, wanted) = children(covariance), children(like)
    if given != wanted:
        raise ValueError(f"`{name}` has the structure {given}, but needs {wanted} or one array.")
    roots = [root_of(name, *pair, is_definite) for pair in zip(parts, fields, strict=True)]
    ends = np.cumsum([root.size for root in roots])

    def apply(v: Vector) -> PyTree[Array]:
        pairs = zip(roots, jnp.split(v, ends[:-1]), strict=True)
        return jax.tree.unflatten(wanted, [root.apply(part) for root, part in pairs])

    return Root(apply, int(ends[-1]), all(root.is_diagonal for root in roots))
