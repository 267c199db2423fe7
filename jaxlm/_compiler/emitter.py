"""From a graph to LLVM's text: the loops, the branches and the places in memory."""

import contextlib
from collections.abc import Iterator, Sequence

from .assembly import Assembly
from .graph import STRANDS, Node, TooLong
from .instructions import Instructions
from .schedule import in_order

CACHE_LINE = 64
# LLVM takes about ten seconds for this many. The limit also bounds the stack that spills can take.
_MOST_LINES = 200_000
# A loop that ends by its own test is assumed to take this many turns.
_USUAL_TURNS = 8


class Emitter(Instructions):
    """The function must define `%scratch`, and `%shared<k>` for each shared input."""

    def __init__(self, code: Assembly, width: int, mask_bytes: int) -> None:
        super().__init__(code, width, mask_bytes)
        self.scratch_bytes = 0
        self.work = 0  # roughly how many operations run, outside any branch
        self._offsets: dict[Node, int] = {}
        self._turns = 1

    @contextlib.contextmanager
    def scope(self, turns: int = 1) -> Iterator[None]:
        """What is computed inside is not known after it."""
        values, outer_turns = self.values, self._turns
        self.values, self._turns = dict(values), outer_turns * turns
        yield
        self.values, self._turns = values, outer_turns

    def compute(self, roots: Sequence[Node], interleaves: bool = False) -> None:
        for nodes in in_order(roots, self.values, interleaves):
            node = nodes[0]
            match node.op:
                case "fold" | "repeat":
                    self._fused_loop(nodes)
                case "merge":
                    self._branch(nodes)
                case "loop":
                    self._loop(node)
                case "const" | "group":
                    self.values[node] = ""
                case "buffer" | "shared" | "table":
                    self.values[node] = self.pointer(node)
                case "after":
                    self.values[node] = self.values[node.args[0]]
                case _:
                    self.values[node] = self.emit(node)
                    self.work += self._turns
        if len(self.code.lines) > _MOST_LINES:
            raise TooLong(f"it needs over {_MOST_LINES:,} instructions")

    def pointer(self, memory: Node) -> str:
        if memory.op == "shared":
            return f"%shared{memory.detail}"
        if memory.op == "table":
            name, text = f"table{memory.number}", "".join(f"\\{b:02x}" for b in memory.detail)
            contents = f'[{len(memory.detail)} x i8] c"{text}"'
            self.code.declarations[name] = f"@{name} = private constant {contents}, align 8"
            return f"@{name}"
        if memory not in self._offsets:
            self._offsets[memory] = self.scratch_bytes
            entry = self.bytes_of(memory.dtype) * (self.width if memory.varies else 1)
            self.scratch_bytes += -(-memory.detail[0] * entry // CACHE_LINE) * CACHE_LINE
        return self.code.offset("i8", "%scratch", self._offsets[memory])

    def _fused_loop(self, nodes: list[Node]) -> None:
        counter, folds = nodes[0].args[0], [node for node in nodes if node.op == "fold"]
        (bound,), code = counter.args, self.code
        firsts = [(self.type(fold), self.operand(fold.args[2], fold.varies)) for fold in folds]
        with code.loop(("i64", "0"), *firsts) as ((turn, *partials), following, end):
            code.leave_unless(code.let(f"icmp slt i64 {turn}, {self.operand(bound, False)}"), end)
            with self.scope(int(bound.value or 4 * _USUAL_TURNS)):
                self.values[counter] = turn
                self.values.update(zip((fold.args[1] for fold in folds), partials, strict=True))
                self.compute([node.args[-1] for node in nodes], counter.detail[0] == STRANDS)
                following.append(code.let(f"add nuw nsw i64 {turn}, 1"))
                following += [self.operand(fold.args[3], fold.varies) for fold in folds]
        self.values.update(dict.fromkeys(nodes, ""))
        self.values.update(zip(folds, partials, strict=True))

    def _branch(self, merges: list[Node]) -> None:
        code = self.code

        def side(k: int) -> list[str]:
            names = [self.operand(m.args[k], m.varies and not m.detail[1]) for m in merges]
            return [f"[{name}, %{code.block}]" for name in names]

        olds = side(2)
        with code.when(self.any_lane(merges[0].args[0])), self.scope(0):
            self.compute([merge.args[1] for merge in merges])
            news = side(1)
        for merge, old, new in zip(merges, olds, news, strict=True):
            kind = "ptr" if merge.detail[1] else self.type(merge)
            self.values[merge] = code.let(f"phi {kind} {old}, {new}")

    def _loop(self, node: Node) -> None:
        counter, begin, goes_on, compute, commit = node.args
        with self.scope():
            self.values[counter] = "0"
            self.compute([begin])
        with self.code.loop(("i64", "0")) as ((turn,), following, end), self.scope(_USUAL_TURNS):
            self.values[counter] = turn
            self.compute([goes_on])
            self.code.leave_unless(self.any_lane(goes_on), end)
            self.compute([compute])
            self.compute([commit])
            following.append(self.code.let(f"add nuw nsw i64 {turn}, 1"))
        self.values[node] = ""
