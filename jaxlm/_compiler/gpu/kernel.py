"""A loop for one problem, run over a batch as one kernel whose teams take problems in turn."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .. import indexing
from ..arrays import Array
from ..control import Variables
from ..graph import Node, Unsupported, new_graph
from ..locations import largest_array
from ..program import LoopJaxprs
from ..reader import part_types, read, reading, shared_array, shared_input
from .launch import NAME, Kernel, launch
from .ptx import to_ptx
from .teams import Team, Thread, Warp

# CUDA reserves a stack for every thread that could be resident. What the registers spill comes on
# top of these buffers, and grows with the axes that are unrolled.
_MOST_STACK_BYTES, _LONGEST_UNROLLED_IN_A_THREAD = 5 * 2**10, 11
# For all the teams together, and for one.
_MOST_WORKSPACE_BYTES, _MOST_BYTES_OF_A_TEAM = 2**30, 2**23
# A kernel's parameters may take 4 kB.
_MOST_ARRAYS = 500


def run_in_teams(
    program: LoopJaxprs,
    inputs: Sequence[Any],
    levels: Sequence[Sequence[bool]],
    shape: Sequence[int],
    longest_unrolled: int,
) -> tuple[list[jax.Array], str]:
    """The results for a batch of this shape and the kind of team, or `Unsupported`.

    `levels` says for each input which axes of the batch it has, in front of its own.
    """
    likes = program.result.out_avals
    if (arrays := len(inputs) + len(likes)) > _MOST_ARRAYS:
        raise Unsupported(f"it has {arrays:,} arrays, where a kernel's limit is {_MOST_ARRAYS}")
    team = _chosen_team(program, levels, shape, longest_unrolled)
    buffers = team.place_buffers()
    if team.workspace_bytes > _MOST_BYTES_OF_A_TEAM:
        raise Unsupported(
            f"a problem needs {team.workspace_bytes:,} bytes, where the limit is "
            f"{_MOST_BYTES_OF_A_TEAM:,}{largest_array(program)}"
        )
    affordable = _MOST_WORKSPACE_BYTES // max(team.workspace_bytes, 1)
    blocks = math.ceil(min(math.prod(shape), team.most, affordable) / team.per_block)
    kernel = Kernel(
        to_ptx(_module(team, buffers, len(inputs), len(likes))), blocks, team.per_block * team.size
    )
    types = [jax.ShapeDtypeStruct((*shape, *like.shape), like.dtype) for like in likes]
    workspace = jax.ShapeDtypeStruct((blocks, max(team.workspace_bytes, 1)), np.uint8)
    return launch(kernel, inputs, [*types, workspace])[:-1], team.name


def _chosen_team(
    program: LoopJaxprs,
    levels: Sequence[Sequence[bool]],
    shape: Sequence[int],
    longest_unrolled: int,
) -> Team:
    """A thread repeats no work, so it takes any problem that fits."""

    def write(team: Team) -> None:
        with reading(program), new_graph(team.tiling(longest_unrolled), "cuda"):
            _Body(team, program, levels, shape).write()

    if longest_unrolled <= _LONGEST_UNROLLED_IN_A_THREAD:
        write(thread := Thread())
        if thread.stack_bytes <= _MOST_STACK_BYTES:
            return thread
    write(warp := Warp())
    return warp


def _module(team: Team, buffers: list[str], inputs: int, results: int) -> str:
    names = [f"%array{k}" for k in range(inputs + results)]
    # The inputs may be one another, but nothing writes to them.
    parameters = [f"ptr noalias readonly {name}" for name in names[:inputs]] + ["ptr %unused"]
    # The threads of a warp pass values through the workspace, which `noalias` would hide from LLVM.
    parameters += [f"ptr noalias {name}" for name in names[inputs:]] + ["ptr %workspaces"]
    return "\n".join(
        [
            *team.code.declarations.values(),
            "declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()",
            "declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()",
            f"define ptx_kernel void @{NAME}({', '.join(parameters)}, ptr %count) {{",
            "start:",
            "%counter = addrspacecast ptr %count to ptr addrspace(1)",
            "%thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()",
            "%member = zext i32 %thread to i64",
            "%block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()",
            "%row = zext i32 %block to i64",
            f"%workspace = getelementptr [{team.workspace_bytes} x i8], ptr %workspaces, i64 %row",
            "%problem = alloca i64",
            "%is_fresh = alloca i1",
            *buffers,
            "br label %entry",
            *team.code.lines,
            "}",
        ]
    )


class _Body:
    """One loop, in each iteration of which every team that has a problem takes one step.

    With a loop over problems around a loop over steps, the threads of a warp would all wait for its
    slowest problem.
    """

    def __init__(
        self,
        team: Team,
        program: LoopJaxprs,
        levels: Sequence[Sequence[bool]],
        shape: Sequence[int],
    ) -> None:
        self.team, self.code, self.program, self.shape = team, team.code, program, shape
        self.levels = [*levels, *[[True] * len(shape)] * len(program.result.out_avals)]
        self.likes = [*program.start.in_avals, *program.result.out_avals]
        self.count = len(levels)

    def write(self) -> None:
        team, code, program = self.team, self.code, self.program
        inputs = [part for k in range(self.count) for part in shared_input(k, self.likes[k])]
        state = Variables(first := read(program.start, inputs))
        given = inputs + state.read()
        team.keep(*state.memories)

        code.write("i1", "true", "%is_fresh")
        code.enter("iteration")
        with code.when(code.read("i1", "%is_fresh")):
            code.write("i64", team.take_problem("%counter"), "%problem")
            code.write("i1", "false", "%is_fresh")
            with code.when(self._has_problem()):
                self._run(state.set(first))
        # The vote also brings the threads of a warp together again, so that they step as one.
        is_busy = self._has_problem()
        code.leave_unless(
            code.call("i1", "llvm.nvvm.vote.any.sync", ("i32", "-1"), ("i1", is_busy)), "exit"
        )
        with code.when(is_busy):
            self._run(*state.assign(read(program.step, given)))
            goes_on = read(program.running, given)[0].at(())
            with team.scope():
                self._find_rows()
                team.compute([goes_on])
                has_ended = code.let(f"xor i1 {team.any_lane(goes_on)}, true")
            with code.when(has_ended):
                self._run(self._stores(read(program.result, given)))
                code.write("i1", "true", "%is_fresh")
        code.do("br label %iteration")
        code.label("exit")
        code.do("ret void")

    def _has_problem(self) -> str:
        problem = self.code.read("i64", "%problem")
        return self.code.let(f"icmp ult i64 {problem}, {math.prod(self.shape)}")

    def _run(self, *phases: Sequence[Node]) -> None:
        with self.team.scope():
            self._find_rows()
            for nodes in phases:
                self.team.compute(nodes)

    def _find_rows(self) -> None:
        """The team reads and writes its own row of each array, where it lies."""
        problem, lengths = self.code.read("i64", "%problem"), list(map(str, self.shape))
        for number, (like, levels) in enumerate(zip(self.likes, self.levels, strict=True)):
            row = self.code.row_of(problem, lengths, levels)
            kind = f"[{like.size * like.dtype.itemsize} x i8]"
            self.team.values[shared_array(number, like)] = self.code.offset(
                kind, f"%array{number}", row
            )

    def _stores(self, results: list[Array]) -> list[Node]:
        """The parts of a complex number lie side by side."""
        source, stores = iter(results), []
        for number, like in enumerate(self.likes[self.count :], self.count):
            parts = [next(source) for _ in part_types(like)]
            whole = indexing.stack(parts, like.ndim, (*like.shape, 2)) if parts[1:] else parts[0]
            stores += whole.stores(shared_array(number, like))
        return stores
