"""Arrays as functions from an index to a node, so that only what must be is ever stored.

Short axes are unrolled, with a Python integer for each position. Long ones become loops, in
which the position is a node.
"""

import enum
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .graph import (
    BLOCKS,
    BOOL,
    ENTRIES,
    STRANDS,
    Node,
    Unsupported,
    absent,
    after,
    buffer,
    const,
    counter,
    is_absent,
    node,
    tiling,
)
from .scalars import Position, as_node, as_position, load, minimum, scaled, split, store

Index: TypeAlias = tuple[Position, ...]
Entry: TypeAlias = Callable[[Index], Node]

# So many entries of an array are unrolled. Those of a Jacobian must be, to skip its zeros.
MOST_UNROLLED, _MOST_UNROLLED_SPARSE, _UNROLLED_IN_A_COLUMN = 64, 1200, 48
# A loop of up to so many blocks runs as one.
_FEW_BLOCKS = 4
# An array that is read in more ways than this is stored, or stencils of stencils would explode.
_MOST_PATTERNS = 8
_MOST_CONSTANT_BYTES = 2**20


class Kind(enum.Enum):
    FORMULA = enum.auto()  # An entry is computed wherever it is read.
    ONCE = enum.auto()  # Each entry is computed once, and stored if a loop reads it.
    VIEW = enum.auto()  # An entry is in memory, or costs nothing.


class Nest(NamedTuple):
    """Loops over the long axes of a shape, and the indices that one iteration of them covers."""

    counters: list[Node]
    indices: list[Index]

    @classmethod
    def over(
        cls,
        shape: Sequence[Position],
        most: int,
        outer: Index = (),
        in_steps: bool = False,
        is_sparse: bool = False,
    ) -> "Nest":
        """With `in_steps`, an iteration covers some entries of the last axis, if they divide it."""
        level = len({c for k in outer if isinstance(k, Node) for c in k.counters})
        counters: list[Node] = []
        positions: list[Iterable[Position]] = []
        for axis, (length, is_unrolled) in enumerate(
            zip(shape, _unrolled_axes(shape, most, is_sparse), strict=True)
        ):
            if isinstance(length, Node):
                counters.append(counter(length, (ENTRIES, level + len(counters))))
                positions.append([counters[-1]])
            elif is_unrolled:
                positions.append(range(length))
            else:
                widest = tiling().strands if in_steps and axis == len(shape) - 1 else 1
                step = next(k for k in range(widest, 0, -1) if length % k == 0)
                loops, iteration = _loops(length // step, level + len(counters))
                counters += loops
                positions.append([scaled(iteration, step, k) for k in range(step)])
        return cls(counters, list(itertools.product(*positions)))

    def repeated(self, event: Node) -> Node:
        for loop in reversed(self.counters):
            event = node("repeat", BOOL, loop, event)
        return event


def _loops(iterations: int, level: int) -> tuple[list[Node], Position]:
    """The counters for so many iterations, and the number of the iteration."""
    length = tiling().block
    if iterations <= _FEW_BLOCKS * length:
        only = counter(iterations, (ENTRIES, level))
        return [only], only
    block = counter(math.ceil(iterations / length), (BLOCKS, level))
    inner = counter(
        minimum(as_node(scaled(block, -length, iterations)), length), (ENTRIES, level + 1)
    )
    return [block, inner], scaled(block, length, inner)


def strips(length: int, width: int, level: int, last: Position | None = None) -> tuple[Node, Index]:
    """A loop along an axis, and the positions that an iteration covers. The last two may overlap.

    With `last`, the loop ends with the iteration of that number.
    """
    iterations = math.ceil(length / width) if last is None else as_node(scaled(last, 1, 1))
    iteration = counter(iterations, (ENTRIES, level))
    start = minimum(as_node(scaled(iteration, width)), length - width)
    return iteration, tuple(scaled(start, 1, k) for k in range(width))


def is_small(shape: Sequence[int]) -> bool:
    """Whether every entry of an array of this shape is unrolled."""
    return all(_unrolled_axes(shape, MOST_UNROLLED))


def _unrolled_axes(shape: Sequence[Position], most: int, is_sparse: bool = False) -> list[bool]:
    flags = []
    longest = (
        tiling().longest_sparse if is_sparse or most > MOST_UNROLLED else tiling().longest_unrolled
    )
    for length in reversed(shape):
        if fits := not isinstance(length, Node) and length <= min(longest, most):
            most //= max(length, 1)  # type: ignore[operator]
        flags.append(fits)
    return flags[::-1]


class Array:
    """`is_sparse` says that many entries may be absent derivatives."""

    def __init__(
        self,
        shape: Sequence[int],
        dtype: np.dtype,
        entry: Entry,
        kind: Kind = Kind.FORMULA,
        is_sparse: bool = False,
    ) -> None:
        self.shape, self.dtype, self.is_sparse = tuple(map(int, shape)), dtype, is_sparse
        self.size = math.prod(self.shape)
        most_sparse = max(_MOST_UNROLLED_SPARSE, _UNROLLED_IN_A_COLUMN * tiling().longest_sparse)
        self.most_unrolled = most_sparse if is_sparse else MOST_UNROLLED
        self.unrolled = _unrolled_axes(self.shape, self.most_unrolled)
        self.is_small = all(self.unrolled)
        self.kind = Kind.ONCE if self.is_small and kind is Kind.FORMULA else kind
        self._entry = entry
        self._entries: dict[Index, Node] = {}
        self._patterns: set[tuple[Node | None, ...]] = set()
        self._memory: Node | None = None
        self._absent: set[Index] = set()  # by the positions on the axes that are unrolled

    def at(self, index: Sequence[Position]) -> Node:
        """The index must be in range, whatever the data."""
        index = tuple([k if type(k) is int else as_position(k) for k in index])
        if (found := self._entries.get(index)) is None:
            is_stored = self.kind is not Kind.VIEW and self._is_read_from_memory(index)
            found = self._loaded(index) if is_stored else self._entry(index)
            self._entries[index] = found
        return found

    def _is_read_from_memory(self, index: Index) -> bool:
        pattern = tuple([k if isinstance(k, Node) else None for k in index])
        if self.kind is Kind.ONCE:
            return any(pattern) or not self.is_small
        if self.is_sparse and any(itertools.compress(pattern, self.unrolled)):
            return True
        if any(pattern) and len(self._patterns) < _MOST_PATTERNS:
            self._patterns.add(pattern)
        return any(pattern) and pattern not in self._patterns

    def shared_at(self, index: Sequence[Position], reader: Index) -> Node:
        """An entry that others read too. If other iterations of a loop do, it is computed once."""
        own, all_loops = (sum(isinstance(k, Node) for k in i) for i in (index, reader))
        return self.kept_at(index) if 0 < own < all_loops else self.at(index)

    def kept_at(self, index: Sequence[Position]) -> Node:
        """An entry that is not computed afresh in a loop."""
        if self.kind is Kind.FORMULA and any(isinstance(k, Node) for k in index):
            return self._loaded(index)
        return self.at(index)

    def _loaded(self, index: Sequence[Position]) -> Node:
        """A derivative that is absent in every iteration of the loops stays absent."""
        memory, place = self.memory, tuple(itertools.compress(index, self.unrolled))
        if place in self._absent:
            return absent(self.dtype)
        return load(memory, flat(self.shape, index))

    @property
    def memory(self) -> Node:
        """The entries in row-major order."""
        if self._memory is None:
            nest = self._nest()
            values = [self._entry(index) for index in nest.indices]
            self._memory = filled(self.shape, self.dtype, [(nest, nest.indices, values)])
            places = [tuple(itertools.compress(index, self.unrolled)) for index in nest.indices]
            present = {k for k, value in zip(places, values, strict=True) if not is_absent(value)}
            self._absent = set(places) - present
        return self._memory

    def _nest(self) -> Nest:
        return Nest.over(self.shape, self.most_unrolled)

    def stores(self, memory: Node, offset: Position = 0) -> list[Node]:
        """The events that copy the entries into memory."""
        nest = Nest.over(self.shape, self.most_unrolled)
        return [
            nest.repeated(store(memory, scaled(flat(self.shape, i), 1, offset), self.at(i)))
            for i in nest.indices
        ]

    def entries(self) -> list[Node]:
        return [self.at(index) for index in np.ndindex(self.shape)]


class Stranded(Array):
    """A stored array whose every entry is a long chain of instructions, such as an exponential.

    An iteration of its loop works on several parts of the last axis. They may overlap.
    """

    def __init__(self, array: Array) -> None:
        super().__init__(array.shape, array.dtype, array.at, Kind.ONCE, array.is_sparse)

    def _nest(self) -> Nest:
        usual, is_looped = super()._nest(), self.shape and not self.unrolled[-1]
        if len(usual.indices) != 1 or not is_looped or tiling().strands == 1:
            return usual
        outer, length, strands = Nest.over(self.shape[:-1], 1), self.shape[-1], tiling().strands
        iteration = counter(
            iterations := math.ceil(length / strands), (STRANDS, len(outer.counters))
        )
        starts = [min(k * iterations, length - iterations) for k in range(strands)]
        indices = [(*outer.indices[0], scaled(iteration, 1, start)) for start in starts]
        return Nest([*outer.counters, iteration], indices)


def filled(
    shape: Sequence[int],
    dtype: np.dtype,
    parts: Sequence[tuple[Nest, Sequence[Index], Sequence[Node]]],
    varies: bool = False,
) -> Node:
    """Memory. Each part has loops, and the indices and values that one iteration of them stores."""
    varies |= any(value.varies for _, _, values in parts for value in values)
    # A custom rule often repeats its function's work, which is then done only once.
    contents = tuple((*nest.counters, *indices, *values) for nest, indices, values in parts)
    memory = buffer(math.prod(shape), dtype, varies, (tuple(shape), contents))
    events = [
        nest.repeated(store(memory, flat(shape, index), value))
        for nest, indices, values in parts
        for index, value in zip(indices, values, strict=True)
    ]
    return after(memory, *events)


def copy_of(array: Array) -> Node:
    """Memory with the entries, in which each lane has its own."""
    nest = Nest.over(array.shape, array.most_unrolled)
    values = [array.at(index) for index in nest.indices]
    return filled(array.shape, array.dtype, [(nest, nest.indices, values)], varies=True)


def in_memory(shape: Sequence[int], memory: Node) -> Array:
    return Array(shape, memory.dtype, lambda index: load(memory, flat(shape, index)), Kind.VIEW)


def of_entries(shape: Sequence[int], dtype: np.dtype, entries: Sequence[Node]) -> Array:
    return Array(shape, dtype, lambda index: entries[flat(shape, index)], Kind.ONCE)  # type: ignore[index]


def uniform(shape: Sequence[int], value: Node) -> Array:
    return Array(shape, value.dtype, lambda _: value, Kind.VIEW)


def constant(value: Any) -> Array:
    values = np.asarray(value)
    if values.nbytes > _MOST_CONSTANT_BYTES:
        raise Unsupported(
            f"a jitted function holds a constant of {values.nbytes:,} bytes, where the limit is "
            f"{_MOST_CONSTANT_BYTES:,}"
        )

    def entry(index: Index) -> Node:
        if values.size == 1 or not any(isinstance(k, Node) for k in index):
            return const(values.item() if values.size == 1 else values[index], values.dtype)  # type: ignore[index]
        table = node("table", values.dtype, detail=values.tobytes())
        return load(table, flat(values.shape, index))

    return Array(values.shape, values.dtype, entry, Kind.VIEW)


def derived(shape: Sequence[int], dtype: np.dtype, entry: Entry, sources: Sequence[Array]) -> Array:
    """An array whose entries are computed from those of others."""
    return Array(shape, dtype, entry, is_sparse=any(source.is_sparse for source in sources))


def view(shape: Sequence[int], source: Array, entry: Entry) -> Array:
    """An array whose entries are entries of another."""
    kind = Kind.FORMULA if source.kind is Kind.FORMULA else Kind.VIEW
    return Array(shape, source.dtype, entry, kind, source.is_sparse)


def once(array: Array) -> Array:
    """The same array, with each entry computed once however often it is read."""
    return Array(array.shape, array.dtype, array.at, Kind.ONCE, array.is_sparse)


def dense(array: Array) -> Array:
    """The same array, known to hold no derivatives that are worth skipping."""
    kind = Kind.FORMULA if array.kind is Kind.FORMULA else Kind.VIEW
    return Array(array.shape, array.dtype, array.at, kind)


def flat(shape: Sequence[int], index: Sequence[Position]) -> Position:
    # The known part comes last, so that neighbouring entries differ by a constant address.
    known, unknown, stride = 0, None, 1
    for length, k in zip(reversed(shape), reversed(index), strict=True):
        if isinstance(k, Node):
            unknown = scaled(k, stride, 0 if unknown is None else unknown)
        else:
            known += k * stride
        stride *= length
    return known if unknown is None else scaled(unknown, 1, known)


def unflat(shape: Sequence[int], position: Position) -> Index:
    index: list[Position] = []
    for length in reversed(shape[1:]):
        position, last = split(position, length)
        index.append(last)
    return (position, *reversed(index)) if shape else ()


def placed(rank: int, *groups: tuple[Sequence[int], Sequence[Position]]) -> Index:
    """The index that has each group's positions on that group's axes, and zero on any other."""
    index: list[Position] = [0] * rank
    for axes, positions in groups:
        for axis, position in zip(axes, positions, strict=False):
            index[axis] = position
    return tuple(index)
