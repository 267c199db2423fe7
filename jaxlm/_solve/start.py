"""`x0`, checked once, and the map between it and the solver's vector."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, DTypeLike, PyTree

from .._problem.residual import Coordinates
from .._util.data import as_array, as_data, as_floats, checked_numbers, is_module
from .stored import StoredArray


class Start(NamedTuple):
    """A checked `x0`, as two trees of its structure. Each has None where the other has a leaf."""

    unknowns: PyTree[Array]
    rest: PyTree = None

    @property
    def presented(self) -> PyTree[Array]:
        """The unknowns as functions receive them: `[1, 2]` is a float vector, so `x - y` works."""
        floating = jax.tree.map(as_floats, self.unknowns)
        return jnp.stack(floating) if _is_scalar_list(floating) else floating

    def types(self, dtype: DTypeLike | None = None) -> PyTree[jax.ShapeDtypeStruct]:
        """The shapes of `presented`, in the given dtype or in their own."""

        def describe(leaves: list[Array], shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
            if dtype is not None:
                return jax.ShapeDtypeStruct(shape, dtype)
            own = [a.dtype for a in leaves if _has_own_precision(a)]
            widest = max(own, key=lambda d: d.itemsize, default=np.dtype(float))
            canonical = jax.dtypes.canonicalize_dtype(widest)
            return jax.ShapeDtypeStruct(shape, canonical, weak_type=not own)

        if _is_scalar_list(self.unknowns):
            return describe(self.unknowns, (len(self.unknowns),))
        return jax.tree.map(lambda leaf: describe([leaf], leaf.shape), self.unknowns)

    def without_rest(self, tree: PyTree) -> PyTree[Array]:
        """The parts of a tree like `with_rest`'s that stand where the unknowns do."""
        return _unknowns_in(tree, self.types())

    def with_rest(self, unknowns: PyTree[Array]) -> PyTree:
        return eqx.combine(unknowns, self.rest) if jax.tree.leaves(self.rest) else unknowns

    def returned(self, x: PyTree) -> PyTree[Array]:
        """The reverse of `presented`."""
        return list(x) if _is_scalar_list(self.unknowns) else x

    def coordinates(self, dtype: DTypeLike) -> Coordinates:
        """The map to the solver's one vector, and back."""

        def flatten(tree: PyTree) -> tuple[Array, Any]:
            return ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree))

        unravel = flatten(self.presented)[1]
        return Coordinates(ravel=lambda tree: flatten(tree)[0], unravel=unravel)


def checked_start(x0: Any, *, is_sparse: bool = False) -> Start:
    """Turn the numbers in `x0` into arrays, and set apart whatever is not to be solved for.

    In an Equinox or Flax module the unknowns are the floating-point arrays. Its keys and counters
    stay as they are.
    """

    def convert(leaf: Any) -> Any:
        return jnp.asarray(leaf * 1.0) if type(leaf) in (int, float, complex) else as_array(leaf)

    def is_unknown(node: Any) -> Any:
        if _holds_weights(node):
            return jax.tree.map(eqx.is_inexact_array, node)
        return eqx.is_array(node) or isinstance(node, StoredArray)

    # A sparse problem's variables are tables, even when they are written as lists.
    x0 = jax.tree.map(convert, as_data(x0) if is_sparse else x0, is_leaf=_holds_weights)
    unknowns, rest = eqx.partition(x0, jax.tree.map(is_unknown, x0, is_leaf=_holds_weights))
    leaves = jax.tree.leaves(unknowns)
    if not sum(leaf.size for leaf in leaves):
        raise ValueError(f"`x0` holds no numbers to solve for (a module needs arrays): {x0!r}")
    for leaf in leaves:
        if not any(jnp.issubdtype(leaf.dtype, kind) for kind in (jnp.floating, jnp.integer)):
            raise TypeError(
                f"`x0` must be real, not {leaf.dtype}. For a complex unknown, solve for its real "
                "and imaginary parts."
            )
    return Start(unknowns=checked_numbers("`x0`", unknowns, are_real=True), rest=rest)


def _holds_weights(node: Any) -> bool:
    is_flax = any(kind.__module__.startswith("flax.nnx") for kind in type(node).__mro__)
    return is_flax or is_module(node)


def _has_own_precision(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating) and not getattr(leaf, "weak_type", False)


def _is_scalar_list(tree: PyTree) -> bool:
    return type(tree) is list and all(getattr(item, "shape", None) == () for item in tree)


def _unknowns_in(tree: PyTree, unknowns: PyTree[Array]) -> PyTree[Array]:
    """The parts of `tree` that stand where `unknowns` has arrays."""
    return jax.tree.map(
        lambda unknown, part: None if unknown is None else part,
        unknowns,
        tree,
        is_leaf=lambda node: node is None,
    )
