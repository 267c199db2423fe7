"""The way that a batch runs on each target: in SIMD lanes, in lockstep, or plainly through XLA."""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from .._backend import lanes_that_fit
from .._compiler.graph import Unsupported
from .._compiler.kernel import run_in_lanes
from .._compiler.locations import location, nestings
from .._compiler.worker import Program
from .lanes import Batch, Loop
from .lockstep import narrowing, resting_when_finished, run_in_lockstep
from .target import Target, for_target
from .written_out import LoopInScalars, function_in_scalars

_LOG = logging.getLogger("jaxlm")
# Beyond this, XLA solves a single problem as quickly and compiles it sooner.
_LONGEST_ALONE = 21
# One problem fills one lane, where XLA works on all the entries of a simulation's state at once.
_WIDEST_SCAN_ALONE = 256
# Beyond this, a GPU's compiler takes many minutes over the scalars.
_LONGEST_WRITTEN_OUT = 9
# A narrower batch leaves an accelerator idle, and so gains little from a shorter step.
_LEAST_WITH_OPENING = 2**14
ON_A_MESH = "its arrays belong to a mesh of devices"

Many = Callable[[Batch, int], Any]  # a batch through XLA, so many problems at a time


class Lanes(NamedTuple):
    """How the problems of a batch run side by side."""

    longest_unrolled: int = 0  # the longest axis that the compiler writes out
    obstacle: str | None = None  # why the compiler is not to be tried
    bytes_each: int = 1  # about what a problem takes through XLA
    chunk_size: int | None = None

    def width(self, on_cpu: bool) -> int:
        """How many step together through XLA."""
        return self.chunk_size or lanes_that_fit(self.bytes_each, on_cpu)


def log_xla(name: str, reason: object) -> None:
    _LOG.info("%s goes through XLA, since %s.", name, reason)


class Ways(NamedTuple):
    name: str
    loop: Loop
    alone: Callable[[Any], Any]
    many: Many
    lanes: Lanes
    program: Program  # the loop's jaxprs
    like: Any  # one problem's results

    def run(self, batch: Batch) -> Any:
        return for_target(self._run_on, batch, batch.types_for(self.like))

    def _run_on(self, target: Target, batch: Batch) -> Any:
        try:
            return self._by_own_compiler(target, batch)
        except Unsupported as reason:
            log_xla(self.name, reason)
        on_cpu = target is not Target.ACCELERATOR
        if not batch.shape:
            return self.alone(batch.inputs)
        if on_cpu or not self._has_state:
            return self.many(batch, self.lanes.width(on_cpu))
        return run_in_lockstep(resting_when_finished(self.loop), batch, self._widths(batch))

    @property
    def _has_state(self) -> bool:
        return bool(self.program.start.out_avals)

    def _widths(self, batch: Batch) -> list[int]:
        widths = narrowing(batch.size, self.lanes.width(on_cpu=False), self.lanes.bytes_each)
        _LOG.info("%s runs on an accelerator in batches of these sizes: %s.", self.name, widths)
        return widths

    def _by_own_compiler(self, target: Target, batch: Batch) -> Any:
        if self.lanes.obstacle is not None:
            raise Unsupported(self.lanes.obstacle)
        if target is Target.ANY_CPU:
            raise Unsupported("the program is exported, or is not for a single CPU device")
        if target is Target.THIS_CPU:
            results, way = self._in_simd_lanes(batch), "compiled to SIMD lanes"
        elif self.lanes.longest_unrolled > _LONGEST_WRITTEN_OUT:
            raise Unsupported(
                "an accelerator gets scalars only for a dense fit of up to 8 unknowns"
            )
        else:
            write = self._loop_in_scalars if self._has_state else self._function_in_scalars
            results, way = write(batch), "written out in scalars for an accelerator"
        _LOG.info("%s is %s.", self.name, way)
        return results

    def _in_simd_lanes(self, batch: Batch) -> Any:
        leaves, shape = jax.tree.leaves(batch.inputs), batch.shape or (1,)
        levels = batch.axes if batch.shape else [(False,)] * len(leaves)
        longest = self.lanes.longest_unrolled
        if not jax.sharding.get_abstract_mesh().empty:
            raise Unsupported(ON_A_MESH)
        if not batch.shape:
            _check_worth_a_lane(self.program, longest)
        results = run_in_lanes(self.program, leaves, levels, shape, longest)
        types = jax.tree.leaves(batch.types_for(self.like))
        return [result.reshape(like.shape) for result, like in zip(results, types, strict=True)]

    def _function_in_scalars(self, batch: Batch) -> Any:
        function = function_in_scalars(self.program.result, self.like, self.lanes.longest_unrolled)
        if not batch.shape:
            return function(batch.inputs)
        return batch.map_in_chunks(function, self.lanes.width(on_cpu=False))

    def _loop_in_scalars(self, batch: Batch) -> Any:
        inputs = jax.tree.unflatten(jax.tree.structure(batch.inputs), self.program.start.in_avals)
        loop = LoopInScalars(self.loop, self.program, inputs, self.lanes.longest_unrolled)
        if not batch.shape:
            return loop.whole.run(batch.inputs)
        widths = self._widths(batch)
        opening = loop.opening if widths[1:] and widths[0] >= _LEAST_WITH_OPENING else None
        return run_in_lockstep(loop.whole, batch, widths, axis=1, opening=opening)


def _check_worth_a_lane(program: Program, longest_unrolled: int) -> None:
    if longest_unrolled > _LONGEST_ALONE:
        raise Unsupported(f"it is a single problem with over {_LONGEST_ALONE - 1} unknowns")
    for nesting in nestings([part.jaxpr for part in program]):
        if nesting[-1].primitive.name != "scan":
            continue
        if sum(a.size for a in nesting[-1].params["jaxpr"].out_avals) > _WIDEST_SCAN_ALONE:
            raise Unsupported(
                f"it is a single problem whose `scan` gives over {_WIDEST_SCAN_ALONE} numbers a "
                f"turn{location(nesting)}"
            )
