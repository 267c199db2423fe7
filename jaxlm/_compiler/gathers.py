"""Operations whose indices are data. They are clamped, as in XLA, so no read can go astray."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

from .arrays import (
    Array,
    Index,
    derived,
    flat,
    placed,
    unflat,
)
from .elementwise import formula_for
from .graph import BOOL, INDEX, Node, Unsupported, absent, const
from .indexing import Shape, all_of, inside_or, strided, within
from .reductions import identity, reduced
from .scalars import (
    Position,
    apply,
    as_node,
    as_position,
    clamped,
    convert,
    minimum,
    neg,
    scaled,
    select,
)

_MOST_SCATTER_PAIRS = 2**16


def _start(value: Node, last: int) -> tuple[Position, Node]:
    if value.dtype == np.uint64:  # The largest would become negative.
        value = minimum(value, last + 1)
    return within(as_position(convert(value, INDEX)), last)


def _starts(x: Array, starts: Sequence[Array], sizes: Shape) -> list[Position]:
    rooms = zip(starts, x.shape, sizes, strict=True)
    return [_start(start.at(()), n - size)[0] for start, n, size in rooms]


def dynamic_slice(x: Array, starts: Sequence[Array], shape: Shape) -> Array:
    return strided(x, shape, _starts(x, starts, shape), [1] * len(shape))


def dynamic_update_slice(x: Array, update: Array, starts: Sequence[Array]) -> Array:
    corner = _starts(x, starts, update.shape)

    def entry(i: Index) -> Node:
        rooms = zip(i, corner, update.shape, strict=True)
        found = [within(scaled(start, -1, k), max(n - 1, 0)) for k, start, n in rooms]
        return inside_or(update, found, lambda: x.at(i))

    return derived(x.shape, x.dtype, entry, [x, update])


def _corner(
    x: Array,
    indices: Array,
    row: Index,
    sizes: Shape,
    axes: Sequence[int],
    batch_axes: tuple[Sequence[int], Sequence[int]],
) -> tuple[Index, Node]:
    """Where in x the window begins that one row of indices names, and whether it is in range."""
    found = [_start(indices.at((*row, k)), x.shape[a] - sizes[a]) for k, a in enumerate(axes)]
    batch = batch_axes[0], [row[a] for a in batch_axes[1]]
    corner = placed(len(x.shape), (axes, [position for position, _ in found]), batch)
    return corner, all_of([flag for _, flag in found])


def _others(rank: int, *axes: Sequence[int]) -> list[int]:
    return [a for a in range(rank) if not any(a in taken for taken in axes)]


def gather(x: Array, indices: Array, shape: Shape, params: dict[str, Any]) -> Array:
    dims, rank = params["dimension_numbers"], len(x.shape)
    batch_axes = dims.operand_batching_dims, dims.start_indices_batching_dims
    window = _others(rank, dims.collapsed_slice_dims, dims.operand_batching_dims)
    rows, fills = _others(len(shape), dims.offset_dims), lax.GatherScatterMode.FILL_OR_DROP
    if not x.size:
        raise Unsupported("it indexes an empty array")

    def entry(i: Index) -> Node:
        row, sizes = tuple(i[a] for a in rows), params["slice_sizes"]
        corner, is_inside = _corner(x, indices, row, sizes, dims.start_index_map, batch_axes)
        offsets = placed(rank, (window, [i[a] for a in dims.offset_dims]))
        value = x.kept_at([scaled(k, 1, start) for k, start in zip(offsets, corner, strict=True)])
        return select(is_inside, value, params["fill_value"]) if params["mode"] == fills else value

    return derived(shape, x.dtype, entry, [x])


def scatter(
    x: Array, indices: Array, updates: Array, params: dict[str, Any], op: str | None
) -> Array:
    """Each entry looks through all the updates for its own, so nothing is ever overwritten."""
    dims, rank, lengths = params["dimension_numbers"], len(x.shape), indices.shape[:-1]
    batch_axes = dims.operand_batching_dims, dims.scatter_indices_batching_dims
    window = _others(rank, dims.inserted_window_dims, dims.operand_batching_dims)
    rows = _others(len(updates.shape), dims.update_window_dims)
    extents = dict(zip(window, (updates.shape[a] for a in dims.update_window_dims), strict=True))
    sizes, axes = [extents.get(a, 1) for a in range(rank)], dims.scatter_dims_to_operand_dims
    if not (updates.size and x.size):
        return x
    if x.size * math.prod(lengths) > _MOST_SCATTER_PAIRS:
        raise Unsupported(
            f"it scatters {math.prod(lengths):,} updates over {x.size:,} entries, where the limit "
            f"for their product is {_MOST_SCATTER_PAIRS:,}"
        )

    def update(i: Index, row: Index) -> tuple[Node, Node]:
        """Whether this row of updates reaches the entry, and with what."""
        corner, is_inside = _corner(x, indices, row, sizes, axes, batch_axes)
        found = [
            (i[a], const(True, BOOL))
            if sizes[a] == x.shape[a]
            else within(scaled(corner[a], -1, i[a]), sizes[a] - 1)
            for a in range(rank)
        ]
        kept = [] if params["mode"] == lax.GatherScatterMode.CLIP else [is_inside]
        offsets = dims.update_window_dims, [found[a][0] for a in window]
        value = updates.kept_at(placed(len(updates.shape), (rows, row), offsets))
        return all_of([*kept, *(flag for _, flag in found)]), value

    if op is not None:
        among, combine = "add" if op == "sub" else op, formula_for(op, {}, x.dtype)
        assert combine is not None
        is_skipped = among == "add" and updates.is_sparse
        nothing = absent(x.dtype) if is_skipped else identity(among, x.dtype)
        nothing = neg(nothing) if op == "sub" else nothing

        def term(i: Index, row: Index) -> Node:
            return select(*update(i, row), nothing)

        totals = reduced(among, x.shape, x.dtype, lengths, term, updates.is_sparse)
        return derived(x.shape, x.dtype, lambda i: combine(x.at(i), totals.at(i)), [x, updates])

    def number(i: Index, row: Index) -> Node:
        return select(update(i, row)[0], as_node(flat(lengths, row)), -1)

    latest = reduced("max", x.shape, INDEX, lengths, number, updates.is_sparse)

    def entry(i: Index) -> Node:
        row = unflat(lengths, clamped(as_position(latest.at(i)), math.prod(lengths) - 1))
        return select(apply("le", 0, latest.at(i)), update(i, row)[1], x.at(i))

    return derived(x.shape, x.dtype, entry, [x, updates])
