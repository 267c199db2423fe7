"""Sums and other reductions. Those of one length become one loop, which the scheduler sees to."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from .arrays import MOST_UNROLLED, Array, Index, Kind, Nest, placed
from .elementwise import formula_for
from .graph import BOOL, Node, absent, const, is_absent, node
from .scalars import Position, add, apply, as_node, convert, equal, is_nan, select


def identity(op: str, dtype: np.dtype) -> Node:
    if op == "add":
        return const(-0.0, dtype)
    if op in ("max", "min") and dtype != BOOL:
        if dtype.kind == "f":
            return const(np.inf if op == "min" else -np.inf, dtype)
        return const(np.iinfo(dtype).max if op == "min" else np.iinfo(dtype).min, dtype)
    return apply("not", const(0, dtype)) if op in ("and", "min") else const(op == "mul", dtype)


def total(
    op: str,
    dtype: np.dtype,
    lengths: Sequence[Position],
    term: Callable[[Index], Node],
    outer: Index,
    in_steps: bool = False,
    is_sparse: bool = False,
) -> Node:
    """The reduction of `term` over a box of these lengths, as the entry `outer` of some array."""
    first, combine = identity(op, dtype), formula_for(op, {}, dtype)
    assert combine is not None
    nest = Nest.over(lengths, MOST_UNROLLED, outer, in_steps, is_sparse)
    terms = [term(k) for k in nest.indices]
    if not terms:
        return first
    if op == "add" and not (terms := [t for t in terms if not is_absent(t)]):
        return absent(dtype)
    for loop in reversed(nest.counters):
        varies = any(t.varies for t in terms)
        partial = node("partial", dtype, loop, detail=(op, *terms), varies=varies)
        terms = [
            node("fold", dtype, loop, partial, first, functools.reduce(combine, terms, partial))
        ]
    return functools.reduce(combine, terms)


def is_looped(lengths: Sequence[int], is_sparse: bool) -> bool:
    return bool(Nest.over(lengths, MOST_UNROLLED, is_sparse=is_sparse).counters)


def reduced(
    op: str,
    shape: Sequence[int],
    dtype: np.dtype,
    lengths: Sequence[int],
    term: Callable[[Index, Index], Node],
    is_sparse: bool,
    from_zero: bool = False,
) -> Array:
    """The array whose entry i is the reduction of `term(i, k)` over k.

    XLA starts a sum of several terms `from_zero`, so that it is never −0. In a derivative that sign
    decides nothing.
    """
    kind = Kind.ONCE if is_looped(lengths, is_sparse) else Kind.FORMULA
    # The many sums of a Jacobian do not fit in registers, and in steps each is fetched less often.
    # Single sums keep step with them, so that all can share a loop.
    in_steps = is_sparse or not shape
    from_zero &= not is_sparse and math.prod(lengths) != 1

    def entry(i: Index) -> Node:
        value = total(op, dtype, lengths, lambda k: term(i, k), i, in_steps, is_sparse)
        return add(value, 0) if from_zero and not is_absent(value) else value

    return Array(shape, dtype, entry, kind, is_sparse)


def _along(x: Array, axes: Sequence[int]) -> tuple[list[int], list[int], Callable[..., Node]]:
    """The lengths of the other axes and of these, and the entry at a position on each."""
    rank = len(x.shape)
    kept = [a for a in range(rank) if a not in axes]
    shape, lengths = ([x.shape[a] for a in some] for some in (kept, axes))
    return shape, lengths, lambda i, k: x.at(placed(rank, (kept, i), (axes, k)))


def reduce(op: str, x: Array, axes: Sequence[int]) -> Array:
    shape, lengths, term = _along(x, axes)
    return reduced(op, shape, x.dtype, lengths, term, x.is_sparse, from_zero=op == "add")


def first_extreme(op: str, x: Array, axes: Sequence[int], dtype: np.dtype) -> Array:
    """`argmax` or `argmin`, for which a NaN is the extreme."""
    (shape, lengths, value), extreme = _along(x, axes), reduce(op, x, axes)

    def term(i: Index, k: Index) -> Node:
        is_extreme = apply("or", equal(value(i, k), extreme.at(i)), is_nan(value(i, k)))
        return select(is_extreme, convert(as_node(k[0]), dtype), lengths[0] - 1)

    return reduced("min", shape, dtype, lengths, term, False)
