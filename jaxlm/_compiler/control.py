"""Branches and loops. All lanes take them together, and each keeps only the results it needs."""

from collections.abc import Callable, Iterator, Sequence
from typing import cast

import numpy as np

from .arrays import (
    MOST_UNROLLED,
    Array,
    Index,
    Kind,
    Nest,
    copy_of,
    derived,
    flat,
    in_memory,
    is_small,
    of_entries,
    uniform,
)
from .elementwise import formula_for, mapped
from .graph import (
    BOOL,
    ITERATIONS,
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
from .indexing import all_of, broadcast, part, transpose
from .reductions import identity, reduce
from .scalars import Position, add, apply, as_node, equal, less, scaled, select, store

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
    """Arrays that change from one iteration of a loop to the next."""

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

    def assign_in_place(self, values: Sequence[Array], iteration: Node) -> tuple[list, list] | None:
        """`assign` with no copies, if each iteration of a loop reads only what it replaces."""
        pairs = list(zip(values, self.memories, strict=True))
        long = [(value, memory) for value, memory in pairs if not is_small(value.shape)]
        nests = [Nest.over(value.shape, MOST_UNROLLED) for value, _ in long]
        if not long or any(nest.counters != nests[0].counters for nest in nests):
            return None
        news = {
            after(memory, iteration): {
                as_node(flat(value.shape, i)): value.at(i) for i in nest.indices
            }
            for (value, memory), nest in zip(long, nests, strict=True)
        }
        everything = group(*(new for own in news.values() for new in own.values()))
        for read in _loads_within(everything, nests[0].counters):
            if read.args[0] in news and read.args[1] not in news[read.args[0]]:
                return None
        stores = [
            store(after(memory, everything), position, new)
            for memory, own in news.items()
            for position, new in own.items()
        ]
        replaced = nests[0].repeated(group(*stores))
        short = [(value, memory) for value, memory in pairs if is_small(value.shape)]
        computed = [entry for value, _ in short for entry in value.entries()]
        later = [
            s for value, memory in short for s in value.stores(after(memory, iteration, replaced))
        ]
        return computed, [replaced, *later]

    def set(self, values: Sequence[Array], *events: Node) -> list[Node]:
        """The stores of values that do not read these variables."""
        pairs = zip(values, self.memories, strict=True)
        return [store for value, memory in pairs for store in value.stores(after(memory, *events))]


def _loads_within(root: Node, counters: Sequence[Node]) -> Iterator[Node]:
    """Those under the root that happen inside the loops with these counters."""
    seen, stack = set(), [root]
    while stack:
        if (found := stack.pop()) not in seen and not found.counters.isdisjoint(counters):
            seen.add(found)
            stack += found.args
            if found.op == "load":
                yield found


def loop(
    iteration: Node,
    goes_on: Node,
    begin: Sequence[Node] = (),
    compute: Sequence[Node] = (),
    commit: Sequence[Node] = (),
) -> Node:
    return node("loop", BOOL, iteration, group(*begin), goes_on, group(*compute), group(*commit))


def new_iteration() -> Node:
    """The counter of a `loop`, which ends by its own test."""
    return counter(0, (ITERATIONS, serial()))


def while_loop(test: Body, body: Body, first: list[Array]) -> list[Array]:
    """A lane that JAX would not bring here takes no iteration, since its loop might never end."""
    iteration, variables = new_iteration(), Variables(first)
    state = variables.read(iteration)
    (flags,) = test(state)
    axes = range(len(flags.shape))
    goes_on = all_of([*conditions(), reduce("or", flags, axes).at(())])
    with only_where(goes_on):
        following = body(state)
    if axes:  # `vmap` has left a test for each entry of the state's leading axes.
        following = [
            mapped(select, new.shape, new.dtype, [broadcast(flags, new.shape, axes), new, old])
            for new, old in zip(following, state, strict=True)
        ]
    values = [where(goes_on, new, old) for new, old in zip(following, state, strict=True)]
    begin = variables.set(first, iteration)
    return variables.read(loop(iteration, goes_on, begin, *variables.assign(values, iteration)))


def scan(
    body: Body, first: list[Array], sequences: list[Array], length: int, reverse: bool
) -> list[Array]:
    """`body` takes and returns the state, followed by one row of each sequence."""
    iteration, variables = new_iteration(), Variables(first)
    row: Position = scaled(iteration, -1, length - 1) if reverse else iteration
    results = body(variables.read(iteration) + [part(x, 0, row, x.shape[1:]) for x in sequences])
    following, outputs = results[: len(first)], results[len(first) :]
    # A long output shares the loop in which the next state is copied, and with it their formulas.
    in_place = all(is_small(y.shape) for y in outputs) and variables.assign_in_place(
        following, iteration
    )
    computed, stores = in_place or variables.assign(following, iteration)
    rows = [(y, buffer(length * y.size, y.dtype, varies=True)) for y in outputs]
    for y, memory in rows:
        computed += y.stores(memory, scaled(row, y.size))
    end = loop(
        iteration, less(iteration, length), variables.set(first, iteration), computed, stores
    )
    stacked = [in_memory((length, *y.shape), after(memory, end)) for y, memory in rows]
    return variables.read(end) + stacked


def cumulative(op: str, x: Array, axis: int, reverse: bool) -> Array:
    if x.is_sparse and x.unrolled[axis] and op == "add":
        return _unrolled_sums(x, axis, reverse)
    order = [axis, *(a for a in range(len(x.shape)) if a != axis)]
    rows, combine = transpose(x, order), formula_for(op, {}, x.dtype)
    assert combine is not None

    def body(pair: list[Array]) -> list[Array]:
        return 2 * [mapped(combine, rows.shape[1:], x.dtype, pair)]

    first = uniform(rows.shape[1:], const(0, x.dtype) if op == "add" else identity(op, x.dtype))
    sums = scan(body, [first], [rows], rows.shape[0], reverse)[1]
    return transpose(sums, np.argsort(order).tolist())


def _unrolled_sums(x: Array, axis: int, reverse: bool) -> Array:
    """Unlike a loop's, these sums skip the derivatives that are absent."""

    def entry(i: Index) -> Node:
        previous = cast(int, i[axis]) + (1 if reverse else -1)
        if not 0 <= previous < x.shape[axis]:
            return x.at(i)
        return add(sums.at((*i[:axis], previous, *i[axis + 1 :])), x.at(i))

    sums = derived(x.shape, x.dtype, entry, [x])
    return sums
