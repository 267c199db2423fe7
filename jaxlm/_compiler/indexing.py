"""Operations that move entries about in a way that is known before the program runs."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from .arrays import (
    Array,
    Index,
    Kind,
    Nest,
    derived,
    filled,
    flat,
    placed,
    unflat,
    view,
)
from .graph import BOOL, Node, absent, const
from .scalars import (
    Position,
    as_node,
    both,
    clamped,
    convert,
    equal,
    load,
    scaled,
    select,
    split,
)

Shape = Sequence[int]


def iota(shape: Shape, dtype: np.dtype, axis: int) -> Array:
    return Array(shape, dtype, lambda i: convert(as_node(i[axis]), dtype), Kind.VIEW)


def broadcast(x: Array, shape: Shape, axes: Sequence[int]) -> Array:
    def entry(i: Index) -> Node:
        return x.shared_at([0 if n == 1 else i[a] for n, a in zip(x.shape, axes, strict=True)], i)

    return view(shape, x, entry)


def transpose(x: Array, order: Sequence[int]) -> Array:
    return view([x.shape[a] for a in order], x, lambda i: x.at(placed(len(order), (order, i))))


def reshape(x: Array, shape: Shape) -> Array:
    """Each run of axes is reshaped by itself, so that a known position outside it stays known."""
    runs: list[tuple[list[int], list[int]]] = []
    old, new = ([a for a, n in enumerate(s) if n != 1] for s in (x.shape, shape))
    while old and x.size:
        own, others = [old.pop(0)], [new.pop(0)]
        while gap := math.prod(x.shape[a] for a in own) - math.prod(shape[a] for a in others):
            (others if gap > 0 else own).append((new if gap > 0 else old).pop(0))
        runs.append((own, others))

    def entry(i: Index) -> Node:
        groups = []
        for own, others in runs:
            position = flat([shape[a] for a in others], [i[a] for a in others])
            groups.append((own, unflat([x.shape[a] for a in own], position)))
        return x.at(placed(len(x.shape), *groups))

    return view(shape, x, entry)


def strided(x: Array, shape: Shape, starts: Sequence[Position], strides: Sequence[int]) -> Array:
    return view(shape, x, lambda i: x.at(list(map(scaled, i, strides, starts))))


def reverse(x: Array, axes: Sequence[int]) -> Array:
    starts = [n - 1 if a in axes else 0 for a, n in enumerate(x.shape)]
    return strided(x, x.shape, starts, [-1 if a in axes else 1 for a in range(len(x.shape))])


def tile(x: Array, shape: Shape) -> Array:
    return view(shape, x, lambda i: x.kept_at([r for _, r in map(split, i, x.shape)]))


def part(x: Array, axis: int, start: Position, shape: Shape) -> Array:
    """A slice along one axis, which `shape` may leave out."""
    has_axis = len(shape) == len(x.shape)

    def entry(i: Index) -> Node:
        position = scaled(i[axis], 1, start) if has_axis else start
        return x.at((*i[:axis], position, *i[axis + has_axis :]))

    return view(shape, x, entry)


def concatenate(parts: Sequence[Array], axis: int, shape: Shape) -> Array:
    starts = [0, *itertools.accumulate(p.shape[axis] for p in parts)]

    def moved(i: Index, offset: int) -> Index:
        return (*i[:axis], scaled(i[axis], 1, offset), *i[axis + 1 :])

    @functools.cache
    def memory() -> Node:
        stored = []
        for source, start in zip(parts, starts, strict=False):
            nest = Nest.over(source.shape, source.most_unrolled)
            values = [source.at(i) for i in nest.indices]
            stored.append((nest, [moved(i, start) for i in nest.indices], values))
        return filled(shape, parts[0].dtype, stored)

    def entry(i: Index) -> Node:
        if isinstance(position := i[axis], Node):
            return load(memory(), flat(shape, i))
        owner = next(k for k, end in enumerate(starts[1:]) if position < end)
        return parts[owner].at(moved(i, -starts[owner]))

    return derived(shape, parts[0].dtype, entry, parts)


def stack(parts: Sequence[Array], axis: int, shape: Shape) -> Array:
    one = [1 if a == axis else n for a, n in enumerate(shape)]
    return concatenate([reshape(p, one) for p in parts], axis, shape)


def all_of(flags: Sequence[Node]) -> Node:
    return functools.reduce(both, flags, const(True, BOOL))


def within(position: Position, last: int) -> tuple[Position, Node]:
    """The nearest position from 0 to `last`, and whether it is the same."""
    nearest = clamped(position, last)
    return nearest, equal(as_node(nearest), as_node(position))


def inside_or(
    x: Array, found: Sequence[tuple[Position, Node]], outside: Callable[[], Node]
) -> Node:
    is_inside = all_of([flag for _, flag in found])
    if is_inside.value == 0 or not x.size:
        return outside()
    value = x.at([position for position, _ in found])
    return value if is_inside.value == 1 else select(is_inside, value, outside())


def pad(x: Array, fill: Array, config: Sequence[tuple[int, int, int]]) -> Array:
    spans = [max(n + (n - 1) * gap, 0) for n, (_, _, gap) in zip(x.shape, config, strict=True)]

    def locate(k: Position, span: int, padding: tuple[int, int, int]) -> tuple[Position, Node]:
        low, high, gap = map(int, padding)
        k, is_inside = scaled(k, 1, -low), const(True, BOOL)
        if low > 0 or high > 0:
            k, is_inside = within(k, max(span - 1, 0))
        whole, rest = split(k, gap + 1)
        return whole, both(is_inside, equal(as_node(rest), 0))

    def outside() -> Node:
        value = fill.at(())
        return absent(x.dtype) if x.is_sparse and value.value == 0 else value

    shape = [low + span + high for span, (low, high, _) in zip(spans, config, strict=True)]
    return derived(
        shape, x.dtype, lambda i: inside_or(x, list(map(locate, i, spans, config)), outside), [x]
    )
