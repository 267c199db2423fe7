"""Branches and loops. All lanes take them together, and each keeps only the results it needs."""

from collections.abc import Callable, Sequence

import numpy as np

from .arrays import Array, Kind, copy_of, in_memory, is_small, of_entries, uniform
from .elementwise import formula_for, mapped
from .graph import (
    BOOL,
    TURNS,
    Node,
    after,
    buffer,
    conditions,
    const,
    counter,
    group,
    merge,
    node,
    only_where,
    serial,
)
from .indexing import all_of, part, transpose
from .reductions import identity
from .scalars import Position, apply, equal, less, scaled, select

Body = Callable[[list[Array]], list[Array]]


def where(flag: Node, new: Array, old: Array) -> Array:
    return mapped(lambda a, b: select(flag, a, b), new.shape, new.dtype, [new, old])


def switch(
    which: Node, bodies: Sequence[Body], is_first_free: bool, operands: list[Array]
) -> list[Array]:
    """A body runs only if some lane takes it, except for a first one that costs nothing."""
    if which.value is not None:
        return bodies[min(max(int(which.value), 0), len(bodies) - 1)](operands)
    # A branch stores a long operand once, which keeps short the code that seldom runs.
    kept = [
        x if x.is_small or x.kind is Kind.VIEW else in_memory(x.shape, x.memory) for x in operands
    ]
    results = bodies[0](operands) if is_first_free else None
    for k, body in list(enumerate(bodies))[is_first_free:]:
        with only_where(flag := _selects(which, k, len(bodies))):
            news = body(kept)
        if results is None:
            results = [uniform(x.shape, const(0, x.dtype)) for x in news]
        branch = serial()
        results = [_merged(flag, new, old, branch) for new, old in zip(news, results, strict=True)]
    assert results is not None
    return results


def _selects(which: Node, k: int, count: int) -> Node:
    if count == 2 and which.op == "select" and [a.value for a in which.args[1:]] == [1, 0]:
        return which.args[0] if k else apply("not", which.args[0])
    return less(which, 1) if k == 0 else less(k - 1, which) if k == count - 1 else equal(which, k)


def _merged(flag: Node, new: Array, old: Array, branch: int) -> Array:
    new = where(flag, new, old)
    if is_small(new.shape):
        pairs = zip(new.entries(), old.entries(), strict=True)
        return of_entries(new.shape, new.dtype, [merge(flag, *pair, branch) for pair in pairs])
    return in_memory(new.shape, merge(flag, copy_of(new), copy_of(old), branch, is_memory=True))


class Variables:
    """Arrays that change from one turn of a loop to the next."""

    def __init__(self, like: Sequence[Array]) -> None:
        self.memories = [buffer(x.size, x.dtype, varies=True) for x in like]
        self._shapes = [x.shape for x in like]

    def read(self, *events: Node) -> list[Array]:
        return [
            in_memory(s, after(m, *events))
            for s, m in zip(self._shapes, self.memories, strict=True)
        ]

    def assign(self, values: Sequence[Array], *events: Node) -> tuple[list[Node], list[Node]]:
        """What to compute and, once all of that has read the old values, what to store."""
        computed: list[Node] = []
        stores: list[Node] = []
        for value, memory in zip(values, self.memories, strict=True):
            if is_small(value.shape):
                computed += value.entries()
            else:
                computed.append(copy := copy_of(value))
                value = in_memory(value.shape, copy)
            stores += value.stores(after(memory, *events))
        return computed, stores

    def set(self, values: Sequence[Array], *events: Node) -> list[Node]:
        """The stores of values that do not read these variables."""
        pairs = zip(values, self.memories, strict=True)
        return [store for value, memory in pairs for store in value.stores(after(memory, *events))]


def loop(
    turn: Node,
    goes_on: Node,
    begin: Sequence[Node] = (),
    compute: Sequence[Node] = (),
    commit: Sequence[Node] = (),
) -> Node:
    return node("loop", BOOL, turn, group(*begin), goes_on, group(*compute), group(*commit))


def new_turn() -> Node:
    """The counter of a `loop`, which ends by its own test."""
    return counter(0, (TURNS, serial()))


def while_loop(test: Body, body: Body, first: list[Array]) -> list[Array]:
    """A lane that JAX would not bring here takes no turn, since its loop might never end."""
    turn, variables = new_turn(), Variables(first)
    state = variables.read(turn)
    goes_on = all_of([*conditions(), test(state)[0].at(())])
    with only_where(goes_on):
        following = body(state)
    values = [where(goes_on, new, old) for new, old in zip(following, state, strict=True)]
    begin = variables.set(first, turn)
    return variables.read(loop(turn, goes_on, begin, *variables.assign(values, turn)))


def scan(
    body: Body, first: list[Array], sequences: list[Array], length: int, reverse: bool
) -> list[Array]:
    """`body` takes and returns the state, followed by one row of each sequence."""
    turn, variables = new_turn(), Variables(first)
    row: Position = scaled(turn, -1, length - 1) if reverse else turn
    results = body(variables.read(turn) + [part(x, 0, row, x.shape[1:]) for x in sequences])
    computed, stores = variables.assign(results[: len(first)], turn)
    rows = [(y, buffer(length * y.size, y.dtype, varies=True)) for y in results[len(first) :]]
    for y, memory in rows:
        computed += y.stores(memory, scaled(row, y.size))
    end = loop(turn, less(turn, length), variables.set(first, turn), computed, stores)
    stacked = [in_memory((length, *y.shape), after(memory, end)) for y, memory in rows]
    return variables.read(end) + stacked


def cumulative(op: str, x: Array, axis: int, reverse: bool) -> Array:
    order = [axis, *(a for a in range(len(x.shape)) if a != axis)]
    rows, combine = transpose(x, order), formula_for(op, {}, x.dtype)
    assert combine is not None

    def body(pair: list[Array]) -> list[Array]:
        return 2 * [mapped(combine, rows.shape[1:], x.dtype, pair)]

    first = uniform(rows.shape[1:], const(0, x.dtype) if op == "add" else identity(op, x.dtype))
    sums = scan(body, [first], [rows], rows.shape[0], reverse)[1]
    return transpose(sums, np.argsort(order).tolist())
