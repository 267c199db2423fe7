"""The search for the pattern of a plain residual's Jacobian. Runs on the host, and is cached."""

import dataclasses
import functools
import logging
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import DTypeLike

from .._linear.cg import CG
from .._problem.residual import joined
from .._sparse.coloured import Coloured
from .._sparse.colouring import Sparsity
from .._sparse.host_solver import SparseCholesky
from .._sparse.libraries import best_library, library_for
from .._sparse.terms import NamedArrays
from .._tracing.abstract import is_inexact
from .._tracing.pattern import Effort, NoPattern, find_pattern
from .._tracing.record import Recording
from .._transforms.autodiff import UNDIFFERENTIABLE
from .._util.arrays import Vector, is_traced
from .choices.function_solver import MOST_COLOURS, looks_for_sparsity, search_effort
from .options import Options
from .recording import is_array_or_type
from .start import Start

_LOG = logging.getLogger("jaxlm")
# Asked for by name, the search goes on for about a minute.
_BY_NAME = Effort(mean_size=512, operations=3e5, entries=4e9)


def with_sparsity(
    options: Options, model: Any, start: Start, args: list[Any], dtype: DTypeLike
) -> Options:
    """The options with a solver for `SparseCholesky()`, or a preconditioner for a default CG."""
    is_named = isinstance(options.linear_solver, SparseCholesky)
    if not isinstance(model, Recording) or options.manifolds is not None:
        if is_named:
            raise TypeError(
                "`SparseCholesky` needs a SparseProblem, or one plain function with no `manifolds`."
            )
        return options
    types = start.types(dtype)
    n, m = (sum(a.size for a in jax.tree.leaves(tree)) for tree in (types, model.shapes[0]))
    if is_named:
        found = _searched(_Search.of(model, types, args, _BY_NAME))
        if isinstance(found, str):
            raise ValueError(f"`SparseCholesky` finds no sparse pattern in `fn`, since {found}.")
        preconditioner = Coloured(found, library_for("SparseCholesky"), is_optional=False)
        return options._replace(linear_solver=CG(preconditioner))
    if not looks_for_sparsity(options, n, m) or _is_sharded((start, args, model)):
        return options
    if isinstance(found := _searched(_Search.of(model, types, args, search_effort(n))), str):
        _LOG.debug("The Jacobian has no sparse pattern, since %s.", found)
        return options
    if found.colour_count > MOST_COLOURS or (library := best_library()) is None:
        return options
    _LOG.debug("The Jacobian is sparse, so it will be factorised if CG is slow.")
    return options._replace(preconditioner=Coloured(found, library, is_optional=True))


def _is_sharded(tree: Any) -> bool:
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return not all(mesh.empty for mesh in meshes)


@dataclasses.dataclass(frozen=True)
class _Search:
    """All that a pattern depends on: the program, the shapes, and any integers that are known."""

    structure: Any
    leaves: tuple[Hashable, ...]
    effort: Effort

    @classmethod
    def of(cls, model: Recording, types: Any, args: list[Any], effort: Effort) -> "_Search":
        def described(leaf: Any) -> Hashable:
            if not is_array_or_type(leaf):
                return leaf
            if eqx.is_array(leaf) and not is_traced(leaf) and _may_be_index(leaf):
                return NamedArrays([(None, leaf)], "An index")
            dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
            return jax.ShapeDtypeStruct(
                leaf.shape, dtype, weak_type=getattr(leaf, "weak_type", False)
            )

        leaves, structure = jax.tree.flatten((model, types, args))
        return cls(structure, tuple(map(described, leaves)), effort)


def _may_be_index(array: Any) -> bool:
    return not (is_inexact(array) or jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended))


@functools.lru_cache(maxsize=8)
def _searched(search: _Search) -> Sparsity | str:
    """The sparsity, or why there is none."""
    leaves = [a.pairs[0][1] if isinstance(a, NamedArrays) else a for a in search.leaves]
    everything = jax.tree.unflatten(search.structure, leaves)
    unknown, known = eqx.partition(everything, lambda a: isinstance(a, jax.ShapeDtypeStruct))
    likes = jax.tree.leaves(everything[1])

    def derivative(v: Vector, unknown: Any) -> Vector:
        model, x, args = eqx.combine(unknown, known)
        direction = Start(x).coordinates(v.dtype).unravel(v)
        return jax.jvp(lambda x: joined(model(x, args)[0]), (x,), (direction,))[1]

    vector = jax.ShapeDtypeStruct((sum(like.size for like in likes),), likes[0].dtype)
    try:
        traced = jax.make_jaxpr(derivative)(vector, unknown)
    except UNDIFFERENTIABLE as error:
        return f"it has no forward derivative ({error})"
    try:
        pattern = find_pattern(traced, search.effort)
    except NoPattern as reason:
        return str(reason)
    parts = [("starts", pattern.indptr), ("columns", pattern.indices)]
    return _sparsity(NamedArrays(parts, "A pattern"), pattern.shape)


@functools.lru_cache(maxsize=8)
def _sparsity(parts: NamedArrays, shape: tuple[int, int]) -> Sparsity:
    """Equal patterns share one object, and so one compiled program."""
    (_, starts), (_, columns) = parts.pairs
    return Sparsity(sp.csr_array((np.ones(len(columns), bool), columns, starts), shape))
