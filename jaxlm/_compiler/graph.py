"""One problem's arithmetic as a graph of scalars, in which equal operations are one node.

Besides the arithmetic in `scalars.py`, a node is one of these:

    const                               a number
    counter(bound?)                     the iteration of a loop
    buffer, shared, table               memory: scratch, an array of XLA's, or constants
    load(memory, position)
    store(memory, position, value)
    after(memory, *events)              the same memory, to be read only after those events
    repeat(counter, event)              the event for each iteration
    fold(counter, partial, first, next) a reduction, in which `partial` is the value so far
    call(*args)                         a formula in float64 whose code is written only once
    merge(flag, new, old)               `new` if any lane's flag is set, and otherwise `old`
    loop(counter, begin, goes_on, compute, commit)   whose last four are events, or `group`s of them
"""

import contextlib
import contextvars
import functools
import itertools
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)
# What a counter counts. The last is for a `loop`.
ENTRIES, BLOCKS, STRANDS, ITERATIONS = range(4)
BINDING = frozenset({"repeat", "fold", "loop"})
# Python builds about this many nodes in two seconds, and LLVM then takes several more.
_MOST_NODES = 150_000
# Written out, a JᵀJ of more columns is no faster than tiles of this side, and compiles slowly.
_LONGEST_NARROW, _TILE = 21, 4


class Unsupported(Exception):
    """The program must go to XLA. The message says why."""

    nesting: tuple[JaxprEqn, ...] = ()  # the refused equation, after the calls that enclose it


class TooLong(Unsupported):
    """A refusal for which no one equation is to blame."""


class Node:
    """Make one with `node`."""

    __slots__ = ("args", "counters", "detail", "dtype", "number", "op", "use", "value", "varies")

    op: str
    dtype: np.dtype
    args: tuple["Node", ...]
    detail: Any
    number: int  # in order of creation, so its arguments have lower ones
    counters: frozenset["Node"]  # of the loops in which it changes
    varies: bool  # between lanes. Otherwise it is computed once for all.
    value: Any  # of a constant, and otherwise None
    use: str | None  # the operation that reads it, or "several"


class Tiling(NamedTuple):
    """How the axes of arrays become loops."""

    # An axis up to this length is unrolled, or up to the second in an array of derivatives.
    longest_unrolled: int
    longest_sparse: int
    # A long loop runs in blocks of this length, which keeps the rounding of a sum small.
    block: int = 32
    # An iteration may cover up to so many entries, whose chains of instructions then interleave.
    strands: int = 1
    # An iteration of a matrix product covers so many rows and columns, unless this is zero.
    tile: int = 0

    @classmethod
    def up_to(cls, longest: int, **others: int) -> "Tiling":
        """For a problem whose Jacobian has so many columns.

        A wide one has loops over its unknowns. It still writes out an axis of peaks or layers, each
        of which has several unknowns, so that their values and derivatives share one loop.
        """
        if longest <= _LONGEST_NARROW:
            return cls(longest, longest, **others)
        return cls(longest // 2, longest, **others, tile=_TILE)


class Graph:
    def __init__(self, tiling: Tiling, platform: str) -> None:
        self.tiling, self.platform = tiling, platform
        self.nodes: dict[Hashable, Node] = {}
        self.serials = itertools.count()
        self.conditions: list[Node] = []  # see `only_where`


_graph: contextvars.ContextVar[Graph] = contextvars.ContextVar("graph")
_NO_COUNTERS: frozenset[Node] = frozenset()


@contextlib.contextmanager
def new_graph(tiling: Tiling, platform: str) -> Iterator[None]:
    token = _graph.set(Graph(tiling, platform))
    try:
        yield
    finally:
        _graph.reset(token)


def tiling() -> Tiling:
    return _graph.get().tiling


def platform() -> str:
    """JAX's name for it, which chooses the branch of a `lax.platform_dependent`."""
    return _graph.get().platform


@contextlib.contextmanager
def only_where(flag: Node) -> Iterator[None]:
    """What is read inside matters only in the lanes that have the flag."""
    conditions().append(flag)
    yield
    conditions().pop()


def conditions() -> list[Node]:
    """The flags of the enclosing branches and loops."""
    return _graph.get().conditions


def serial() -> int:
    """A detail that keeps a node apart from all others."""
    return next(_graph.get().serials)


def node(op: str, dtype: np.dtype, *args: Node, detail: Any = None, varies: bool = False) -> Node:
    nodes, key = _graph.get().nodes, (op, dtype, args, detail, varies)
    if (found := nodes.get(key)) is not None:
        return found
    if len(nodes) > _MOST_NODES:
        raise TooLong(f"it has over {_MOST_NODES:,} scalar operations")
    new = nodes[key] = Node()
    counters = frozenset([new]) if op == "counter" else _NO_COUNTERS
    for arg in args:
        varies |= arg.varies
        arg.use = op if arg.use is None else "several"
        if not arg.counters <= counters:
            counters = counters | arg.counters
    if op in BINDING:
        counters -= {args[0]}
    if op == "after":  # The memory's layout does not depend on what it waits for.
        varies = args[0].varies
    new.op, new.dtype, new.args, new.detail, new.value = op, dtype, args, detail, None
    new.number, new.counters, new.varies, new.use = len(nodes), counters, varies, None
    return new


def const(value: Any, dtype: np.dtype) -> Node:
    if type(value) is int:  # Most constants are positions, and NumPy is slow to convert them.
        number = _from_integer(value, dtype)
    else:
        number = _converted(value, dtype)
    made = node("const", dtype, detail=number.tobytes())
    made.value = number
    return made


def _converted(value: Any, dtype: np.dtype) -> Any:
    with np.errstate(all="ignore"):
        return np.asarray(value).astype(dtype)[()]


_from_integer = functools.lru_cache(maxsize=4096)(_converted)


def absent(dtype: np.dtype) -> Node:
    """A derivative that is zero by structure. Unlike a user's zero, it stays zero times NaN."""
    made = node("const", dtype, detail="absent")
    made.value = dtype.type(0)
    return made


def is_absent(value: Node) -> bool:
    return value.detail == "absent"


def counter(bound: int | Node, level: tuple[int, int]) -> Node:
    """`level` is what it counts, and its depth. Loops with the same counter can run as one."""
    bound = bound if isinstance(bound, Node) else const(bound, INDEX)
    return node("counter", INDEX, bound, detail=level)


def buffer(size: int, dtype: np.dtype, varies: bool, contents: Hashable = None) -> Node:
    """New memory. Buffers that are said to have equal contents are one."""
    return node("buffer", dtype, detail=(size, contents or serial()), varies=varies)


def after(memory: Node, *events: Node) -> Node:
    return node("after", memory.dtype, memory, *events)


def group(*nodes: Node) -> Node:
    return node("group", BOOL, *nodes)


def merge(flag: Node, new: Node, old: Node, branch: int, is_memory: bool = False) -> Node:
    """Merges with one number form one branch. A negative number marks a short one."""
    if flag.value is not None or new is old:
        return new if flag.value else old
    return node("merge", new.dtype, flag, new, old, detail=(branch, is_memory))
