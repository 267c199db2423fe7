"""From a graph to LLVM's text: the loops, the branches and the places in memory."""

import contextlib
import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence

from .allocation import Allocation
from .graph import STRANDS, Node, TooLong, node
from .instructions import Instructions
from .schedule import in_order

# LLVM takes about ten seconds for this many. The limit also bounds the stack that spills can take.
_MOST_LINES = 200_000
# A loop that ends by its own test is assumed to take this many iterations.
_USUAL_ITERATIONS = 8


class Emitter(Instructions):
    """A target is a subclass. It gives the `shared` arrays their values, and places the buffers."""

    def __init__(self, mask_bytes: int = 4) -> None:
        super().__init__(mask_bytes)
        self.work = 0  # roughly how many operations run, outside any branch
        self._allocations: list[Allocation] = []
        self._pointees: dict[str, Sequence[Allocation]] = {}  # to which each pointer may point
        self._iterations = 1

    @contextlib.contextmanager
    def scope(self, iterations: int = 1) -> Iterator[None]:
        """What is computed inside is not known after it."""
        values, outer_iterations = self.values, self._iterations
        self.values, self._iterations = dict(values), outer_iterations * iterations
        yield
        self.values, self._iterations = values, outer_iterations

    def compute(self, roots: Sequence[Node], interleaves: bool = False) -> None:
        for nodes in in_order(roots, self.values, interleaves):
            node = nodes[0]
            match node.op:
                case "fold" | "repeat":
                    self.fused_loop(nodes)
                case "merge":
                    self._branch(nodes)
                case "loop":
                    self._loop(node)
                case "const" | "group":
                    self.values[node] = ""
                case "buffer":
                    self._allocate(node)
                case "table":
                    self.values[node] = self._table(node)
                case "call":
                    args = [self.operand(arg, node.varies) for arg in node.args]
                    self.values[node] = self.call(self._subroutine(node), args, node.varies)
                case "after":
                    self.values[node] = self.values[node.args[0]]
                case _:
                    self.values[node] = self.emit(node)
                    self.work += self._iterations
        if len(self.code.lines) > _MOST_LINES:
            raise TooLong(f"it needs over {_MOST_LINES:,} instructions")

    def entry_bytes(self, memory: Node) -> int:
        return self.bytes_of(memory.dtype)

    def _allocate(self, memory: Node) -> Allocation:
        """A buffer that is filled again in another scope gets other memory."""
        new = Allocation(self.code.name("%m"), memory.detail[0] * self.entry_bytes(memory))
        self._allocations.append(new)
        self.values[memory], self._pointees[new.pointer] = new.pointer, [new]
        return new

    def keep(self, *memories: Node) -> None:
        """These buffers last from scope to scope, and share their memory with no other."""
        for memory in memories:
            self._allocate(memory).extend(-math.inf, math.inf)

    def pointees(self, memory: Node) -> Sequence[Allocation]:
        return self._pointees.get(self.values[memory], ())

    def load(self, memory: Node, position: Node) -> str:
        self._use(memory, position)
        return super().load(memory, position)

    def store(self, memory: Node, position: Node, value: Node) -> str:
        self._use(memory, position)
        return super().store(memory, position, value)

    def _use(self, memory: Node, position: Node) -> None:
        for allocation in self.pointees(memory):
            allocation.extend(len(self.code.lines), len(self.code.lines))
            allocation.is_indexed |= position.value is None

    def allocations(self) -> list[Allocation]:
        """The buffers with their lifetimes, once all the code is written."""
        for allocation in self._allocations:
            allocation.span_loops(self.code.loops)
        return self._allocations

    @staticmethod
    def pointers_into(memory: str, offsets: Mapping[Allocation, int]) -> list[str]:
        return [
            f"{a.pointer} = getelementptr i8, ptr {memory}, i64 {k}" for a, k in offsets.items()
        ]

    def _table(self, memory: Node) -> str:
        name = f"table{hashlib.sha256(memory.detail).hexdigest()[:24]}"
        text = "".join(f"\\{byte:02x}" for byte in memory.detail)
        contents = f'[{len(memory.detail)} x i8] c"{text}"'
        self.code.declarations[name] = f"@{name} = private constant {contents}, align 8"
        return f"@{name}"

    def _subroutine(self, call: Node) -> str:
        """The name of a function of scalars, which is written when it is first called."""
        formula, declarations = call.detail, self.code.declarations
        if (name := formula.__name__) not in declarations:
            inner = Emitter()
            inner.code.declarations = declarations
            names = {node("partial", a.dtype, detail=k): f"%x{k}" for k, a in enumerate(call.args)}
            inner.values.update(names.items())
            inner.compute([result := formula(*names)])
            parameters = ", ".join(f"double {name}" for name in names.values())
            body = "\n".join([*inner.code.lines, f"ret double {inner.values[result]}"])
            declarations[name] = (
                f"define internal double @{name}({parameters}) noinline {{\n{body}\n}}"
            )
        return name

    def fused_loop(self, nodes: list[Node], first: str = "0", stride: int = 1) -> None:
        counter, folds = nodes[0].args[0], [node for node in nodes if node.op == "fold"]
        (bound,), code = counter.args, self.code
        firsts = [(self.type(fold), self.operand(fold.args[2], fold.varies)) for fold in folds]
        with code.loop(("i64", first), *firsts) as ((iteration, *partials), following, end):
            code.leave_unless(
                code.let(f"icmp slt i64 {iteration}, {self.operand(bound, False)}"), end
            )
            with self.scope(int(bound.value or 4 * _USUAL_ITERATIONS)):
                self.values[counter] = iteration
                self.values.update(zip((fold.args[1] for fold in folds), partials, strict=True))
                self.compute([node.args[-1] for node in nodes], counter.detail[0] == STRANDS)
                following.append(code.let(f"add nuw nsw i64 {iteration}, {stride}"))
                following += [self.operand(fold.args[3], fold.varies) for fold in folds]
        self.values.update(dict.fromkeys(nodes, ""))
        self.values.update(zip(folds, partials, strict=True))

    def _branch(self, merges: list[Node]) -> None:
        code = self.code

        def side(k: int) -> list[tuple[str, str]]:
            names = [self.operand(m.args[k], m.varies and not m.detail[1]) for m in merges]
            return [(name, f"[{name}, %{code.block}]") for name in names]

        olds = side(2)
        with code.when(self.any_lane(merges[0].args[0])), self.scope(0):
            self.compute([merge.args[1] for merge in merges])
            news = side(1)
        for merge, old, new in zip(merges, olds, news, strict=True):
            kind = "ptr" if merge.detail[1] else self.type(merge)
            self.values[merge] = name = code.let(f"phi {kind} {old[1]}, {new[1]}")
            if merge.detail[1]:
                self._pointees[name] = [*self._pointees[old[0]], *self._pointees[new[0]]]
                for allocation in self._pointees[name]:
                    allocation.is_indexed = True

    def _loop(self, node: Node) -> None:
        counter, begin, goes_on, compute, commit = node.args
        with self.scope():
            self.values[counter] = "0"
            self.compute([begin])
        with (
            self.code.loop(("i64", "0")) as ((iteration,), following, end),
            self.scope(_USUAL_ITERATIONS),
        ):
            self.values[counter] = iteration
            self.compute([goes_on])
            self.code.leave_unless(self.any_lane(goes_on), end)
            self.compute([compute])
            self.compute([commit])
            following.append(self.code.let(f"add nuw nsw i64 {iteration}, 1"))
        self.values[node] = ""
