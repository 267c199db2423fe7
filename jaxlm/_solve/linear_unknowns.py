"""Which unknowns `VariableProjection` eliminates. Runs on the host, on the recorded functions."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._problem.examples import Examples
from .._sparse.residual import Model
from .._tracing.degrees import is_affine
from .._tracing.record import Recording
from .._util.arrays import is_traced
from .arguments import by_rows, one_row, spread
from .options import Options

# In a larger array the search tries whole rows or columns, and not single entries.
_MOST_TRIED_SINGLY = 64
Masks = list[np.ndarray]


def linear_unknowns(
    model: Recording | Model | Examples, types: PyTree, args: list[Any], options: Options
) -> PyTree[np.ndarray]:
    """A mask for each unknown. In a sparse problem it is for one row, and holds for all of them."""
    assert options.projection is not None
    if options.manifolds is not None:
        raise ValueError("`VariableProjection` cannot be used with `manifolds`.")
    held = _held(options.fixed, types, isinstance(model, Model))
    if isinstance(model, Model):
        types = jax.tree.map(one_row, types)
    holds = _test(model, types, args, options)
    if (named := options.projection.linear) is None:
        masks = _search(holds, held)
    else:
        masks = [own & ~mask for own, mask in zip(_named(named, types), held, strict=True)]
        _check_named(holds, masks, types)
    if not any(mask.any() for mask in masks):
        raise ValueError(
            "`VariableProjection` has no free unknown in which `fn` and any constraints are "
            "linear. Use the default method. If both are linear in some amplitudes, give those an "
            "array of their own in `x0`."
        )
    return jax.tree.unflatten(jax.tree.structure(types), masks)


def _on_host(name: str, prefix: Any, types: PyTree) -> Masks:
    with jax.ensure_compile_time_eval():
        return list(map(np.asarray, jax.tree.leaves(spread(name, prefix, types, False))))


def _held(fixed: Any, types: PyTree, is_sparse: bool) -> Masks:
    """A traced mask may hold anything or nothing, so it counts as holding nothing."""
    fixed = None if is_traced(fixed) else fixed
    if not is_sparse:
        return [mask != 0 for mask in _on_host("fixed", fixed, types)]
    with jax.ensure_compile_time_eval():
        masks = _on_host("fixed", by_rows(fixed, types), types)
    return [np.asarray(mask.all(axis=0)) for mask in masks]


def _named(linear: Any, types: PyTree) -> Masks:
    if is_traced(linear):
        raise TypeError("`linear` is checked while tracing, so give it as NumPy's booleans.")
    if any(np.asarray(leaf).dtype != bool for leaf in jax.tree.leaves(linear)):
        raise TypeError(f"`linear` must hold booleans, True for a linear unknown, not {linear!r}")
    return _on_host("linear", linear, types)


def _test(
    model: Recording | Model | Examples, types: PyTree, args: list[Any], options: Options
) -> Callable[[Masks], bool]:
    """Whether the residual and the constraints are jointly affine in the marked unknowns."""
    rows = [] if isinstance(model, Recording) else jax.tree.map(one_row, model.data)

    def values(x: PyTree, rows: list[Any], args: list[Any]) -> Any:
        limited = [constraint.fn(x, args) for constraint in options.constraints or ()]
        if isinstance(model, Recording):
            return model(x, args)[0], limited
        inputs = [x] * len(rows)
        if isinstance(model, Model):
            names = [variable.name for variable in model.indices.variables]
            inputs = [[x[names[slot]] for slot in slots] for slots in model.indices.slots]
        calls = zip(model.functions, inputs, rows, strict=True)
        return [function(own, row, args)[0] for function, own, row in calls], limited

    traced = jax.make_jaxpr(values)(types, rows, args)
    others = [False] * len(jax.tree.leaves((rows, args)))
    return lambda masks: is_affine(traced, [*masks, *others])


def _search(holds: Callable[[Masks], bool], held: Masks) -> Masks:
    """Add groups of unknowns while the residual stays affine. The largest arrays go first."""
    chosen = [np.zeros_like(mask) for mask in held]
    for k in sorted(range(len(held)), key=lambda k: -held[k].size):
        for group in _groups(held[k].shape):
            wider = chosen[k] | (group & ~held[k])
            if (wider != chosen[k]).any() and holds([*chosen[:k], wider, *chosen[k + 1 :]]):
                chosen[k] = wider
    return chosen


def _groups(shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    """The whole array, its slices across each short axis, and then its entries if they are few."""
    yield np.ones(shape, bool)
    for axis in sorted(range(len(shape)), key=shape.__getitem__):
        if shape[axis] <= _MOST_TRIED_SINGLY and len(shape) > 1:
            positions = np.indices(shape, sparse=True)[axis]
            yield from (positions == k for k in range(shape[axis]))
    if 1 < (size := math.prod(shape)) <= _MOST_TRIED_SINGLY:
        yield from np.eye(size, dtype=bool).reshape(size, *shape)


def _check_named(holds: Callable[[Masks], bool], masks: Masks, types: PyTree) -> None:
    if holds(masks):
        return
    names = [f"x0{jax.tree_util.keystr(path)}" for path, _ in jax.tree.leaves_with_path(types)]
    alone = [[mask & (j == k) for j, mask in enumerate(masks)] for k in range(len(masks))]
    culprits = [name for name, own in zip(names, alone, strict=True) if not holds(own)]
    which = f"the marked entries of {', '.join(culprits)}" if culprits else "all of them together"
    raise ValueError(
        f"`linear` names unknowns in which `fn` or a constraint is not linear: {which}. A product "
        "of two of them is not, nor is anything that passes through a `while_loop` or a callback."
    )
