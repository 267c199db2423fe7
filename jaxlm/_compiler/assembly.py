"""The text of one LLVM function."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence


class Assembly:
    def __init__(self) -> None:
        self.lines = ["entry:"]
        self.block = "entry"
        self.declarations: dict[str, str] = {}  # by name, for the module
        self.loops: list[tuple[int, int]] = []  # the first and last line of each, inner ones first
        self._numbers = itertools.count()

    def name(self, prefix: str = "%v") -> str:
        return f"{prefix}{next(self._numbers)}"

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def let(self, expression: str) -> str:
        self.lines.append(f"{(name := self.name())} = {expression}")
        return name

    def label(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self.block = block

    def enter(self, block: str) -> None:
        self.do(f"br label %{block}")
        self.label(block)

    def leave_unless(self, flag: str, target: str) -> None:
        self.do(f"br i1 {flag}, label %{(rest := self.name('b'))}, label %{target}")
        self.label(rest)

    def call(self, result: str, function: str, *args: tuple[str, str]) -> str:
        """Each argument is a type and a value."""
        types = ", ".join(kind for kind, _ in args)
        self.declarations[function] = f"declare {result} @{function}({types})"
        call = f"call {result} @{function}({', '.join(map(' '.join, args))})"
        if result != "void":
            return self.let(call)
        self.do(call)
        return ""

    @contextlib.contextmanager
    def when(self, flag: str) -> Iterator[None]:
        self.leave_unless(flag, end := self.name("b"))
        yield
        self.enter(end)

    @contextlib.contextmanager
    def loop(self, *variables: tuple[str, str]) -> Iterator[tuple[list[str], list[str], str]]:
        """A loop over variables, each a type and a first value.

        It gives their names, a list to fill with their next values, and the block after the loop.
        """
        before, head, end = self.block, self.name("b"), self.name("b")
        self.enter(head)
        place, names = len(self.lines), [self.name() for _ in variables]
        self.lines += names
        following: list[str] = []
        yield names, following, end
        for k, (kind, first) in enumerate(variables):
            sources = f"[{first}, %{before}], [{following[k]}, %{self.block}]"
            self.lines[place + k] += f" = phi {kind} {sources}"
        self.do(f"br label %{head}")
        self.loops.append((place, len(self.lines) - 1))
        self.label(end)

    @contextlib.contextmanager
    def count_to(self, bound: int | str) -> Iterator[str]:
        with self.loop(("i64", "0")) as ((iteration,), following, end):
            self.leave_unless(self.let(f"icmp slt i64 {iteration}, {bound}"), end)
            yield iteration
            following.append(self.let(f"add nuw nsw i64 {iteration}, 1"))

    def offset(self, kind: str, pointer: str, position: int | str) -> str:
        return self.let(f"getelementptr {kind}, ptr {pointer}, i64 {position}")

    def row_of(self, problem: str, lengths: Sequence[str], levels: Sequence[bool]) -> str:
        """A problem's row in an array that has only some axes of the batch."""
        if all(levels) or not any(levels):
            return problem if any(levels) else "0"
        let, row, stride = self.let, "0", "1"
        for length, has_axis in zip(reversed(lengths), reversed(levels), strict=True):
            if has_axis:
                position = let(f"urem i64 {problem}, {length}")
                row = let(f"add i64 {row}, {let(f'mul i64 {position}, {stride}')}")
                stride = let(f"mul i64 {stride}, {length}")
            problem = let(f"udiv i64 {problem}, {length}")
        return row

    def read(self, kind: str, pointer: str, position: int | str = 0) -> str:
        return self.let(f"load {kind}, ptr {self.offset(kind, pointer, position)}")

    def write(self, kind: str, value: str, pointer: str, position: int | str = 0) -> None:
        self.do(f"store {kind} {value}, ptr {self.offset(kind, pointer, position)}")
