"""What happens to `x0` between the call and the first step."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, DTypeLike, PyTree

from .._problem.problem import Coordinates
from .._util.data import as_array, as_data, is_module


class Start(eqx.Module):
    """A checked `x0`, as two trees of its structure. Each has None where the other has a leaf."""

    unknowns: PyTree[Array]
    rest: PyTree

    @property
    def presented(self) -> PyTree[Array]:
        """The unknowns as functions receive them: `[1, 2]` is a float vector, so `x - y` works."""
        floating = jax.tree.map(lambda a: a if eqx.is_inexact_array(a) else a * 1.0, self.unknowns)
        return jnp.stack(floating) if _is_scalar_list(floating) else floating

    def with_rest(self, unknowns: PyTree[Array]) -> PyTree:
        return eqx.combine(unknowns, self.rest) if jax.tree.leaves(self.rest) else unknowns

    def returned(self, x: PyTree) -> PyTree[Array]:
        """The unknowns in a point that functions receive, in the structure that the user gave."""
        return list(x) if _is_scalar_list(self.unknowns) else _unknowns_in(x, self.unknowns)

    def coordinates(self, dtype: DTypeLike) -> Coordinates:
        """The map to the solver's one vector, and back."""
        like = self.presented

        def flatten(tree: PyTree) -> tuple[Array, Any]:
            return ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree))

        unravel = flatten(like)[1]
        return Coordinates(
            ravel=lambda tree: flatten(_unknowns_in(tree, like))[0],
            unravel=lambda x: self.with_rest(unravel(x)),
        )


def checked_start(x0: Any, *, is_sparse: bool = False) -> Start:
    """Turn the numbers in `x0` into arrays, and set apart whatever is not to be solved for.

    In an Equinox module the unknowns are the floating-point arrays, as everywhere in Equinox.
    """

    def convert(leaf: Any) -> Any:
        return jnp.asarray(leaf * 1.0) if type(leaf) in (int, float, complex) else as_array(leaf)

    def is_unknown(node: Any) -> Any:
        return jax.tree.map(eqx.is_inexact_array, node) if is_module(node) else eqx.is_array(node)

    # A sparse problem's variables are tables, even when they are written as lists.
    x0 = jax.tree.map(convert, as_data(x0) if is_sparse else x0, is_leaf=is_module)
    unknowns, rest = eqx.partition(x0, jax.tree.map(is_unknown, x0, is_leaf=is_module))
    leaves = jax.tree.leaves(unknowns)
    if not sum(leaf.size for leaf in leaves):
        raise ValueError(f"`x0` holds no numbers to solve for (a module needs arrays): {x0!r}")
    for leaf in leaves:
        if not any(jnp.issubdtype(leaf.dtype, kind) for kind in (jnp.floating, jnp.integer)):
            raise TypeError(
                f"`x0` must be real, not {leaf.dtype}. For a complex unknown, solve for its real "
                "and imaginary parts."
            )
    return Start(unknowns=unknowns, rest=rest)


def _is_scalar_list(tree: PyTree) -> bool:
    return type(tree) is list and all(eqx.is_array(item) and item.ndim == 0 for item in tree)


def _unknowns_in(tree: PyTree, unknowns: PyTree[Array]) -> PyTree[Array]:
    """The parts of `tree` that stand where `unknowns` has arrays."""
    return jax.tree.map(
        lambda unknown, part: None if unknown is None else part,
        unknowns,
        tree,
        is_leaf=lambda node: node is None,
    )
