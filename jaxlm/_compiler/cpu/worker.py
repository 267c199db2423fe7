"""One thread's work: step all its lanes, and give a lane the next problem when its own ends.

A lane for which no problem is left repeats the last one, so that no lane ever holds garbage.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, in_memory
from ..control import Variables, where
from ..graph import BOOL, INDEX, Node, buffer, const, node
from ..program import LoopJaxprs
from ..reader import part_types, read, shared_array, shared_input
from ..scalars import apply, load
from .lanes import Lanes

# A problem with fewer entries than this in an array has them copied without a loop.
_LEAST_LOOPED_COPY = 9


class BatchedArray(NamedTuple):
    """An input or result that differs between the problems."""

    number: int  # among the inputs and then the results
    levels: Sequence[bool]  # whether it has each axis of the batch
    like: Any
    memories: list[Node]  # one for each part


def write_worker(
    program: LoopJaxprs, levels: Sequence[Sequence[bool]], rank: int, width: int, mask_bytes: int
) -> Lanes:
    """The body of `worker(job, scratch, buffers, shape, size, chunk)`.

    `levels` says for each input which of the batch's `rank` axes it has. The job's first word is
    the number of the next problem, which the threads take `chunk` at a time.
    """
    emitter = Lanes(width, mask_bytes)
    _Worker(emitter, program, levels, rank).write()
    return emitter


class _Worker:
    def __init__(
        self, emitter: Lanes, program: LoopJaxprs, levels: Sequence[Sequence[bool]], rank: int
    ) -> None:
        self.emitter, self.code, self.program, self.rank = emitter, emitter.code, program, rank
        self.lanes = f"i{emitter.width}"  # the type of a set of lanes
        self.inputs: list[Array] = []
        self.sources: list[BatchedArray] = []
        for number, (like, own) in enumerate(zip(program.start.in_avals, levels, strict=True)):
            if not any(own):
                pointer = self.code.let(f"load ptr, ptr {self._buffer(number)}")
                emitter.values[shared_array(number, like)] = pointer
                self.inputs += shared_input(number, like)
                continue
            size = math.prod(like.shape)
            memories = [buffer(size, dtype, varies=True) for dtype in part_types(like)]
            emitter.keep(*memories)
            self.sources.append(BatchedArray(number, own, like, memories))
            self.inputs += [in_memory(like.shape, memory) for memory in memories]
        self.count = len(levels)
        self.problems = buffer(1, INDEX, varies=True)  # the one in each lane
        self.is_fresh = buffer(1, BOOL, varies=True)
        emitter.keep(self.problems, self.is_fresh)

    def _buffer(self, number: int) -> str:
        return self.code.offset("ptr", "%buffers", number)

    def write(self) -> None:
        code, lanes, program = self.code, self.lanes, self.program
        first = read(program.start, self.inputs)
        state = Variables(first)
        self.emitter.keep(*state.memories)
        given, is_fresh = self.inputs + state.read(), load(self.is_fresh, 0)
        begun = [where(is_fresh, new, old) for new, old in zip(first, state.read(), strict=True)]
        following = read(program.step, self.inputs + begun)
        has_ended = apply("not", read(program.running, given)[0].at(()))

        # These are the next of this thread's problems, the end of those, and the lanes with work.
        for name, kind in (("%next", "i64"), ("%end", "i64"), ("%busy", lanes)):
            code.do(f"{name} = alloca {kind}")
            code.write(kind, "0", name)
        self._run([node("store", BOOL, self.is_fresh, const(0, INDEX), const(True, BOOL))])
        code.enter("refill")
        with self._each_lane(self._lanes_with(is_fresh)) as (lane, bit):
            self._take_problem(lane, bit)
        code.leave_unless(code.let(f"icmp ne {lanes} {code.read(lanes, '%busy')}, 0"), "exit")
        code.enter("step")
        self._run(*state.assign(following))
        self._run([node("store", BOOL, self.is_fresh, const(0, INDEX), has_ended)])
        ended = self._lanes_with(is_fresh)
        code.leave_unless(code.let(f"icmp ne {lanes} {ended}, 0"), "step")
        self._hand_in(read(program.result, given), ended)
        code.do("br label %refill")
        code.label("exit")
        code.do("ret void")

    def _run(self, *phases: Sequence[Node]) -> None:
        with self.emitter.scope():
            for nodes in phases:
                self.emitter.compute(nodes)

    def _lanes_with(self, flag: Node) -> str:
        with self.emitter.scope():
            self.emitter.compute([flag])
            return self.emitter.packed(flag)

    @contextlib.contextmanager
    def _each_lane(self, chosen: str) -> Iterator[tuple[str, str]]:
        """The number of each lane in a set, and the set of that lane alone."""
        code, lanes = self.code, self.lanes
        with code.loop((lanes, chosen)) as ((left,), following, end):
            code.leave_unless(code.let(f"icmp ne {lanes} {left}, 0"), end)
            bit = code.let(f"and {lanes} {left}, {code.let(f'sub {lanes} 0, {left}')}")
            wide = code.let(f"zext {lanes} {bit} to i64")
            yield code.call("i64", "llvm.cttz.i64", ("i64", wide), ("i1", "true")), bit
            following.append(code.let(f"xor {lanes} {left}, {bit}"))

    def _take_problem(self, lane: str, bit: str) -> None:
        code, lanes, let = self.code, self.lanes, self.code.let
        with code.when(let(f"icmp eq i64 {code.read('i64', '%next')}, {code.read('i64', '%end')}")):
            start = let("atomicrmw add ptr %job, i64 %chunk monotonic")
            code.write("i64", start, "%next")
            code.write("i64", let(f"add i64 {start}, %chunk"), "%end")
        number = code.read("i64", "%next")
        code.write("i64", let(f"add i64 {number}, 1"), "%next")
        exists, others = let(f"icmp slt i64 {number}, %size"), code.read(lanes, "%busy")
        busy = let(f"or {lanes} {others}, {bit}")
        idle = let(f"xor {lanes} {busy}, {bit}")
        code.write(lanes, let(f"select i1 {exists}, {lanes} {busy}, {lanes} {idle}"), "%busy")
        problem = let(f"select i1 {exists}, i64 {number}, i64 {let('sub i64 %size, 1')}")
        code.write("i64", problem, self.emitter.values[self.problems], lane)
        for slot in self.sources:
            self._copy(slot, lane, problem, is_input=True)

    def _hand_in(self, results: list[Array], ended: str) -> None:
        code, variables = self.code, Variables(results)
        self.emitter.keep(*variables.memories)
        self._run(variables.set(results))
        memories = iter(variables.memories)
        finished = code.let(f"and {self.lanes} {ended}, {code.read(self.lanes, '%busy')}")
        with self._each_lane(finished) as (lane, _):
            problem = code.read("i64", self.emitter.values[self.problems], lane)
            for number, like in enumerate(self.program.result.out_avals, self.count):
                own = [next(memories) for _ in part_types(like)]
                self._copy(
                    BatchedArray(number, [True] * self.rank, like, own), lane, problem, False
                )

    def _copy(self, slot: BatchedArray, lane: str, problem: str, is_input: bool) -> None:
        """Between a lane and XLA's array, where booleans are bytes and complex parts alternate."""
        code, emitter, let = self.code, self.emitter, self.code.let
        size, dtype, parts = math.prod(slot.like.shape), slot.memories[0].dtype, len(slot.memories)
        inner = emitter.scalar(dtype)
        outer = "i8" if dtype == np.bool_ else inner
        array = let(f"load ptr, ptr {self._buffer(slot.number)}")
        lengths = [code.read("i64", "%shape", axis) for axis in range(self.rank)]
        row = code.row_of(problem, lengths, slot.levels)
        array = code.offset(f"[{size * parts} x {outer}]", array, row)
        columns = [code.offset(inner, emitter.values[memory], lane) for memory in slot.memories]

        def copy_entry(k: int | str) -> None:
            for part, column in enumerate(columns):
                here = code.offset(f"[{emitter.width} x {inner}]", column, k)
                there = let(f"getelementptr [{parts} x {outer}], ptr {array}, i64 {k}, i64 {part}")
                (old, source), (new, target) = [(outer, there), (inner, here)][
                    :: 1 if is_input else -1
                ]
                value = let(f"load {old}, ptr {source}")
                if dtype == np.bool_:
                    flag = let(f"icmp ne {old} {value}, 0")
                    value = let(f"{'sext' if is_input else 'zext'} i1 {flag} to {new}")
                code.do(f"store {new} {value}, ptr {target}")

        if size < _LEAST_LOOPED_COPY:
            for k in range(size):
                copy_entry(k)
        else:
            with code.count_to(size) as iteration:
                copy_entry(iteration)
