"""The teams that can take a problem: one thread, or a warp of 32."""

import abc
from collections.abc import Iterator, Sequence

from ..allocation import Allocation, packed
from ..emitter import Emitter
from ..graph import BLOCKS, BOOL, Node, Tiling

WARP = 32
_ALIGNMENT = 16
# With this much shared memory each, as many warps fit on a multiprocessor as its registers allow.
_MOST_SHARED_BYTES = 2**14
# A shorter loop gains less from being divided than it pays to join its sums.
_LEAST_DIVIDED = 8


class Team(Emitter, abc.ABC):
    """Every node is a scalar. The kernel must define `%member`, a thread's number in its team."""

    name: str
    size: int  # in threads
    per_block: int
    most: int  # that are launched, which is about as many as the largest GPU holds at once
    workspace_bytes = 0  # of global memory for each team, to which `%workspace` must point

    @staticmethod
    @abc.abstractmethod
    def tiling(longest_unrolled: int) -> Tiling: ...

    @abc.abstractmethod
    def take_problem(self, counter: str) -> str:
        """The number that the counter held, before the team added one."""

    @abc.abstractmethod
    def place_buffers(self) -> list[str]:
        """Once all the code is written, the lines that define the buffers' pointers."""

    def may_fuse(self, product: Node) -> bool:
        """LLVM and `ptxas` would fuse a product into each of its readers, so that p − p ≠ 0."""
        return product.use in ("add", "sub")

    def _increment(self, counter: str) -> str:
        return self.code.let(f"atomicrmw add ptr addrspace(1) {counter}, i64 1 monotonic")


class Thread(Team):
    """The problem lives in the thread's registers, and on its stack."""

    name, size, per_block, most = "thread", 1, 64, 2**16

    @staticmethod
    def tiling(longest_unrolled: int) -> Tiling:
        return Tiling(longest_unrolled, longest_unrolled)

    def take_problem(self, counter: str) -> str:
        return self._increment(counter)

    @property
    def stack_bytes(self) -> int:
        """Without what the registers spill."""
        return packed(self.allocations(), _ALIGNMENT)[1]

    def place_buffers(self) -> list[str]:
        """LLVM moves a buffer to registers if it stands alone, and only constants index it."""
        alone = [a for a in self.allocations() if not a.is_indexed]
        offsets, size = packed([a for a in self.allocations() if a.is_indexed], _ALIGNMENT)
        return [
            *(f"{a.pointer} = alloca [{a.size} x i8], align 8" for a in alone),
            f"%stack = alloca [{size} x i8], align {_ALIGNMENT}",
            *self.pointers_into("%stack", offsets),
        ]


class Warp(Team):
    """All the threads compute every scalar, and they divide the iterations of the long loops.

    The iterations of such a loop are independent, since memory is written once. Outside it all
    threads hold the same bits, and so they branch alike and store the same values.
    """

    name, size, per_block, most = "warp", WARP, 1, 2**12

    def __init__(self) -> None:
        super().__init__()
        self._is_divided = False
        # The buffers that this block of code is in the midst of writing.
        self._writing: tuple[str, set[Allocation]] = ("", set())

    @staticmethod
    def tiling(longest_unrolled: int) -> Tiling:
        """Only derivatives, whose zeros are skipped, gain by an axis that could be divided."""
        usual = Tiling.up_to(longest_unrolled, block=WARP**2)
        return usual._replace(longest_unrolled=min(longest_unrolled, _LEAST_DIVIDED - 1))

    def take_problem(self, counter: str) -> str:
        code = self.code
        others = code.block
        with code.when(code.let("icmp eq i64 %member, 0")):
            number, first = self._increment(counter), code.block
        number = code.let(f"phi i64 [{number}, %{first}], [0, %{others}]")
        return self._shuffled("idx", "i64", number, "0")

    def place_buffers(self) -> list[str]:
        """The largest buffers go to the workspace, until the rest fit in shared memory."""
        allocations = self.allocations()
        for largest in sorted({0, *(a.size for a in allocations)}, reverse=True):
            near, size = packed([a for a in allocations if a.size <= largest], _ALIGNMENT)
            if size <= _MOST_SHARED_BYTES:
                break
        far, self.workspace_bytes = packed([a for a in allocations if a not in near], _ALIGNMENT)
        array = f"[{max(size, 1)} x i8] undef, align {_ALIGNMENT}"
        self.code.declarations["team"] = f"@team = internal addrspace(3) global {array}"
        return [
            "%team = addrspacecast ptr addrspace(3) @team to ptr",
            *self.pointers_into("%team", near),
            *self.pointers_into("%workspace", far),
        ]

    def _wait_for_all(self) -> None:
        self.code.call("void", "llvm.nvvm.bar.warp.sync", ("i32", "-1"))

    def load(self, memory: Node, position: Node) -> str:
        self._writing[1].difference_update(self.pointees(memory))
        return super().load(memory, position)

    def store(self, memory: Node, position: Node, value: Node) -> str:
        """A slower thread may still need what lay in this memory before."""
        if self._writing[0] != self.code.block:
            self._writing = self.code.block, set()
        if not (self._is_divided or self._writing[1].issuperset(self.pointees(memory))):
            self._wait_for_all()
            self._writing[1].update(self.pointees(memory))
        return super().store(memory, position, value)

    def fused_loop(self, nodes: list[Node], first: str = "0", stride: int = 1) -> None:
        if self._is_divided or not _is_worth_dividing(nodes):
            return super().fused_loop(nodes)
        self._wait_for_all()
        self._is_divided = True
        super().fused_loop(nodes, "%member", WARP)
        self._is_divided = False
        self._wait_for_all()
        if folds := [node for node in nodes if node.op == "fold"]:
            self._join(folds)

    def _join(self, folds: list[Node]) -> None:
        """A butterfly. Each operation commutes, so it leaves the same bits in every thread."""
        code, partials = self.code, [(self.type(fold), self.values[fold]) for fold in folds]
        with code.loop(("i32", str(WARP // 2)), *partials) as ((distance, *values), following, end):
            code.leave_unless(code.let(f"icmp ne i32 {distance}, 0"), end)
            following.append(code.let(f"lshr i32 {distance}, 1"))
            for fold, value in zip(folds, values, strict=True):
                other = self._shuffled("bfly", self.type(fold), value, distance)
                following.append(self._combined(fold, value, other))
        self.values.update(zip(folds, values, strict=True))

    def _combined(self, fold: Node, a: str, b: str) -> str:
        """No sum may fuse with a product here, since its two sides would then differ."""
        op, kind, letter = fold.args[1].detail[0], self.type(fold), fold.dtype.kind
        if fold.dtype == BOOL:
            op = "or" if op in ("add", "max", "or") else "and"
        if op not in ("max", "min"):
            return self.code.let(f"{'f' * (letter == 'f')}{op} {kind} {a}, {b}")
        name = {"f": f"{op}imum", "i": f"s{op}", "u": f"u{op}"}[letter]
        suffix = self.suffix(fold.dtype, False)
        return self.code.call(kind, f"llvm.{name}.{suffix}", (kind, a), (kind, b))

    def _shuffled(self, mode: str, kind: str, value: str, source: str) -> str:
        """Another thread's value. The instruction moves 32 bits."""
        let = self.code.let
        if kind in ("i8", "i16"):
            wide = self._shuffled(mode, "i32", let(f"zext {kind} {value} to i32"), source)
            return let(f"trunc i32 {wide} to {kind}")
        words = f"<{(count := 2 if kind in ('i64', 'double') else 1)} x i32>"
        value = let(f"bitcast {kind} {value} to {words}")
        for k in range(count):
            args = "-1", let(f"extractelement {words} {value}, i32 {k}"), source, str(WARP - 1)
            name = f"llvm.nvvm.shfl.sync.{mode}.i32"
            word = self.code.call("i32", name, *(("i32", arg) for arg in args))
            value = let(f"insertelement {words} {value}, i32 {word}, i32 {k}")
        return let(f"bitcast {words} {value} to {kind}")


def _is_worth_dividing(nodes: Sequence[Node]) -> bool:
    """A loop that leaves most threads idle gives way to a longer one inside it."""
    iterations = _iterations(counter := nodes[0].args[0])
    if iterations >= WARP // 2 or iterations < _LEAST_DIVIDED:
        return iterations >= _LEAST_DIVIDED
    return all(_iterations(inner) <= iterations for inner in _inner_counters(nodes, counter))


def _iterations(counter: Node) -> int:
    """A bound that is not known is that of a full block, or of a short triangular sum."""
    if (bound := counter.args[0]).value is not None:
        return int(bound.value)
    return WARP if any(outer.detail[0] == BLOCKS for outer in bound.counters) else 0


def _inner_counters(nodes: Sequence[Node], counter: Node) -> Iterator[Node]:
    seen, stack = set(), [node.args[-1] for node in nodes]
    while stack:
        if (node := stack.pop()) not in seen and counter in node.counters:
            seen.add(node)
            stack += node.args
            if node.op in ("fold", "repeat"):
                yield node.args[0]
