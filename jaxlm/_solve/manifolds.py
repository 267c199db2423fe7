"""The `manifolds` option, matched with `x0` and recorded."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._problem.manifold import Manifold, Manifolds
from .._solution import Solution, Status
from .._tracing.record import record
from .._util.arrays import is_traced
from .arguments import children, map_prefix
from .options import Options
from .start import Start


def with_manifolds(options: Options, start: Start, is_sparse: bool) -> Options:
    """The options, with `Manifolds` or None in place of the user's prefix."""
    if options.manifolds is None:
        return options
    types = start.types()
    if is_sparse:
        _check_tables(options.manifolds, types)
    labels = _labels(options.manifolds, types)
    parts, structure = jax.tree.flatten(labels, is_leaf=lambda node: isinstance(node, Manifold))
    parts = [part if isinstance(part, Manifold) else None for part in parts]
    if not any(parts):
        return options._replace(manifolds=None)
    if is_sparse and not (isinstance(labels, dict) and len(labels) == len(parts)):
        raise TypeError("For a SparseProblem, `manifolds` is a dict from variables to Manifolds.")
    manifolds = Manifolds(parts=parts, structure=structure, by_rows=is_sparse)
    for side in options.bounds or ():
        is_bounded = map_prefix(_is_bound, side, manifolds.coordinate_types(types), "bounds")
        if any(manifolds.points_of(is_bounded)):
            raise ValueError(
                "`bounds` cannot apply to an unknown on a manifold. Give them part by part, with "
                "None for that one."
            )
    return options._replace(manifolds=manifolds)


def _check_tables(manifolds: Any, types: Any) -> None:
    if not (isinstance(types, dict) and isinstance(manifolds, dict)):
        raise TypeError("For a SparseProblem, the unknowns and `manifolds` must both be dicts.")
    for name in manifolds.keys() & types.keys():
        if type(types[name]) is list:
            raise TypeError(f"{name!r} is a list. Stack its points along a first axis.")


def _labels(prefix: Any, tree: PyTree) -> PyTree:
    """The tree, with a Manifold for each point and False for every other array."""
    if isinstance(prefix, Manifold) and jax.tree.leaves(tree):
        return prefix
    if prefix is None or tree is None:
        return jax.tree.map(lambda _: False, tree)
    if isinstance(prefix, dict) and isinstance(tree, dict):
        for key in prefix.keys() - tree.keys():
            raise ValueError(f"`manifolds` names {key!r}, where `x0` has {list(tree)}.")
        prefix = dict.fromkeys(tree) | prefix
    if callable(prefix) and jax.tree_util.all_leaves([prefix]):
        raise ValueError("In `manifolds`, write `jaxlm.Manifold(retract, dimension)`.")
    (parts, given), (subtrees, wanted) = children(prefix), children(tree)
    if given != wanted or jax.tree_util.all_leaves([prefix]):
        raise ValueError(
            f"`manifolds` must be a jaxlm.Manifold or None for each part of `x0`. It has the "
            f"structure {given} where {wanted} is needed."
        )
    return jax.tree.unflatten(wanted, list(map(_labels, parts, subtrees)))


def _is_bound(value: Any, _: Any) -> bool:
    return any(is_traced(leaf) or np.isfinite(leaf).any() for leaf in jax.tree.leaves(value))


def in_coordinates(start: Start, options: Options) -> Start:
    """A start of the shapes that the solver works with: tangent vectors in place of points."""
    if options.manifolds is None:
        return start
    return start._replace(unknowns=options.manifolds.coordinate_types(start.types()))


def recorded_manifolds(manifolds: Manifolds, types: PyTree) -> Manifolds:
    def recorded(manifold: Manifold | None, part: PyTree) -> Manifold | None:
        if manifold is None:
            return None
        point = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[manifolds.by_rows :], leaf.dtype), part
        )
        dtype = jax.tree.leaves(point)[0].dtype

        def retract(point: PyTree, tangent: Array) -> PyTree:
            try:
                moved = manifold.retract(point, tangent)
            except Exception as error:
                error.add_note(f"`retract` was given one point, and a tangent of {tangent.shape}.")
                raise
            wanted, found = (
                (jax.tree.structure(tree), list(map(jnp.shape, jax.tree.leaves(tree))))
                for tree in (point, moved)
            )
            if found != wanted:
                raise ValueError(f"`retract` must return a point like {wanted}, not {found}.")
            return jax.tree.map(lambda leaf: leaf.astype(dtype), moved)

        tangent = jax.ShapeDtypeStruct((manifold.dimension,), dtype)
        return Manifold(record(retract, point, tangent), manifold.dimension)

    parts = list(map(recorded, manifolds.parts, manifolds.split(types)))
    return Manifolds(parts=parts, structure=manifolds.structure, by_rows=manifolds.by_rows)


def check_retractions(options: Options, solution: Solution) -> None:
    """Raise if a retraction with no slope made the solve fail. Under `jit` the status stands."""
    if options.manifolds is None or is_traced(solution.status):
        return
    if solution.status == Status.NONFINITE_JACOBIAN and not is_traced((options, solution.x)):
        if options.manifolds.lack_slopes(options.manifolds.points_of(solution.x)):
            raise ValueError(
                "A retraction in `manifolds` has no slope at a tangent of zero, where the solver "
                "differentiates it. If `retract` guards that case with `where`, return its first-"
                "order form there, such as I + skew(v), and not the point itself."
            )
